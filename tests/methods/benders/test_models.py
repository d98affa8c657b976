import math

import pytest

import mdsl
from mdsl.checking.plans import check
from mdsl.cuts import subproblems
from mdsl.errors import SolverError
from mdsl.kernels import programs
from mdsl.limits import Limits
from mdsl.methods.benders.method import cost, solve
from mdsl.methods.monolithic.method import cost as monolithic_cost
from mdsl.methods.protocol import Instance
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from mdsl.solvers.protocol import Answer
from mdsl.solvers.session import SolverSession

NEWSVENDOR = """
stages 2
stage 1 { var order >= 0  maximize -2 * order }
stage 2 {
    random demand ~ uniform(1..{outcomes})
    var sold >= 0 <= demand
    var returned >= 0
    subject to stock: sold + returned <= order
    maximize 5 * sold + {refund} * returned
}
"""
STORE = """
stages {stages}
random demand ~ {1: 0.5, 3: 0.5} initial 0
var make >= 0
var stock >= 0 initial 0
subject to balance: stock == prev(stock) + make - demand
minimize (1 + stage % 2) * make + 0.75 * stock
"""


def instance_of(text, **fields):
    for name, value in fields.items():
        text = text.replace(f"{{{name}}}", str(value))
    tree = mdsl.compile(text)._tree
    return tree, Instance(tree, Settings())


def pays(instance):
    return cost(instance).seconds < monolithic_cost(instance).seconds


def solved(text, **fields):
    tree, instance = instance_of(text, **fields)
    outcome = solve(instance, Settings())
    if outcome.plan:
        assert check(tree, outcome.plan, Clock())[0].value[0] == pytest.approx(outcome.objective)
    return outcome


def test_an_order_with_no_bound_is_unbounded_only_if_returns_pay():
    assert solved(NEWSVENDOR, outcomes=4, refund=1).objective == pytest.approx(6)
    assert solved(NEWSVENDOR, outcomes=4, refund=2).objective == pytest.approx(7.5)
    assert solved(NEWSVENDOR, outcomes=4, refund=2.001).status == "unbounded"


def test_known_duals_spare_most_solves(monkeypatch):
    calls, original = [], SolverSession.solve
    monkeypatch.setattr(SolverSession, "solve", lambda *arguments: calls.append(1) or original(*arguments))
    outcome = solved(NEWSVENDOR, outcomes=1000, refund=1)
    assert outcome.objective == pytest.approx(-750 + 4 * sum(min(d, 750) for d in range(1, 1001)) / 1000)
    assert len(calls) < 300


def test_workers_change_nothing(monkeypatch):
    monkeypatch.setattr(programs, "_LINEAR_PER_TASK", 20)
    _, instance = instance_of(
        NEWSVENDOR.replace("5 * sold", "(5 + 1 / demand) * sold"), outcomes=150, refund=1
    )
    alone, shared = (solve(instance, Settings(workers=workers)) for workers in (1, 2))
    assert alone.status == "optimal" and alone.objective == shared.objective
    assert (alone.plan[1].x == shared.plan[1].x).all()


def test_a_row_that_is_missed_only_by_rounding_does_not_stall_the_search():
    outcome = solved("""
        stages 2
        stage 1 { var x >= 0 <= 50000  maximize x }
        stage 2 { var y >= 50000 - 1e-6 <= 50000 - 1e-6  subject to room: x <= y }
    """)
    assert outcome.objective == pytest.approx(50000)


@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_feasibility_cuts_pass_through_a_stage(solver):
    _, instance = instance_of("""
        stages 3
        stage 1 { var x >= 0  minimize x }
        stage 2 { var idle >= 0  minimize idle }
        stage 3 { random need ~ uniform({2, 6})  subject to enough: x >= need }
    """)
    assert solve(instance, Settings(solver=solver)).objective == pytest.approx(-6)


def test_a_solver_that_contradicts_itself_is_reported(monkeypatch):
    monkeypatch.setattr(SolverSession, "solve", lambda *_: Answer("unbounded", None, math.inf, math.inf))
    monkeypatch.setattr(subproblems, "SMALL_MODEL", math.inf)
    with pytest.raises(SolverError, match="contradictory answers"):
        solved(STORE, stages=2)


def test_equal_nodes_in_equal_states_are_one_point():
    outcome = solved(STORE, stages=25)
    assert outcome.status == "optimal" and max(len(decisions.x) for decisions in outcome.plan) <= 4


def test_a_policy_too_large_to_hold_is_refused():
    _, instance = instance_of("""
        stages 12
        random push ~ uniform({1, 2}) initial 1
        var x initial 0
        subject to drift: x == prev(x) / 3 + push
        maximize x
    """)
    with pytest.raises(mdsl.ModelError, match=r"the policy would have .* different nodes"):
        solve(instance, Settings(limits=Limits(graph_nodes=1000)))
    with pytest.raises(mdsl.ModelError, match=r"the policy would have .* numbers"):
        solve(instance, Settings(limits=Limits(entries=1000)))


def test_a_very_unlikely_node_plans_ahead():
    outcome = solved("""
        stages 3
        stage 1 { maximize 100 }
        stage 2 { random rare ~ {0: 1 - 1e-13, 1: 1e-13}  var order >= 0 <= 50  maximize -order }
        stage 3 { var sold <= 7 * rare  subject to stock: sold <= order  maximize 3 * sold }
    """)
    assert sorted(outcome.plan[1].x[:, 0]) == pytest.approx([0, 7])


def test_a_rare_disaster_is_weighed():
    outcome = solved("""
        stages 2
        stage 1 { var wall >= 0  maximize -wall }
        stage 2 {
            random flood ~ {0: 1 - 1e-10, 5: 1e-10}
            var over >= 0
            subject to water: over >= flood - wall
            maximize -3e10 * over
        }
    """)
    assert outcome.objective == pytest.approx(-5)


def test_an_infeasible_outcome_outranks_an_unbounded_one():
    outcome = solved("""
        stages 2
        stage 1 { choice way in {wild, tame}  var x >= 0 <= 1 }
        stage 2 {
            random need ~ {0: 0.5, 2: 0.5} if way == wild else {1: 1}
            var y >= 0 <= (inf if need == 0 else 4)
            subject to enough: x >= need
            maximize y
        }
    """)
    assert (outcome.objective, outcome.plan[0].combination[0]) == (pytest.approx(4), 1)


def test_it_pays_for_large_trees_only():
    assert pays(instance_of(STORE, stages=40)[1]) and not pays(instance_of(STORE, stages=3)[1])
