"""No answer is shown until it has passed the check."""

from dataclasses import replace

import numpy as np
import pytest

import mdsl
from mdsl.checking.plans import check, verify_paths
from mdsl.checking.reached import CheckFailed
from mdsl.runtime.clock import Clock
from mdsl.solvers.session import SolverSession
from tests.results.by_cuts import STORE, estimated
from tests.support import MODELS, cli


def corrupt(monkeypatch, change, unless_safe=False):
    """Make every back end return wrong answers."""
    solve, load = SolverSession.solve, mdsl.solvers.registry.Backend.load

    def marked(self, program, **options):
        session = load(self, program, **options)
        session.honest = unless_safe and options.get("safe")
        return session

    def wrong(self, *arguments, **options):
        answer = solve(self, *arguments, **options)
        return answer if answer.x is None or self.honest else change(answer)

    monkeypatch.setattr(mdsl.solvers.registry.Backend, "load", marked)
    monkeypatch.setattr(SolverSession, "solve", wrong)


WRONG = {
    "violated": lambda answer: replace(answer, x=answer.x * 1.01),
    "outside its bounds": lambda answer: replace(answer, x=answer.x - 1),
    "but the solver claims": lambda answer: replace(
        answer, objective=answer.objective + 50, bound=answer.bound + 50
    ),
    "far from the bound": lambda answer: replace(answer, bound=answer.bound + 50),
}


@pytest.mark.parametrize("words", WRONG)
def test_a_wrong_answer_is_rejected(monkeypatch, words):
    import mdsl.solvers.registry  # noqa: F401

    corrupt(monkeypatch, WRONG[words])
    path = MODELS / ("savings.mdsl" if words == "violated" else "farmer.mdsl")
    ran = cli("solve", path, "--method", "monolithic", "--json")
    assert (ran.code, ran.json["status"]) == (1, "error")
    assert words in ran.json["errors"][0]["message"]


def test_a_wrong_point_is_rejected_in_the_staged_method(monkeypatch):
    corrupt(monkeypatch, lambda answer: replace(answer, x=answer.x + 1))
    with pytest.raises(mdsl.SolverError, match="failed the check"):
        mdsl.load(MODELS / "maintenance.mdsl", {"weeks": 2}).solve("staged")


def test_safer_settings_get_a_second_try(monkeypatch):
    corrupt(monkeypatch, WRONG["outside its bounds"], unless_safe=True)
    assert mdsl.load(MODELS / "farmer.mdsl").solve().objective == pytest.approx(108390)


def tampered(model, stage, **changes):
    solution = model.solve()
    plan = list(solution._plan)
    plan[stage - 1] = replace(
        plan[stage - 1], **{name: change(getattr(plan[stage - 1], name)) for name, change in changes.items()}
    )
    return check(solution._tree, plan, Clock())


def test_the_check_names_the_row_and_the_path():
    with pytest.raises(CheckFailed, match="`balance` is violated at stage 2, after demand = 100"):
        tampered(mdsl.load(MODELS / "air_conditioners.mdsl"), 2, x=lambda x: x + np.array([0, 1, 0]))


def test_the_check_tests_integrality():
    with pytest.raises(CheckFailed, match="`overtime` is not a whole number"):
        tampered(mdsl.load(MODELS / "air_conditioners.mdsl"), 1, x=lambda x: x + np.array([0, 0.5, 0]))


def test_the_check_tests_conditions():
    with pytest.raises(CheckFailed, match="ruled out"):
        tampered(mdsl.load(MODELS / "retrofit.mdsl"), 1, combination=lambda c: c * 0 + 31)


def test_the_check_wants_every_outcome_covered():
    with pytest.raises(CheckFailed, match="ends too early"):
        tampered(mdsl.load(MODELS / "farmer.mdsl"), 1, offsets=lambda offsets: offsets * 0)


def test_lots_of_paths_are_checked_together_as_strictly_as_apart():
    solution = estimated(STORE)
    tree, estimate = solution._tree, solution._claim.estimate
    lot = estimate.paths
    apart = sum(float(visit.reward.sum()) for visit in check(tree, lot, Clock()))
    verify_paths(tree, replace(estimate, other_paths=(lot, lot), rewards=3 * apart), Clock())
    for depth, level in enumerate(lot):
        x = level.x.copy()
        x[-1, 0] += 5
        wrong = [*lot[:depth], replace(level, x=x), *lot[depth + 1 :]]
        with pytest.raises(CheckFailed, match=r"violated|bounds"):
            verify_paths(tree, replace(estimate, other_paths=(wrong, lot), rewards=3 * apart), Clock())


def test_one_point_is_tested_under_each_history_that_reaches_it():
    model = mdsl.compile(
        """stages 3
        stage 2 { random w ~ uniform({1, 2})  var x >= 0 <= w  maximize x }
        stage 3 { var y  subject to follow: y == x }"""
    )
    with pytest.raises(CheckFailed, match="`follow` is violated"):
        tampered(model, 2, targets=lambda targets: targets * 0)


@pytest.mark.parametrize("method", ["monolithic", "benders", "staged"])
@pytest.mark.parametrize("kind", ["", "integer"])
def test_very_unlikely_nodes_get_optimal_decisions(method, kind):
    text = f"""stages 4
        random rare ~ bernoulli(1e-13) initial 0
        var keep {kind} >= 0 <= 5 initial 0
        var sell {kind} >= 0
        subject to have: sell + keep <= prev(keep) + 3 + rare
        maximize stage * sell"""
    if (method, kind) == ("staged", ""):
        with pytest.raises(mdsl.ModelError):
            mdsl.compile(text).solve(method)
        return
    node = mdsl.compile(text).solve(method).policy.root
    sold = [(node := node.after(rare=1)).variables["sell"] for _ in range(3)]
    assert sold == pytest.approx([2, 4, 9])
