"""What policies are run on: a model with its text, from which its plain form is compiled."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from mdsl.compiler.given_data import GivenData
from mdsl.compiler.plain import PlainModel
from mdsl.data.grid import Reading
from mdsl.data.table import open_table, table_from_python
from mdsl.errors import Span, fault, warn
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.solve_record import ModelSource
from mdsl.running.course import Course
from mdsl.running.history import read_history
from mdsl.syntax.parser import parse


@dataclass(frozen=True)
class Runnable:
    source: ModelSource
    tree: ModelTree

    @staticmethod
    def of(source: ModelSource, tree: Tree) -> Runnable:
        if not isinstance(tree, ModelTree):
            hint = "in Python, `policy.root.after` and `policy.simulate` follow the outcomes that it lists"
            raise fault("a problem in SMPS has no formulas, so it cannot be run on other draws", hint=hint)
        return Runnable(source, tree)

    def plain(self, stages: int = 0) -> PlainModel:
        """With no end, it reaches so many `stages`."""
        source, tree = self.source, self.tree
        assert source.text is not None
        inputs = GivenData(source.written, Path(os.devnull), tree.limits, loaded=source.loaded)
        return PlainModel(
            parse(source.text, source.name, tree.limits), inputs, tree, stages * bool(tree.cycle)
        )

    def recorded(self, history: object) -> Course:
        """From the path of a table, or a frame."""
        limits, reading = self.tree.limits, Reading()
        if isinstance(history, str | os.PathLike):
            table = open_table(str(history), Path(), Span(str(history)), limits, reading)
        elif (frame := table_from_python(history, "history", Span("history"), limits, reading)) is not None:
            table = frame
        else:
            raise fault(f"a history is the path of a table or a frame, not {type(history).__name__}")
        plain = self.plain(min(len(table.lines) + 1, limits.stages))
        reading.decimal = plain.inputs.reading.decimal
        try:
            found = read_history(table, plain, self.tree)
            return Course(plain, self.tree, int(found.lengths.max()), found)
        finally:
            for each in reading.warnings:
                warn(each)
