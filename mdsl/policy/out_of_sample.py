"""The value of a policy on fresh draws of the sampled laws, which the solve has not seen.

Each path draws for itself, so paths are independent.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mdsl.errors import ModelError, SolverError, Unforeseen
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree, sampled_tree
from mdsl.ir.arrays import Bits, Floats
from mdsl.ir.graph.merging import parent_block_size
from mdsl.ir.plans.plan import interval
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, drawn_branches
from mdsl.policy.walk import Step, walk
from mdsl.runtime.clock import Clock, Stopped

_FEWEST_PATHS, _FIRST_PATHS, _MOST_PATHS = 32, 128, 4096
_FIRST_DECISIONS = 16_384  # so long paths come in a smaller first lot
_WORK = 0.5  # seconds, as a `Budget` counts them
# Beside the policy's own work: for a stage of one lot of paths, and for a number of one node.
_PER_STAGE, _PER_NUMBER = 1.2e-3, 2e-7


@dataclass(frozen=True)
class OutOfSample:
    """The mean total of a policy on fresh draws, in `Solution.out_of_sample`.

    mean, interval, paths: that mean, its 95% interval, and the paths that they rest on.
    infeasible: how many of the paths came to a node where the policy has no feasible decision.
    note: why the mean is None, if it is.
    """

    mean: float | None
    interval: tuple[float, float] | None
    paths: int
    infeasible: int
    note: str | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class FreshDraws:
    """A source of draws for `walk`: the model's laws, and not their samples."""

    tree: ModelTree  # with one sample for each node
    keys: Bits  # [path]

    def start(self, policy: Decides) -> Decisions:
        return policy.decide(replace(Situations.root(self.tree), block=self.tree.root()))

    def advance(self, policy: Decides, step: Step[Decisions]) -> Step[Decisions]:
        parents, keys = step.decisions.take(step.point), sampling.branch_key(self.keys[step.path], step.stage)
        block = parents.situations.block
        block = replace(block, data={**block.data, KEY: sampling.named_key(keys, "samples")})
        ways = drawn_branches(self.tree, block, parents.combination, keys, detail=False)
        ways = replace(ways, children=ways.children.detached())
        return step.after(policy.decide(policy.children(parents, ways)), ways.child, ways.discount)


def out_of_sample(policy: Decides, clock: Clock) -> OutOfSample:
    """For a model that samples."""
    tree = sampled_tree(policy.tree)
    assert tree is not None
    keys = sampling.branch_key(
        sampling.named_key(sampling.root_key(tree.seed), "fresh draws"), np.arange(_MOST_PATHS)
    )
    totals, single = np.zeros(0), replace(tree, samples=1)
    try:
        clock.check()
        stages = policy.path_length
        per_path = _PER_NUMBER * sum(tree.width(min(t, tree.stages)) for t in range(1, stages + 1))
        step = max(_FIRST_PATHS, min(parent_block_size(single, stage, 1) for stage in range(1, tree.stages)))
        left, more = _WORK, max(_FEWEST_PATHS, min(_FIRST_PATHS, _FIRST_DECISIONS // stages))
        while more > 0:
            began = policy.work
            totals = np.append(totals, _totals(policy, FreshDraws(single, keys[len(totals) :][:more]), clock))
            work = policy.work - began + more * per_path
            left -= work + _PER_STAGE * stages
            room = more * (left - _PER_STAGE * stages) / work
            more = int(min(room, step, _MOST_PATHS - len(totals))) // _FIRST_PATHS * _FIRST_PATHS
    except Unforeseen:
        note = "a later stage depends on a sampled value, and there are cuts only for those of the sample"
        if not tree.per_stage and tree.stages > 2:
            note = (
                "each node has samples of its own; with `samples n per stage` the cuts hold for fresh draws"
            )
        return OutOfSample(None, None, 0, 0, note)
    except (ModelError, SolverError) as error:  # the solve's own answer stands
        cause = error.errors[0].message if isinstance(error, ModelError) else str(error)
        return OutOfSample(None, None, 0, 0, f"on fresh draws, {cause}")
    except Stopped:
        if not len(totals):
            return OutOfSample(None, None, 0, 0, "the time limit or an interrupt came first")
    if failed := int(np.isnan(totals).sum()):
        note = f"on {failed:,} of {len(totals):,} paths the policy came to a node with no feasible decision"
        return OutOfSample(None, None, len(totals), failed, note)
    low, high = interval(totals)
    return OutOfSample(float(totals.mean()) + 0.0, (low + 0.0, high + 0.0), len(totals), 0, None)


def _totals(policy: Decides, draws: FreshDraws, clock: Clock) -> Floats:
    """[path] NaN if it comes to an infeasible node."""
    totals = np.zeros(len(draws.keys))
    for step in walk(policy, draws, len(totals), policy.path_length):
        own = step.decisions
        is_cut = own.goes_on & (step.stage == policy.path_length)
        earned = np.where(is_cut, own.value, own.reward)  # with all that is left
        totals[step.path] += step.weight * np.where(own.feasible, earned, np.nan)[step.point]
        clock.check()
    return totals
