import gzip
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp

import mdsl
from tests.support import cli, saved


def affine(constant=0, **terms):
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}


def on(name, kind, **sides):
    return {"function": {"type": "Variable", "name": name}, "set": {"type": kind, **sides}}


def shop(cost, most, whole):
    """Buy up to `most`, meet the demand d or pay a random price p for what is short, and keep the rest."""
    objective = {"type": "ScalarQuadraticFunction", "affine_terms": affine(buy=cost)["terms"], "constant": 1}
    objective["quadratic_terms"] = [{"variable_1": "p", "variable_2": "short", "coefficient": 1}]
    balance = {
        "function": affine(out=1, old=-1, buy=-1, short=-1, d=1),
        "set": {"type": "EqualTo", "value": 0},
    }
    bounds = [on("out", "Interval", lower=0, upper=5), on("short", "GreaterThan", lower=0)]
    bounds += [on("buy", "GreaterThan", lower=0), *[on("buy", "LessThan", upper=most)] * (most < 9)]
    program = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in ("old", "out", "buy", "short", "d", "p")],
        "objective": {"sense": "min", "function": objective},
        "constraints": [balance, *bounds, *[on("buy", "Integer")] * whole],
    }
    states = {"stock": {"in": "old", "out": "out"}}
    return {"state_variables": states, "random_variables": ["d", "p"], "subproblem": program}


def graph(first, nodes):
    """`nodes` has, by name: the arguments of `shop`, the demands, and the successors."""
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 0.5}, "successors": first},
        "nodes": {
            name: {
                "subproblem": name,
                "realizations": [{"probability": 1 / len(own), "support": {"d": d, "p": 4 + d}} for d in own],
                "successors": onward,
            }
            for name, (_, own, onward) in nodes.items()
        },
        "subproblems": {name: shop(*arguments) for name, (arguments, *_) in nodes.items()},
    }


def older(file):
    edges = [("0", file["root"]), *file["nodes"].items()]
    return {
        "version": {"major": 0, "minor": 1},
        "root": {"name": "0", "state_variables": {"stock": {"initial_value": 0.5}}},
        "nodes": {
            k: file["subproblems"][k] | {"realizations": v["realizations"]} for k, v in file["nodes"].items()
        },
        "edges": [
            {"from": a, "to": b, "probability": p} for a, own in edges for b, p in own["successors"].items()
        ],
    }


def unfolded(first, nodes):
    """The optimum of the tree as one program, with the columns out, buy and short for each of its nodes."""
    tree, waiting = [], [(None, name, chance) for name, chance in first.items()]
    while waiting:
        parent, name, chance = waiting.pop()
        arguments, demands, onward = nodes[name]
        for demand in demands:
            waiting += [(len(tree), below, p * chance / len(demands)) for below, p in onward.items()]
            tree.append((parent, chance / len(demands), demand, *arguments))
    costs, uppers, wholes, rows = [], [], [], []
    for k, (parent, chance, demand, cost, most, whole) in enumerate(tree):
        costs += [0, chance * cost, chance * (4 + demand)]
        uppers, wholes = [*uppers, 5, most, 99], [*wholes, 0, whole, 0]
        row = [0] * 3 * k + [1, -1, -1] + [0] * 3 * (len(tree) - k - 1)
        if parent is not None:
            row[3 * parent] = -1
        rows.append(LinearConstraint(row, *[0.5 * (parent is None) - demand] * 2))
    found = milp(costs, constraints=rows, integrality=wholes, bounds=(0, uppers), options={"mip_rel_gap": 0})
    return found.fun + sum(own[1] for own in tree)


@st.composite
def graphs(draw):
    names = "abcd"[: draw(st.integers(1, 4))]
    chances = st.sampled_from([0.25, 0.5])
    arguments = st.tuples(st.integers(1, 3), st.sampled_from([1, 2, 9]), st.booleans())
    demands = st.lists(st.sampled_from([0, 1.5, 3]), min_size=1, max_size=2)

    def onward(later, least):
        return (
            draw(st.dictionaries(st.sampled_from(later), chances, min_size=least, max_size=2))
            if later
            else {}
        )

    nodes = {
        name: (draw(arguments), draw(demands), onward(names[k + 1 :], 0)) for k, name in enumerate(names)
    }
    return {"a": 1} if draw(st.booleans()) else onward(names, 1), nodes


