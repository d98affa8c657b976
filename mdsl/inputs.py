"""What a model is compiled from: its text, the caller's data, and the folder of its tables."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

from mdsl.compiler.outline import Outline
from mdsl.compiler.pipeline import compile_model
from mdsl.data.declared import Declared
from mdsl.data.entry_names import param_of
from mdsl.data.frames import in_one_piece
from mdsl.errors import Diagnostic, fault
from mdsl.evaluation.hidden.revealing import for_a_look, needs_scenarios
from mdsl.ir.graph.merging import visit_first_nodes
from mdsl.ir.nodes.growth import memory_refused
from mdsl.ir.nodes.tree import Tree
from mdsl.limits import Limits
from mdsl.syntax.ast import Module, TreeFrom


@dataclass(frozen=True)
class Inputs:
    module: Module
    data: Mapping[str, object]
    folder: Path
    loaded: Mapping[str, object] = field(default_factory=dict)  # what compiling has read of them
    declared: Declared = field(default_factory=Declared)
    tables: Mapping[str, object] = field(default_factory=dict)  # of a translated file

    @staticmethod
    def of(module: Module, data: Mapping[str, object] | None, folder: Path) -> Inputs:
        return Inputs(module, _own_copy(data, module), folder)

    def with_data(self, *given: Mapping[str, object] | None) -> Inputs:
        """A whole param replaces the entries that were given for it, and of two entries the later counts."""
        new = {name: value for data in given for name, value in _own_copy(data, self.module).items()}
        old = {key: own for key, own in self.data.items() if not {key, param_of(key)} & new.keys()}
        return replace(self, data=old | new)

    def compiled(self, limits: Limits) -> tuple[Tree, list[Diagnostic], Limits, Inputs]:
        """What a `Model` is made of, after its name."""
        loaded: dict[str, object] = {}
        declared, values = Declared(), {**self.tables, **self.data}
        with memory_refused():
            tree, warnings = compile_model(self.module, values, self.folder, limits, loaded, declared)
            visit_first_nodes(for_a_look(tree) if needs_scenarios(tree) else tree)
        read = replace(self, folder=self.folder.absolute(), loaded=loaded, declared=declared)
        return tree, warnings, limits, read


def _own_copy(data: Mapping[str, object] | None, module: Module) -> dict[str, Any]:
    """Later changes to the caller's arrays must not reach `with_data`."""
    if data is not None and not isinstance(data, Mapping):
        raise fault(f"`data` must be a dict from names to values, not {type(data).__name__}")
    copied = {}
    for key, value in (data or {}).items():
        name = _input_name(key, module)
        try:
            copied[name] = in_one_piece(copy.deepcopy(value))
        except TypeError:  # a view, such as a dict's keys
            copied[name] = list(value) if isinstance(value, Iterable) else value
    return copied


def _input_name(key: str | PurePath, module: Module) -> str:
    """`tree` stands for the path of the tree's table, unless the model declares that name."""
    if key == "tree":
        outline = Outline.of(module)
        if (statement := outline.first(TreeFrom)) and "tree" not in outline.declared:
            return statement.table.path
    return key.as_posix() if isinstance(key, PurePath) else key
