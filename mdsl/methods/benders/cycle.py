"""The last stage of a model with no end, which is its own next stage: its first cuts and its listing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import new_cell
from mdsl.ir.arrays import Floats, Ints, joined, rounded, rows_of, slices
from mdsl.ir.graph.chains import chain_values, longest_life
from mdsl.ir.register import Register
from mdsl.kernels.propagation import propagate_bounds
from mdsl.methods.benders.first_cuts import NoBound
from mdsl.methods.benders.listing import Listed

_NUMBERS = 500_000  # of the programs that are solved at once


def add_flat_cuts(stage: Subproblems, depth: int) -> None:
    """No future is worth more than the greatest reward of any stage, earned along the longest-lived path."""
    data, own = stage.data, stage.data.futures
    life = longest_life(len(data.first_pair) - 1, data.node, own)
    most = np.array([max(0.0, _greatest_reward(stage, depth)) * life * own.discount.max()])
    lower, upper = np.full((2, data.states), [[-np.inf], [np.inf]]) if data.concave_futures else stage.box
    cells = [
        (new_cell(lower, upper, np.zeros(1, np.int64), most, np.zeros((1, data.states))),) for _ in own.fans
    ]
    stage.estimates = stage.estimates.with_cells(dict(enumerate(cells)))


def _greatest_reward(stage: Subproblems, depth: int) -> float:
    data, (lower, upper), found = stage.data, stage.box, -np.inf
    for part in slices(len(data.node), _NUMBERS // data.width):
        pairs = np.arange(part.start, part.stop)
        batch = data.in_box(pairs, lower[None], upper[None], np.zeros((1, data.states)))
        bound = stage.solver.programs.solve(batch).bound
        if len(endless := np.flatnonzero(bound == np.inf)):
            tight = propagate_bounds(batch.take(endless[:1]))[0]
            gain = tight.objective[0]
            free = np.flatnonzero(
                np.where(gain > 0, tight.upper[0] == np.inf, (gain < 0) & np.isinf(tight.lower[0]))
            )
            column = int(free[-1]) if len(free) else int(np.abs(gain).argmax())
            own = column - data.states if column >= data.states else int(data.outgoing[column])
            raise NoBound(depth, own, upper=bool(gain[column] > 0))
        found = max(found, float((bound + rows_of(data.q, pairs)).max()))
    return found


@dataclass(frozen=True)
class _Round:
    """What one round of a listing adds to `Listed` and its `Children`."""

    leaving: Ints
    exit: Ints
    exits: Exits
    point: Ints


def listed_cycle(stage: Subproblems, above: Listed, most: float, rounds: int) -> tuple[Listed, Listed] | None:
    """`above`, with its children numbered anew, and every point that they lead to.

    None if those are over `most`, or new ones still come after so many `rounds`.
    """
    data, arrivals, exits = stage.data, Register(), Register()
    node, state = above.children.node, above.children.state
    place, new = arrivals.add(len(node), [node, rounded(state).T])
    decided: list[GreedyDecisions] = []
    found: list[_Round] = []
    while len(new):
        if arrivals.size > most or len(found) >= rounds:
            return None
        decided.append(points := decide(stage, node[new], state[new]))
        feasible, before = np.flatnonzero(points.value > -np.inf), arrivals.size - len(new)
        own = Exits(data.future[points.pair[feasible]], points.x[np.ix_(feasible, data.outgoing)])
        exit, first = exits.add(len(own), [own.future, rounded(own.state).T])
        children = Children.of(data.futures, own.take(first))
        node, state = children.node, children.state
        point, new = arrivals.add(len(node), [node, rounded(state).T])
        found.append(_Round(feasible + before, exit, children.exits, point[children.child]))
    points, whole = joined(decided), joined(found)
    children = replace(
        Children.of(data.futures, whole.exits), child=whole.point, node=points.node, state=points.state
    )
    entering = replace(
        above.children, child=place[above.children.child], node=points.node, state=points.state
    )
    last = Listed(points, points.x.copy(), points.pair.copy(), whole.leaving, whole.exit, children)
    return replace(above, children=entering), last


def cycle_values(stage: Subproblems, step: Listed) -> Floats:
    """[point] what it earns for ever; -inf throughout if any is infeasible."""
    if len(step.leaving) < len(step.pair):
        return np.full(len(step.pair), -np.inf)
    chain = replace(step.children, of_pair=step.exit)
    return chain_values(chain, stage.data.reward(step.pair, step.points.state, step.taken))
