"""Training for a model with no end, whose last stage is cut by its own estimates.

Those start above the true values, and cutting keeps them there, so the root's program is still a bound.
Each sweep over the same futures closes the gap by about the discount. A policy that comes back to the same
states is listed, with its cycles, and valued exactly. Any other is simulated until its discount has faded.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from mdsl.cuts.stage_data import fading_stages
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import pruned
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.cells import Cell
from mdsl.methods.benders.backward import CutEffort, Trials, backward
from mdsl.methods.benders.cycle import add_flat_cuts, cycle_values, listed_cycle
from mdsl.methods.benders.exact_valuation import ExactValuation
from mdsl.methods.benders.first_cuts import NoBound, add_first_cuts
from mdsl.methods.benders.listing import Listed, listed, policy_values
from mdsl.methods.benders.training import Training

_LEAST_ROUNDS = 200  # of a listing, before it is given up
_FIRST_POINTS, _POINTS_PER_SECOND = 2_000, 2_000  # that a listing may hold, by the work so far
_EXITS = 64  # of a listing, at which one sweep cuts
_PRUNED_EVERY, _VISITED = 4, 5_000  # sweeps; and the states whose best cuts stay


class _CycleValuation(ExactValuation):
    _sweeps = 8

    def listed(self) -> list[Listed] | None:
        best = self.standing
        began, limit = best.work, best.settings.limits.listed_nodes
        most = min(limit, _FIRST_POINTS + _POINTS_PER_SECOND * began)
        steps = listed(best.tree, best.folded[:-1], best.solve_root(), [], 0.0, most)
        if steps and len(steps[-1].children.node):
            cycle = listed_cycle(best.folded[-1], steps[-1], most, max(_LEAST_ROUNDS, len(best.stages)))
            steps = cycle and [*steps[:-1], *cycle]
        self.known, self.work = steps or [], 2 * (best.work - began)
        return steps

    def _values(self, steps: list[Listed]) -> list[Floats]:
        folded = self.standing.folded
        if len(steps) < len(folded):
            return super()._values(steps)
        last = cycle_values(folded[-1], steps[-1])
        return [*policy_values(folded, steps[:-1], last), last]

    def _cut(self, steps: list[Listed], values: Sequence[Floats], effort: CutEffort) -> float:
        """At the policy's exits, in more sweeps each time while the policy is feasible."""
        best, trials, violation = self.standing, [Trials(step.children.exits) for step in steps], 0.0
        if len(steps) == len(best.folded):
            last, exits = best.folded[-1], trials.pop().exits
            parts, calm = -(-len(exits) // _EXITS), 0
            for sweep in range(max(parts, self._sweeps if values[0][0] > -math.inf else 1) if parts else 0):
                own = Trials(exits.take(slice(sweep % parts, None, parts)))
                violation += (missing := backward([last, last], [own], effort))
                if sweep % _PRUNED_EVERY == 0:
                    _prune(last)
                if (calm := 0 if missing or not best.concave else calm + 1) == parts:
                    break
            self._sweeps = min(2 * self._sweeps, max(8, len(best.stages) // 2))
        return violation + backward(best.folded, trials, effort)


class EndlessTraining(Training):
    VALUATION = _CycleValuation

    def __init__(self, tree: Tree, folded: Sequence[Subproblems]) -> None:
        more = fading_stages(folded[-1].data, folded[0].solver.settings.limits.stages)
        super().__init__(tree.unrolled(len(folded) + more), [*folded, *[folded[-1]] * more], math.inf)
        self._folded, self._length = folded, 4

    def _first_cuts(self) -> None:
        add_flat_cuts(self._folded[-1], len(self._folded) - 1)
        add_first_cuts(self._folded)
        for depth, stage in enumerate(self._folded):
            if stage.unbounded.any():  # the flat cuts may be why, so this proves nothing
                raise NoBound(depth, int(abs(stage.data.r).max(axis=0).argmax()), upper=True)

    def _approach(self) -> None:
        """Listing comes at once: where it works, its sweeps cost far less than those of a pass."""
        self._pass()

    def _path(self) -> Sequence[Subproblems]:
        """Short at first, since early policies stray."""
        self._length = min(2 * self._length, len(self.standing.stages))
        return self.standing.stages[: len(self._folded) + self._length]

    def _pass(self) -> float:
        _prune(self._folded[-1])
        return super()._pass()


def _prune(last: Subproblems) -> None:
    """Each sweep outdates the cuts of the one before, which would otherwise pile up."""
    if not last.data.concave_futures:
        return
    changed: dict[int, tuple[Cell, ...]] = {}
    for future, (old,) in enumerate(last.estimates.of_future):
        changed[future] = (new := pruned(old, last.estimates.groups, _VISITED),)
        if new.lineage is not old.lineage:
            last.solver.programs.forget(old.lineage)
    last.estimates = last.estimates.with_cells(changed)
