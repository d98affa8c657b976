"""The loops that make the cells of one state, compiled and not, against their definitions."""

from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.cuts.rivals import Rivals, outranked
from mdsl.cuts.value_function import EDGE, ValueFunction
from mdsl.kernels.compiled.broken_lines import CLIMB, END, HEIGHT, common_lines, find_peaks, pitch_tents
from mdsl.kernels.compiled.loading import run
from mdsl.methods.benders import one_state
from mdsl.methods.benders.piecewise_linear import Pieces, cells_of

generators = st.integers(0, 2**32).map(np.random.default_rng)
STATES = np.arange(0, 6.01, 0.125)


def some_pieces(random):
    """Of three futures, with gaps, jumps and single states."""
    future, left = np.nonzero(random.random((3, 6)) < 0.85)
    shapes = np.array([[0, 0.5, 1], [0, 0, 1], [0, 0.25, 1], [0.5, 0.5, 0.5], [0, 0.5, 0.5]])
    state = left[:, None] + shapes[random.choice(5, len(left), p=[0.4, 0.2, 0.3, 0.05, 0.05])]
    heights = random.integers(0, 5, (3, 25)) + random.integers(0, 8, (3, 1))
    return Pieces(future, state, heights[future[:, None], (4 * state).astype(int)] * 1.0)


def line_at(pieces, future, state):
    own = [(x, y) for f, x, y in zip(pieces.future, pieces.state, pieces.value, strict=True) if f == future]
    return max((np.interp(state, x, y) for x, y in own if x[0] <= state <= x[2]), default=-np.inf)


def cells_at(cells, state):
    held = [cell for cell in cells if cell.lower[0] <= state <= cell.upper[0]]
    return max(((cell.intercept + cell.slope[:, 0] * state).min() for cell in held), default=-np.inf)


def tent_at(tent, state):
    inward = (state - tent[:, END]) * [1, -1]
    return (tent[:, HEIGHT] + tent[:, CLIMB] * inward).min() if (inward >= 0).all() else -np.inf


def some_rivals(random):
    future, rival = np.nonzero((random.random((3, 3)) < 0.7) & ~np.eye(3, dtype=bool))
    return Rivals(future.copy(), rival.copy(), random.integers(-3, 3, len(future)) + 0.01)


@given(generators, st.booleans())
def test_cells_lie_over_the_line_and_meet_it_where_it_was_visited(random, may_compile):
    pieces = some_pieces(random)
    visited = random.random(pieces.state.shape) < random.random()
    behind = random.integers(0, 3, visited.shape) * float(random.integers(2))
    cells = cells_of(pieces, visited, behind, 0.0, may_compile)[0]
    for future, state in product(range(3), STATES):
        line, estimate = line_at(pieces, future, state), cells_at(cells.get(future, []), state)
        assert estimate >= line - 1e-9 and np.isinf(estimate) == np.isinf(line)
    for piece, vertex in zip(*np.nonzero(visited | (behind > 0)), strict=True):
        future, state = pieces.future[piece], pieces.state[piece, vertex]
        here = (pieces.future[:, None] == future) & (pieces.state == state)
        if visited[piece, vertex] or behind[here].all():
            most = pieces.value[piece, vertex] + behind[here].min() / 2
            assert cells_at(cells[future], state) <= most + 1e-8


@given(generators, st.booleans())
def test_a_line_is_as_far_behind_as_its_best_rival_is_ahead(random, may_compile):
    pieces, rivals = some_pieces(random), some_rivals(random)
    links = list(zip(rivals.future, rivals.rival, rivals.lead, strict=True))
    for (piece, vertex), found in np.ndenumerate(pieces.behind(rivals, may_compile)):
        state, value = pieces.state[piece, vertex], pieces.value[piece, vertex]
        ahead = [
            line_at(pieces, b, state) + lead - value for a, b, lead in links if a == pieces.future[piece]
        ]
        assert found == pytest.approx(max([0, *ahead]))


@given(generators, st.booleans())
def test_a_cell_is_outranked_if_one_rival_or_another_is_better_all_through_it(random, may_compile):
    pieces, rivals = some_pieces(random), some_rivals(random)
    visited = random.random(pieces.state.shape) < 0.5
    cells = cells_of(pieces, visited, 0 * pieces.value, 0.0, may_compile)[0]
    estimates = ValueFunction([tuple(cells.get(future, ())) for future in range(3)], 1, 1)
    found, states = iter(outranked(estimates, rivals, STATES[::2], may_compile)), STATES[::2]
    for future in range(3):
        links = rivals.future == future
        others = [
            (other, lead)
            for rival, lead in zip(rivals.rival[links], rivals.lead[links], strict=True)
            for other in estimates.of_future[rival]
        ]
        for cell in estimates.of_future[future]:
            beaten = [
                any(
                    all(cells_at([other], x) + lead > cells_at([cell], x) for x in ends)
                    for other, lead in others
                )
                for ends in pairwise(states[(cell.lower <= states) & (states <= cell.upper)])
            ]
            assert next(found) == (bool(beaten) and all(beaten))


