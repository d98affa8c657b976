"""The sets and params of a compiled model, as plain Python values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import did_you_mean
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member, Symbols

_Held = TypeVar("_Held")
_Plain = TypeVar("_Plain")


@dataclass(frozen=True, eq=False)
class ParamArray:
    domain: Domain
    codes: Floats  # [*domain.shape, 1, 1], with length 1 where it does not vary
    symbols: Symbols

    def plain(self) -> Member | dict[Member, Member]:
        """The one value, or a dict by member. Several indices make one flat tuple."""
        sets, entries = self.domain.sets, self.domain.entries
        codes = np.broadcast_to(self.codes, (*self.domain.shape, 1, 1)).flat[entries]
        values = map(self.symbols.decode, codes.tolist())
        if not sets:
            return next(values)
        places = np.unravel_index(entries, self.domain.shape) if len(entries) else [entries] * len(sets)
        keys = ([own.members[k] for k in at.tolist()] for own, at in zip(sets, places, strict=True))
        return dict(zip(map(_flat, *keys), values, strict=True))


def _flat(*members: Member) -> Member:
    if len(members) == 1:
        return members[0]
    return tuple(part for each in members for part in (each if isinstance(each, tuple) else (each,)))


@dataclass(frozen=True)
class Declared:
    """By name, in the order of the model."""

    sets: dict[str, IndexSet] = field(default_factory=dict)
    params: dict[str, ParamArray] = field(default_factory=dict)


class ByName(Mapping[str, _Plain], Generic[_Held, _Plain]):
    """Each value is made when it is asked for, so a large one costs nothing until then, and is a copy."""

    def __init__(self, kind: str, held: Mapping[str, _Held], plain: Callable[[_Held], _Plain]) -> None:
        self._kind, self._held, self._plain = kind, held, plain

    def __getitem__(self, name: str) -> _Plain:
        if name not in self._held:
            hint = did_you_mean(str(name), self._held)
            raise KeyError(f"the model has no {self._kind} `{name}`" + f"; {hint}" * bool(hint))
        return self._plain(self._held[name])

    def __contains__(self, name: object) -> bool:
        return name in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def __repr__(self) -> str:
        return repr(dict(self))
