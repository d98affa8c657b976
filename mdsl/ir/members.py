"""Numbers, labels and tuples as float64, so that one kind of array holds any of them.

A number is itself. A label or tuple is a hash of its content, placed below -2^960 where no
model has numbers. Codes are thus equal in every process, and tuples of arrays can be coded
without a table. `Symbols` turns codes back into members, and refuses a collision.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from mdsl.errors import fault
from mdsl.ir.arrays import GOLDEN, Bits, Bools, Floats, mix

Member: TypeAlias = "int | float | str | tuple[Member, ...]"  # a whole number is an int

_CEILING = -(2.0**960)
_BASE = np.float64(_CEILING).view(np.uint64)


def is_symbol(codes: Floats) -> Bools:
    """Which codes stand for a label or a tuple."""
    return (codes <= _CEILING) & (codes > -math.inf)


def _as_code(bits: Bits) -> Floats:
    return ((bits >> np.uint64(7)) + _BASE).view(np.float64)


def tuple_codes(parts: Sequence[Floats]) -> Floats:
    """The codes of the tuples whose components have the codes `parts`, broadcast together."""
    bits = np.full(1, len(parts), np.uint64)
    for part in parts:
        bits = mix(bits * GOLDEN + (part + 0.0).view(np.uint64))
    return _as_code(bits)


def number(value: float) -> int | float:
    """A number as a member: an int if it is whole."""
    return int(value) if abs(value) < 2**53 and value == int(value) else float(value)


def show(member: Member) -> str:
    """A member as it reads in names and messages: `3`, `0.25`, `oak` or `depot,north`."""
    if isinstance(member, tuple):
        return ",".join(map(show, member))
    return member if isinstance(member, str) else f"{member:.15g}"


class Symbols:
    """The labels and tuples of one model, by code."""

    def __init__(self) -> None:
        self._members: dict[float, Member] = {}
        self._codes: dict[Member, float] = {}

    def encode(self, members: Iterable[Member]) -> Floats:
        """The codes of `members`, which `decode` knows from then on."""
        members = list(members)
        new = {m: None for m in members if isinstance(m, str | tuple) and m not in self._codes}
        labels = [m for m in new if isinstance(m, str)]
        digests = b"".join(
            hashlib.blake2b(label.encode("utf-8", "surrogatepass"), digest_size=8).digest()
            for label in labels
        )
        self._register(labels, _as_code(np.frombuffer(digests, "<u8")))
        tuples = [m for m in new if isinstance(m, tuple)]
        for width in {len(m) for m in tuples}:
            alike = [m for m in tuples if len(m) == width]
            self._register(alike, tuple_codes([self.encode(part) for part in zip(*alike, strict=True)]))
        return np.array([self._codes[m] if isinstance(m, str | tuple) else m for m in members], np.float64)

    def _register(self, members: Sequence[Member], codes: Floats) -> None:
        for member, code in zip(members, codes.tolist(), strict=True):
            if (other := self._members.setdefault(code, member)) != member:
                raise fault(f"`{show(member)}` and `{show(other)}` have the same hash", hint="rename one")
            self._codes[member] = code

    @property
    def codes(self) -> Floats:
        return np.array(list(self._members), np.float64)

    def knows(self, member: Member) -> bool:
        return member in self._codes

    def decode(self, code: float) -> Member:
        """The member with this code. A tuple that no set or table holds reads as `(...)`."""
        if -math.inf < code <= _CEILING:
            return self._members.get(float(code), "(...)")
        return number(code)
