"""What follows the end of simulated paths, in a model with no end.

A faded discount hides neither a cost that is large enough nor a node that is infeasible. So the policy is
tried at *probes*: the nodes that lie deeper than the paths go, and the states that paths would reach if they
travelled on as they did. Where the estimates prove wrong by enough to matter, all paths are made that long.
Where nothing is feasible, a few paths go on to see whether they get there.
"""

from __future__ import annotations

import numpy as np

from mdsl.cuts.branch_and_bound import decide
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.stage_data import FADED, StageData, fading_stages
from mdsl.cuts.subproblems import Subproblems
from mdsl.errors import Diagnostic, Refused
from mdsl.ir.arrays import Floats, Ints, finite_part
from mdsl.methods.benders.sampling import Sample, Simulation
from mdsl.methods.benders.simulated_valuation import SimulatedValuation
from mdsl.methods.benders.standing import Standing

_SCOUTS = 14  # paths
_FARTHEST = 2000  # stages that they go
_TRAVELS = 0.3  # of a state's range: so far outside it, the state has not settled
_LEAPS = 2.0 ** np.arange(-1, 60)  # times what it travelled


def holds_beyond(valuation: SimulatedValuation) -> bool:
    """Whether the estimate stands. If not, it is withdrawn."""
    best, length = valuation.standing, len(valuation.standing.stages)
    if best.estimate is None:
        return True
    scouts, most = Simulation(_SCOUTS, best.seed(), best.pushes, 0), best.settings.limits.stages
    matters = max((best.estimate.high - best.estimate.low) / 10, 1e-7 * abs(best.bound))
    per_stage = FADED ** (1 / fading_stages(best.stages[-1].data, most))
    while valuation.is_feasible(sample := scouts(best.stages, length)):
        node, state, arrival = _probes(best, sample)
        error = _errors(best.stages[-1], node, state)
        soon = (arrival + len(best.stages)) / 2 - len(best.folded)  # in case that they speed up
        costly = arrival[finite_part(error) * per_stage**soon / (1 - per_stage) > matters]
        if len(costly) and len(best.stages) < most:
            best.lengthen(int(min(max(costly.max(), 1.5 * len(best.stages)), 8 * len(best.stages), most)))
            break
        doomed = arrival[np.isinf(error)]
        if not len(doomed):
            return True
        if length >= min(_FARTHEST, most):
            raise _drifting(best, length)
        length = int(min(max(2 * length, doomed.min() + 2), _FARTHEST, most))
    best.withdraw()
    return False


def _probes(best: Standing, sample: Sample) -> tuple[Ints, Floats, Floats]:
    """[probe] its node, its state, and the stage at which paths might get there."""
    stage, length, exits = best.stages[-1], len(sample.stages), sample.stages[-1].exits
    if not len(exits):
        return np.zeros(0, np.int64), exits.state, np.zeros(0)
    depth = _depths(stage.data, best.stages[len(best.folded) - 2].data) + len(best.folded)
    deep = np.flatnonzero((depth >= length) & np.isfinite(depth))
    travel = _travel([own.exits.state for own in sample.stages[len(best.folded) - 1 :]])
    start, leaps = int((exits.state @ travel).argmax()), _LEAPS[: len(_LEAPS) * bool(travel.any())]
    far = (exits.state[start] + leaps[:, None] * travel).clip(*stage.box)
    new = (np.diff(far, axis=0, prepend=np.inf) != 0).any(axis=1) & (np.abs(far) < 1e12).all(axis=1)
    node = stage.data.futures.child[stage.data.futures.starts[exits.future[start]]]
    return (
        np.append(deep, np.full(new.sum(), node)),
        np.vstack([np.tile(exits.state[-1], (len(deep), 1)), far[new]]),
        np.append(depth[deep] + 1, length * (1 + leaps[new] / 2)),
    )


def _errors(stage: Subproblems, node: Ints, state: Floats) -> Floats:
    """[probe] how much less its children are worth than the estimate says; inf if it or one is infeasible."""
    found = np.full(len(node), np.inf)
    if len(node):
        own = decide(stage, node, state)
        feasible = np.flatnonzero(own.value > -np.inf)
        exits = Exits(stage.data.future[own.pair[feasible]], own.x[np.ix_(feasible, stage.data.outgoing)])
        children = Children.of(stage.data.futures, exits)
        worth = children.worth(decide(stage, children.node, children.state).value)
        found[feasible] = own.future_value[feasible] - worth
    return found


def _depths(data: StageData, above: StageData) -> Floats:
    """[node] of a stage that repeats: the fewest steps from a child of the stage above."""
    found, new, depth = np.full(len(data.first_pair) - 1, np.inf), np.unique(above.futures.child), 0
    while len(new):
        found[new], depth = depth, depth + 1
        reached = data.futures.child[data.futures.edges(np.unique(data.future[np.isin(data.node, new)]))[0]]
        new = np.unique(reached[np.isinf(found[reached])])
    return found


def _travel(states: list[Floats]) -> Floats:
    """[state] how far the second half of the stages left the range of the quarter before; 0 if not far."""
    half = max(1, len(states) // 2)
    before, after = np.vstack(states[half // 2 : half]), np.vstack(states[half - 1 :])
    up, down = after.max(axis=0) - before.max(axis=0), after.min(axis=0) - before.min(axis=0)
    found = np.where(up >= -down, up.clip(0), down.clip(None, 0))
    far = np.abs(found) > _TRAVELS * np.ptp(before, axis=0) + 1e-9 * np.abs(before).max(axis=0) + 1e-9
    return np.where(far, found, 0.0)


def _drifting(best: Standing, stages: int) -> Refused:
    message = f"after {stages:,} stages the variables still drift towards values at which nothing is feasible"
    hint = "let the model cope there, for example at a penalty; or give it a last stage"
    return Refused([Diagnostic(message, best.tree.span, hint)])
