"""The tree that is read, against the paths that were written."""

import math
from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.smps.sample import graph, read, stoch

PERIODS = 4
CORE = "\n".join(
    [
        "ROWS\n N COST",
        *(f" E R{t}" for t in range(PERIODS)),
        "COLUMNS\n X0 R2 1 R3 1",
        *(f" X{t} COST 1 R{t} 1" for t in range(PERIODS)),
        "RHS",
        *(f" RHS R{t} 1" for t in range(PERIODS)),
        "BOUNDS",
        *(f" UP B X{t} 1" for t in range(PERIODS)),
        "ENDATA",
    ]
)
TIME = "\n".join(["PERIODS", *(f" X{t} R{t} T{t}" for t in range(PERIODS)), "ENDATA"])
# Each entry as the stoch file names it, with its period. All are 1 in the core.
ENTRIES = {
    **{
        name: t for t in range(1, PERIODS) for name in (f"RHS R{t}", f"X{t} COST", f"X{t} R{t}", f"UP B X{t}")
    },
    "X0 R2": 2,
    "X0 R3": 3,
}


def paths(tree):
    """The probability of each set of values, and the number of nodes per stage, by walking the graph."""
    layers, found, nodes = graph(tree), defaultdict(float), [0] * PERIODS

    def visit(t, node, values, probability):
        nodes[t] += 1
        p, branches = layers[t].problems, layers[t].futures
        arrays = {
            f"RHS R{t}": p.row_upper,
            f"X{t} COST": -p.r,
            f"X{t} R{t}": p.A.values,
            f"UP B X{t}": p.upper,
        }
        arrays |= {f"X0 R{t}": p.C.values} if t > 1 else {}
        values = values | {name: array[node % len(array)].item() for name, array in arrays.items()}
        if layers[t].children is None:
            found[tuple(values[name] for name in ENTRIES)] += probability
            return
        for edge in branches.edges(branches.of_pair[node])[0]:
            visit(t + 1, branches.child[edge], values, probability * branches.probability[edge])

    visit(0, 0, {}, 1.0)
    return dict(found), tuple(nodes)


def changes(names):
    return st.dictionaries(st.sampled_from(names), st.integers(2, 3), max_size=3)


@given(st.data())
def test_scenarios(tmp_path, data):
    weights = data.draw(st.lists(st.integers(0, 3), min_size=1, max_size=8).filter(any))
    lines, expected, routes = ["SCENARIOS"], defaultdict(float), set()
    known = {"ROOT": (dict.fromkeys(ENTRIES, 1), ("ROOT",) * PERIODS)}
    for number, weight in enumerate(weights):
        name, parent = f"S{number}", data.draw(st.sampled_from(list(known)))
        period = data.draw(st.integers(1, PERIODS - 1))
        changed = data.draw(changes([entry for entry, t in ENTRIES.items() if t >= period]))
        lines += [
            f" SC {name} {parent} {weight / sum(weights)} T{period}",
            *(f" {k} {v}" for k, v in changed.items()),
        ]
        values, route = known[name] = (
            known[parent][0] | changed,
            known[parent][1][:period] + (name,) * (PERIODS - period),
        )
        if weight:
            expected[tuple(values.values())] += weight / sum(weights)
            routes.add(route)
    tree, _ = read(tmp_path, cor=CORE, tim=TIME, **stoch(*lines))
    found, nodes = paths(tree)
    assert found == pytest.approx(dict(expected))
    assert (
        nodes == tree.size().nodes == tuple(len({route[: t + 1] for route in routes}) for t in range(PERIODS))
    )


@given(st.data())
def test_blocks(tmp_path, data):
    lines, blocks, counts = [], [], [1] * PERIODS
    for number, period in enumerate(sorted(data.draw(st.lists(st.integers(1, PERIODS - 1), max_size=4)))):
        mode = data.draw(st.sampled_from(["ADD", "MULTIPLY", "REPLACE"][: 2 if number else 3]))
        first = data.draw(changes([entry for entry, t in ENTRIES.items() if t >= period]).filter(bool))
        outcomes = [first, *data.draw(st.lists(changes(list(first)), max_size=2))]
        lines.append(f"BLOCKS DISCRETE {mode}")
        for outcome in outcomes:
            lines += [
                f" BL B{number} T{period} {1 / len(outcomes)}",
                *(f" {k} {v}" for k, v in outcome.items()),
            ]
        blocks.append([(mode, first | outcome) for outcome in outcomes])
        counts[period] *= len(outcomes)
    expected = defaultdict(float)
    for draws in product(*blocks):
        values = dict.fromkeys(ENTRIES, 1)
        for mode, outcome in draws:
            for name, value in outcome.items():
                values[name] = {
                    "REPLACE": value,
                    "ADD": values[name] + value,
                    "MULTIPLY": values[name] * value,
                }[mode]
        expected[tuple(values.values())] += 1 / math.prod(counts)
    tree, _ = read(tmp_path, cor=CORE, tim=TIME, **stoch(*lines))
    found, nodes = paths(tree)
    assert found == pytest.approx(dict(expected))
    assert nodes == tree.size().nodes == tuple(np.cumprod(counts))


def test_independent_periods_merge_however_they_are_written(tmp_path):
    law = {1: 0.3, 2: 0.7}
    independent = ["INDEP", *(f" RHS R{t} {value} T{t} {p}" for t in (1, 2, 3) for value, p in law.items())]
    scenarios, before = ["SCENARIOS"], None
    for path in product(law, repeat=3):
        period = 1 + next(t for t in range(3) if not before or path[t] != before[t])
        name, parent = ("".join(map(str, values or "ROOT")) for values in (path, before))
        scenarios.append(f" SC {name} {parent} {math.prod(map(law.get, path)):.3f} T{period}")
        scenarios += [f" RHS R{t} {path[t - 1]}" for t in range(period, PERIODS)]
        before = path
    for lines in (independent, scenarios):
        tree, _ = read(tmp_path, cor=CORE, tim=TIME, **stoch(*lines))
        assert [layer.block.size for layer in graph(tree)] == [1, 2, 2, 2]
        assert tree.size().nodes == (1, 2, 4, 8)


def test_a_value_drawn_early_is_carried_to_its_period(tmp_path):
    tree, _ = read(tmp_path, cor=CORE, tim=TIME, **stoch("INDEP", " RHS R2 5 T1 .5", " RHS R2 6 T1 .5"))
    assert [layer.block.size for layer in graph(tree)] == [1, 2, 2, 1]
    assert [tree.layout(stage).draws.labels for stage in (2, 3)] == [["rhs[R2]"], []]
