"""The final check of paths through a tree that lists nothing.

Each path is drawn again in the model as it was written, and each decision is tested against all of its node.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mdsl.checking.plans import TOLERANCE, tested
from mdsl.checking.reached import CheckFailed
from mdsl.evaluation.path_tree import PathTree
from mdsl.ir.nodes.tree import CHOSEN, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.plan import WalkedStage
from mdsl.runtime.clock import Clock


def verify_walks(tree: Tree, walks: Iterable[Sequence[WalkedStage]], clock: Clock) -> None:
    assert isinstance(tree, PathTree)
    units = UnitsByLayout(tree, clock, shift=False)
    for stages in walks:
        if len(stages) != tree.stages:
            raise CheckFailed(f"the policy ends too early, at stage {len(stages)}")
        block, earlier = tree.root(), [own.x for own in stages]
        for stage, own in enumerate(stages, 1):
            clock.check()
            _require_options(tree, stage, own)
            block = replace(block, data={**block.data, CHOSEN: own.chosen})
            visit = tested(tree, block, tree.problems(block), own.x, units, earlier)
            # At the root, a reward is the mean over the hidden values.
            if (stage > 1 or not tree.has_hidden) and (
                np.abs(visit.reward - own.reward) > TOLERANCE * visit.gross
            ).any():
                raise CheckFailed(f"a simulated reward of stage {stage} is not that of the model")
            if stage < tree.stages:
                every = np.arange(len(own.keys))
                parents = block.take(every % block.size)
                block = tree.path_branches(parents, 0 * every, own.keys, detail=False).children.detached()


def _require_options(tree: PathTree, stage: int, own: WalkedStage) -> None:
    if not (is_option := tree.layout(stage).listing.offers(own.chosen).all(axis=1)).all():
        label = tree.layout(stage).choices.label(int(is_option.argmin()))
        raise CheckFailed(f"`{label}` is none of its options at stage {stage}")
