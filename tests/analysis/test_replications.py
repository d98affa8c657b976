import math
import statistics

import pytest

import mdsl
from tests.analysis.support import stopping_after
from tests.policy.support import example

SAMPLED = """
param start = 5 param floor_ = -100
stages 2 samples 3 seed start
stage 1 { choice side in {-1, 1} }
stage 2 { random d ~ normal(0, 1) subject to rule: d >= floor_ maximize side * d }
"""


def test_replications_are_the_solves_of_the_next_seeds():
    model = mdsl.compile(SAMPLED)
    found, runs = model.replicate(5), [model.with_data(start=seed).solve() for seed in range(5, 10)]
    objectives = [run.objective for run in runs]
    assert (found.status, found.seeds, found.objectives) == ("optimal", [5, 6, 7, 8, 9], objectives)
    mean, half = statistics.mean(objectives), 2.776445 * statistics.stdev(objectives) / math.sqrt(5)
    assert found.interval == pytest.approx((mean - half, mean + half))
    assert found.wins == [
        (choices, [run.choices for run in runs].count(choices)) for choices, _ in found.wins
    ]
    assert sum(count for _, count in found.wins) == 5
    assert model.compare(replications=5).to_dict()["replications"] == found.to_dict()
    assert "95% confidence interval" in str(found)
    assert model.replicate(3, fix={"side": 1}).wins == [({"side": 1}, 3)]


def test_replications_that_fail_or_stop_say_so(monkeypatch):
    found = mdsl.compile(SAMPLED, {"floor_": -0.5}).replicate(6)
    assert (found.status, found.interval) == ("infeasible", None)
    assert "have no optimum" in str(found)
    found = mdsl.compile(SAMPLED).replicate(6, interrupt=stopping_after(monkeypatch, 3))
    assert (found.status, found.seeds) == ("limit", [5, 6, 7])
    assert "after 3 of 6 seeds" in str(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: example("used_car").replicate(5), "samples nothing"),
        (lambda: example("used_car").compare(replications=5), "samples nothing"),
        (lambda: mdsl.compile(SAMPLED).replicate(1), "at least 2"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises(mdsl.ModelError, match=message):
        call()
