"""The rows of one node as algebra."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats, pick
from mdsl.ir.nodes.problems import Entries, Problems
from mdsl.ir.nodes.tree import Tree, variable_of

_MOST_TERMS = 40


def number_text(value: float) -> str:
    return f"{value + 0.0:.10g}"


def expression(terms: Iterable[tuple[float, str]], constant: float = 0.0) -> str:
    """`2 x - y + 3`"""
    parts = [(value, name) for value, name in terms if value]
    shown = parts[:_MOST_TERMS] + [(constant, "")] * bool(constant or not parts)
    words = [
        f"{'-' if value < 0 else '+'} "
        + " ".join([number_text(abs(value))] * (abs(value) != 1 or not name) + [name] * bool(name))
        for value, name in shown
    ]
    if len(parts) > _MOST_TERMS:
        words.insert(_MOST_TERMS, f"+ ... ({len(parts) - _MOST_TERMS:,} more)")
    text = " ".join(words)
    return text[2:] if text[0] == "+" else "-" + text[2:]


def relation(body: str, lower: float, upper: float) -> str:
    if lower == upper:
        return f"{body} == {number_text(lower)}"
    if math.isinf(lower):
        return f"{body} is free" if math.isinf(upper) else f"{body} <= {number_text(upper)}"
    if math.isinf(upper):
        return f"{body} >= {number_text(lower)}"
    return f"{number_text(lower)} <= {body} <= {number_text(upper)}"


def earlier_name(tree: Tree, stage: int, variable_id: int) -> str:
    """A variable of an ancestor, as a node of this stage sees it."""
    source, column = variable_of(tree, variable_id)
    label = tree.layout(source).columns.label(column)
    return f"prev({label})" if source == stage - 1 else f"{label}@stage{source}"


@dataclass(frozen=True)
class NodeAlgebra:
    """One node of a block under one combination."""

    tree: Tree
    stage: int
    problems: Problems
    node: int
    combination: int

    def at(self, array: Floats) -> Floats:
        return np.asarray(pick(array, np.array([self.node]), np.array([self.combination]))[0])

    def _terms(self, matrix: Entries, row: int, own: bool) -> list[tuple[float, str]]:
        entries = slice(*np.searchsorted(matrix.rows, [row, row + 1]))
        names = self.tree.layout(self.stage).columns
        found = zip(self.at(matrix.values)[entries].tolist(), matrix.columns[entries].tolist(), strict=True)
        return [(v, names.label(k) if own else earlier_name(self.tree, self.stage, k)) for v, k in found if v]

    def body(self, row: int) -> str:
        return expression(self._terms(self.problems.A, row, True) + self._terms(self.problems.C, row, False))

    def row(self, row: int) -> str:
        lower, upper = self.at(self.problems.row_lower), self.at(self.problems.row_upper)
        return relation(self.body(row), lower[row], upper[row])

    def reward(self) -> str:
        """In the model's own sense."""
        sense, names = 1 if self.tree.maximize else -1, self.tree.layout(self.stage).columns.labels
        own = zip(self.at(self.problems.r).tolist(), names, strict=True)
        earlier = self._terms(self.problems.r_earlier, 0, False)
        terms = [(sense * value, name) for value, name in (*own, *earlier)]
        return expression(terms, sense * float(self.at(self.problems.q)))
