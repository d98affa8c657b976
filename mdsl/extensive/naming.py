"""Names for the columns and rows of a monolithic model that lead back to the model and the node."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mdsl.extensive.forest import Forest
from mdsl.ir.members import show
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Tree, variable_of

_LONGEST_CHOICE = 60


@dataclass(frozen=True)
class Naming:
    """Nothing is worked out until a name is asked for."""

    tree: Tree
    forest: Forest

    @cached_property
    def _ids(self) -> list[list[str]]:
        roots = len(self.forest.lower)
        routes = [paths.ROOT] if roots == 1 else [f"s{k + 1}" for k in range(roots)]
        ids = [[self._label(0, root) or route for root, route in enumerate(routes)]]
        for depth, (above, level) in enumerate(pairwise(self.forest.levels), 1):
            outcomes = np.arange(len(level.parent)) - np.searchsorted(level.parent, level.parent)
            steps = np.column_stack(
                [above.node[level.parent], above.combination[level.parent], outcomes]
            ).tolist()
            routes = [paths.child_id(routes[parent], (combination, k)) for parent, combination, k in steps]
            ids.append([self._label(depth, node) or route for node, route in enumerate(routes)])
        return ids

    def _label(self, depth: int, node: int) -> str | None:
        level = self.forest.levels[depth]
        return self.tree.node_label(level.stage.block, int(level.source[node]))

    def at_node(self, depth: int, label: str, node: int) -> str:
        return f"{label}@{self._ids[depth][node]}"

    def at_pair(self, depth: int, label: str, pair: int) -> str:
        """`stock@c1o2`, with `#c3` added where the node has a copy for each combination."""
        level = self.forest.levels[depth]
        copy = f"#c{level.combination[pair] + 1}" if level.has_choice[pair] else ""
        return self.at_node(depth, label, int(level.node[pair])) + copy

    def choice(self, depth: int, pair: int) -> str:
        """`plan=quiet@root`"""
        level = self.forest.levels[depth]
        values = paths.chosen(self.tree, level.stage.block.stage, int(level.combination[pair]))
        label = ",".join(f"{name}={show(value)}" for name, value in values.items())
        return self.at_node(
            depth,
            label if len(label) <= _LONGEST_CHOICE else f"c{level.combination[pair] + 1}",
            int(level.node[pair]),
        )

    def variable(self, depth: int, position: int) -> str:
        """A column's label, or for the state, `stock.s2`: the `stock` of stage 2."""
        stage = self.forest.levels[depth].stage
        if position < stage.width:
            return stage.layout.columns.labels[position]
        source, column = variable_of(self.tree, int(stage.state[position - stage.width]))
        return f"{self.tree.layout(source).columns.labels[column]}.s{source}"

    def row(self, depth: int, row: int) -> str:
        return self.forest.levels[depth].stage.layout.rows.labels[row]
