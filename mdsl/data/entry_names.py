"""`fee[advertise]`: how a caller names one entry of a param, or with fewer indices a row of entries."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress

import numpy as np

from mdsl.data.cells import locate, member_hint
from mdsl.data.columns import from_objects
from mdsl.data.entries import flat_positions, keys_of
from mdsl.data.numerals import Marks
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Span, fault
from mdsl.ir.members import Member, show

_ENTRY = re.compile(r"\s*((?:seen |reveal )?[^\W\d]\w*)\s*\[(.*)\]\s*", re.DOTALL)
_PART = re.compile(r"""[\s(]*(?:"([^"]*)"|'([^']*)'|([^,]*?))[\s)]*(?:,|\Z)""")


def param_of(key: object) -> str | None:
    """The name before the brackets. None if the key names no entry."""
    found = _ENTRY.fullmatch(key) if isinstance(key, str) else None
    return found[1] if found else None


def entry_key(name: str, members: tuple[Member, ...]) -> str:
    """A key that `place_of` reads back."""

    def written(member: Member) -> str:
        if isinstance(member, tuple):
            return ",".join(map(written, member))
        if isinstance(member, str) and not re.fullmatch(r"\w([\w .:/-]*\w)?", member):
            return f"'{member}'" if '"' in member else f'"{member}"'
        return show(member)

    return f"{name}[{written(members)}]"


def place_of(key: str, domain: Domain, span: Span | None) -> tuple[int, ...]:
    """The position, in each of the first sets of `domain`, of what the key names."""
    found = _ENTRY.fullmatch(unicodedata.normalize("NFC", key))
    assert found is not None
    name, inside = found[1], found[2].strip()
    if not domain.sets:
        raise fault(f"a value is given for `{key}`, but `{name}` has no index", span, f"give it for `{name}`")
    # A label may hold commas or brackets. But among several indices, `1,0` is no number with a decimal comma.
    is_several = (
        len(domain.sets) > 1
        and re.fullmatch(r"[-\d]+,[\d,]+", inside)
        and inside not in domain.sets[0].members
    )
    if (
        inside
        and not (is_several and domain.sets[0].arity == 1)
        and (whole := _position(inside, False, domain.sets[0])) >= 0
    ):
        place: tuple[int, ...] = (whole,)
    else:
        place = _place_by_parts(key, inside, domain, span)
    if domain.present is not None and place and not domain.present[place].any():
        raise fault(f"a value is given for `{key}`, which the index of `{name}` leaves out", span)
    return place


def _place_by_parts(key: str, inside: str, domain: Domain, span: Span | None) -> tuple[int, ...]:
    parts = [part for part in _PART.finditer(inside) if part[0]]
    keys = keys_of(domain)
    if len(parts) > len(keys) or (
        0 < len(parts) < len(keys) and keys[len(parts)].axis == keys[len(parts) - 1].axis
    ):
        sets = ", ".join(within.name for within in domain.sets)
        takes = f"{len(keys)} {'index' if len(keys) == 1 else 'indices'}"
        raise fault(f"a value is given for `{key}`, but [{sets}] takes {takes}", span)
    if not parts:
        return ()
    positions = []
    for part, column in zip(parts, keys, strict=False):
        text = part[part.lastindex or 0]
        positions.append(_position(text, part[3] is None, column.members))
        if positions[-1] < 0:
            message = f"a value is given for `{key}`, but `{text}` is not in `{column.members.name}`"
            raise fault(message, span, member_hint(text, column.members))
    named = Domain(domain.sets[: keys[len(parts) - 1].axis + 1])
    flat = flat_positions(named, keys[: len(parts)], [np.array([each]) for each in positions]).item()
    if flat < 0:
        sets = ", ".join(within.name for within in named.sets)
        raise fault(f"a value is given for `{key}`, but that tuple is not in [{sets}]", span)
    return tuple(map(int, np.unravel_index(flat, named.shape)))


def _position(text: str, is_quoted: bool, within: IndexSet) -> int:
    """As a cell of a table would match. Where a set has both 3 and "3", the quotes decide."""
    if not is_quoted:
        with suppress(ValueError):
            if np.isfinite(number := np.array([float(text)])) and (at := within.positions(number)[0]) >= 0:
                return int(at)
    return int(locate(from_objects([text]), within, Marks())[0])
