"""Policy files: one table, or the records of a model, in four formats.

A node's row also holds the first way into it, which for a tree is all. Each further way into a
merged node is a row with only the columns of a way in.
"""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.files import replacing
from mdsl.ir.arrays import slices, starts_of
from mdsl.ir.graph.futures import Futures
from mdsl.ir.members import Member, Symbols, show
from mdsl.limits import POLICY_ADVICE, Limits
from mdsl.policy.files import file_format
from mdsl.policy.files.file_format import COUNT, FORMAT, PREMIUM, PROBE, WAY_IN
from mdsl.policy.files.records import Record, sealed
from mdsl.policy.files.sums import Sums
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.policy.tables.policy_table import STAGE_NAME, PolicyTable, edge_table, named_columns, own_columns
from mdsl.runtime.forks import with_polars

_CELLS_AT_ONCE = 1_000_000
_PIECE = 5_000  # characters, which fit a cell of a workbook even if each is escaped


def write_table(table: PolicyTable, version: int, path: str | os.PathLike[str]) -> None:
    suffix, mark = file_format.suffix_of(path), f"{FORMAT}{version}"
    with replacing(path) as scratch:
        if suffix == ".json":
            _write_json(table, mark, scratch)
        elif suffix == ".xlsx":
            _write_workbook(table, mark, scratch, {})
        else:
            with_polars(_write_frame, _spelled(table, suffix), mark, scratch, suffix, True)


def write_plain(table: PolicyTable, path: str | os.PathLike[str]) -> None:
    """A table that mdsl does not read back, and so needs no format and no quotes on its labels."""
    from mdsl.policy.files.xlsx import write_workbook

    suffix = file_format.suffix_of(path)
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            write_workbook({"table": table}, scratch)
        else:
            with_polars(_write_plain_frame, table, scratch, suffix)


def _write_plain_frame(table: PolicyTable, scratch: Path, suffix: str) -> None:
    def harmless(member: Member) -> str:
        """A spreadsheet would take some labels for formulas."""
        return "'" * (
            suffix == ".csv" and isinstance(member, str) and member[:1] in tuple("=+-@\t\r")
        ) + show(member)

    texts = {
        name: np.array(table.cells(name, slice(None), harmless), object)
        for name, own in table.columns.items()
        if own.dtype.kind == "O"
    }
    _write(PolicyTable(table.columns | texts, table.symbols).to_polars(harmless), scratch, suffix, True)


def write_records(
    records: Sequence[Record],
    version: int,
    path: str | os.PathLike[str],
    sample: Callable[[], PolicyTable] | None,
) -> None:
    """A workbook is for people, so it opens on a `sample` of the policy's nodes."""
    suffix, mark, texts = file_format.suffix_of(path), f"{FORMAT}{version}", sealed(records)
    with replacing(path) as scratch:
        if suffix == ".json":
            lines = ",\n".join(texts)
            scratch.write_bytes(f'{{"format": "{mark}", "records": [\n{lines}\n]}}\n'.encode())
        elif suffix == ".xlsx":
            joined = f"[{', '.join(texts)}]"
            pieces = np.array([joined[part] for part in slices(len(joined), _PIECE)], object)
            before = {"simulated nodes": sample()} if sample else {}
            _write_workbook(PolicyTable({"records": pieces}, Symbols()), mark, scratch, before)
        else:
            table = PolicyTable({"record": np.array(texts, object)}, Symbols())
            with_polars(_write_frame, table, mark, scratch, suffix, False)


def graph_table(graph: PolicyGraph, limits: Limits) -> PolicyTable:
    own, edges = own_columns(graph), edge_table(graph).columns
    first = np.unique(edges["node"], return_index=True)[1]
    order = np.concatenate([first, np.delete(np.arange(len(edges["node"])), first)])
    columns = {"node": np.concatenate([[0], edges["node"][order]]), "stage": own.pop("stage")}
    del own["node"]
    columns |= {name: own.pop(name) for name in (STAGE_NAME, "label") if name in own}
    for name in WAY_IN:
        column = edges[name.removeprefix("outcome_")]
        columns[name] = np.concatenate([[_nothing(column)], column[order]])
    columns["outcomes"] = np.concatenate([level.edges.fans for level in graph.levels])
    columns |= own | {
        file_format.heading(name): column for name, column in named_columns(graph, limits).items()
    }
    filled = (column for name, column in columns.items() if file_format.is_from_model(name))
    columns[COUNT] = np.array(
        [sum(column.dtype.kind == "O" or not np.isnan(column).all() for column in filled)]
    )
    ways = Futures.of_nodes(
        starts_of(columns["outcomes"]), edges["probability"], edges["discount"], edges["node"]
    )
    if not np.isnan(premiums := Sums(own["reward"], own["value"], ways).premiums()).all():
        columns[PREMIUM] = premiums
    columns[PROBE] = np.array([1 / 3])
    size = len(order) + 1
    limits.require(
        "entries", size * len(columns), "the file of this policy would have {} cells", advice=POLICY_ADVICE
    )
    for name, column in columns.items():
        if len(column) < size:
            columns[name] = np.concatenate([column, np.full(size - len(column), _nothing(column))])
    return PolicyTable(columns, graph.symbols)


def _nothing(column: NDArray[Any]) -> Any:
    return {"i": -1, "f": np.nan, "O": None}[column.dtype.kind]


def _write_workbook(table: PolicyTable, mark: str, scratch: Path, before: dict[str, PolicyTable]) -> None:
    from mdsl.policy.files.xlsx import SHEET, write_workbook

    marks = np.full(table.height, mark, object)
    write_workbook(before | {SHEET: PolicyTable(table.columns | {"format": marks}, table.symbols)}, scratch)


def _spelled(table: PolicyTable, suffix: str) -> PolicyTable:
    """With text for the cells that a frame would not write as a policy file spells them."""
    columns = dict(table.columns)
    for name, column in table.columns.items():
        # `inf` would read as a label
        if column.dtype.kind == "O" or (suffix == ".csv" and np.isinf(column).any()):
            columns[name] = np.array(table.cells(name, slice(None), file_format.cell_text), object)
    return PolicyTable(columns, table.symbols)


def _write_frame(table: PolicyTable, mark: str, scratch: Path, suffix: str, bom: bool) -> None:
    import polars as pl

    # The format comes last, so that a row which was cut short lacks it.
    _write(table.to_polars(file_format.cell_text).with_columns(format=pl.lit(mark)), scratch, suffix, bom)


def _write(frame: Any, scratch: Path, suffix: str, bom: bool) -> None:
    if suffix == ".csv":
        with scratch.open("wb") as stream:
            frame.write_csv(stream, include_bom=bom)  # without the mark, Excel garbles accents
    else:
        packed = io.BytesIO()  # on a full disk, polars would report a damaged file
        (frame.write_json if suffix == ".json" else frame.write_parquet)(packed)
        scratch.write_bytes(packed.getbuffer())


def _write_json(table: PolicyTable, mark: str, scratch: Path) -> None:
    with scratch.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write(f'{{"format": "{mark}", "rows": [')
        for rows in slices(table.height, _CELLS_AT_ONCE // len(table.columns)):
            pairs = [
                table.cells(name, rows, partial(_pair, file_format.json_text(name))) for name in table.columns
            ]
            lines = (f"\n{{{', '.join(filter(None, row))}}}" for row in zip(*pairs, strict=True))
            stream.write("," * (rows.start > 0) + ",".join(lines))
        stream.write("\n]}\n")


def _pair(key: str, member: Member) -> str:
    return f"{key}: {file_format.json_text(member)}"
