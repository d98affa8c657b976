"""One node as the solver sees it: its rows as algebra, and the paper's matrices with labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from mdsl.display.algebra import NodeAlgebra, earlier_name, number_text, relation
from mdsl.display.plain_text import assignments_text, printable, table_text
from mdsl.errors import fault
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.graph.merging import scan
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.problems import Entries
from mdsl.ir.nodes.tree import SHOWN, Block, Tree
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

_Entry: TypeAlias = tuple[int, int, float]  # row, column and value

_MOST_COMBINATIONS = 32
_MOST_LINES = 200  # of one list, as text
_WIDEST_TABLE = 12
_LEGEND = """The same as matrices. Each constraint holds a sum of four parts within the limits h:
  A  times this node's variables      B  a constant that follows this node's choices
  C  times earlier nodes' variables   D  a constant that follows earlier choices
The reward is r times the variables, plus a constant q that follows this node's choices."""
_ID_HINT = (
    "a node is `root`, a name from the tree's table, "
    "or a path such as c2o1.c1o3: combination 2, its outcome 1, ..."
)


@dataclass(frozen=True)
class LabelledMatrix:
    """Only the entries that are not zero."""

    name: str
    under: list[str]  # the combinations that it holds under; empty if it holds under all
    rows: list[str]
    columns: list[str]
    entries: list[_Entry]

    def to_dict(self) -> dict[str, Any]:
        entries = [
            [self.rows[i], self.columns[j], value if np.isfinite(value) else None]
            for i, j, value in self.entries
        ]
        return vars(self) | {"entries": entries}

    def __str__(self) -> str:
        title = self.name + (f", under {'; '.join(self.under)}" if self.under else "")
        if not self.entries:
            return f"{title} = 0"
        if len(self.columns) > _WIDEST_TABLE or len(self.rows) > _MOST_LINES:
            cells = [
                [f"  {self.rows[i]}", self.columns[j], number_text(value)] for i, j, value in self.entries
            ]
            return "\n".join([f"{title}, where it is not 0", *_cut(table_text(cells, "<<>").splitlines())])
        cells = [[f"  {row}", *"." * len(self.columns)] for row in self.rows]
        for i, j, value in self.entries:
            cells[i][j + 1] = number_text(value)
        header = [["", *self.columns]] * any(self.columns)
        return f"{title}\n{table_text(header + cells, '<' + '>' * len(self.columns))}"


def _cut(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"  and {rest:,} more, which --json lists"] if rest > 0 else list(lines)


def route_to(tree: Tree, node: str, limits: Limits) -> paths.Route:
    if named := tree.node_label(tree.root(), 0) is not None:
        for block, _ in scan(tree, limits, Clock()):
            for k in range(block.size):
                if tree.node_label(block, k) == node:
                    return paths.route_of(block, k)
    if (steps := paths.parse_route(node)) is None:
        raise fault(f"there is no node `{node}`" + " that a policy can reach" * named, hint=_ID_HINT)
    route, block = list(islice(steps, tree.stages if tree.cycle is None else limits.stages)), tree.root()
    for combination, outcome in route:
        problems = tree.problems(block)
        where = f"there is no node `{node}`: its ancestor at stage {block.stage}"
        count = problems.allowed.shape[1]
        if problems.leaf[0]:
            raise fault(f"{where} is a leaf")
        if combination >= count or not problems.allowed[0, combination]:
            raise fault(
                f"{where} has {count} combinations, and number {combination + 1} is not one that it allows"
            )
        children = tree.branches(block, np.arange(count)[None, :] == combination).children
        if outcome >= children.size:
            raise fault(f"{where} has {children.size} outcomes under that combination")
        block = children.take(np.array([outcome]))
    return route


