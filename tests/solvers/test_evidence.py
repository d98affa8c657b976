"""A solver's word counts only with its proof: a wrong one is noticed, and put right."""

import math
from contextlib import closing

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from mdsl.runtime.clock import Clock
from mdsl.solvers import highs
from mdsl.solvers.engine import Effort, FlatProgram, Verdict
from mdsl.solvers.evidence import proven_optimum, proves_infeasible, proves_unbounded
from mdsl.solvers.integer_proof import branch_and_bound
from mdsl.solvers.linear_proof import settle
from mdsl.solvers.registry import backend
from tests.solvers.programs import INF, build, in_units, optimum, programs

SMALL = st.sampled_from([0.0, 1.0, -1.0, 0.5, 2.0])
LINEAR = programs(integer=[]).filter(lambda program: len(program.objective))


def run(program, safe):
    return highs.HighsEngine("safe" if safe else "normal", False).run(program, Clock(), Effort(), None, None)


def vector(data, size):
    return np.array([data.draw(SMALL) for _ in range(size)])


def value_of(flat, verdict):
    return {"infeasible": -INF, "unbounded": INF}.get(verdict.status) or flat.worth(verdict.x)


@given(LINEAR, st.data())
def test_no_numbers_prove_what_is_false(program, data):
    flat, best = FlatProgram.copy_of(program), optimum(program)
    for _ in range(5):
        x, duals = vector(data, len(flat.objective)), vector(data, len(flat.row_lower))
        found = proven_optimum(flat, x, duals)
        assert found is None or flat.worth(found[0]) == pytest.approx(best)
        assert not proves_infeasible(flat, duals) or best == -INF
        assert not proves_unbounded(flat, x) or math.isinf(best)


@given(LINEAR, st.sampled_from(["optimal", "infeasible", "suspect", "unbounded", "failed"]), st.data())
def test_any_first_word_is_settled_rightly(program, status, data):
    flat = FlatProgram.copy_of(program)
    word = Verdict(status, vector(data, len(flat.objective)), duals=vector(data, len(flat.row_lower)))
    assert value_of(flat, settle(flat, word, run)) == pytest.approx(optimum(program), abs=1e-7)


@given(programs(width=3, integer=[0, 2]))
def test_our_own_search_matches_elimination(program):
    best = optimum(program)
    assume(optimum(program.relaxed()) < INF)
    flat = FlatProgram.copy_of(program)
    lower, upper = program.rounded_bounds()
    found = branch_and_bound(flat._replace(lower=lower, upper=upper), None, 0.0, run)
    assert value_of(flat, found) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_a_reduced_cost_is_judged_by_its_own_terms(unit):
    program = build([1, 1e-12], [(0, 1), (0, INF)], [(-INF, [0, 1], 1e12)])
    flat = FlatProgram.copy_of(in_units(program, 1 / unit, np.ones(1), np.array([1, unit])))
    assert proven_optimum(flat, np.array([1.0, 0]), np.zeros(1)) is None
    assert proven_optimum(flat, np.array([1, 1e12 * unit]), np.array([1e-12 / unit])) is not None


def test_refinement_finds_a_gain_under_the_solvers_tolerance():
    flat = FlatProgram.copy_of(build([1, 1e-13], [(0, 1), (0, INF)], [(-INF, [1, 1], 1e12)]))
    blind = Verdict("optimal", np.array([1.0, 0]), duals=np.zeros(1))
    assert flat.worth(settle(flat, blind, run).x) == pytest.approx(1.1)


@pytest.mark.parametrize(
    "lie",
    [
        Verdict("optimal", np.array([1.0, 0.0]), 1.0),
        Verdict("suspect"),
        Verdict("unbounded"),
        Verdict("failed"),
    ],
    ids=lambda lie: lie.status,
)
def test_a_wrong_word_on_an_integer_program_is_overruled(monkeypatch, lie):
    lies, honest = [lie], highs.HighsEngine.run
    monkeypatch.setattr(highs.HighsEngine, "run", lambda *given: lies.pop() if lies else honest(*given))
    program = build([1, 1], [(0, 1), (0, INF)], [(-INF, [2, 1], 4.5)], [0])
    with closing(backend("highs", "small_mip").load(program)) as session:
        answer = session.solve(Clock())
    assert (answer.status, answer.objective, answer.bound) == ("optimal", 4.5, 4.5)
