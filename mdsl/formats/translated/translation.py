"""A file of another program as the text of a model, with its tables."""

from __future__ import annotations

import gzip
import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdsl.errors import Span, fault
from mdsl.files import replacing
from mdsl.limits import Limits
from mdsl.text import decode


@dataclass
class Translation:
    stem: str  # begins the names of its tables
    lines: list[str] = field(default_factory=list)
    tables: dict[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)  # columns, by file name

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def param(self, name: str, index: str, columns: Mapping[str, Sequence[Any]]) -> str:
        """Add its table, whose column `name` has the values. Returns its statement. Other entries are 0."""
        if not columns[name]:
            return f"param {name}[{index}] = 0"
        self.tables[path := f"{self.stem}_{name}.csv"] = columns
        return f'param {name}[{index}] from "{path}" default 0'

    def frames(self) -> dict[str, Any]:
        import polars as pl

        return {path: pl.DataFrame(dict(columns), strict=False) for path, columns in self.tables.items()}

    def write(self, path: str | os.PathLike[str]) -> list[Path]:
        """The model and, beside it, its tables: all or none. A table never replaces a file."""
        frames = {Path(path).with_name(name): own.write_csv() for name, own in self.frames().items()}
        for taken in (
            own for own, text in frames.items() if own.exists() and own.read_bytes() != text.encode()
        ):
            raise fault(f"cannot write {taken}: there is such a file", hint="move it, or choose another name")
        with ExitStack() as files:
            for own, text in {Path(path): self.text, **frames}.items():
                files.enter_context(replacing(own)).write_text(text, encoding="utf-8", newline="\n")
        return [Path(path), *frames]


def members(names: Iterable[str]) -> str:
    """A set of labels, as a model writes it."""
    return "{" + ", ".join(f'"{name}"' for name in names) + "}"


def read_text(path: Path, limits: Limits) -> str:
    """Unpacked if it is gzipped. No more is read than the limit allows."""
    span, most = Span(str(path)), int(min(limits.foreign_bytes, 2**40))
    try:
        with path.open("rb") as file:
            stream, raw = (
                gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file,
                bytearray(),
            )
            while len(raw) <= most and (chunk := stream.read(1 << 22)):
                raw += chunk
    except FileNotFoundError:
        raise fault("there is no such model file", span) from None
    except (OSError, EOFError, zlib.error) as error:
        raise fault(f"cannot read this file: {getattr(error, 'strerror', None) or error}", span) from None
    limits.require("foreign_bytes", len(raw), "this file holds {} bytes or more", span)
    return decode(bytes(raw), span.file, comments=rb"#[^\r\n]*")
