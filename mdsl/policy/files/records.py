"""A policy file that holds its model: JSON objects in order, the last of which is their checksum.

CSV and Parquet hold the text of one in each row.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mdsl.files import replacing
from mdsl.ir.arrays import slices
from mdsl.ir.members import Symbols
from mdsl.policy.files.file_format import FORMAT, suffix_of
from mdsl.policy.tables.policy_table import PolicyTable
from mdsl.runtime.forks import with_polars

Record: TypeAlias = dict[str, Any]

_PIECE = 5_000  # characters, which fit a cell of a workbook even if each is escaped


def _text(value: Any) -> str:
    """JSON, with `1e999` for infinity and `null` for NaN."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        if isinstance(value, dict):
            return f"{{{', '.join(f'{json.dumps(key)}: {_text(item)}' for key, item in value.items())}}}"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(_text, value))}]"
        return "null" if math.isnan(value) else "1e999" if value > 0 else "-1e999"


def _checksum(texts: Sequence[str]) -> str:
    """Of the content alone, so that a program may lay the file out anew."""
    found = hashlib.sha256()
    for text in texts:
        found.update(json.dumps(json.loads(text, parse_int=float), sort_keys=True).encode())
    return found.hexdigest()


def is_whole(records: object) -> bool:
    if not (isinstance(records, list) and records and all(isinstance(each, dict) for each in records)):
        return False
    return bool(records[-1].get("sha256") == _checksum([_text(each) for each in records[:-1]]))


def write_records(
    records: Sequence[Record],
    version: int,
    path: str | os.PathLike[str],
    sample: Callable[[], PolicyTable] | None = None,
) -> None:
    """A workbook is for people, so it opens on a `sample` of the policy's nodes."""
    suffix, texts = suffix_of(path), [_text(record) for record in records]
    mark = f"{FORMAT}{version}"
    texts.append(_text({"record": "end", "sha256": _checksum(texts)}))
    with replacing(path) as scratch:
        if suffix == ".json":
            lines = ",\n".join(texts)
            scratch.write_bytes(f'{{"format": "{mark}", "records": [\n{lines}\n]}}\n'.encode())
        elif suffix == ".xlsx":
            _write_workbook(texts, mark, scratch, {"simulated nodes": sample()} if sample else {})
        else:
            with_polars(_write_frame, texts, mark, scratch, suffix)


def _write_workbook(texts: list[str], mark: str, scratch: Path, before: dict[str, PolicyTable]) -> None:
    from mdsl.policy.files.xlsx import SHEET, write_workbook

    joined = f"[{', '.join(texts)}]"
    pieces = np.array([joined[part] for part in slices(len(joined), _PIECE)], object)
    columns = {"records": pieces, "format": np.full(len(pieces), mark, object)}
    write_workbook(before | {SHEET: PolicyTable(columns, Symbols())}, scratch)


def _write_frame(texts: list[str], mark: str, scratch: Path, suffix: str) -> None:
    import polars as pl

    frame, packed = pl.DataFrame({"record": texts, "format": mark}), io.BytesIO()
    if suffix == ".csv":
        frame.write_csv(packed)
    else:
        frame.write_parquet(packed)
    scratch.write_bytes(packed.getbuffer())
