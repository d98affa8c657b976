"""The statements that stand once per model: sets, params, the horizon and sampling."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.index_sets import axes_of, constant_set, extended, indexing, require_uniform
from mdsl.compiler.elaborate.scope import Namespace, Scope, words_in
from mdsl.compiler.elaborate.shapes import Array, Shaped, conformed, constant_array
from mdsl.compiler.given_data import GivenData, entries_mask, with_entries
from mdsl.compiler.outline import Outline
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.data.declared import ParamArray
from mdsl.data.grid import fold
from mdsl.data.load import read_set
from mdsl.data.loaded import Loaded
from mdsl.data.python import set_from_python
from mdsl.data.sets import IndexSet
from mdsl.data.shapes import header_members, row_numbers
from mdsl.data.table import table_from_python
from mdsl.errors import Diagnostic, ModelError, Span, fault, warning
from mdsl.ir.arrays import Floats
from mdsl.ir.members import show
from mdsl.syntax import ast as s

_MOST_ERRORS = 20


@dataclass
class Faults:
    """The errors of one compilation, so that one run reports several."""

    found: list[Diagnostic] = field(default_factory=list)

    @contextmanager
    def collecting(self, span: Span) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.found += error.errors
        except RecursionError:
            self.found.append(c.too_deep(span))

    def raise_any(self, file: str) -> None:
        once: dict[object, Diagnostic] = {}
        for error in self.found:
            once.setdefault((error.span, error.message), error)
        ordered = sorted(
            once.values(), key=lambda e: (e.line or 0, e.column or 0) if e.file == file else (0, 0)
        )
        if ordered:
            raise ModelError(ordered[:_MOST_ERRORS])


def value_column(source: object) -> str | None:
    return source.columns[0] if isinstance(source, s.TableRef) and source.columns else None


def declare_set(elaborator: Elaborator, statement: s.Set, inputs: GivenData, outline: Outline) -> None:
    names, name, span = elaborator.names, statement.name, statement.span
    source = _source(statement, inputs)
    columns = statement.value.columns if isinstance(statement.value, s.TableRef) else ()
    frame = table_from_python(source, name, span, names.limits, inputs.reading) if columns else None
    is_range = isinstance(source, range) and source.step == 1
    lost_repeats, rows_of = False, None
    if isinstance(source, s.Expr):
        found = constant_set(elaborator, source)
        codes, columns, is_range = found.codes, found.columns, found.is_range
        lost_repeats = found.lost_repeats
    elif isinstance(source, s.TableRows):
        table, is_range = inputs.table(source), True
        codes, rows_of = row_numbers(table, name, _titles(outline, source)[0], source.span), table.file
    elif isinstance(source, s.TableHeader):
        codes = header_members(
            inputs.table(source), name, *_titles(outline, source), names.symbols, source.span
        )
    elif isinstance(source, Loaded):
        codes, columns, is_range = source.known_to(names.symbols), source.columns, source.is_range
    elif isinstance(source, s.TableRef):
        codes = read_set(inputs.table(source), name, columns, names.symbols, source.span)
    elif frame is not None:
        codes = read_set(frame, name, columns, names.symbols, span)
    else:
        codes = set_from_python(source, name, names.symbols, span, names.limits, inputs.reading)
    lost_repeats |= name in inputs.reading.with_repeats and not _holds_keys(statement, inputs, outline)
    members = IndexSet(name, codes, names.symbols, columns, is_range, lost_repeats, rows_of)
    require_uniform(members, span)
    if not isinstance(source, s.Expr):
        inputs.loaded[name] = Loaded(codes, names.symbols, columns, is_range)
    names.constants[name] = c.fixed(span, members)
    inputs.declared.sets[name] = members
    if isinstance(source, s.TableRef) and not len(members):
        inputs.reading.warnings.append(warning(f"`{name}` is empty, as its table has no rows", span))


def _holds_keys(statement: s.Set, inputs: GivenData, outline: Outline) -> bool:
    """Whether a param reads its keys from the set's column. Its repeats are then no record of draws."""

    def origin(each: s.Set | s.Param) -> object:
        table = each.value.path if isinstance(each.value, s.TableRef) else None
        return id(inputs.values[each.name]) if each.name in inputs.values else table

    def titles(each: s.Set) -> set[str]:
        return set(map(fold, getattr(each.value, "columns", None) or [each.name]))

    sets = {each.name: each for each in outline.all(s.Set)}
    for reader in outline.all(s.Param):
        if origin(reader) == origin(statement):
            keys = {
                fold(target.name)
                for loop in reader.index
                if isinstance(loop, s.For)
                for target in loop.targets
            }
            keys = keys.union(*(titles(sets[word]) for word in words_in(reader.index) & sets.keys()))
            if keys & titles(statement):
                return True
    return False


