"""What a policy of bundles does for a state and draws that a user brings."""

from __future__ import annotations

import numpy as np

from mdsl.core.expressions import VARIABLE, Slot
from mdsl.evaluation.formulas.affine import as_affine
from mdsl.evaluation.formulas.store import entries_of, store_of
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats
from mdsl.ir.plans.bundles import BundledPlan


def leaf_decision(
    tree: ModelTree, plan: BundledPlan, given: dict[Slot, Floats]
) -> tuple[Floats, float] | None:
    """The variables and the reward. None unless the state is the policy's own, and the draws can occur."""
    root, draws = store_of(tree, 1, tree.root().data), plan.draws
    names, drawn = tree.layout(2).draws, np.full(len(draws), np.nan)
    starts = {group.name: start for group, start in zip(names.groups, names.starts, strict=False)}
    for (name, stage), codes in given.items():
        definition = tree.definition((name, stage))
        if stage == 2 and name not in starts:  # a let, which may stand in for the draws
            return None
        if stage == 2:
            drawn[starts[name] : starts[name] + len(codes)] = codes
        elif not definition.flags & VARIABLE:
            with np.errstate(all="ignore"):
                own = entries_of(as_affine(root.get((name, 1))).offset, definition.index.domain).ravel()
            if ((own != codes) & ~np.isnan(codes)).any():
                return None
    # A draw that need not be given is read by nothing, so any value will do.
    values = np.flatnonzero(np.isnan(drawn)[draws.factor] | (drawn[draws.factor] == draws.codes))
    found, first = np.unique(draws.factor[values], return_index=True)
    if len(found) < len(draws):
        return None
    which = plan.containing(values[first, None])
    return plan.decisions(which, len(tree.layout(2).columns))[0], float(plan.rewards(which)[0])
