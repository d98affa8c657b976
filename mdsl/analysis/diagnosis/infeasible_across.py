"""Whether constraints across scenarios are what makes a model infeasible, and which of them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.analysis.diagnosis.deletion_filter import deletion_filter
from mdsl.analysis.diagnosis.explanation import Explanation, Finding, Item
from mdsl.analysis.diagnosis.truncated_tree import TruncatedTree
from mdsl.display.algebra import number_text
from mdsl.ir.arrays import Bools
from mdsl.ir.nodes.paths import ROOT
from mdsl.ir.nodes.problems import Across, Layout
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot, View
from mdsl.methods.auto import solved
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings


@dataclass(frozen=True)
class _Keeping(View):
    """Only some constraints across scenarios, each given with its stage."""

    kept: Collection[tuple[int, Across]]
    _layouts: dict[int, Layout] = field(default_factory=dict)

    def layout(self, stage: int) -> Layout:
        own = self.base.layout(stage)
        if own.across and stage not in self._layouts:
            self._layouts[stage] = replace(
                own, across=tuple(a for a in own.across if (stage, a) in self.kept)
            )
        return self._layouts.get(stage, own)


def without_across(tree: Tree) -> Tree:
    if isinstance(tree, FixedRoot):
        return replace(tree, base=_Keeping(tree.base, ()))
    return _Keeping(tree, ())


def explain_across(tree: Tree, settings: Settings) -> Explanation | None:
    """None if the model is infeasible without them too."""
    every = [(stage, each) for stage in range(1, tree.stages + 1) for each in tree.layout(stage).across]

    def infeasible(mask: Bools) -> bool | None:
        view = _Keeping(tree, [every[k] for k in np.flatnonzero(mask).tolist()])
        try:
            return solved(TruncatedTree(view, tree.stages), "auto", settings).status == "infeasible"
        except Stopped:
            return None

    if infeasible(np.zeros(len(every), np.bool_)) is not False:
        return None
    kept, is_minimal = deletion_filter(np.ones(len(every), np.bool_), infeasible)
    items = [_item(*every[k]) for k in np.flatnonzero(kept).tolist()]
    note = "The model is feasible without its constraints across scenarios."
    return Explanation("infeasible", [Finding({}, [], {}, items, is_minimal, note)])


def _item(stage: int, constraint: Across) -> Item:
    how = "on average"
    if constraint.probability is not None:
        how = "with probability " + ", ".join(
            map(number_text, np.unique(constraint.probability)[:6].tolist())
        )
    return Item(
        "constraint", constraint.group.name, constraint.group.span, stage, ROOT, f"{how}, at stage {stage}"
    )
