"""A history: a table of what was drawn and done, with a row for each stage so far."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.compiler.plain import PlainModel
from mdsl.core.expressions import HIDDEN, Slot
from mdsl.core.phase import Definition
from mdsl.data.body import under_header
from mdsl.data.cells import EMPTY, OUTSIDE, outside, read_keys, read_positions, read_values
from mdsl.data.entries import Key, flat_positions, keys_of
from mdsl.data.entry_names import param_of, place_of
from mdsl.data.grid import SheetRows, Table, fold, refuse
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import ModelError, Span, did_you_mean, fault, shortlist
from mdsl.evaluation.hidden.posteriors import support
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.ir.members import Symbols, show
from mdsl.policy.given.given_values import group_of


@dataclass(frozen=True)
class History:
    """Arrays are [entry, path], with NaN for an empty cell."""

    labels: list[str]  # of its paths
    lengths: Ints  # [path]
    values: dict[Slot, Floats]
    _rows: SheetRows = field(repr=False)
    _row_of: Ints = field(repr=False)  # [path, stage - 1] its first

    def span(self, path: int, stage: int) -> Span:
        return self._rows.row_span(int(self._row_of[path, stage - 1]))

    def lots(self, most: int) -> Iterator[Ints]:
        """Paths of one length that have the same cells filled."""
        group = distinct(len(self.labels), [self.lengths, *map(np.isnan, self.values.values())])[1]
        for number in range(group.max() + 1):
            own = np.flatnonzero(group == number)
            yield from np.array_split(own, -(-len(own) // most))


def read_history(table: Table, plain: PlainModel, tree: ModelTree) -> History:
    """The phases of `plain` must reach as far as the table may."""
    return _Reader(table, plain, tree).history()


class _Reader:
    def __init__(self, table: Table, plain: PlainModel, tree: ModelTree) -> None:
        self.plain, self.tree, self.calendar = plain, tree, plain.named_stages
        phases = plain.model.phases
        self.stages_of = defaultdict[str, dict[Span, list[int]]](dict)  # by name and declaration
        for stage, phase in enumerate(phases, 1):
            for name, own in phase.definitions.items():
                self.stages_of[name].setdefault(own.span, []).append(stage)
        titles = ["stage", *((self.calendar.name, *self.calendar.columns) if self.calendar else ())]
        wanted = [titles, ["path"], *([name] for name in self.stages_of)]
        self.rows = rows = under_header(table, wanted, "history", Span(table.file))
        if not len(rows):
            raise fault("the history has no rows", rows.header_span, "give it a row for each stage so far")
        self.columns = defaultdict[str, list[int]](list)  # by name
        for place, title in enumerate(rows.header):
            stem = param_of(title) or title
            alike = [stem] if stem in self.stages_of else [k for k in self.stages_of if fold(k) == fold(stem)]
            if len(alike) == 1:
                self.columns[alike[0]].append(place)
        self.used = {place for places in self.columns.values() for place in places}
        self.keys: dict[int, None] = {}  # the columns of a long table
        self.at_stage, self.at_path = self._take(*titles), self._take("path")
        if self.at_stage is None and self.calendar and self.calendar.symbolic:
            self.at_stage = self._take_by_content(self.calendar)

    def _take(self, *titles: str) -> int | None:
        place = self.rows.find(*titles)
        if place is None or (place in self.used and place not in self.keys):
            return None
        self.used.add(place)
        return place

    def _take_by_content(self, members: IndexSet) -> int | None:
        """The one column that is left over, and holds mostly these members."""
        others = (k for k in range(len(self.rows.header)) if k not in self.used or k in self.keys)
        found = ((k, read_positions(self.rows, k, members)) for k in others)
        fitting = [k for k, own in found if (own >= 0).sum() > (own == OUTSIDE).sum()]
        if len(fitting) != 1:
            return None
        self.used.update(fitting)
        return fitting[0]

    def history(self) -> History:
        rows, symbols = self.rows, Symbols()
        codes = (
            np.ones(len(rows))
            if self.at_path is None
            else self._filled(self.at_path, read_keys(rows, self.at_path, symbols))
        )
        first, self.path = distinct(len(rows), [codes])
        self.count, self.stage = len(first), self._stages()
        values: dict[Slot, Floats] = {}
        for name, places in self.columns.items():
            self._read(name, places, values)
        self._require_once()
        self._warn_of_others()
        lengths, row_of = self._lengths(values)
        return History([show(symbols.decode(code)) for code in codes[first]], lengths, values, rows, row_of)

    def _filled(self, place: int, codes: Floats) -> Floats:
        _refuse_rows(self.rows, np.isnan(codes), f"{self.rows.title(place)} is empty in this row")
        return codes

    def _stages(self) -> Ints:
        rows, place, last = self.rows, self.at_stage, len(self.plain.model.phases)
        if place is None:
            stage = self._counted()
            told = f"the model has only {last} stages, and this row would be one more"
            _refuse_rows(rows, stage == last + 1, told)
            return stage
        numbers = IndexSet(f"1..{last}", np.arange(1.0, last + 1), Symbols())
        options = [(own, read_positions(rows, place, own)) for own in (self.calendar, numbers) if own]
        within, found = max(options, key=lambda option: int((option[1] >= 0).sum()))
        refuse(outside(rows, place, found, within))
        self._filled(place, np.where(found == EMPTY, np.nan, found))
        return found + 1

    def _counted(self) -> Ints:
        """Rows count from 1 within their path. An empty line under the header is stage 1 if draws follow."""
        rows, lines = self.rows, self.rows.table.lines[self.rows.rows]
        if self.at_path is None and len(gaps := np.flatnonzero(np.diff(lines) > 1)):
            hint = "add a column `stage`, or delete the empty row"
            raise fault(
                "the empty row above this one may be a stage, or not", rows.row_span(int(gaps[0]) + 1), hint
            )
        order, counts = np.argsort(self.path, kind="stable"), np.bincount(self.path)
        stage = np.empty(len(rows), np.int64)
        stage[order] = np.arange(len(rows)) - (np.cumsum(counts) - counts)[self.path[order]] + 1
        later = (
            own for name, own in self.columns.items() if name not in self.plain.model.phases[0].definitions
        )
        is_late = any(not rows.column(place).empty()[0] for places in later for place in places)
        header = rows.header_span.line if rows.header_row is not None else None
        return stage + (self.at_path is None and is_late and header is not None and lines[0] > header + 1)

    def _read(self, name: str, places: Sequence[int], values: dict[Slot, Floats]) -> None:
        is_filled = np.any([~self.rows.column(place).empty() for place in places], axis=0)
        declared = list(self.stages_of[name].values())
        if 1 not in declared[0] and name in self.tree.initials:  # stage 1 may repeat that
            declared[0] = [1, *declared[0]]
        for stages in declared:
            own = np.flatnonzero(is_filled & np.isin(self.stage, stages))
            is_filled[own] = False
            if len(own):
                self._enter(self.plain.model.definition((name, stages[-1])), stages[-1], places, own, values)

        def describe(row: int) -> tuple[str, str]:
            return f"{self.tree.calendar.told(int(self.stage[row]))} has no `{name}`", "leave the cell empty"

        refuse(self.rows.faults(np.flatnonzero(is_filled), describe))

    def _enter(
        self, definition: Definition, stage: int, places: Sequence[int], own: Ints, values: dict[Slot, Floats]
    ) -> None:
        rows, name, group = self.rows.at(own), definition.name, group_of(definition)
        phase = self.tree.phases[min(stage, self.tree.stages) - 1]
        if definition.flags & HIDDEN:
            raise fault(
                f"`{name}` is hidden, so a history cannot have it", rows.header_span, "record what was seen"
            )
        if definition.body and all(let.name != name for let in phase.derived):
            message = f"`{name}` follows from the decisions of its stage, so a history cannot set it"
            raise fault(message, rows.header_span, "record those decisions, and delete or rename this column")
        codes = self._codes(rows, definition, places)
        column, row = np.nonzero(~np.isnan(codes))
        entry = np.array(
            [self._entries(rows, definition, place, codes[k]) for k, place in enumerate(places)]
        )[column, row]
        codes, row = codes[column, row], own[row]
        first, twin = distinct(len(row), [self.path[row], self.stage[row], entry])
        for k in np.flatnonzero(codes != codes[first[twin]])[:1].tolist():
            message = (
                f"`{group.label(entry[k])}` has another value on line {self.rows.line(row[first[twin[k]]])}"
            )
            raise fault(f"{message}, for the same stage", self.rows.row_span(int(row[k])))
        for at in np.unique(self.stage[row]).tolist():
            cells, values[name, at] = self.stage[row] == at, np.full((len(group), self.count), np.nan)
            values[name, at][entry[cells], self.path[row[cells]]] = codes[cells]

    def _codes(self, rows: SheetRows, definition: Definition, places: Sequence[int]) -> Floats:
        """[column, row]"""
        name, symbols, within = definition.name, self.plain.names.symbols, definition.members
        rows = replace(rows, name=name)
        if any(name == own.seen for own in self.tree.revealed):  # a number or a label, as the evidence allows
            return np.array([read_keys(rows, place, symbols) for place in places])
        if within is None and definition.symbolic:
            known = None if definition.body else support(self.plain.model, definition)
            within = IndexSet(f"the values of {name}", symbols.codes if known is None else known, symbols)
        if within is not None:
            found = [read_positions(rows, place, within) for place in places]
            refuse([each for own in zip(places, found, strict=True) for each in outside(rows, *own, within)])
            return np.where(np.array(found) == EMPTY, np.nan, within.codes.take(found, mode="clip"))
        codes = read_values(rows, list(places), None)
        _refuse_rows(rows, np.asarray(np.isinf(codes).any(axis=0)), f"`{name}` needs a finite number")
        return codes

    def _entries(self, rows: SheetRows, definition: Definition, place: int, codes: Floats) -> Ints:
        """[row] from the title of a column, and for the rest of the index from the columns of its keys."""
        domain, title = definition.index.domain, rows.header[place]
        titled = _place_in_any_case(title, definition, rows.header_span) if param_of(title) else ()
        keys, flat = keys_of(domain), np.zeros(len(rows), np.int64)
        if long := [key for key in keys if key.axis >= len(titled)]:
            positions, is_filled = [], ~np.isnan(codes)
            for key in long:
                column = self._key_column(definition, key, title)
                positions.append(found := read_positions(rows, column, key.members))
                refuse(outside(rows, column, found, key.members))
                _refuse_rows(rows, (found == EMPTY) & is_filled, f"{rows.title(column)} is empty in this row")
            rest = Domain(domain.sets[len(titled) :])
            flat = flat_positions(
                rest,
                [replace(key, axis=key.axis - len(titled)) for key in long],
                [own.clip(0) for own in positions],
            )
        start = (
            np.ravel_multi_index((*titled, *[0] * (len(domain.sets) - len(titled))), domain.shape)
            if domain.sets
            else 0
        )
        entry = np.searchsorted(domain.entries, start + flat).clip(max=len(domain.entries) - 1)
        absent = ((flat < 0) | (domain.entries[entry] != start + flat)) & ~np.isnan(codes)
        _refuse_rows(rows, absent, f"`{definition.name}` has no entry for these keys")
        return entry

    def _key_column(self, definition: Definition, key: Key, title: str) -> int:
        rows, place = self.rows, self._take(*key.names)
        if place is None and len(keys_of(definition.index.domain)) == 1:
            place = self._take_by_content(key.members)
        if place is None:
            label = group_of(definition).label(0)
            hint = f"add a column `{(*key.names, 'key')[0]}`, or give each entry a column such as `{label}`"
            raise fault(f"`{title}` has an index, but no column says which entry", rows.header_span, hint)
        if self.at_stage is None:
            raise fault("a history with a row for each entry needs a column `stage`", rows.header_span)
        self.keys[place] = None
        return place

    def _require_once(self) -> None:
        rows = self.rows
        keys = [read_keys(rows, place, Symbols()) for place in self.keys]
        first, twin = distinct(len(rows), [self.path, self.stage, *map(np.nan_to_num, keys)])

        def describe(row: int) -> tuple[str, str | None]:
            stage = self.tree.calendar.told(int(self.stage[row]))
            hint = "to record several paths, add a column `path`" if self.at_path is None else None
            return f"{stage} is already on line {rows.line(int(first[twin[row]]))}", hint

        refuse(rows.faults(np.flatnonzero(first[twin] != np.arange(len(rows))), describe))

    def _warn_of_others(self) -> None:
        rows = self.rows
        if not self.columns and self.at_stage is None:
            hint = f"name them for its draws and decisions: {shortlist(list(self.stages_of), 10)}"
            raise fault("no column of the history is known to the model", rows.header_span, hint)
        for place, title in enumerate(rows.header):
            is_index = not title and rows.header_row is None  # of a frame
            if place not in self.used and not is_index and not rows.column(place).empty().all():
                near = did_you_mean(title, [*self.stages_of, "stage", "path"])
                message = f"{rows.title(place)} is not read, as it names no draw, `let` or decision"
                rows.table.warn(message, rows.header_span, near)

    def _lengths(self, values: dict[Slot, Floats]) -> tuple[Ints, Ints]:
        """Several empty rows at the end, at stages with draws, are a calendar that is laid out in advance."""
        row_of = np.full((self.count, int(self.stage.max())), -1)
        row_of[self.path[::-1], self.stage[::-1] - 1] = np.arange(len(self.rows))[::-1]
        if self.at_stage is None:
            row_of[:, 0] = row_of[:, 0].clip(0)
        has_happened, phases = np.zeros(row_of.shape, np.bool_), self.plain.model.phases
        for (_, stage), own in values.items():
            has_happened[:, stage - 1] |= ~np.isnan(own).all(axis=0)
        draws = np.array(
            [any(not own.flags & HIDDEN for own in phase.draws) for phase in phases[: row_of.shape[1]]]
        )
        has_happened[:, 0], stages = True, np.arange(1, row_of.shape[1] + 1)
        lengths = (has_happened * stages).max(axis=1)
        for stage in stages[1:]:
            lengths += (lengths == stage - 1) & (row_of[:, stage - 1] >= 0) & ~draws[stage - 1]
        last = ((row_of >= 0) * stages).max(axis=1)
        lengths = np.where(last == lengths + 1, last, lengths)
        for path, depth in np.argwhere((row_of < 0) & (stages <= lengths[:, None]))[:1].tolist():
            row = next(own for own in row_of[path, depth:].tolist() if own >= 0)
            hint = "add it, with empty cells for its draws" if not depth else "each stage so far needs a row"
            raise fault(
                f"no row before this one is for {self.tree.calendar.told(depth + 1)}",
                self.rows.row_span(row),
                hint,
            )
        return lengths, row_of


def _place_in_any_case(title: str, definition: Definition, span: Span) -> tuple[int, ...]:
    try:
        return place_of(title, definition.index.domain, span)
    except ModelError:
        group = group_of(definition)
        alike = [label for label in map(group.label, range(len(group))) if fold(label) == fold(title)]
        if len(alike) != 1:
            raise
        return place_of(alike[0], definition.index.domain, span)


def _refuse_rows(rows: SheetRows, is_faulty: Bools, message: str) -> None:
    refuse(rows.faults(np.flatnonzero(is_faulty), lambda _: (message, None)))