def _titles(outline: Outline, table: s.TableRef) -> tuple[list[str], bool]:
    """The titles that the model may look for in a table, and whether it reads keys down a wide one."""
    titles, has_keys = list[str](), False
    counted = {each.name for each in outline.all(s.Set) if isinstance(each.value, s.TableRows)}
    for reader in outline.all(s.Declaration):
        source = getattr(reader, "value", None) or getattr(reader, "source", None)
        if type(source) is s.TableRef and source.path == table.path:
            loops = [clause for clause in reader.index if isinstance(clause, s.For)]
            sets = [loop.over.name for loop in loops if isinstance(loop.over, s.Name)]
            variables = [target.name for loop in loops for target in loop.targets]
            titles += [*(source.columns or [reader.name]), *sets, *(word for word in variables if word[1:])]
            has_keys |= len(loops) + isinstance(reader, s.Random) > 1 and not counted & set(sets)
    return list(dict.fromkeys(titles)), has_keys


def declare_param(elaborator: Elaborator, statement: s.Param, inputs: GivenData) -> None:
    names, name, span = elaborator.names, statement.name, statement.span
    index = indexing(elaborator, statement.index)
    default = elaborator.fit(statement.default, index, Scope()) if statement.default else None
    entries = inputs.entries(name)
    source = _source(statement, inputs, in_entries=bool(entries))
    if source is None and default is None:
        data = np.full((*index.domain.shape, 1, 1), np.nan)
    elif source is None:
        assert default is not None
        data = names.tabulate(default, index.loops, index.domain)
    elif isinstance(source, s.Expr) and not statement.index:
        value = elaborator.member(source, Scope(default=default))
        if isinstance(value, c.FixedSet):
            hint = f"write `set {name} = ...`"
            if name in inputs.values:
                hint = f"to try several values, sweep them: --over '{name}=0.1..0.5 by 0.1'"
            raise fault(f"`{name}` is a param, but its value is a set", source.span, hint)
        index = own_index(names, statement, index, value)
        data = names.tabulate(kinds.scalar(conformed(value, axes_of(index))), index.loops, index.domain)
    elif isinstance(source, s.Expr):
        core = elaborator.fit(source, index, Scope(default=default))
        data = names.tabulate(core, index.loops, index.domain)
    else:
        replaced = entries_mask(entries, index.domain, span)
        column, has_default = value_column(statement.value), default is not None
        given = inputs.array(source, name, index.domain, names.symbols, span, column, has_default, replaced)
        inputs.loaded[name] = Loaded(given, names.symbols)
        data = with_default(names, given[..., None, None], default, index)
    if entries:
        data, read = with_entries(elaborator, statement, index, data, entries, inputs)
        inputs.loaded |= read
    names.constants[name] = constant_array(name, span, index.domain, data)
    inputs.declared.params[name] = ParamArray(index.domain, data, names.symbols)


def own_index(names: Namespace, statement: s.Declaration, index: Indexing, value: Shaped) -> Indexing:
    """A name with no index takes the sets of the array that it is given."""
    if not isinstance(value, Array):
        return index
    if value.literal:
        hint = f"give it the set that the values belong to: {statement.name}[S]"
        raise fault(f"`{statement.name}` has no index, but several values are given", value.span, hint)
    return extended(names, index, value)


def with_default(names: Namespace, given: Floats, default: c.Core | None, index: Indexing) -> Floats:
    if default is None:
        return given
    return np.where(np.isnan(given), names.tabulate(default, index.loops, index.domain), given)


def _source(statement: s.Set | s.Param, inputs: GivenData, in_entries: bool = False) -> object:
    name = statement.name
    if name in inputs.loaded:
        return inputs.loaded[name]
    if name in inputs.values and inputs.values[name] is None:
        raise fault(f"the data given for `{name}` is None", statement.span)
    source = inputs.values.get(name, statement.value)
    if source is None and not in_entries and not (isinstance(statement, s.Param) and statement.default):
        hint = f'give one with --set {name}=VALUE, or with data={{"{name}": ...}} in Python'
        raise fault(f"`{name}` has no value", statement.span, hint)
    return source


def whole_number(elaborator: Elaborator, expr: s.Expr, what: str, least: int | None) -> int:
    value = elaborator.names.tabulate(kinds.number(elaborator.value(expr, Scope()))).item()
    if not value.is_integer() or (least is not None and value < least):
        bound = "" if least is None else f" of at least {least}"
        raise fault(f"`{what}` needs a whole number{bound}, but it is {show(value)}", expr.span)
    return int(value)
