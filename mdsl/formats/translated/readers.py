"""Which files are translated, told by the end of the name."""

from __future__ import annotations

import re
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mdsl.limits import Limits

if TYPE_CHECKING:
    from mdsl.formats.translated.translation import Translation

_READERS = {".pomdp": "pomdp", ".sof.json": "sof"}


def translated(path: Path, limits: Limits, stem: str | None = None) -> Translation | None:
    """None for a file of another kind. `stem` begins the names of the tables."""
    name = path.name.lower().removesuffix(".gz")
    if (ending := next((own for own in _READERS if name.endswith(own)), None)) is None:
        return None
    from mdsl.formats.translated.translation import read_text

    stem = re.sub(r"[^\w.-]", "_", stem or path.name[: len(name) - len(ending)])
    reader = import_module(f"mdsl.formats.translated.{_READERS[ending]}")
    found: Translation = reader.translate(read_text(path, limits), str(path), stem, limits)
    return found
