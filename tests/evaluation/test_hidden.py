"""Hidden draws, against a search over all policies of what is seen, which never forms a posterior."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from tests.compiler.support import MODELS, errors_of, graph_of, optimum

TIGER = (MODELS / "tiger.mdsl").read_text()


def laws(*shape):
    """Arrays whose last axis holds probabilities, some of them 0."""
    row = st.lists(st.integers(0, 3), min_size=shape[-1], max_size=shape[-1]).filter(any)
    count = int(np.prod(shape[:-1]))
    rows = st.lists(row, min_size=count, max_size=count).map(np.array)
    return rows.map(lambda weights: (weights / weights.sum(axis=1, keepdims=True)).reshape(shape))


@dataclass
class Problem:
    """A state h of three values moves by the action a. A signal y follows the new state and that action."""

    stages: int
    prior: np.ndarray  # [h]
    move: np.ndarray  # [a, h, next h]
    signal: np.ndarray  # [a, h, y]
    gain: list  # [h][a]
    stock: bool  # whether a is a variable too, which the next stage is paid for

    def text(self):
        stock = """var x >= 0 <= 1 initial 0 subject to tie: x == a
            let worth = (h - 1) * x initial 0 maximize prev(worth) + h * prev(x)"""
        return f"""stages {self.stages} set H = 0..2 set A = 0..1
        param prior[H] = {self.prior.tolist()} param move[A, H, H] = {self.move.tolist()}
        param signal[A, H, 0..1] = {self.signal.tolist()} param gain[H, A] = {self.gain}
        choice a in A  discount 0.9
        stage 1 {{ hidden random h ~ prior }}
        stage 2..stages {{ hidden random h ~ move[prev(a), prev(h)]  random y ~ signal[prev(a), h] }}
        maximize gain[h, a] terminal total(h == 2) ^ 2 {stock * self.stock}"""

    def totals(self, policy):
        """Each way that things can go: its probability, and its total."""
        for states in itertools.product(range(3), repeat=self.stages):
            for signals in itertools.product(range(2), repeat=self.stages - 1):
                acts = [policy[signals[:t]] for t in range(self.stages)]
                chance, total = self.prior[states[0]], self.gain[states[0]][acts[0]]
                for t in range(1, self.stages):
                    before, h, act = states[t - 1], states[t], acts[t - 1]
                    chance *= self.move[act, before, h] * self.signal[act, h, signals[t - 1]]
                    total += 0.9**t * (self.gain[h][acts[t]] + self.stock * (before - 1 + h) * act)
                yield chance, total + 0.9 ** (self.stages - 1) * states.count(2) ** 2

    def best(self):
        seen = [y for t in range(self.stages) for y in itertools.product(range(2), repeat=t)]
        policies = (
            dict(zip(seen, acts, strict=True)) for acts in itertools.product(range(2), repeat=len(seen))
        )
        return max(sum(chance * total for chance, total in self.totals(policy)) for policy in policies)


GAINS = st.lists(st.lists(st.integers(-5, 5), min_size=2, max_size=2), min_size=3, max_size=3)
PROBLEMS = st.builds(
    Problem, st.sampled_from([3, 2, 3, 1]), laws(3), laws(2, 3, 3), laws(2, 3, 2), GAINS, st.booleans()
)


@settings(max_examples=settings().max_examples // 2)
@given(PROBLEMS, st.sampled_from(["auto", "monolithic", "benders"]))
def test_the_optimum_is_that_of_the_best_policy_of_what_is_seen(problem, method):
    assert optimum(problem.text(), method=method) == pytest.approx(problem.best(), abs=1e-6)


OIL = """stages 3
stage 1 { hidden random oil in {dry, wet} ~ {dry: 0.6, wet: 0.4} }
stage 2 { random sign ~ bernoulli(0.9 if oil == wet else 0.2) }
"""


@pytest.mark.parametrize("method", ["staged", "benders", "monolithic"])
def test_every_method_takes_it(method):
    text = """stage 1 { var rigs integer >= 0 <= 3 maximize -rigs }
    stage 2 { var wells KIND >= 0 subject to room: wells <= rigs maximize -4 * wells }
    stage 3 { maximize 9 * (oil == wet) * wells }"""
    text = text.replace("KIND", "integer" * (method == "staged"))
    assert optimum(OIL + text, method=method) == pytest.approx(3 * (9 * 0.36 - 4 * 0.48 - 1))


def test_the_policy_shows_the_posterior_and_not_the_value():
    policy = mdsl.compile(OIL + "let rich = 10 * (oil == wet) maximize rich").solve().policy
    assert policy.root.data == {"mean(rich)": 4, "P(oil = dry)": 0.6, "P(oil = wet)": 0.4}
    assert policy.root.after(sign=1).data == {
        "sign": 1,
        "mean(rich)": 7.5,
        "P(oil = dry)": 0.25,
        "P(oil = wet)": 0.75,
    }
    assert "sign = 1 [P(oil = dry) = 0.25, P(oil = wet) = 0.75" in str(policy)


def test_equal_beliefs_merge_and_unequal_ones_do_not():
    sizes = [layer.block.size for layer in graph_of(TIGER.replace("rounds = 10", "rounds = 60"))]
    assert sizes[:4] == [1, 3, 5, 7]
    assert sizes[-1] == sizes[-20] < 50


def test_a_rare_value_keeps_its_weight():
    assert optimum(
        "stages 3 stage 1 { hidden random h ~ bernoulli(1e-15) } maximize 1e15 * h"
    ) == pytest.approx(3)


@pytest.mark.parametrize("samples", ["samples 3", "samples 3 per stage"])
def test_samples_do_not_give_a_hidden_value_away(samples):
    text = f"""stages 3 {samples} hidden random h ~ bernoulli(0.5) random noise ~ normal(0, 1) initial 0
    choice guess in 0..1 maximize guess == h"""
    assert optimum(text) == pytest.approx(1.5)
    assert graph_of(text)[0].futures.probability.tolist() == pytest.approx(
        [1 / 3] * 3 * (1 if "per" in samples else 2)
    )


def test_a_hidden_value_may_grow_without_a_set():
    text = """stages 4 hidden random wear ~ {prev(wear): 0.5, prev(wear) + 1: 0.5} initial 0
    random seen ~ {wear if stage == 3 else -1: 1} choice guess in 0..3 maximize 0 terminal guess == wear"""
    assert optimum(text) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("var x subject to r: x <= h", "`r` reads `h`, which is hidden"),
        (
            "var x let k = prev(h) initial 0 subject to r[i in 1..2 if k]: x <= 1",
            "`r` reads `k`, which is hidden",
        ),
        ("subject to r with probability 0.5: h", "`r` reads `h`, which is hidden"),
        ("var x <= h", "the bound of `x` reads `h`"),
        ("discount 1 - h / 2", "the discount reads `h`"),
        ("risk cvar(0.5, h)", "the risk measure reads `h`"),
        ("var x maximize -abs(x - h)", "`abs(x - h)` has variables, and reads `h`"),
        ("samples 2 hidden random g ~ normal(0, 1)", "`g` is hidden, so it needs a listed law"),
        ("hidden random g ~ bernoulli(prev(g))", "`g` has no `initial`"),
        ("hidden random g ~ bernoulli(2 * h)", "the probability 2 is not between 0 and 1, at the root"),
        ("maximize 1 / (h + prev(h) - 2)", "division by zero, at stage 2, after h = 1"),
        (
            "stage 3 { random y ~ bernoulli(h + prev(h)) }",
            "the probability 2 is not between 0 and 1, at stage 3",
        ),
    ],
)
def test_error(statement, words):
    (error,) = errors_of(
        f"stages 3 stage 1 {{ hidden random h ~ bernoulli(0.5) }} "
        f"stage 2..3 {{ hidden random h ~ bernoulli(0.5) initial 0 }}\n{statement}"
    )
    assert (error.line, words in error.message) == (2, True), error


def test_a_test_of_a_draw_that_is_seen_gets_a_warning():
    text = "stages 2 random ill ~ bernoulli(0.1) initial 0 let p = 0.8 * ill "
    text += "random test ~ bernoulli(p) maximize ill"
    (found,) = mdsl.compile(text).warnings
    assert "`hidden random ill`" in found.hint
    assert mdsl.compile(text.replace("random ill", "hidden random ill")).warnings == ()


@settings(max_examples=settings().max_examples // 5)
@given(PROBLEMS)
def test_simulated_totals_have_the_true_distribution(problem):
    policy, acts = mdsl.compile(problem.text()).solve(workers=1).policy, defaultdict(int)
    waiting = [((), policy.root)]
    while waiting:
        seen, node = waiting.pop()
        acts[seen] = node.choices["a"]
        waiting += [((*seen, each.node.data["y"]), each.node) for each in node.outcomes]
    chances, totals = np.array(list(problem.totals(acts))).T
    drawn = policy.simulate(4000, seed=1).totals
    assert np.abs(drawn[:, None] - totals[chances > 0]).min(axis=1).max() < 1e-9
    for total in np.unique(totals) + 1e-6:
        assert (drawn < total).mean() == pytest.approx(chances @ (totals < total), abs=0.035)


def test_paths_show_the_hidden_values_also_with_no_end(tmp_path):
    solution = mdsl.compile(TIGER, {"rounds": float("inf")}).solve()
    steps = solution.policy.simulate(300, stages=40).to_pandas()
    opened = steps[steps["act"] != "listen"]
    wrong = (opened["act"] == "open_left") == (opened["on_left"] == 1)
    assert opened["reward"].tolist() == pytest.approx(np.where(wrong, -100, 10))
    assert wrong.mean() == pytest.approx(0.0302, abs=0.01)
    mdsl.compile(TIGER, {"rounds": 3}).solve().report(tmp_path / "tiger.html")
    assert "hidden values as they turn out" in (tmp_path / "tiger.html").read_text()
    solution.policy.write(tmp_path / "tiger.json")
    with pytest.warns(UserWarning, match="spread too little"):
        mdsl.read_policy(tmp_path / "tiger.json").simulate(1, stages=3)
