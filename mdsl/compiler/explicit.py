"""An explicit tree, matched with the choices of the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdsl.data.explicit import ExplicitTree
from mdsl.data.sets import IndexSet
from mdsl.errors import ModelError, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, matches
from mdsl.ir.node import Layout


@dataclass(frozen=True)
class NodeTable:
    """Nodes are numbered as in `ExplicitTree`; edges are sorted by parent and combination."""

    nodes: IndexSet
    counts: tuple[int, ...]  # of nodes per stage
    fans: tuple[int, ...]  # per stage, the most children of one combination
    parent: Ints  # [edge]
    combination: Ints  # [edge]
    outcome: Ints  # [edge]
    probability: Floats  # [edge]
    child: Ints  # [edge]

    def offered(self, nodes: Ints, combinations: int) -> tuple[Bools, Bools]:
        """Which pairs can be chosen [combination, node], and which nodes are leaves."""
        edges, owner = matches(self.parent, nodes)
        offered = np.zeros((combinations, len(nodes)), np.bool_)
        offered[self.combination[edges], owner] = True
        leaf = np.asarray(~offered.any(axis=0))
        return offered | leaf, leaf


def node_table(tree: ExplicitTree, layouts: Sequence[Layout]) -> NodeTable:
    starts = tree.stage_starts.tolist()
    combination = np.zeros(starts[-1], np.int64)
    for stage, layout in enumerate(layouts[:-1], 1):
        children = slice(starts[stage], starts[stage + 1])
        combination[children] = _combinations(tree, children, layout, stage)
    child = 1 + np.lexsort((combination[1:], tree.parent[1:]))
    parent, combination = tree.parent[child], combination[child]
    first, group = distinct(len(child), [parent, combination])
    outcome = np.arange(len(child)) - first[group]
    fans = [int(outcome[start - 1 : end - 1].max()) + 1 for start, end in pairwise(starts[1:])]
    counts = tuple(np.diff(starts).tolist())
    return NodeTable(
        tree.nodes, counts, (*fans, 0), parent, combination, outcome, tree.probability[child], child
    )


def _combinations(tree: ExplicitTree, children: slice, layout: Layout, stage: int) -> Ints:
    def refuse(bad: Bools, message: str, hint: str) -> ModelError:
        return fault(message, Span(tree.file, int(tree.lines[children][bad.argmax()])), hint)

    labels = layout.choices.labels
    for label, codes in tree.choices.items():
        empty = np.isnan(codes[children])
        if label in labels and empty.any():
            hint = f"the column `{label}` holds the parent's choice that leads to each node"
            raise refuse(empty, f"this node does not say which `{label}` leads to it", hint)
        if label not in labels and not empty.all():
            raise refuse(
                ~empty,
                f"this node has a `{label}`, but stage {stage} has no such choice",
                "leave the cell empty",
            )
    count, known = children.stop - children.start, len(layout.combinations)
    columns = [
        np.concatenate([layout.combinations[:, k], tree.choices[label][children]])
        for k, label in enumerate(labels)
    ]
    found = distinct(known + count, columns)[1][known:]
    if (found >= known).any():
        raise refuse(
            found >= known,
            f"stage {stage} does not offer the choices of this node",
            "check the sets that they are in",
        )
    return found