def some_tents(random, may_compile):
    """Of one node on a grid, with the value that any leaves can have between the states of their option."""
    grid, leaves, options = np.array([0.0, 1, 2.5, 4, 6]), [], []
    for option in range(random.integers(1, 4)):
        lower, upper = np.sort(random.integers(0, 13, 2)) / 2
        options.append([max(grid.searchsorted(lower) - 1, 0), 3, 0, lower == upper])
        for state in np.unique(grid.clip(lower, upper)):
            for _ in range(random.integers(1, 3)):
                slope = random.choice([-1, 0, 0, 0, 1])
                limit = -slope * (state + random.integers(-2, 3) / 2) - (random.random() < 0.1)
                whole = np.sort(random.integers(0, 3, 2))
                leaves.append([option, state, *random.integers(-4, 5, 2), limit, slope, *whole])
    leaves, tents = np.array(leaves), np.full((4, 2, 3), -np.inf)
    tents[:, 0, END] = np.inf
    run(pitch_tents, may_compile, leaves, np.array(options), grid, np.append(np.nan, grid[1:-1]), EDGE, tents)
    value = np.full(len(STATES), -np.inf)
    for a, b in product(leaves, leaves):
        states = leaves[leaves[:, 0] == a[0], 1]
        if a[0] == b[0] and b[1] == min(states[states > a[1]], default=a[1] if options[int(a[0])][3] else -1):
            held = (a[1] <= STATES) & (b[1] >= STATES) & (max(a[6], b[6]) <= min(a[7], b[7]))
            held &= np.minimum(a[4] + a[5] * STATES, b[4] + b[5] * STATES) >= 0
            value[held] = np.maximum(value, np.minimum(a[2] + a[3] * STATES, b[2] + b[3] * STATES))[held]
    return grid, tents, value


@given(generators, st.booleans())
def test_tents_clear_all_leaves_and_touch_them_on_the_grid(random, may_compile):
    grid, tents, value = some_tents(random, may_compile)
    for tent, (left, right) in zip(tents, pairwise(grid), strict=True):
        for state, least in zip(STATES, value, strict=True):
            if state in (left, right):
                assert tent_at(tent, state) == pytest.approx(least, abs=1e-9)
            elif left < state < right:
                assert tent_at(tent, state) >= least - 1e-9


@given(generators, st.booleans())
def test_a_piece_lies_over_the_sum_of_its_tents_and_meets_it_at_its_ends(random, may_compile):
    tents = np.concatenate([some_tents(random, may_compile)[1] for _ in range(2)])
    tent, discount = np.arange(8).reshape(2, 4).T.flatten(), random.random(8) + 0.1
    ends, lines = np.empty((4, 2)), np.zeros((2, 2, 8))
    run(common_lines, may_compile, tents, tent, np.arange(0, 9, 2), discount, EDGE, ends, lines)
    real = np.flatnonzero(ends[:, 0] <= ends[:, 1])
    state, value = np.empty((2, len(real), 3))
    sums = (lines[..., ::2] + lines[..., 1::2]).take(real, axis=2)
    run(find_peaks, may_compile, ends[real], sums, 1e-7, state, value)
    for piece, at in product(range(4), STATES):
        total = sum(discount[term] * tent_at(tents[tent[term]], at) for term in (2 * piece, 2 * piece + 1))
        found = line_at(Pieces(real, state, value), piece, at)
        assert found == pytest.approx(total, abs=1e-9) if at in ends[piece] else found >= total - 1e-9


SHOP = """stages inf  discount 0.99
    choice advertise in {0, 1}
    random stock_is_dear ~ uniform([0, 1]) initial 0
    random demand ~ {2: 0.75 - 0.5 * prev(advertise), 5: 0.25 + 0.5 * prev(advertise)} initial 2
    var make KIND >= 0 <= 3
    var sold KIND >= 0 <= demand
    var stock KIND >= 0 <= 8 initial 2
    subject to balance: stock == prev(stock) + make - sold
    maximize 12 * sold - 6 * make - (0.5 + stock_is_dear) * stock - 3 * advertise"""


def test_a_cycle_takes_the_fall_to_come_at_once_and_its_bound_stays_true(monkeypatch):
    exact = mdsl.compile(SHOP.replace("KIND", "integer")).solve("staged").objective
    falls, fall_to_come = [], one_state._fall_to_come
    monkeypatch.setattr(
        one_state, "_fall_to_come", lambda *own: falls.append(fall_to_come(*own)) or falls[-1]
    )
    solution = mdsl.compile(SHOP.replace("KIND", "")).solve("benders")
    assert solution.status == "optimal" and 0 < len(falls) < 200
    assert exact - 1e-9 <= solution.bound <= exact * (1 + 2e-6)
