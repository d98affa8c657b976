"""Open a policy file, and refuse one that is not whole."""

from __future__ import annotations

import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import ModelError, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.ir.calendar import Calendar
from mdsl.ir.graph.futures import Futures
from mdsl.ir.members import Member, Symbols, is_symbol, show
from mdsl.limits import Limits
from mdsl.policy.files import file_format
from mdsl.policy.files.csv_text import csv_frame
from mdsl.policy.files.file_format import (
    BUNDLE_COLUMNS,
    BUNDLES,
    COUNT,
    FORMAT,
    PREMIUM,
    PROBE,
    ROWS,
    VERSION,
    WAY_IN,
)
from mdsl.policy.files.records import Record, is_whole
from mdsl.policy.files.sums import Sums
from mdsl.policy.tables.policy_graph import PolicyGraph, PolicyStage, ValueName, available
from mdsl.policy.tables.policy_table import FIGURES, STAGE_NAME, decoded
from mdsl.runtime.forks import with_polars
from mdsl.text import decode

if TYPE_CHECKING:
    import polars as pl

_REQUIRED = ("node", "stage", "outcomes", *FIGURES)
_REPEATED = r"_duplicated_\d+$"  # how polars renames a second column of one name
_TOLERANCE = 1e-6


_Content: TypeAlias = "PolicyGraph | PolicyFile | list[Record]"


def read_policy_file(path: str | os.PathLike[str], limits: Limits) -> _Content:
    """The nodes of a listed policy, the columns of bundles, or the records of a model with its cuts."""
    suffix, file = file_format.suffix_of(path), PolicyFile(str(path), Symbols())
    try:
        limits.require("table_bytes", Path(path).stat().st_size, "the file has {} bytes", Span(file.name))
        raw = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        message = f"cannot read the policy file: {getattr(error, 'strerror', error)}"
        raise fault(message, Span(file.name)) from None
    if suffix == ".json":
        return _from_json(raw, file)
    if suffix == ".xlsx":
        return with_polars(_from_workbook, raw, file, limits)
    return with_polars(_from_frame, raw, suffix, file)


@dataclass(frozen=True)
class PolicyFile:
    """A file that is being read, with the tests that it is whole."""

    name: str
    symbols: Symbols
    columns: dict[str, Floats] = field(default_factory=dict)  # member codes, once its table is read

    def damaged(self, cause: str) -> ModelError:
        return fault(
            f"this policy file is damaged: {cause}", Span(self.name), "write it again from the model"
        )

    def require(self, holds: Bools | np.bool_ | bool, cause: str) -> None:
        if not np.all(holds):
            raise self.damaged(cause)

    def version(self, mark: object) -> int:
        found = re.fullmatch(rf"{FORMAT}(\d{{1,9}})", mark) if isinstance(mark, str) else None
        if found is None:
            message = f"this is not a policy file, or it is cut short: its `format` is not {FORMAT}N"
            raise fault(message, Span(self.name), "`mdsl solve --policy FILE` writes one")
        if int(found[1]) > VERSION:
            message = f"this policy file has format version {found[1]}, and this mdsl reads up to {VERSION}"
            raise fault(message, Span(self.name), "upgrade mdsl")
        return int(found[1])

    def records(self, found: Callable[[], Any]) -> list[Record]:
        with suppress(ValueError, TypeError, RecursionError):
            if is_whole(records := found()):
                return list(records[:-1])
        raise self.damaged("it is cut short, or was changed after it was written")

    def codes(self, column: str, cells: Sequence[Any], read: Callable[[Any], Member]) -> Floats:
        members: list[Member] = []
        for cell in cells:
            try:
                members.append(math.nan if cell is None else read(cell))
            except (ValueError, OverflowError, RecursionError):
                raise self.damaged(f"the column `{column}` holds {str(cell)[:40]!r}") from None
        return self.symbols.encode(members)

    def require_columns(self, *names: str) -> None:
        for name in names:
            self.require(name in self.columns, f"it has no column `{name}`")

    def numbers(self, name: str, rows: Ints) -> Floats:
        if len(rows):
            self.require_columns(name)
        values = self.columns.get(name, np.zeros(0))[rows]
        self.require(np.isfinite(values) & ~is_symbol(values), f"the column `{name}` lacks a number")
        return values

    def counts(self, name: str, rows: Ints) -> Ints:
        values = self.numbers(name, rows)
        whole = (values >= 0) & (values < 2**53) & (values == np.round(values))
        self.require(whole, f"the column `{name}` holds a number that is not a count")
        return values.astype(np.int64)

    @cached_property
    def named(self) -> dict[ValueName, Floats]:
        """The columns of the model's own names."""
        return {name: column for key, column in self.columns.items() if (name := file_format.name_of(key))}

    def values(self, names: Sequence[ValueName], rows: Ints) -> Floats:
        """[name, row]"""
        return np.array([self.named[name][rows] for name in names]).reshape(len(names), len(rows))

    def require_no_labels(self, names: Iterable[ValueName], rows: Ints | slice) -> None:
        """In those of the names that are variables."""
        for name in names:
            if name.kind == "var":
                self.require(~is_symbol(self.named[name][rows]), f"the variable `{name.label}` holds a label")


