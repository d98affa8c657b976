"""The decision for a state and draws that a user brings: from the plan, else by the cuts, else by a solve."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from mdsl.checking.plans import check
from mdsl.compiler.liveness import kept_slots
from mdsl.core.expressions import Slot
from mdsl.cuts.unseen import Unforeseen, equal_nodes
from mdsl.errors import ModelError, did_you_mean, fault, shortlist
from mdsl.evaluation.formulas.store import entries_of
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import Member, show
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Block, horizon_of
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.ir.plans.plan import Trace, Visited
from mdsl.methods.auto import run
from mdsl.methods.solve_record import variables_of
from mdsl.policy.bundle_decision import leaf_decision
from mdsl.policy.decider import Decider
from mdsl.policy.forms.bundled import root_of
from mdsl.policy.given.given_node import GivenNode, given_node, inputs
from mdsl.policy.given.given_values import Now, given_values
from mdsl.policy.given.rest_of_tree import rest_of
from mdsl.runtime.clock import Clock

_CLOSE = 1e-9  # relative


@dataclass(frozen=True)
class Decision:
    """What to do at one stage, from `Policy.decide`.

    stage, choices, variables, reward: as in a `Node`.
    value: the objective from here on. It is an estimate unless it is `exact`.
    by: "plan" if the listed policy has this node, "cuts" if those decided, or "solve" if the model was solved
        from here on.
    state: what the next stage needs to know, as `decide` takes it.

    >>> policy.decide(1).state  # see help(mdsl)
    {'order': 30.0}
    """

    stage: int
    choices: dict[str, Member]
    variables: dict[str, float]
    reward: float
    value: float | None
    exact: bool
    by: str
    state: dict[str, Member]


@dataclass(frozen=True)
class _Found:
    """Rewards and values are to be maximised."""

    combination: int
    x: Floats
    reward: float
    value: float
    exact: bool
    by: str


def decision(decider: Decider, stage: object, state: object, draws: object) -> Decision:
    tree = unviewed(decider.tree)
    if not isinstance(tree, ModelTree):
        message = "a problem in SMPS has no formulas to work out a node from its draws"
        raise fault(message, hint="`root.after` leads to the outcomes that it lists")
    if isinstance(tree, BeliefTree):
        message = "with hidden draws a decision depends on all that was seen, and not on a state alone"
        raise fault(message, hint="walk from `root` with `after`, which keeps the posterior")
    if isinstance(stage, bool) or not isinstance(stage, Integral) or not 1 <= int(stage) <= horizon_of(tree):
        raise fault(f"the stage must be a whole number from 1 to {horizon_of(tree)}, not {stage!r}")
    at = min(int(stage), tree.stages)
    now, row = Now(tree, at, int(stage) - at), _row(tree, at, draws)
    # With no end, more stages show all that the repeating one must hand on.
    later = tree.phases[-1:] * 4 * len(tree.phases) if tree.cycle else []
    live = [*kept_slots([*tree.phases, *later], variables=True)[0], ()]
    given = given_values(
        now, {} if state is None else state, draws if row is None and draws is not None else {}
    )
    for draw in tree.phases[at - 1].draws if row is not None else ():
        if draw.table is not None:
            given[draw.name, at] = entries_of(draw.table[row][..., None, None], draw.index.domain)[:, 0, 0]
    node = given_node(now, live[at - 1], given, row)
    found = _in_plan(decider, node) or _in_bundles(decider, node, given)
    found = found or _by_cuts(decider, node, live[at]) or _by_solve(decider, node)
    sense, is_leaf = 1.0 if tree.maximize else -1.0, bool(tree.problems(node.block).leaf[0])
    return Decision(
        stage=int(stage),
        choices=paths.chosen(tree, at, found.combination),
        variables=variables_of(tree, at, found.x),
        reward=sense * found.reward + 0.0,
        value=sense * found.value + 0.0 if np.isfinite(found.value) else None,
        exact=found.exact or is_leaf,
        by=found.by,
        state={} if is_leaf else node.state_after(live[at], found.combination, found.x),
    )


def _row(tree: ModelTree, stage: int, draws: object) -> int | None:
    """The number of the node that `draws` names in an explicit tree."""
    if tree.explicit is None:
        return None
    first = sum(tree.explicit.counts[: stage - 1])
    labels = [
        show(each) for each in tree.explicit.nodes.members[first : first + tree.explicit.counts[stage - 1]]
    ]
    if stage == 1 and draws is None:
        return 0
    if not isinstance(draws, str | Integral):
        hint = f'as in decide({stage}, state, "{labels[0]}")'
        raise fault("a table gives this tree its nodes, so `draws` is the name of one", hint=hint)
    if str(draws) not in labels:
        hint = did_you_mean(str(draws), labels[:10_000]) or f"it has {shortlist(labels, 10)}"
        raise fault(f"stage {stage} has no node `{draws}`", hint=hint)
    return first + labels.index(str(draws))


def _in_plan(decider: Decider, node: GivenNode) -> _Found | None:
    if decider.plan is None or node.block.stage > len(decider.trace):
        return None
    visit = decider.trace[node.block.stage - 1]
    fitting = np.flatnonzero(_reached_alike(decider.trace, node))
    if not len(fitting) or (twin := _twin(visit.block.take(fitting), node)) < 0:
        return None
    return _at(visit, int(fitting[twin]), True, "plan")


def _in_bundles(decider: Decider, node: GivenNode, given: dict[Slot, Floats]) -> _Found | None:
    if decider.bundles is None:
        return None
    if node.block.stage == 1:
        return _at(root_of(decider.tree, decider.bundles), 0, True, "plan")
    if (found := leaf_decision(node.now.tree, decider.bundles, given)) is None:
        return None
    return _Found(0, *found, found[1], True, "plan")


def _twin(known: Block, node: GivenNode) -> int:
    """A known node with the same data, or -1. Samples of its own do not make it another one."""
    data = {key: array for key, array in node.block.data.items() if key != KEY}
    return int(equal_nodes(known, replace(node.block, data=data))[0])


def _at(visit: Visited, node: int, exact: bool, by: str) -> _Found:
    figures = float(visit.reward[node]), float(visit.value[node])
    return _Found(int(visit.combination[node]), visit.x[node], *figures, exact, by)


def _reached_alike(trace: Trace, node: GivenNode) -> Bools:
    """[node] those of its stage that the plan can reach with the earlier variables at the given values."""
    if np.isnan(node.variables).all():
        return np.ones(trace[node.block.stage - 1].block.size, np.bool_)
    fits = np.ones(1, np.bool_)
    for visit, below, first in zip(trace, trace[1 : node.block.stage], node.now.tree.first_ids, strict=False):
        wanted = node.variables[first : first + visit.x.shape[1]]
        known, edges = ~np.isnan(wanted), visit.branches
        assert edges is not None
        room = _CLOSE * np.abs(visit.x[:, known]).max(axis=0, initial=0)
        fits &= (np.abs(visit.x[:, known] - wanted[known]) <= room).all(axis=1)
        fits = np.bincount(edges.child[fits[edges.parent]], minlength=below.block.size) > 0
    return fits


def _by_cuts(decider: Decider, node: GivenNode, live_next: tuple[Slot, ...]) -> _Found | None:
    """None where a listed policy has no cuts that decide."""
    if decider.cuts is None:
        return None
    trained, stage, taken = decider.trained, node.block.stage, None
    if stage == 1:
        taken = trained.first(decider.combination, decider.x)
    elif stage <= len(trained.stages):
        known, block = trained.instance.stages[stage - 1].block, node.block
        if KEY in block.data and (twin := _twin(known, node)) >= 0:
            block = known.take(np.array([twin]))
        with suppress(Unforeseen):
            taken = trained.anywhere(block, node.earlier)
    if taken is not None and taken.value[0] != -np.inf:
        figures = float(taken.reward[0]), float(taken.value[0])
        return _Found(int(taken.combination[0]), taken.x[0], *figures, False, "cuts")
    if decider.plan is not None:
        return None
    raise _unforeseen(node, live_next) if taken is None else _infeasible(node.now)


def _by_solve(decider: Decider, node: GivenNode) -> _Found:
    if across := first_across(decider.tree):
        message = (
            f"the policy has no such node, and `{across.group.name}` binds each node to the other scenarios"
        )
        raise fault(
            message, across.group.span, "give values that the policy reaches, or solve again from there"
        )
    rest = rest_of(node.now.tree, node.block, np.nan_to_num(node.variables))
    claim = run(rest, "auto", replace(decider.settings(), workers=None)).claim
    if claim.status == "infeasible":
        raise _infeasible(node.now)
    if claim.status == "unbounded":
        raise fault(f"from this state and these draws of {node.now}, the model is unbounded")
    plan = claim.plan or (claim.estimate.paths if claim.estimate else [])
    found = _at(check(rest, plan, Clock(), detail=True)[0], 0, claim.plan is not None, "solve")
    return replace(found, value=claim.objective)


def _infeasible(now: Now) -> ModelError:
    return fault(
        f"no decision at {now} is feasible with this state and these draws",
        hint="either the stage's own constraints cannot hold, or a later stage's then fail in some outcome",
    )


def _unforeseen(node: GivenNode, live_next: tuple[Slot, ...]) -> ModelError:
    tree, stage = node.now.tree, node.block.stage
    message = f"the policy has no cuts for what would follow these values at stage {stage}"
    if KEY in node.block.data:
        hint = "with plain `samples n` each node has a future of its own; write `samples n per stage`"
        return fault(message, hint=hint)
    laws = {read.slot(stage + 1) for read in tree.phases[min(stage, tree.stages - 1)].arriving_reads}
    read = [slot for slot in inputs(tree, stage + 1, {*live_next, *laws}, {}) if slot[1] <= stage]
    names = dict.fromkeys(f"`{slot[0]}`" for slot in read if tree.definition(slot).kind in ("random", "let"))
    cause = f"later stages depend on {shortlist(list(names), 6)}, and " if names else ""
    remedy = "give the nearest such, or solve again from there"
    return fault(message, hint=f"{cause}cuts hold only for values that the solved model can reach: {remedy}")
