"""Models to run, and the test that a simulated path can be told back as a history."""

import warnings

import numpy as np
import pytest

import mdsl

SHOP = """set Weeks = {w1, w2, w3, w4, w5}
stages Weeks
random demand ~ uniform({10, 20, 35}) initial 0
var order >= 0 initial 0
var sold >= 0 <= demand
var stock >= 0 initial 30
subject to balance: stock == prev(stock) + prev(order, 2) - sold
maximize 5 * sold - 2 * order - 0.1 * stock
"""
THUMB = """policy thumb {
    sold = min(demand, prev(stock) + prev(order, 2))
    stock = prev(stock) + prev(order, 2) - sold
    order = max(0, 70 - stock - prev(order))
}
"""


def failure(call, *arguments, **options):
    with pytest.raises(mdsl.ModelError) as raised:
        call(*arguments, **options)
    return raised.value.errors[0]


def seen_columns(model, frame):
    """The draws that are not hidden, and the decisions."""
    tree = model._tree
    layouts = [tree.layout(stage) for stage in range(1, tree.stages + 1)]
    draws = {label for own in layouts for label in own.draws.labels}
    done = {label for own in layouts for label in own.choices.labels + own.variables.labels}
    return [k for k in frame if k in draws], [k for k in frame if k in done]


def assert_replays(model, source, paths=3, stages=None):
    """Recorded, its own paths bring a policy the same decisions, and with nothing hidden the same totals."""
    found = mdsl.simulate(source, only="best", paths=paths, stages=stages, keep=True)
    frame = found.to_pandas()
    draws, done = seen_columns(model, frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = mdsl.simulate(source, only="best", history=frame[["path", "stage", *draws, *done]])
        one = frame[frame["path"] == 1]
        asked = one.iloc[: max(1, len(one) - 1)]
        decision = mdsl.decide(source, asked[["stage", *draws]])
    noise = 1e-6 * np.abs(frame["reward"]).max()
    assert not any("fair" in own.message for own in again.warnings)
    for name in again.totals:
        if not model._tree.has_hidden:
            assert again.totals[name] == pytest.approx(found.totals["best"], rel=1e-6, abs=noise)
        assert again.totals[name] == pytest.approx(again.totals["best"], rel=1e-6, abs=noise)
    last = asked.iloc[-1]
    assert decision.stage == last["stage"]
    assert decision.choices == {name: last[name] for name in decision.choices}
    assert decision.variables == pytest.approx({name: last[name] for name in decision.variables}, abs=1e-4)


def assert_follows_others(model, source, stages=None):
    """A record of another policy's decisions has that policy's totals, and the best one goes on from it."""
    found = mdsl.simulate(source, {"idle": lambda _: {}}, only="idle", paths=2, stages=stages, keep=True)
    if np.isnan(found.totals["idle"]).any():
        return False
    frame = found.to_pandas()
    draws, done = seen_columns(model, frame)
    again = mdsl.simulate(source, only="best", history=frame[["path", "stage", *draws, *done]])
    if done and not model._tree.has_hidden:
        noise = 1e-6 * np.abs(frame["reward"]).max()
        assert again.totals["record"] == pytest.approx(found.totals["idle"], rel=1e-6, abs=noise)
    return True
