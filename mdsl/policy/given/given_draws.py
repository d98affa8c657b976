"""A source of draws for `walk`: a user's, from a state of their own."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from mdsl.compiler.liveness import live_slots
from mdsl.core.expressions import Slot
from mdsl.errors import ModelError, did_you_mean, fault, shortlist
from mdsl.evaluation.formulas.store import entries_of
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.members import Member, show
from mdsl.ir.nodes.tree import Tree, horizon_of
from mdsl.ir.nodes.views import unviewed
from mdsl.policy.given.given_node import given_node
from mdsl.policy.given.given_values import Now, given_values, outside_its_set
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations
from mdsl.policy.walk import Step


class GivenDraws:
    """For one path. `draws` has those of `stage` and of each later stage, as `Policy.decide` takes them.

    `node` is the latest that was made. No reward is discounted.
    """

    def __init__(self, tree: Tree, stage: object, state: object, draws: Sequence[object]) -> None:
        if not isinstance(model := unviewed(tree), ModelTree):
            message = "a problem in SMPS has no formulas to work out a node from its draws"
            raise fault(message, hint="`root.after` leads to the outcomes that it lists")
        if model.has_hidden:
            message = "with hidden draws a decision depends on all that was seen, and not on a state alone"
            raise fault(message, hint="give `mdsl.decide` a history, or walk from `root` with `after`")
        if (
            isinstance(stage, bool)
            or not isinstance(stage, Integral)
            or not 1 <= int(stage) <= horizon_of(tree)
        ):
            raise fault(f"the stage must be a whole number from 1 to {horizon_of(tree)}, not {stage!r}")
        self._tree, self._stage, self._state, self._draws = model, int(stage), state, draws
        self._live = live_slots(model)

    @property
    def handed_on(self) -> tuple[Slot, ...]:
        """What the stage after `node` needs."""
        return self._live[self.node.now.stage]

    def state_after(self, decisions: Decisions) -> dict[str, Member]:
        """Of those at `node`."""
        return self.node.state_after(self.handed_on, decisions.codes(self._tree)[:, 0], decisions.x[0])

    def start(self, policy: Decides) -> Decisions:
        return self._decided(policy, 0, {} if self._state is None else self._state)

    def advance(self, policy: Decides, step: Step[Decisions]) -> Step[Decisions]:
        return step.after(self._decided(policy, step.stage, self.state_after(step.decisions)), step.point)

    def _decided(self, policy: Decides, later: int, state: object) -> Decisions:
        tree, draws, at = self._tree, self._draws[later], min(self._stage + later, self._tree.stages)
        now, row = Now(tree, at, self._stage + later - at), _row(tree, at, draws)
        given = given_values(now, state, draws if row is None and draws is not None else {})
        for draw in tree.phases[at - 1].draws if row is not None else ():
            if draw.table is not None:
                given[draw.name, at] = entries_of(draw.table[row][..., None, None], draw.index.domain)[
                    :, 0, 0
                ]
        try:
            self.node = node = given_node(now, self._live[at - 1], given, row)
            return policy.decide(
                Situations(node.block, np.arange(len(node.variables)), node.variables[None], given)
            )
        except ModelError as error:
            raise (error.errors[0].span and outside_its_set(tree, given)) or error from None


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
