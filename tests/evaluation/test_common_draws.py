"""Children that are drawn once for many pairs, or in several steps, equal those made edge by edge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.evaluation.nodes import model_tree
from mdsl.ir.graph.futures import Room, futures_of
from mdsl.runtime.clock import Clock

LAWS = [
    "bernoulli(0.3)",
    "{0: 0.5, 1: 0.5 * high, 1: 0.5 - 0.5 * high}",
    "bernoulli(0.2 + 0.1 * prev(extra))",
]
LETS = [
    "sum(k * prev(rule)[k, says[k]] for k in 1..2)",
    "prev(level) + high",
    "says[1] - says[2]",
    "max(prev(extra) * noise, says[1]) if high else prev(level)",
    "prev(x) * (1 + high) + prev(extra)",
]


@st.composite
def trees(draw):
    text = f"""stages 3  samples 2 per stage
    choice rule[1..2, 0..1] in {{0, 1}} initial 0  choice extra in 0..1 initial 0  var x >= 0 <= 1 initial 0
    subject to few: sum(rule) <= {draw(st.integers(1, 2))}
    random high ~ bernoulli(0.4) initial 0
    random says[k in 1..2] ~ {draw(st.sampled_from(LAWS))} initial 0
    random noise ~ {draw(st.sampled_from(["normal(high, 1)", "{1: 1}"]))} initial 0
    let level = {draw(st.sampled_from(LETS[:-1]))} initial 0
    let other = {draw(st.sampled_from(LETS))} initial 0
    discount {draw(st.sampled_from(["1", "0.9", "0.5 + high / 4 + prev(extra) / 8"]))}
    maximize level + other + x"""
    return mdsl.compile(text)._tree


def spread(block, nodes):
    return {key: np.broadcast_to(a, (*a.shape[:-1], block.size))[..., nodes] for key, a in block.data.items()}


def second_stage(tree):
    root = tree.root()
    block = tree.branches(root, tree.problems(root).allowed).children
    block = block.take(np.arange(0, block.size, 19))
    return block, tree.problems(block).allowed


@given(trees())
def test_drawing_once(tree):
    block, wanted = second_stage(tree)
    found = []
    for least in (np.inf, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(model_tree, "LEAST_EDGES", least)
            edges = tree.branches(block, wanted)
        arrays = {name: value for name, value in vars(edges).items() if name != "children"}
        found.append((arrays, spread(edges.children, edges.child)))
    np.testing.assert_equal(*found)


@given(trees(), st.sampled_from([1, 700, 5000]))
def test_the_pairs_of_one_node_in_several_steps(tree, numbers):
    block, wanted = second_stage(tree)
    found = []
    for most in (10**8, numbers):
        futures, children = futures_of(tree, block.take(slice(2)), wanted[:2], most, Clock(), Room(), False)
        edge = futures.edges(futures.of_pair)[0]
        found.append(
            (futures.probability[edge], futures.discount[edge], spread(children, futures.child[edge]))
        )
    np.testing.assert_equal(*found)
