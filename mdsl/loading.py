"""The two ways to get a `Model`: from a file, and from text."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from mdsl.errors import fault
from mdsl.formats.smps.input_files import find_files, is_smps
from mdsl.formats.translated.readers import translated
from mdsl.inputs import Inputs
from mdsl.ir.nodes.growth import memory_refused
from mdsl.model import Model
from mdsl.options import limits_of
from mdsl.syntax.parser import parse, parse_file


def load(
    path: str | os.PathLike[str],
    data: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    *,
    limits: Mapping[str, float] | None = None,
    time_file: str | os.PathLike[str] | None = None,
    stoch_file: str | os.PathLike[str] | None = None,
) -> Model:
    """The `Model` in a `.mdsl` file, or in another format. A fault in it or its data raises `ModelError`.

    data: replaces sets and params by name, entries of params as in {"fee[sale]": 30}, and tables by their
        path in the model. It takes numbers, labels, lists, dicts, numpy arrays, and pandas or polars frames.
    data_dir: the folder of the model's tables; by default that of the model.
    limits: moves limits on size by name, such as {"outcomes": 1e8}.
    time_file, stoch_file: the other two files of an SMPS problem, unless they lie beside `path`.

    >>> mdsl.load("models/campaign.mdsl", data={"seasons": 3}).stages
    3
    """
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise fault("`load` takes the path of a model", hint="`compile` takes its text")
    file, own_limits = Path(path), limits_of(limits)
    with memory_refused():
        found = translated(file, own_limits)
    if found:
        module = parse(found.text, f"{file} as a model", own_limits)
        inputs = replace(Inputs.of(module, data, _folder(data_dir, file.parent)), tables=found.frames())
        tree, _, _, inputs = inputs.compiled(own_limits)
        return Model(str(file), tree, [], own_limits, inputs)
    if not (is_smps(file) or time_file or stoch_file):
        module = parse_file(file, own_limits)
        piped = not file.is_file() or file == Path("/dev/stdin")
        folder = _folder(data_dir, Path() if piped else file.parent)
        return Model(module.file, *Inputs.of(module, data, folder).compiled(own_limits))
    if data or data_dir:
        raise fault(f"{file} is in SMPS, which has no sets, params or tables to replace")

    from mdsl.formats.smps.reader import read_smps

    time, stoch = (Path(given) if given else None for given in (time_file, stoch_file))
    with memory_refused():
        tree, warnings = read_smps(file, own_limits, time, stoch)
    return Model(str(file), tree, warnings, own_limits, None, find_files(file, time, stoch, own_limits))


def compile(
    text: str,
    data: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    *,
    name: str = "<model>",
    limits: Mapping[str, float] | None = None,
) -> Model:
    """The `Model` in `text`, which messages call `name`. The other arguments are as in `load`.

    Its tables are in `data_dir`, or else in the current folder.

    >>> mdsl.compile("stages 1  param most  var x <= most  maximize x", {"most": 4}).solve().objective
    4.0
    """
    if not isinstance(text, str):
        raise fault(
            f"`compile` takes the text of a model, not {type(text).__name__}", hint="`load` takes a path"
        )
    if text.endswith(".mdsl") and len(text.split()) == 1:
        raise fault(f"`compile` takes the text of a model, not the name {text}", hint="`load` takes a path")
    own_limits = limits_of(limits)
    module = parse(text, name, own_limits)
    return Model(module.file, *Inputs.of(module, data, _folder(data_dir, Path())).compiled(own_limits))


def _folder(given: str | os.PathLike[str] | None, default: Path) -> Path:
    if given is not None and not Path(given).is_dir():
        raise fault(f"the data folder {given} does not exist")
    return default if given is None else Path(given)