@dataclass(frozen=True, repr=False)
class NodeView:
    tree: Tree
    route: paths.Route
    block: Block
    pairs: list[NodeAlgebra]  # the allowed combinations that are shown

    @staticmethod
    def of(tree: Tree, route: paths.Route) -> NodeView:
        *_, block = paths.follow(tree, route)
        problems = tree.problems(block)
        shown = np.flatnonzero(problems.allowed[0])[:_MOST_COMBINATIONS].tolist()
        pairs = [NodeAlgebra(tree, block.stage, problems, 0, combination) for combination in shown]
        return NodeView(tree, route, block, pairs)

    def _title(self, pair: NodeAlgebra) -> str:
        choices = paths.chosen(self.tree, pair.stage, pair.combination)
        return f"c{pair.combination + 1}" + (f" ({paths.assignments(choices)})" if choices else "")

    def _algebra(self, pair: NodeAlgebra) -> list[str]:
        layout, problems = self.tree.layout(pair.stage), pair.problems
        lines = [f"{'maximize' if self.tree.maximize else 'minimize'} {pair.reward()}"]
        lines += [f"{label}: {pair.row(row)}" for row, label in enumerate(layout.rows.labels)]
        lower, upper = pair.at(problems.lower), pair.at(problems.upper)
        for label, low, high, whole in zip(layout.columns.labels, lower, upper, layout.integer, strict=True):
            lines.append(relation(label, low, high) + ", integer" * bool(whole))
        return lines

    def _matrices(self) -> Iterator[LabelledMatrix]:
        tree, stage = self.tree, self.block.stage
        layout, problems = tree.layout(stage), self.pairs[0].problems
        constants = tree.row_constants(self.block)
        rows, own, sense = layout.rows.labels, layout.columns.labels, 1 if tree.maximize else -1
        ids = np.unique(np.concatenate([problems.C.columns, problems.r_earlier.columns]))
        earlier = [earlier_name(tree, stage, k) for k in ids.tolist()]
        shown, titles = [pair.combination for pair in self.pairs], [self._title(pair) for pair in self.pairs]
        parent = paths.assignments(paths.chosen(tree, stage - 1, self.route[-1][0])) if self.route else ""

        def sparse(matrix: Entries, columns: Ints, pair: NodeAlgebra) -> list[_Entry]:
            found = zip(matrix.rows.tolist(), columns.tolist(), pair.at(matrix.values).tolist(), strict=True)
            return [entry for entry in found if entry[2]]

        def sides(pair: NodeAlgebra) -> list[_Entry]:
            both = np.column_stack([pair.at(problems.row_lower), pair.at(problems.row_upper)])
            return _entries(both + (constants.B[pair.combination] + constants.D)[:, None])

        def gains(pair: NodeAlgebra) -> list[_Entry]:
            of_earlier = np.zeros(len(ids))
            of_earlier[np.searchsorted(ids, problems.r_earlier.columns)] = pair.at(problems.r_earlier.values)
            return _entries(sense * np.concatenate([pair.at(problems.r), of_earlier])[None])

        linked = np.searchsorted(ids, problems.C.columns)
        q = np.array([[pair.at(problems.q) for pair in self.pairs]])
        yield from self._grouped("A", rows, own, partial(sparse, problems.A, problems.A.columns))
        yield LabelledMatrix("B", [], rows, titles, _entries(constants.B[shown].T))
        yield from self._grouped("C", rows, earlier, partial(sparse, problems.C, linked))
        yield LabelledMatrix("D", [], rows, [parent], _entries(constants.D[:, None]))
        yield from self._grouped("h", rows, ["at least", "at most"], sides)
        yield from self._grouped("r", [""], own + earlier, gains)
        yield LabelledMatrix("q", [], [""], titles, _entries(sense * q))

    def _grouped(
        self, name: str, rows: list[str], columns: list[str], entries: Callable[[NodeAlgebra], list[_Entry]]
    ) -> list[LabelledMatrix]:
        """One matrix for all the combinations under which it reads the same."""
        kinds: dict[tuple[_Entry, ...], list[str]] = {}
        for pair in self.pairs:
            rounded = tuple((i, j, float(number_text(value))) for i, j, value in entries(pair))
            kinds.setdefault(rounded, []).append(self._title(pair))
        return [
            LabelledMatrix(name, under * (len(kinds) > 1), rows, columns, list(found))
            for found, under in kinds.items()
        ]

    def _data(self) -> dict[str, Any]:
        layout, codes = self.tree.layout(self.block.stage), self.block.data[SHOWN][:, 0].tolist()
        named = zip(layout.draws.labels + layout.derived.labels, codes, strict=True)
        return {name: self.tree.symbols.decode(code) for name, code in named if np.isfinite(code)}

    def to_dict(self) -> dict[str, Any]:
        return {
            "status": "done",
            "node": paths.route_id(self.route),
            "label": self.tree.node_label(self.block, 0),
            "stage": self.block.stage,
            "data": self._data(),
            "combinations": [
                {
                    "id": f"c{p.combination + 1}",
                    "choices": paths.chosen(self.tree, p.stage, p.combination),
                    "algebra": self._algebra(p),
                }
                for p in self.pairs
            ],
            "matrices": [matrix.to_dict() for matrix in self._matrices()] if self.pairs else [],
        }

    def __str__(self) -> str:
        tree, data = self.tree, self._data()
        name = tree.node_label(self.block, 0) or paths.route_id(self.route)
        where = paths.describe(paths.steps(tree, self.route)) if self.route else "at stage 1"
        parts = [f"Node {name}, {where}" + f"\n  {assignments_text(data, 300)}" * bool(data)]
        count = len(tree.layout(self.block.stage).combinations)
        for pair in self.pairs:
            heading = [f"Under {self._title(pair)}"] * (count > 1)
            parts.append("\n".join([*heading, *_cut([f"  {line}" for line in self._algebra(pair)])]))
        if len(self.pairs) < count:
            cut = len(self.pairs) == _MOST_COMBINATIONS
            why = "ruled out, or past the first that are shown" if cut else "ruled out here"
            parts.append(f"Of {count:,} combinations, {count - len(self.pairs):,} are {why}.")
        if self.pairs:
            parts += [_LEGEND, *map(str, self._matrices())]
        return "\n".join(map(printable, "\n\n".join(parts).split("\n")))

    __repr__ = __str__


def _entries(dense: Floats) -> list[_Entry]:
    return [(i, j, float(dense[i, j])) for i, j in np.argwhere(dense).tolist()]
