"""The decision for a state and draws that a user brings."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from mdsl.core.expressions import Slot
from mdsl.errors import ModelError, Unforeseen, fault, shortlist
from mdsl.evaluation.nodes.model_tree import KEY
from mdsl.evaluation.path_tree import PathTree
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.resolving import ResolvingPolicy
from mdsl.methods.solve_record import variables_of
from mdsl.policy.given.given_draws import GivenDraws
from mdsl.policy.given.given_node import GivenNode, inputs
from mdsl.policy.given.given_values import Now
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions
from mdsl.policy.walk import walk


@dataclass(frozen=True)
class Decision:
    """What to do at one stage, from `Policy.decide`.

    stage, choices, variables, reward: as in a `Node`.
    value: the objective from here on. It is an estimate unless it is `exact`.
    by: "plan" if the listed policy has this node, "cuts", "prices" or "vectors" if those decided, or
        "solve" if the model was solved from here on.
    state: what the next stage needs to know, as `decide` takes it. With hidden draws it has their posteriors.
    stage_name: its member of the set of stages, or None if they are only numbered.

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
    stage_name: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `mdsl decide --json` prints them.

        >>> policy.decide(1).to_dict()["choices"]
        {'advertise': 'yes'}
        """
        return {"status": "done", **asdict(self)}


def decision(policy: Decides, stage: object, state: object, draws: object) -> Decision:
    given = GivenDraws(tree := policy.tree, stage, state, [draws])
    try:
        (step,) = walk(ResolvingPolicy(policy) if policy.exact else policy, given, paths=1, stages=1)
    except Unforeseen:
        raise _unforeseen(given.node, given.handed_on) from None
    found, now = step.decisions, given.node.now
    if not found.feasible[0]:
        raise _infeasible(now)
    return decision_at(tree, now, found, given.state_after(found) if found.goes_on[0] else {})


def decision_at(tree: Tree, now: Now, found: Decisions, state: dict[str, Member]) -> Decision:
    if math.isinf(value := float(found.value[0])):
        raise fault(f"from this state and these draws of {now}, the model is unbounded")
    return Decision(
        stage=now.stage + now.laps,
        choices=paths.named_choices(tree, now.stage, found.codes(tree)[:, 0]),
        variables=variables_of(tree, now.stage, found.x[0]),
        reward=float(found.reward[0]),
        value=None if math.isnan(value) else value,
        exact=bool(found.exact[0] or not found.goes_on[0]),
        by=str(found.by[0]),
        state=state,
        stage_name=tree.calendar.name(now.stage),
    )


def _infeasible(now: Now) -> ModelError:
    return fault(
        f"no decision at {now} is feasible with this state and these draws",
        hint="either the stage's own constraints cannot hold, or a later stage's then fail in some outcome",
    )


def _unforeseen(node: GivenNode, live_next: tuple[Slot, ...]) -> ModelError:
    tree, stage = node.now.tree, node.block.stage
    if isinstance(tree, PathTree):
        return fault(f"at stage {stage} these values lead where no item of the solved model can come")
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
