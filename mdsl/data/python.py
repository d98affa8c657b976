"""Sets and arrays from the caller's Python values."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Collection, Iterable, KeysView, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from mdsl.data.body import under_header
from mdsl.data.cells import locate, member_hint
from mdsl.data.columns import EXACT, as_cell, from_objects
from mdsl.data.entries import entry_name, finish, keys_of
from mdsl.data.frames import from_pandas, index_columns, is_a, titled
from mdsl.data.grid import Reading, fold
from mdsl.data.load import read_array, read_long, read_set, scatter
from mdsl.data.numerals import Marks
from mdsl.data.sets import Domain
from mdsl.data.table import table_from_python
from mdsl.errors import ModelError, Span, fault
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import Member, Symbols, is_symbol, number, show
from mdsl.limits import Limits

_LOWEST = -(2.0**960)  # the codes of labels start here


def set_from_python(
    value: Any, name: str, symbols: Symbols, span: Span, limits: Limits, reading: Reading | None = None
) -> Floats:
    """The codes of the members. Columns of data may repeat a member; a list may not."""
    if (table := table_from_python(value, name, span, limits, reading)) is not None:
        titles = tuple(title for title in table.header or () if title)
        return read_set(table, name, () if fold(name) in map(fold, titles) else titles, symbols, span)
    if not _is_collection(value):
        raise fault(f"the set `{name}` needs a list of members, not {_describe(value)}", span)
    size = max(0, -((value.start - value.stop) // value.step)) if isinstance(value, range) else len(value)
    limits.require("set_size", size, f"`{name}` has {{}} members", span)
    if isinstance(value, range) and size and max(abs(value[0]), abs(value[-1])) < EXACT:
        return np.fromiter(value, np.float64, size)
    is_column = is_a(value, "pandas", "Series") or is_a(value, "polars", "Series")
    members = [_member(item, name, span) for item in (value.tolist() if _is_numeric(value) else value)]
    if isinstance(value, Set) and not isinstance(value, KeysView):
        members.sort(key=_rank)
    if len({len(member) if isinstance(member, tuple) else 1 for member in members}) > 1:
        raise fault(f"the members of `{name}` must all be tuples of one length, or none of them", span)
    seen: dict[Member, None] = {}
    for member in members:
        if member in seen and not is_column:
            raise fault(f"`{show(member)}` is in the set `{name}` more than once", span)
        seen[member] = None
    if reading and len(seen) < len(members):
        reading.with_repeats.add(name)
    return symbols.encode(seen)


def _is_collection(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return is_a(value, "polars", "Series") or (
        isinstance(value, Collection) and not isinstance(value, str | bytes | bytearray)
    )


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _is_default_index(index: Any) -> bool:
    return is_a(index, "pandas", "RangeIndex") and (index.start, index.step, index.name) == (0, 1, None)


def _describe(value: object) -> str:
    if isinstance(value, int) and abs(value) > 2**1000:
        return "an integer too large for a float"
    return f"the {type(value).__name__} {reprlib.repr(value)}"


def _member(value: object, name: str, span: Span, whole: bool = True) -> Member:
    if whole and isinstance(value, tuple | list | np.ndarray) and _is_collection(value) and len(value):
        parts = tuple(_member(part, name, span, whole=False) for part in value)
        return parts if len(parts) > 1 else parts[0]
    cell = as_cell(value)
    if isinstance(cell, str):
        return cell
    if cell is None or math.isnan(cell) or -math.inf < cell <= _LOWEST:
        raise fault(
            f"{_describe(value)} cannot be a member or a key of `{name}`",
            span,
            "use numbers, strings, or tuples of these",
        )
    return number(cell)


def _rank(member: Member) -> tuple[object, ...]:
    """Numbers, then labels, then tuples."""
    if isinstance(member, tuple):
        return 2, tuple(map(_rank, member))
    return int(isinstance(member, str)), member


def array_from_python(
    value: Any,
    name: str,
    domain: Domain,
    has_default: bool,
    symbols: Symbols,
    span: Span,
    *,
    optional: Bools | None = None,
    limits: Limits | None = None,
    reading: Reading | None = None,
) -> Floats:
    """As `read_array`, from a number, a label, a frame, or any nesting of lists, dicts and arrays."""
    limits, size = limits or Limits(), math.prod(domain.shape)
    limits.require("entries", size, f"`{name}` has {{}} entries", span)
    reading = reading or Reading()
    if not _is_bare_frame(value) and (table := table_from_python(value, name, span, limits, reading)):
        return read_array(table, name, domain, None, has_default, symbols, span, optional=optional)
    filler = _Filler(
        name, domain, symbols, span, limits, reading, np.full(size, np.nan), np.zeros(size, bool)
    )
    filler.fill(value, 0, 0)
    values = filler.values
    labels = is_symbol(values)
    if labels.any() and not (labels | np.isnan(values)).all():
        flat = int(labels.argmax())
        raise fault(
            f"`{entry_name(name, domain, flat)}` is the text `{symbols.decode(values[flat])}`, among numbers",
            span,
            "give all numbers or all labels",
        )
    return finish(values.reshape(domain.shape), name, domain, has_default, optional, "the data", span)


def _is_bare_frame(value: Any) -> bool:
    """A pandas frame with no labels either way is a matrix."""
    return is_a(value, "pandas", "DataFrame") and all(map(_is_default_index, value.axes))


@dataclass(eq=False)
class _Filler:
    """Walks a nested value. Each part fills the entries from `start`, over the sets from `axis` on."""

    name: str
    domain: Domain
    symbols: Symbols
    span: Span
    limits: Limits
    reading: Reading
    values: Floats  # [flat entry]
    given: Bools  # [flat entry]
    labels: dict[str, float] = field(default_factory=dict)

    @cached_property
    def blocks(self) -> list[int]:
        return [math.prod(self.domain.shape[axis:]) for axis in range(len(self.domain.sets) + 1)]

    @cached_property
    def positions(self) -> list[dict[Member, int]]:
        return [{member: k for k, member in enumerate(within.members)} for within in self.domain.sets]

    def where(self, axis: int, start: int) -> str:
        if not axis or not self.blocks[0]:
            return f"`{self.name}`"
        rest = ",..." if axis < len(self.domain.sets) else ""
        return f"`{self.name}[{show(self.domain.key(start)[:axis])}{rest}]`"

    def wrong(self, axis: int, start: int, problem: str, hint: str | None = None) -> ModelError:
        return fault(f"{self.where(axis, start)} {problem}", self.span, hint)

    def rest(self, axis: int) -> Domain:
        return Domain(self.domain.sets[axis:], self.domain.variables[axis:])

    def fill(self, value: Any, axis: int, start: int) -> None:
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value[()]
        if (cell := as_cell(value)) is not None:
            self.put(self.code(value, cell, axis, start), axis, start)
        elif axis == len(self.domain.sets):
            raise self.wrong(axis, start, f"needs one number or label, not {_describe(value)}")
        elif isinstance(value, Mapping):
            self.by_key(value.items(), axis, start)
        elif is_a(value, "pandas", "Series"):
            self.series(value, axis, start)
        elif _is_bare_frame(value):
            self.fill(value.to_numpy(), axis, start)
        elif (table := table_from_python(value, self.name, self.span, self.limits, self.reading)) is not None:
            block = read_array(table, self.name, self.rest(axis), None, True, self.symbols, self.span)
            self.put(block.reshape(-1), axis, start)
        elif isinstance(value, Set) or not _is_collection(value):
            raise self.wrong(axis, start, f"needs a list, a dict or an array, not {_describe(value)}")
        else:
            self.by_position(value.to_numpy() if is_a(value, "pandas", "Index") else value, axis, start)

    def code(self, value: Any, cell: str | float, axis: int, start: int) -> float:
        if isinstance(cell, str) and not isinstance(value, Number):  # a long integer is a number here
            if cell not in self.labels:
                self.labels[cell] = self.symbols.encode([cell])[0]
            return self.labels[cell]
        if -math.inf < float(cell) <= _LOWEST:
            raise self.wrong(axis, start, "is too far below zero", "write -inf")
        return float(cell)

    def put(self, codes: float | Floats, axis: int, start: int) -> None:
        block = slice(start, start + self.blocks[axis])
        if self.given[start] if self.blocks[axis] == 1 else self.given[block].any():
            raise self.wrong(axis, start, "is given more than once")
        self.given[block] = True
        self.values[block] = codes

    def by_position(self, value: Any, axis: int, start: int) -> None:
        within, shape = self.domain.sets[axis], self.domain.shape[axis:]
        if _is_numeric(value):
            if value.shape != shape:
                sets = " x ".join(s.name for s in self.domain.sets[axis:])
                raise self.wrong(axis, start, f"needs the shape {shape} of `{sets}`, not {value.shape}")
            numbers = np.asarray(value, np.float64).reshape(-1)
            if hasattr(value, "mask"):
                numbers = np.where(np.ma.getmaskarray(value).reshape(-1), np.nan, numbers)
            if is_symbol(numbers).any():
                raise self.wrong(axis, start, "has a number too far below zero", "write -inf")
            self.put(numbers, axis, start)
        elif len(value) != len(within):
            problem = (
                f"needs {len(within)} values, one for each member of `{within.name}`, but has {len(value)}"
            )
            raise self.wrong(axis, start, problem)
        else:
            for position, item in enumerate(value):
                self.fill(item, axis + 1, start + position * self.blocks[axis + 1])

    def by_key(self, items: Iterable[tuple[object, object]], axis: int, start: int) -> None:
        """A key names members of one or more sets in turn; a tuple's parts may stand side by side."""
        sets = self.domain.sets
        for key, item in items:
            parts = list(key) if isinstance(key, tuple) and key else [key]
            reached, offset = axis, start
            while parts:
                width = 1 if reached == len(sets) or isinstance(parts[0], tuple) else sets[reached].arity
                if reached == len(sets) or len(parts) < width:
                    names = " x ".join(within.name for within in sets[axis:])
                    raise self.wrong(
                        axis, start, f"has the key {reprlib.repr(key)}, which does not fit `{names}`"
                    )
                member = _member(tuple(parts[:width]) if width > 1 else parts[0], self.name, self.span)
                offset += self.position(member, reached) * self.blocks[reached + 1]
                parts, reached = parts[width:], reached + 1
            self.fill(item, reached, offset)

    def position(self, member: Member, axis: int) -> int:
        within = self.domain.sets[axis]
        position = self.positions[axis].get(member)
        if position is None:  # as a cell would match: "3", from JSON perhaps, is the member 3
            cell = show(member) if isinstance(member, tuple) else member
            position = int(locate(from_objects([cell]), within, Marks())[0])
            if position < 0:
                message = f"the key `{show(member)}` of `{self.name}` is not in `{within.name}`"
                raise fault(message, self.span, member_hint(show(member), within))
            self.positions[axis][member] = position
        return position

    def series(self, series: Any, axis: int, start: int) -> None:
        domain, index = self.rest(axis), series.index
        keys = keys_of(domain)
        if (
            _is_default_index(index)
            and (domain.sets[0].positions(np.arange(len(index), dtype=float)) < 0).any()
        ):
            self.by_position(series.tolist(), axis, start)
        elif index.nlevels != len(keys):
            self.by_key(series.items(), axis, start)
        else:
            titles, columns = index_columns(index)
            file = f'data["{self.name}"]'
            table = titled([*titles, None], [*columns, from_pandas(series)], len(series), file, self.limits)
            rows = under_header(replace(table, reading=self.reading), [], self.name, self.span)
            named = [rows.find(*key.names) for key in keys]
            named = [place if named.count(place) == 1 else None for place in named]
            unnamed = (place for place in range(len(keys)) if place not in named)
            places = [next(unnamed) if place is None else place for place in named]
            given = read_long(rows, domain, keys, places, len(keys), self.symbols)
            self.put(scatter(rows, domain, given).reshape(-1), axis, start)
