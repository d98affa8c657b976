"""The value of a policy on fresh draws of the sampled laws, which the solve has not seen.

Each path draws for itself, so paths are independent. Its nodes are not in the graph, but their futures are,
unless a sampled value is read by a later stage.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdsl.cuts.unseen import Unforeseen
from mdsl.errors import ModelError, SolverError
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree
from mdsl.ir.arrays import Bits, Floats, Ints, starts_of
from mdsl.ir.graph.merging import parent_block_size
from mdsl.methods.benders.sampling import interval
from mdsl.methods.solve_record import ends_in_sense, in_sense, sampled_tree
from mdsl.policy.decider import Decider
from mdsl.policy.simulation import cumulative, drawn_edges
from mdsl.runtime.clock import Clock, Stopped

_FIRST_PATHS, _MOST_PATHS = 128, 4096
_WORK = 2.0  # seconds, as a `Budget` counts them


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


def out_of_sample(decider: Decider, clock: Clock) -> OutOfSample:
    """For a policy with cuts, of a model that samples."""
    tree = sampled_tree(decider.tree)
    assert tree is not None
    keys = sampling.branch_key(
        sampling.named_key(sampling.root_key(tree.seed), "fresh draws"), np.arange(_MOST_PATHS)
    )
    totals, single = np.zeros(0), replace(tree, samples=1)
    try:
        clock.check()
        began, more = decider.trained.work, _FIRST_PATHS
        step = max(_FIRST_PATHS, min(parent_block_size(single, stage, 1) for stage in range(1, tree.stages)))
        while more > 0:
            totals = np.append(totals, _totals(decider, single, keys[len(totals) :][:more], clock))
            room = len(totals) * (_WORK / max(decider.trained.work - began, 1e-9) - 1)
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
    if failed := int(np.isinf(totals).sum()):
        note = f"on {failed:,} of {len(totals):,} paths the policy came to a node with no feasible decision"
        return OutOfSample(None, None, len(totals), failed, note)
    mean = in_sense(tree, float(totals.mean()))
    return OutOfSample(mean, ends_in_sense(tree, *interval(totals)), len(totals), 0, None)


def _totals(decider: Decider, single: ModelTree, keys: Bits, clock: Clock) -> Floats:
    """[path] -inf if it comes to an infeasible node. `single` is the tree with one sample for each node."""
    trained, path, discount = decider.trained, np.arange(len(keys)), np.ones(len(keys))
    block = replace(single.root(), size=len(keys))
    taken = trained.first(decider.combination, decider.x).take(np.zeros(len(keys), np.int64))
    totals, ids, values = taken.reward.copy(), np.zeros(0, np.int64), np.zeros((len(keys), 0))
    for stage in range(1, trained.path_length):
        clock.check()
        at, graph = block.stage, trained.instance.stages[block.stage - 1]
        kept = np.isin(ids, graph.state)
        ids = np.append(ids[kept], np.arange(*single.first_ids[at - 1 : at + 1]))
        values = np.hstack([values[:, kept], taken.x])
        if graph.repeats and single.cycle:
            ids, values = graph.state, _read(ids, values, single.cycle.ahead(graph.state))
        wanted = np.arange(len(single.layout(at).combinations)) == taken.combination[:, None]
        own = sampling.named_key(sampling.branch_key(keys[path], stage), "samples")
        found = single.branches(replace(block, data={**block.data, KEY: own}), wanted)
        starts = starts_of(np.bincount(found.parent, minlength=len(path)))
        edge = drawn_edges(keys[path], stage, starts, cumulative(found.probability), np.arange(len(path)))
        block, discount = found.children.take(edge).detached(), discount * found.discount[edge]
        taken = trained.anywhere(block, partial(_read, ids, values))
        earned = taken.value if stage + 1 == trained.path_length else taken.reward  # with all that is left
        totals[path] += np.where(taken.value > -np.inf, discount * earned, -np.inf)
        if not len(going := np.flatnonzero(taken.value > -np.inf)):
            break
        path, discount, values, block, taken = (
            path[going],
            discount[going],
            values[going],
            block.take(going),
            taken.take(going),
        )
    return totals


def _read(ids: Ints, values: Floats, wanted: Ints) -> Floats:
    if not np.isin(wanted, ids).all():  # no node of the sample reads that variable
        raise Unforeseen
    return values[:, np.searchsorted(ids, wanted)]
