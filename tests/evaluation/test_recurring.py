"""What a stage takes over from another is just what it would have made itself."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.cuts import unseen
from mdsl.cuts.saving import _arrays
from mdsl.cuts.stage_data import data_of, stage_data
from mdsl.ir.arrays import digest, distinct
from mdsl.kernels.graph import Graph
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

TERMS = (
    "prev(x[1])",
    "0.5 * prev(prev(y))",
    "first",
    "stage * prev(y)",
    "season * y",
    "season * prev(y)",
    "d * prev(x[2])",
    "prev(c) * y",
    "c * x[2]",
    "prev(net)",
    "prev(running)",
    "(y if stage > 3 else prev(y))",
    "sum(k * prev(x[k]) for k in 1..2)",
    "2 * (y + d)",
    "3 * (y + 1)",
    "(y - (d - stage))",
)
sums = st.lists(st.tuples(st.sampled_from("+-"), st.sampled_from(TERMS)), min_size=1, max_size=3)


@st.composite
def models(draw):
    row, reward = (" ".join(map(" ".join, draw(sums))) for _ in range(2))
    return f"""stages 7
    choice c in 1..2 initial 1
    random d ~ uniform({{1, 2}}) initial 1
    let season = 1 + (stage > 4)
    stage 1 {{ var first >= 0 <= 1 }}
    var x[1..2] >= 0 <= {draw(st.sampled_from(["9", "stage", "d"]))} initial 1
    var y >= 0 <= 5 initial 2
    let net = {draw(st.sampled_from(["y - x[1]", "season * y + 1", "d * y"]))} initial 0
    let running = prev(running) + y initial 0
    subject to flow[k in 1..2]: x[k] {row} <= d
    {draw(st.sampled_from(["maximize", "minimize"]))} x[1] {reward}
    terminal y"""


def numbers(*values):
    return digest(*_arrays(values))


@settings(max_examples=25)
@given(models())
def test_stages_that_share_their_matrices_have_the_same_numbers(text):
    tree = mdsl.compile(text)._tree
    plain = replace(tree)
    vars(plain)["_recurring"] = {}
    stages, expected = (Graph.of(each, Settings()).stages for each in (tree, plain))
    assert numbers(*(each.problems for each in stages)) == numbers(*(each.problems for each in expected))
    data = stage_data(stages, Clock())
    for stage, own, below in zip(stages, data, data[1:], strict=False):
        assert numbers(own) == numbers(data_of(stage, below))


def test_stages_do_share_their_matrices():
    text = """stages 6  random d ~ uniform({1, 2}) initial 1  var x >= 0 initial 0  var y >= 0
    subject to flow: x == prev(x) + y - stage * d  minimize x + y"""
    tree = mdsl.compile(text)._tree
    stages = Graph.of(tree, Settings()).stages
    made = tree._recurring[tree.phases[3]].rows[0]._last
    tree.problems(stages[2].block)
    assert made is not None and tree._recurring[tree.phases[3]].rows[0]._last is made
    data = stage_data(stages, Clock())
    assert data[2].A is data[3].A


def test_futures_found_by_what_is_handed_on_are_those_found_by_drawing(monkeypatch):
    text = """stages 4  samples 2 per stage  choice c in 1..2 initial 1
    random boom ~ bernoulli(0.2 * prev(c) + 0.3 * prev(boom)) initial 0
    random d ~ uniform(0, 5 + boom) initial 0
    var x >= 0 initial 0  var y >= 0  subject to flow: x == prev(x) + y - d  minimize x + c * y"""
    tree = mdsl.compile(text)._tree
    graph = Graph.of(tree, Settings())
    data, fresh = stage_data(graph.stages, Clock()), Graph.of(tree.reseeded(5), Settings()).stages[2].block
    with monkeypatch.context() as patch:
        patch.setattr(unseen, "drawn_futures", None)
        quick = unseen.unseen_data(graph, data, fresh, {})[0].future
    monkeypatch.setattr(unseen, "_by_handover", lambda *_: None)
    assert quick.tolist() == unseen.unseen_data(graph, data, fresh, {})[0].future.tolist()
    assert len(set(quick)) == 4


@given(
    st.lists(st.tuples(st.sampled_from([0.0, -0.0, 1.0, 2.0**-1074, np.inf]), st.integers(0, 2)), min_size=1)
)
def test_a_few_items_are_grouped_by_their_values(items):
    first, group = distinct(len(items), [np.array(field) for field in zip(*items, strict=True)])
    assert first[group].tolist() == [items.index(item) for item in items]
