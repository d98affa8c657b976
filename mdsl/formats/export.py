"""The monolithic model for other programs: as an LP or MPS file, or as a python-mip model."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mdsl.errors import fault, warn, warning
from mdsl.extensive.formulation import Formulation
from mdsl.files import replacing
from mdsl.formats.lp import lp_lines
from mdsl.formats.misreadings import misreadings
from mdsl.formats.mps import mps_lines
from mdsl.formats.portable import PortableProgram, portable
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.monolithic import method as monolithic
from mdsl.methods.protocol import Instance
from mdsl.methods.scenarios import method as scenarios
from mdsl.runtime.settings import Settings

if TYPE_CHECKING:
    import mip

_WRITERS = {".lp": lp_lines, ".mps": mps_lines}
_LEGEND = (
    "NAME@NODE is a variable or constraint of the model at a node; "
    "`mdsl explain --node NODE` shows that node.",
    "CHOICE=OPTION@NODE is 1 where that option is taken. #cK marks the copy under combination K.",
)
_SENSE_IGNORED = warning(
    "CBC 2.10, which PuLP ships, ignores `OBJSENSE MAX` in an MPS file and minimises",
    hint="for that solver export to .lp, or run `cbc FILE -max -solve`",
)


def _form(tree: Tree, settings: Settings) -> Formulation:
    instance = Instance(tree, settings, as_written=True)
    if settings.formulation == "hull" and not scenarios.refusal(instance):
        return scenarios.formulate(instance)
    return monolithic.formulate(instance)


def export(tree: Tree, name: str, path: str | os.PathLike[str], settings: Settings) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise fault(f"cannot tell the format of {path}", hint="end its name in .lp or .mps")
    form = _form(tree, settings)
    comments = [f"{Path(name).name}, in the {settings.formulation} formulation of mdsl.", *_LEGEND]
    model = portable(form.program, form.builder.column_names(), form.builder.row_names(), tree.maximize)
    write_program(path, model, comments)
    if model.maximize and Path(path).suffix.lower() == ".mps":
        warn(_SENSE_IGNORED)
    for misreading in misreadings(model):
        warn(misreading)


def write_program(path: str | os.PathLike[str], model: PortableProgram, comments: list[str]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(_WRITERS[Path(path).suffix.lower()](model, comments))


def as_mip(tree: Tree, settings: Settings) -> mip.Model:
    from mdsl.solvers.mip_model import to_mip

    form = _form(tree, settings)
    return to_mip(form.program, form.builder.column_names(), form.builder.row_names(), tree.maximize)
