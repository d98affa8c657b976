"""What a policy file keeps of its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class ModelSource:
    """Enough to compile a model again, with no table at hand."""

    name: str
    text: str | None  # None for SMPS
    data: Mapping[str, object] = field(default_factory=dict)  # as it was loaded, or as an expression
    smps: Sequence[Path | str] = ()  # the core, time and stoch files: where they are, or their text
