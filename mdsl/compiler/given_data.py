"""The data that the caller gives. Single entries are laid over whatever else gives a param its values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.elaborate.shapes import constant_array
from mdsl.core.indexing import Indexing
from mdsl.data.declared import Declared
from mdsl.data.entries import finish
from mdsl.data.entry_names import param_of, place_of
from mdsl.data.load import read_array
from mdsl.data.loaded import Loaded
from mdsl.data.python import array_from_python
from mdsl.data.sets import Domain
from mdsl.data.table import Reading, Table, open_table, table_from_python
from mdsl.errors import Span, fault
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import Symbols, is_symbol
from mdsl.limits import Limits
from mdsl.syntax import ast as s


@dataclass
class GivenData:
    """What the caller gives: values by name, frames by table path, and the folder of the other tables."""

    values: Mapping[str, object]
    folder: Path
    limits: Limits
    reading: Reading = field(default_factory=Reading)
    loaded: dict[str, object] = field(default_factory=dict)  # what was read; it stands in for its source
    declared: Declared = field(default_factory=Declared)  # the value of each set and param
    _opened: dict[str, Table] = field(default_factory=dict)

    def entries(self, name: str) -> dict[str, object]:
        """What is given for single entries or rows of a param, in the order given."""
        return {key: value for key, value in {**self.loaded, **self.values}.items() if param_of(key) == name}

    def table(self, ref: s.TableRef) -> Table:
        if ref.path not in self._opened:
            self._opened[ref.path] = self._open(ref)
        return self._opened[ref.path]

    def array(
        self,
        source: object,
        name: str,
        domain: Domain,
        symbols: Symbols,
        span: Span,
        column: str | None = None,
        has_default: bool = False,
        optional: Bools | None = None,
    ) -> Floats:
        """As `read_array`, from what was loaded before, a table of the model, or a Python value."""
        if isinstance(source, Loaded):
            return source.known_to(symbols).reshape(domain.shape)
        limits, reading, table = self.limits, self.reading, None
        if isinstance(source, s.TableRef):
            table, span = self.table(source), source.span
        elif column:
            table = table_from_python(source, name, span, limits, reading)
        if table is not None:
            return read_array(table, name, domain, column, has_default, symbols, span, optional=optional)
        return array_from_python(
            source,
            name,
            domain,
            has_default,
            symbols,
            span,
            optional=optional,
            limits=limits,
            reading=reading,
        )

    def _open(self, ref: s.TableRef) -> Table:
        given = self.values.get(ref.path, ref.path)
        if isinstance(given, str | Path):
            return open_table(str(given), self.folder, ref.span, self.limits, self.reading)
        found = table_from_python(given, ref.path, ref.span, self.limits, self.reading)
        if found is None:
            message = f'the data given for the table "{ref.path}" must be a data frame or a path'
            raise fault(message, ref.span, "`polars.DataFrame` and `pandas.DataFrame` take columns or rows")
        return found


def entries_mask(keys: Iterable[str], domain: Domain, span: Span) -> Bools | None:
    """Which entries the keys name. None if there is no key."""
    if not (places := [place_of(key, domain, span) for key in keys]):
        return None
    named = np.zeros(domain.shape, np.bool_)
    for place in places:
        named[place] = True
    return named


def with_entries(
    elaborator: Elaborator,
    statement: s.Param,
    index: Indexing,
    data: Floats,
    entries: Mapping[str, object],
    inputs: GivenData,
) -> tuple[Floats, dict[str, Loaded]]:
    """`data` [*sets, 1, 1] with the entries in it, and what each key came to.

    An expression may read the param as it was, as in `price[wheat] = 1.1 * price[wheat]`.
    """
    names, name, span, domain = elaborator.names, statement.name, statement.span, index.domain
    names.constants[name] = constant_array(name, span, domain, data)
    kinds = np.unique(is_symbol(data[~np.isnan(data)]))
    values, read = data[..., 0, 0].copy(), {}
    try:
        for key, value in entries.items():
            place = place_of(key, domain, span)
            part = _given(elaborator, key, value, _under(index, place), span, inputs)
            if len(kinds) == 1 and (is_symbol(part[~np.isnan(part)]) != kinds[0]).any():
                given, held = ("number", "labels") if kinds[0] else ("label", "numbers")
                raise fault(f"a {given} is given for `{key}`, but `{name}` holds {held}", span)
            values[place], read[key] = part, Loaded(part, names.symbols)
    finally:
        del names.constants[name]
    return finish(values, name, domain, False, None, "the data", span)[..., None, None], read


def _under(index: Indexing, place: tuple[int, ...]) -> Indexing:
    """The sets that a key leaves open."""
    whole, named = index.domain, len(place)
    present = None if whole.present is None or named == len(whole.sets) else whole.present[place]
    return Indexing(Domain(whole.sets[named:], whole.variables[named:], present), index.loops[named:], {})


def _given(
    elaborator: Elaborator, key: str, value: object, rest: Indexing, span: Span, inputs: GivenData
) -> Floats:
    names = elaborator.names
    if isinstance(value, s.Range):
        hint = f"to try several values, sweep them: --over '{key}=0.1..0.5 by 0.1'"
        raise fault(f"`{key}` is part of a param, but its value is a set", value.span, hint)
    if isinstance(value, s.Expr):
        return names.tabulate(elaborator.fit(value, rest, Scope()), rest.loops, rest.domain)[..., 0, 0]
    if value is None:
        raise fault(f"the data given for `{key}` is None", span)
    return inputs.array(value, key, rest.domain, names.symbols, span)