def _is_known(column: str, version: int) -> bool:
    own = (*BUNDLE_COLUMNS, ROWS) if version == BUNDLES else (*_REQUIRED, *WAY_IN, PREMIUM, PROBE)
    return column in (*own, COUNT, STAGE_NAME) or file_format.is_from_model(column)


def _table(columns: dict[str, Floats], version: int, file: PolicyFile) -> PolicyGraph | PolicyFile:
    file = replace(file, columns=columns)
    return file if version == BUNDLES else _graph(file)


def _from_json(raw: bytes, file: PolicyFile) -> _Content:
    try:
        whole = json.loads(decode(raw, file.name))
    except (ValueError, RecursionError) as error:
        raise file.damaged(f"it is not JSON: {error}") from None
    version = file.version(whole.get("format") if isinstance(whole, dict) else None)
    if version > 1 and "records" in whole:
        return file.records(lambda: whole["records"])
    rows = whole.get("rows")
    file.require(
        isinstance(rows, list) and all(isinstance(row, dict) for row in rows), "it has no list of rows"
    )
    names = [name for name in dict.fromkeys(name for row in rows for name in row) if _is_known(name, version)]
    columns = {
        name: file.codes(name, [row.get(name) for row in rows], file_format.member_of_json) for name in names
    }
    return _table(columns, version, file)


def _from_workbook(raw: bytes, file: PolicyFile, limits: Limits) -> _Content:
    from mdsl.data.xlsx_archive import DAMAGE
    from mdsl.policy.files.xlsx import member_of_cell, read_sheet

    try:
        sheet = read_sheet(raw, file.name, limits)
        head, grid = sheet.table(lambda cell: str(cell).strip().lower() == "format", Span(file.name), limits)
        names = [str(member_of_cell(file_format.tidied(str(cell), file.name) or " ")) for cell in head]
    except DAMAGE:
        raise file.damaged("it is not an xlsx workbook, or has a password") from None
    cells = dict(zip(names, grid, strict=True))
    marks = sheet.others(cells["format"])[0] if "format" in cells else [None]
    version = max(map(file.version, marks), default=1)
    if version > 1 and "records" in cells:
        pieces, which = sheet.others(cells["records"])
        texts = (str(member_of_cell(piece)) for at in which.tolist() if (piece := pieces[at]))
        return file.records(lambda: json.loads("".join(texts)))
    known = [name for name in names if _is_known(name, version)]
    file.require(len(known) == len(set(known)), "a column is there twice")
    columns = {}
    for name in known:
        (others, which), numbers = sheet.others(cells[name]), sheet.number[cells[name]]
        columns[name] = np.where(np.isnan(numbers), file.codes(name, others, member_of_cell)[which], numbers)
    return _table(columns, version, file)


def _from_frame(raw: bytes, suffix: str, file: PolicyFile) -> _Content:
    import polars as pl

    try:
        frame = (
            csv_frame(decode(raw, file.name), file.name, lambda column: _is_known(column, 1))
            if suffix == ".csv"
            else pl.read_parquet(io.BytesIO(raw))
        )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise file.damaged(str(error).partition("\n")[0]) from None
    marks = frame["format"].unique().to_list() if "format" in frame.columns else [None]
    version = max(map(file.version, marks), default=1)
    if version > 1 and "record" in frame.columns and "stage" not in frame.columns:
        return file.records(lambda: [*map(json.loads, frame["record"])])
    known = [name for name in frame.columns if _is_known(re.sub(_REPEATED, "", name), version)]
    file.require(not any(re.search(_REPEATED, name) for name in known), "a column is there twice")
    return _table({name: _series_codes(frame[name], file) for name in known}, version, file)


def _series_codes(series: pl.Series, file: PolicyFile) -> Floats:
    import polars as pl

    if series.dtype.is_numeric():
        return series.cast(pl.Float64).to_numpy()
    file.require(series.dtype == pl.String, f"the column `{series.name}` holds {series.dtype}")
    numbers = series.cast(pl.Float64, strict=False).to_numpy(writable=True)
    others = np.flatnonzero(~np.isfinite(numbers) & series.is_not_null().to_numpy())
    texts, position = np.unique(np.array(series.gather(others).to_list(), object), return_inverse=True)
    numbers[others] = file.codes(series.name, texts.tolist(), file_format.member_of_text)[position]
    return numbers


