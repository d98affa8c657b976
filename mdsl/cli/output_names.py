"""Faults in the names of output files, found before a long solve and not after it."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from mdsl.errors import fault
from mdsl.files import require_writable

POLICY_ENDINGS = (".csv", ".json", ".parquet", ".xlsx")
_ENDINGS = {**dict.fromkeys(("policy", "cuts", "output"), POLICY_ENDINGS), "report": (".html", ".htm")}


def checked_outputs(arguments: Namespace) -> list[Path]:
    """The files that the command will write."""
    paths: list[Path] = []
    for flag, endings in _ENDINGS.items():
        if (given := getattr(arguments, flag, None)) is None:
            continue
        endings = (".lp", ".mps") if arguments.command == "export" else endings
        if Path(given).suffix.lower() not in endings:
            raise fault(f"cannot tell the format of {given}", hint=f"end its name in {' or '.join(endings)}")
        require_writable(given)
        if any(Path(given).resolve() == other.resolve() for other in paths):
            raise fault(f"cannot write two outputs to {given}", hint="give each a name of its own")
        paths.append(Path(given))
    return paths


def require_apart(outputs: Iterable[Path], inputs: Iterable[Path], what: str = "model") -> None:
    existing = [path for path in outputs if path.exists()]
    for read in inputs if existing else ():
        for path in existing:
            if read.exists() and path.samefile(read):
                raise fault(f"cannot write {path}: the {what} is read from it", hint="choose another name")
