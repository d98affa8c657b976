"""Data from the caller and from tables, and explicit trees."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import mdsl
from tests.compiler.support import MODELS, literal, optimum, write

SHOP = """param n = 1  stages n  set S = {oak, ash}  param size = 2  param p[s in S] = {oak: 1} default 3
param twice[s in S] = size * p[s]  choice c in S  maximize twice[c]"""


@pytest.mark.parametrize(
    ("data", "value"),
    [
        ({}, 6),
        ({"n": 3}, 18),
        ({"n": np.int64(2), "size": 0.5}, 3),
        ({"p": [5, 4]}, 10),
        ({"p": 7}, 14),
        ({"p": np.array([1, 2])}, 4),
        ({"p": {"ash": 1}}, 6),
        ({"p": pl.DataFrame({"s": ["ash", "oak"], "p": [1, 2]})}, 4),
        ({"twice": [9, 8]}, 9),
        ({"S": ["oak"]}, 2),
        ({"S": ["elm", "fir"], "p": {"fir": 10}}, 20),
        ({"n": literal("3")}, 18),
        ({"size": literal("-1/2")}, -0.5),
        ({"p": literal("[5, 4]")}, 10),
        ({"p": literal("{ash: 1}")}, 6),
        ({"p": literal("{}")}, 6),
        ({"S": literal("{oak}")}, 2),
        ({"S": literal("{elm, 'silver birch'}"), "p": literal("{elm: 10}")}, 20),
        ({"S": ["elm", "fir"], "p": literal("{fir: 10}")}, 20),
        ({"S": literal("1..3"), "p": literal("[1, 9, 1]")}, 18),
    ],
)
def test_the_caller_replaces_sets_and_params(data, value):
    assert optimum(SHOP, data) == value
    assert mdsl.compile(SHOP).with_data(**data).solve().objective == value


def test_sets_and_params_without_a_value():
    text = "stages 1 set L param w[L] param best maximize w[best] + sum(w[a, b] * b for (a, b) in L)"
    data = {"L": [("x", 1), ("y", 2)], "w": {("x", 1): 3, ("y", 2): 4}, "best": literal('("y", 2)')}
    assert optimum(text, data) == 15
    assert optimum(text, {"L": literal("{(x, 1), (y, 2)}"), "w": [3, 4], "best": literal("(x, 1)")}) == 14


@pytest.mark.parametrize("value", ["ash", literal("ash"), literal('"ash"')])
def test_a_label_as_data(value):
    text = "stages 1 set S = {oak, ash} param p[S] = [1, 2] param k maximize p[k]"
    assert optimum(text, {"k": value}) == 2


def test_with_data_keeps_earlier_data_and_leaves_the_model_alone():
    model = mdsl.compile(SHOP, {"size": 1})
    assert (model.with_data(n=2).solve().objective, model.solve().objective) == (6, 3)


@pytest.mark.parametrize("name", ["retrofit", "ragged", "savings", "football/football"])
def test_a_model_pickles_and_serves_several_threads(name):
    model = mdsl.load(MODELS / f"{name}.mdsl")
    with ThreadPoolExecutor(3) as pool:
        (value,) = set(pool.map(lambda _: model.solve(workers=1).objective, range(3)))
    assert pickle.loads(pickle.dumps(model)).solve().objective == value


def test_tables(tmp_path):
    write(tmp_path, roads="From,To,km,note a,007,2,x 007,3,5,y a,3,9,z", towns="Towns,size 3,1 007,10")
    text = """stages 1 set Roads from "roads.csv" column "from", "to" set Towns from "roads.csv" column "to"
        param far[Roads] from "roads.csv" column "km" param size[Towns] from "towns.csv"
        maximize sum(far[a, b] * size[b] for (a, b) in Roads) + 100 * far["007", 3]"""
    assert optimum(text, data_dir=tmp_path) == 534


NODES = """node,parent,go,probability,gain,sky
    deep,wet,left,1,100,rain  top,,,1,1,sun  wet,top,left,0.25,2,rain  dry,top,left,0.75,4,sun
    off,top,right,1,5,sun  never,top,right,0,-1,sun"""
TREE = 'tree from "nodes.csv" choice go in {left, right, back} random gain from "nodes.csv" '


@pytest.mark.parametrize(
    ("statements", "value"),
    [
        ("maximize gain", 1 + 0.25 * 102 + 3),
        ("minimize gain", 6),
        ("maximize sqrt(gain) * 0 + stages", 3 * 2.25),
        ("maximize 0 terminal gain", 28),
        ("maximize 0 terminal 1 / (gain - 2) * (gain - 2)", 1),  # only a leaf needs its terminal value
        ("maximize go == back", 1),  # only a leaf can choose what has no children
        ("subject to k: gain < 50 maximize gain", 6),
        ("discount 1 / gain maximize gain", 2.125),
        ("let total = prev(total) + gain initial 0 maximize 0 terminal total", 0.25 * 103 + 0.75 * 5),
        ('random sky in {sun, rain} from "nodes.csv" maximize sky == rain', 0.5),
        ("var x >= 0 <= gain initial 0 maximize prev(x) terminal x", 1 + 0.5 + 28),
        ("stage stages { maximize 8 }", 2),
    ],
)
def test_an_explicit_tree(tmp_path, statements, value):
    assert optimum(TREE + statements, data_dir=write(tmp_path, nodes=NODES)) == pytest.approx(value)


def test_an_explicit_tree_with_indexed_choices_and_data_for_some_stages(tmp_path):
    nodes = "node,parent,on[1],on[2],probability r,,,,1 a,r,0,1,1 b,r,1,1,0.5 c,r,1,1,0.5"
    write(tmp_path, nodes=nodes, pay="node,i,pay a,1,3 b,1,2 b,2,9 c,2,1")
    text = """tree from "nodes.csv" stage 1 { choice on[1..2] in 0..1 }
        stage 2 { random pay[i in 1..2] from "pay.csv" default i maximize pay @ on }"""
    assert optimum(text, data_dir=tmp_path) == 6.5
