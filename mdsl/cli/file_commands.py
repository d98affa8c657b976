"""The commands that solve nothing: `examples` and `convert`."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from itertools import takewhile
from pathlib import Path

from mdsl.cli import values
from mdsl.cli.output_names import require_apart
from mdsl.cli.outputs import Outputs
from mdsl.display.plain_text import counted, printable, table_text
from mdsl.errors import fault
from mdsl.files import replacing
from mdsl.formats.translated.readers import translated
from mdsl.ir.nodes.growth import memory_refused
from mdsl.options import limits_of

_PACKAGE = Path(__file__).parents[1]


def examples(arguments: Namespace, out: Outputs) -> int:
    source = own if (own := _PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"  # in a checkout
    if arguments.copy is None:
        found = {path.relative_to(source).as_posix(): _about(path) for path in sorted(source.rglob("*.mdsl"))}
        out.show(table_text(list(found.items()), "<<"), gap="")
        out.show("`mdsl examples --copy models` writes them, with their tables, to the folder `models`.")
        return out.finish("done", lambda: {"status": "done", "examples": found})
    written, kept = [], []
    for path in sorted(filter(Path.is_file, source.rglob("*"))):
        if not os.path.lexists(target := Path(arguments.copy, path.relative_to(source))):
            _copy(path, target)
            written.append(str(target))
        elif not (target.is_file() and target.read_bytes() == path.read_bytes()):
            kept.append(str(target))
    out.show(f"Wrote {counted(len(written), 'file')} to {printable(arguments.copy)}", gap="")
    for name in kept:
        out.show(f"Kept your {printable(name)}, which differs from the example", gap="")
    return out.finish("done", lambda: {"status": "done", "files": written, "kept": kept})


def _about(model: Path) -> str:
    """The first sentence of its opening comment."""
    lines = takewhile(lambda line: line.startswith("#"), model.read_text(encoding="utf-8").splitlines())
    return re.split(r"(?<=[.?]) ", " ".join(line.lstrip("# ") for line in lines))[0]


def _copy(source: Path, target: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise fault(f"cannot make the folder {target.parent}: {error.strerror}") from None
    with replacing(target) as scratch:
        scratch.write_bytes(source.read_bytes())


def convert(arguments: Namespace, out: Outputs) -> int:
    source, target = Path(arguments.model), Path(arguments.output)
    if target.suffix.lower() != ".mdsl":
        raise fault(f"cannot write a model to {target}", hint="end its name in .mdsl")
    require_apart([target], [source])
    with memory_refused():
        found = translated(source, limits_of(values.limits(arguments.limit)), target.stem)
    if found is None:
        raise fault(
            f"cannot convert {source}", hint="its name must end in .sof.json or .pomdp, or in that and .gz"
        )
    files = list(map(str, found.write(target)))
    out.show(f"Wrote {', '.join(files)}", gap="")
    return out.finish("done", lambda: {"status": "done", "files": files})
