"""Compiled passes and simulations against one program for the whole tree, and against a listing."""

from contextlib import closing
from random import Random

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import mdsl
from mdsl.cuts.branch_and_bound import decide
from mdsl.cuts.stage_data import stage_data
from mdsl.cuts.subproblems import for_deciding, new_subproblems
from mdsl.kernels.cut_programs import CutSolver
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.linear_passes import LinearPasses
from mdsl.methods.benders.listing import listed, policy_values
from mdsl.methods.benders.sampling import Simulation
from mdsl.methods.benders.standing import Standing
from mdsl.methods.benders.tilting import EXTREMES
from mdsl.methods.protocol import Instance
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

FEW = settings(max_examples=settings().max_examples // 2)


def lakes(random):
    """With few outcomes or enough for pools of duals, a Markov price or none, and states that may fail."""
    outcomes, count = random.choice([(2, 5), (3, 4), (18, 3)])
    stay, size = random.choice([0.5, 0.8]), random.randint(1, 3)
    dear = f"~ {{0: {stay} - 0.3 * prev(dear), 1: {1 - stay} + 0.3 * prev(dear)}} initial 0"
    return f"""stages {count}
    discount {random.choice([1, 0.9])}
    {random.choice([f"random dear {dear}", "let dear = 0"])}
    random rain ~ uniform(0..{outcomes - 1}) initial 1
    var level[1..{size}] >= 0 <= {random.randint(8, 30)} initial 8
    var used[i in 1..{size}] >= 0 <= {random.uniform(2, 5):.2f} + i
    var coal >= 0 <= 3 + {random.choice([0, 0.1])} * rain
    var dark >= 0 <= {random.choice(["inf", "inf", 2])}
    subject to water[i in 1..{size}]: level[i] <= 0.97 * prev(level[i]) + rain * i * {4 / outcomes} - used[i]
    subject to load: sum(used) + coal + dark == {2 * size + 4.5}
    minimize (2 + stage % 3 + 3 * dear) * coal + {random.choice([20, 500])} * dark + 0.1 * sum(used)"""


def trained(model, rounds, solver):
    data = stage_data(Instance(model._tree, solver.settings).stages, Clock())
    add_first_cuts(stages := new_subproblems(data, solver, False))
    passes, bounds = LinearPasses(best := Standing(model._tree, stages, 1e9)), []
    for _ in range(rounds):
        passes.train(len(stages), 0.0)
        bounds.append(float(best.solve_root().bound[0]))
    assert not passes.has_failed
    return passes, stages, np.array(bounds)


@FEW
@given(st.integers(0, 2**32))
def test_the_bound_falls_to_the_optimum_and_never_past_it(seed):
    note(text := lakes(Random(seed)))
    whole = (model := mdsl.compile(text)).solve("monolithic")
    if whole.status == "infeasible":
        assert model.solve("benders").status == "infeasible"
        return
    with closing(CutSolver(Settings(workers=1))) as solver:
        bounds = -trained(model, 40, solver)[2]
    assert (bounds <= whole.objective + 1e-6 * (1 + whole.objective)).all()
    assert bounds[-1] == pytest.approx(whole.objective, rel=5e-3, abs=1e-6)


@FEW
@given(st.integers(0, 2**32), st.sampled_from([2, 10]))
def test_a_simulation_has_the_exact_value_of_a_poor_policy_as_its_mean(seed, valued):
    note(text := lakes(Random(seed)).replace("dark >= 0 <= 2", "dark >= 0"))
    model = mdsl.compile(text)
    with closing(CutSolver(Settings(workers=1))) as solver:
        passes, stages, _ = trained(model, 1, solver)
        deciding = for_deciding(stages)
        root = decide(deciding[0], np.zeros(1, np.int64), np.zeros((1, 0)))
        exact = policy_values(deciding, listed(model._tree, deciding, root, [], 0.0, np.inf), np.zeros(0))
        totals = passes.simulated(Simulation(4000, 1, [], valued), 1).totals[EXTREMES:]
    assert totals.mean() == pytest.approx(exact[0][0], abs=1e-6 + 5 * totals.std() / np.sqrt(len(totals)))
