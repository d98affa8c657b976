"""Entries that the caller gives one by one, laid over whatever else gives a param its values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.elaborate.shapes import constant_array
from mdsl.core.indexing import Indexing
from mdsl.data.entries import finish
from mdsl.data.entry_names import place_of
from mdsl.data.grid import Reading
from mdsl.data.loaded import Loaded
from mdsl.data.python import array_from_python
from mdsl.data.sets import Domain
from mdsl.errors import Span, fault
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import is_symbol
from mdsl.syntax import ast as s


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
    reading: Reading,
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
            part = _given(elaborator, key, value, _under(index, place), span, reading)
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
    elaborator: Elaborator, key: str, value: object, rest: Indexing, span: Span, reading: Reading
) -> Floats:
    names = elaborator.names
    if isinstance(value, Loaded):
        return value.known_to(names.symbols).reshape(rest.domain.shape)
    if isinstance(value, s.Range):
        hint = f"to try several values, sweep them: --over '{key}=0.1..0.5 by 0.1'"
        raise fault(f"`{key}` is part of a param, but its value is a set", value.span, hint)
    if isinstance(value, s.Expr):
        return names.tabulate(elaborator.fit(value, rest, Scope()), rest.loops, rest.domain)[..., 0, 0]
    if value is None:
        raise fault(f"the data given for `{key}` is None", span)
    return array_from_python(
        value, key, rest.domain, False, names.symbols, span, limits=names.limits, reading=reading
    )
