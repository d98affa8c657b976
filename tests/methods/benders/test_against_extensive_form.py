import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdsl.cuts import branch_and_bound as deciding
from mdsl.cuts import subproblems
from mdsl.kernels import programs
from mdsl.methods.benders.method import refusal, solve
from mdsl.methods.protocol import Instance
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from tests.methods.benders.trees import INF, optimum, rescaled, subtree_optimum, trees, walk

FEWER = settings(max_examples=settings().max_examples // 2)


def run(tree, **options):
    instance = Instance(tree, Settings())
    assert refusal(instance) is None
    return solve(instance, Settings(**options))


def assert_solves(tree, gap=1e-6, **options):
    best, reports = optimum(tree), []
    outcome = run(tree, gap=gap, progress=reports.append, **options)
    assert outcome.status == {INF: "unbounded", -INF: "infeasible"}.get(best, "optimal")
    for report in reports:
        assert report.bound is None or report.bound >= best - 1e-6
        assert report.incumbent is None or report.incumbent <= best + 1e-6
    if outcome.status == "optimal":
        assert walk(tree, outcome.plan) == pytest.approx(outcome.objective, abs=1e-8)
        assert outcome.objective - 1e-6 <= best <= outcome.bound + 1e-6
        assert outcome.bound - outcome.objective <= gap * abs(outcome.objective) + 1e-7
    return outcome


@settings(max_examples=2 * settings().max_examples)
@given(trees(), st.sampled_from([0, 1e-6, 0.1]), st.booleans())
def test_small_trees(monkeypatch, tree, gap, is_compiled):
    monkeypatch.setattr(subproblems, "SMALL_MODEL", 0 if is_compiled else INF)
    assert_solves(tree, gap)


@given(trees(wide=True))
def test_trees_wide_enough_for_sampling(tree):
    assert_solves(tree)


@FEWER
@given(trees(), st.integers(0, 1000))
def test_other_units(tree, seed):
    scaled, unit = rescaled(tree, seed, spread=3)
    assert run(scaled).objective / unit == pytest.approx(optimum(tree), rel=1e-5, abs=1e-5)


@FEWER
@given(trees().filter(lambda tree: tree.integer.any()), st.booleans())
def test_integers_left_to_the_solver(monkeypatch, tree, safe):
    monkeypatch.setattr(deciding, "_MOST_AT_ROOT", 0)
    assert_solves(tree, safe=safe)


@settings(max_examples=settings().max_examples // 12)
@given(trees())
def test_on_cbc(tree):
    assert_solves(tree, solver="cbc")


@FEWER
@given(trees())
def test_more_futures_than_sessions(monkeypatch, tree):
    monkeypatch.setattr(programs, "_MODELS_BY_KEY", 1)
    assert_solves(tree)


@FEWER
@given(trees())
def test_each_node_is_optimal_given_its_ancestors(tree):
    def visit(depth, node, earlier, value):
        assert value == pytest.approx(subtree_optimum(tree, depth, node, earlier), rel=1e-5, abs=1e-4)

    outcome = run(tree)
    if outcome.status == "optimal":
        walk(tree, outcome.plan, visit)


class Countdown:
    """An interrupt that comes after so many looks at the clock."""

    def __init__(self, looks):
        self.looks = looks

    def is_set(self):
        self.looks -= 1
        return self.looks < 0


@given(trees(), st.integers(0, 150))
def test_a_stop_leaves_a_feasible_plan_and_a_true_bound(tree, looks):
    outcome, best = run(tree, clock=Clock(np.inf, Countdown(looks))), optimum(tree)
    assert outcome.status in ("limit", {INF: "unbounded", -INF: "infeasible"}.get(best, "optimal"))
    assert outcome.bound >= best - 1e-6
    if outcome.plan:
        assert walk(tree, outcome.plan) == pytest.approx(outcome.objective, abs=1e-8)