@settings(max_examples=25)
@given(graphs(), st.booleans())
def test_a_graph_has_the_optimum_of_its_tree(tmp_path_factory, case, is_old):
    file = older(graph(*case)) if is_old else graph(*case)
    path = saved(tmp_path_factory.mktemp("sof"), json.dumps(file), "g.sof.json")
    assert mdsl.load(path).solve().objective == pytest.approx(unfolded(*case), rel=1e-5)


ONE = json.dumps(graph({"a": 1}, {"a": ((2, 9, False), [1.5], {"a": 0.8})}), indent=1)


@pytest.mark.parametrize(
    ("nodes", "optimum"),
    [
        ({"a": ((2, 9, False), [1.5], {"a": 0.8})}, 4 / 0.2 - 1),
        ({"a": ((2, 9, False), [1.5], {"a": 0.5, "b": 0.5}), "b": ((2, 9, False), [3], {})}, 4 / 0.5 - 1 + 7),
    ],
)
def test_a_cycle_ends_by_chance_or_at_a_leaf(tmp_path, nodes, optimum):
    (path := tmp_path / "G.SOF.JSON.gz").write_bytes(
        gzip.compress(json.dumps(graph({"a": 1}, nodes)).encode())
    )
    assert mdsl.load(path).solve().objective == pytest.approx(optimum, rel=1e-4)


def test_convert_writes_a_model_with_the_same_optimum_and_keeps_a_table_of_the_user(tmp_path):
    source = saved(tmp_path, ONE, "g.sof.json")
    assert cli("convert", source, "-o", tmp_path / "m.mdsl").code == 0
    assert cli("solve", tmp_path / "m.mdsl", "--json").json["objective"] == pytest.approx(19, rel=1e-4)
    mine = saved(tmp_path, "mine", "n_chance.csv")
    assert "there is such a file" in cli("convert", source, "-o", tmp_path / "n.mdsl").err
    assert (mine.read_text(), (tmp_path / "n.mdsl").exists()) == ("mine", False)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"variable_1": "p"', '"variable_1": "buy"', "a quadratic cost cannot be solved: `buy \\* short`"),
        ('"type": "Interval"', '"type": "Semicontinuous"', "`Semicontinuous` cannot be solved"),
        ('"a": 0.8', '"b": 0.8', "there is no node `b`"),
        ('"a": 0.8', '"a": 0.8, "a": 0.1', "`a` is given twice"),
        ('"probability": 1.0', '"probability": "1"', "must be a number"),
        ('"d": 1.5', '"d": NaN', "must be a number"),
        ('"realizations"', '"realisations"', "`realisations` has no meaning"),
        ('"variable": "old"', '"variable": "older"', "has no variable `older`"),
        ('"stock": 0.5', '"stock": 0.5,', "this is not JSON"),
    ],
)
def test_a_fault_has_its_line(tmp_path, old, new, words):
    with pytest.raises(mdsl.ModelError, match=words) as raised:
        mdsl.load(saved(tmp_path, ONE.replace(old, new), "g.sof.json"))
    assert abs(raised.value.errors[0].line - 1 - ONE[: ONE.index(old)].count("\n")) <= 1


@pytest.mark.parametrize(
    ("sign", "count", "words"), [("[", 5000, "nested more than"), (" ", 10**7, "the limit is")]
)
def test_a_file_that_is_too_deep_or_large_is_refused_also_if_gzipped(tmp_path, sign, count, words):
    (path := tmp_path / "g.sof.json.gz").write_bytes(gzip.compress(sign.encode() * count))
    with pytest.raises(mdsl.ModelError, match=words):
        mdsl.load(path, limits={"foreign_bytes": 10**6})
