"""Opening a table: a file that the model names, or a frame from the caller."""

from __future__ import annotations

import re
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mdsl.data.delimited import read_delimited
from mdsl.data.frames import is_a, pandas_table, polars_table
from mdsl.data.grid import Reading, Table
from mdsl.errors import Span, did_you_mean, fault
from mdsl.limits import Limits
from mdsl.runtime.forks import polars_answers, polars_may_hang, with_polars

__all__ = ["Reading", "Table", "open_table", "table_file", "table_from_python"]

_SHEET = re.compile(r"(.*?\.(?:xlsx|xlsm|xlsb|xls|ods))#(.*)", re.IGNORECASE)
_FOREIGN_SHEET = re.compile(r"\[?(.*?\.(?:xlsx|xlsm|xlsb|xls|ods))[!:/\[\]]+([^!\]]+).*", re.IGNORECASE)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ")


def open_table(path: str, folder: Path, span: Span, limits: Limits, reading: Reading | None = None) -> Table:
    """Read the file at `path`, which `span` names. Its content decides its format."""
    return replace(_open(path, folder, span, limits), reading=reading or Reading())


def _open(path: str, folder: Path, span: Span, limits: Limits) -> Table:
    file, (path, sheet) = table_file(path, folder), _file_and_sheet(path)
    raw = _read(file, path, span, limits)
    if raw.startswith(_WORKBOOKS):
        return with_polars(_read_workbook, raw, str(file), sheet, span, limits)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return with_polars(_read_parquet, raw, str(file), span, limits, polars_may_hang())
    if raw.startswith(_COMPRESSED):
        raise fault(f"the table `{path}` is compressed", span, "unpack it first")
    if sheet is not None:
        raise fault(f"`{path}` is not a workbook, so it has no sheet `{sheet}`", span)
    return read_delimited(raw, str(file), limits)


def table_file(path: str, folder: Path) -> Path:
    return folder / _file_and_sheet(path)[0].replace("\\", "/")


def _file_and_sheet(path: str) -> tuple[str, str | None]:
    named = _SHEET.fullmatch(path)
    return (named[1], named[2]) if named else (path, None)


def table_from_python(
    value: Any, name: str, span: Span, limits: Limits | None = None, reading: Reading | None = None
) -> Table | None:
    """A pandas or polars frame as a table; None for anything else."""
    limits = limits or Limits()
    if is_a(value, "polars", "LazyFrame"):
        if not polars_answers():
            message = f"the LazyFrame for `{name}` cannot be collected, as polars hangs in a forked process"
            raise fault(message, span, 'collect it before the fork, or start processes with "spawn"')
        value = value.collect()
    for library, convert in (("pandas", pandas_table), ("polars", polars_table)):
        if is_a(value, library, "DataFrame"):
            cells = value.shape[0] * value.shape[1]
            limits.require_cells(cells, f"the frame for `{name}` has", span)
            return replace(convert(value, f'data["{name}"]', limits), reading=reading or Reading())
    return None


def _read(file: Path, path: str, span: Span, limits: Limits) -> bytes:
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise fault(f"the table `{path}` is not a file", span)
        limits.require("table_bytes", status.st_size, f"the table `{path}` has {{}} bytes", span)
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        near = None
        with suppress(OSError, ValueError):
            near = did_you_mean(file.name, [other.name for other in file.parent.iterdir()])
        where = "paths start at the model's folder, or at the one given with --data"
        hint = f"{near} Otherwise, {where}" if near else where
        if foreign := _FOREIGN_SHEET.fullmatch(path):
            hint = f'a sheet follows `#`: write "{foreign[1]}#{foreign[2]}"'
        raise fault(f"cannot find the table `{path}`: there is no {file}", span, hint) from None
    except OSError as error:
        raise fault(f"cannot read the table `{path}`: {error.strerror}", span) from None


def _read_workbook(raw: bytes, file: str, sheet: str | None, span: Span, limits: Limits) -> Table:
    from mdsl.data.workbook import read_sheet

    return read_sheet(raw, file, sheet, span, limits)


def _read_parquet(raw: bytes, file: str, span: Span, limits: Limits, detached: bool) -> Table:
    import polars as pl

    try:
        scan = pl.scan_parquet(raw)
        cells = scan.select(pl.len()).collect().item() * len(scan.collect_schema())
        limits.require_cells(cells, f"{file} has", span)
        return polars_table(scan.collect(), file, limits, detached)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise fault(f"cannot read {file} as Parquet: {cause}", span) from None
