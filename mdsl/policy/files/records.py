"""A policy file that holds its model: JSON objects in order, the last of which is their checksum.

CSV and Parquet hold the text of one in each row.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]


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


def sealed(records: Sequence[Record]) -> list[str]:
    """The text of each, and then that of their checksum."""
    texts = [_text(record) for record in records]
    return [*texts, _text({"record": "end", "sha256": _checksum(texts)})]