def _graph(file: PolicyFile) -> PolicyGraph:
    file.require_columns(*_REQUIRED)
    columns, names = file.columns, list(file.named)
    rows = np.flatnonzero(~np.isnan(columns["stage"]))
    rows = rows[np.argsort(file.numbers("node", rows))]
    file.require(len(rows) > 0, "it has no nodes")
    file.require(columns["node"][rows] == np.arange(len(rows)), "a node is missing or there twice")
    _require_model_columns(rows[0], file)
    stage, counts = (file.counts(name, rows) for name in ("stage", "outcomes"))
    ordered = np.isin(np.diff(stage), (0, 1)).all() and stage[0] == 1 and (stage[1:] > 1).all()
    file.require(bool(ordered), "the stages of its nodes are out of order")
    figures = [file.numbers(name, rows) for name in FIGURES]
    edges, first_ids = _edges(stage, counts, file), starts_of(np.bincount(stage)[1:])
    file.require_no_labels(names, rows)
    codes = file.values(names, rows)
    labels = _labels(columns["label"][rows], file) if "label" in columns else None
    levels: list[PolicyStage] = []
    for first, end in zip(first_ids[:-1].tolist(), first_ids[1:].tolist(), strict=True):
        nodes, own = slice(first, end), slice(edges.starts[first], edges.starts[end])
        starts = edges.starts[first : end + 1] - own.start
        below = end if end < len(rows) else first
        leaving = Futures.of_nodes(
            starts, edges.probability[own], edges.discount[own], edges.child[own] - below
        )
        probability, discount, reward, value = (figure[nodes] for figure in figures)
        found, label = available(names, codes[:, nodes]), None if labels is None else labels[nodes]
        level = PolicyStage(*found, label, probability, discount, reward, value, leaving)
        decided = level.codes[level.rows("choice", "var")]
        file.require(~np.isnan(decided), f"a decision is missing at stage {len(levels) + 1}")
        levels.append(level)
    _require_sums(Sums(figures[2], figures[3], edges), rows, file)
    names_of_stages = columns[STAGE_NAME][rows[first_ids[:-1]]] if STAGE_NAME in columns else np.zeros(0)
    file.require(~np.isnan(names_of_stages), "a stage has no name")
    return PolicyGraph(
        levels, file.symbols, calendar=Calendar(tuple(decoded(names_of_stages, file.symbols, show)))
    )


def _require_sums(sums: Sums, rows: Ints, file: PolicyFile) -> None:
    def optional(name: str) -> Floats:
        column = file.columns.get(name, np.full(len(file.columns["node"]), np.nan))[rows]
        file.numbers(name, rows[~np.isnan(column)])
        return column

    probe = optional(PROBE)
    premiums = None if np.isnan(probe).all() else optional(PREMIUM)
    others = np.concatenate([probe, file.columns["probability"][rows], file.columns["discount"][rows]])
    if (node := sums.misfit(premiums, others)) is not None:
        raise file.damaged(
            f"at node {node}, the reward {sums.reward[node]:.12g} and the values of its outcomes "
            f"do not add up to its value {sums.value[node]:.12g}"
        )


def _require_model_columns(root: int, file: PolicyFile) -> None:
    if COUNT in (columns := file.columns):
        written = file.counts(COUNT, np.array([root]))[0]
        found = sum(
            file_format.is_from_model(name) and not np.isnan(column).all() for name, column in columns.items()
        )
        cause = f"it has lost a column: it was written with {written} for the model's names, and has {found}"
        file.require(found >= written, cause)


def _edges(stage: Ints, counts: Ints, file: PolicyFile) -> Futures:
    """Those of all stages, between node ids."""
    rows = np.flatnonzero(file.columns["node"] != 0)
    child, parent, outcome = (file.counts(name, rows) for name in ("node", *WAY_IN[:2]))
    probability, discount = (file.numbers(name, rows) for name in WAY_IN[2:])
    file.require((parent < len(stage)) & (child < len(stage)), "a node is missing")
    repeats = stage[-1] > 1 and counts[stage == stage[-1]].all()  # then the last stage leads to itself
    following = np.minimum(stage[parent] + 1, stage[-1] + (not repeats))
    file.require(stage[child] == following, "a node's parent is not at the stage before it")
    starts, order = starts_of(counts), np.lexsort((outcome, parent))
    complete = np.array_equal(np.bincount(parent, minlength=len(stage)), counts)
    complete = complete and np.array_equal((starts[parent] + outcome)[order], np.arange(len(rows)))
    file.require(complete, "an outcome is missing or there twice")
    total = np.bincount(parent, probability, len(stage))[counts > 0]
    sound = (probability >= 0).all() and (np.abs(total - 1) <= _TOLERANCE).all()
    file.require(bool(sound), "the probabilities of a node's outcomes do not add up to 1")
    return Futures.of_nodes(starts, probability[order], discount[order], child[order])


def _labels(codes: Floats, file: PolicyFile) -> NDArray[Any]:
    file.require(~np.isnan(codes), "a node has no label")
    return decoded(codes, file.symbols, show).astype(np.dtypes.StringDType())
