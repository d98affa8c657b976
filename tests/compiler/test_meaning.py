"""Small models whose optimum is worked out by hand, one for each rule of the language."""

import pytest

import mdsl
from tests.compiler.support import graph_of, optimum

TIME = {
    "nested prev": (
        "stages 4 let n = 10 ^ stage initial 1 maximize prev(prev(n))",
        1 + 1 + 10 + 100,
    ),
    "prev of an expression, and of the stage": (
        "stages 3 let n = stage initial 7 maximize prev(n * 10 + stage) + prev(5)",
        70 + 11 + 22 + 15,
    ),
    "an index inside prev is the parent's too": (
        """stages 2 let i = stage initial 2 let v[k in 1..2] = 10 * stage + k initial [1, 2]
        stage 2 { maximize 100 * prev(v[i]) + prev(v)[i] }""",
        1112,
    ),
    "a name keeps its latest value": (
        """stages 5 stage {1, 3} { let n = stage } maximize n * 10 ^ (stage - 1)""",
        33311,
    ),
    "prev of a name that is not renewed": (
        "stages 5 stage 2 { let n = 5 initial 1 } maximize prev(n) * 10 ^ (stage - 1)",
        55511,
    ),
    "a variable of the root, named at stage 4": (
        """stages 4 stage 1 { var x >= 0 <= 9 maximize -x } stage 4 { var y
        subject to c: y <= 2 * x maximize y }""",
        9,
    ),
    "a variable two stages back": (
        """stages 4 var order >= 0 <= stage initial 0.5 var got subject to c: got == prev(prev(order))
        maximize 2 * got - order""",
        1 + 1 + 1 + 2,
    ),
    "a choice two stages back": (
        "stages 3 choice c in 1..3 initial 1 maximize 3 * prev(prev(c)) - 2 * c",
        3 + 3 + 3 - 2 - 2,
    ),
    "cumulative data": (
        """stages 4 random d ~ {0: 0.5, 2: 0.5} initial 0 let n = prev(n) + d initial 1
        terminal n ^ 2 maximize 0""",
        19,
    ),
    "cumulative choices": (
        """stages 4 choice c in 0..1 let used = prev(used) + c initial 0 subject to few: used <= 2
        maximize stage * c""",
        7,
    ),
    "cumulative variables": (
        """stages 4 var x >= 0 <= 2 let used = prev(used) + x initial 1 subject to few: used <= 4
        maximize stage * x""",
        11,
    ),
    "a cumulative let with random and chosen coefficients": (
        """stages 3 random g ~ {1: 0.5, 3: 0.5} initial 1 choice c in 1..2 var x >= 0 <= 1
        let w = g * prev(w) + c * x initial 1 maximize -c terminal w""",
        4 + (8 - 2) + (4 - 2) + (2 - 2),
    ),
    "prev of an indexed linear let": (
        """stages 2 var x[1..2] >= 0 <= 1 let y[i in 1..2] = i * x[3 - i] + stage initial 0
        maximize prev(y) @ [1, 10] - sum(x)""",
        2 + 30 - 2,
    ),
    "a linear let over a range that may be empty": (
        """stages 3 random n ~ uniform(0..2) initial 0 var x[1..2] >= 0 <= 1
        let y = sum(x[i] for i in 1..n) initial 0 maximize prev(y)""",
        1,
    ),
    "a choice that becomes a variable, then data": (
        """stages 3 stage 1 { choice a in 1..2 } stage 2 { var a >= 0 <= 3 * prev(a) }
        stage 3 { let a = 100 } maximize a""",
        108,
    ),
    "a name that changes shape": (
        """stages 3 stage 1 { var x >= 0 <= 1 } stage 2 { var x[1..2] >= 0 subject to c: sum(x) <= prev(x) }
        stage 3 { var x subject to c: x <= prev(x) @ [2, 3] maximize x }""",
        3,
    ),
    "a law for each stage": (
        "stages 3 stage 2 { random d ~ {1: 1} initial 5 } stage 3 { random d ~ {prev(d) + 1: 1} } maximize d",
        8,
    ),
    "other options at each stage": (
        """stages 3 stage 1 { choice c in {a, b} } stage 2..3 { choice c in {b, z} maximize prev(c) == c }
        maximize 0.25 * (c == a) + 0.125 * (c == z)""",
        2,
    ),
    "names are used above their declaration": (
        "maximize total subject to c: x <= d let total = 2 * x var x random d ~ {3: 1} initial 1 stages 2",
        8,
    ),
    "an initial value made from others": (
        "stages 1 param p = 2 let a = 0 initial p let b = 0 initial 3 * a maximize prev(b)",
        6,
    ),
    "initial labels, also outside the options": (
        """stages 2 choice c[1..2] in {on, off} initial [on, "new"]
        maximize sum(prev(c[i]) == on for i in 1..2) + 10 * (prev(c[2]) == "new")""",
        13,
    ),
    "no initial is needed in a branch not taken": (
        """stages 2 var x[1..2] >= 0 <= 1 let y = 2 * x
        maximize (prev(x[1]) + prev(y[2]) if stage > 1 else 0) + sum(prev(x[i]) for i in 1..2 if
        stage > 1)""",
        5,
    ),
    "the initial value of the earliest declaration": (
        "stages 2 stage 2 { let a = 1 initial 50 } stage 1 { let a = 2 initial 4 } maximize prev(a)",
        6,
    ),
    "empty stage ranges": (
        """stages 1 stage 2..stages { var x initial 4 minimize x } stage 1..stages - 1 { choice c in {a} }
        stage {} { minimize 1 } stage 7 { minimize 1 } minimize x""",
        4,
    ),
    "discounts multiply down the tree, but not at the root": (
        "stages 3 discount 1 / stage maximize 12 terminal 6",
        12 + 6 + 3,
    ),
    "a discount that follows draws and earlier choices": (
        """stages 2 choice c in 1..2 random d ~ {1: 0.5, 3: 0.5} discount d / prev(c)
        stage 2 { minimize d }""",
        2.5,
    ),
    "rewards and terminals add up": (
        "stages 2 minimize 1 minimize 10 terminal 100 terminal 1000 var x >= 2 terminal x",
        1124,
    ),
    "a root that is a leaf": ("stages 1 choice c in 1..3 maximize -c terminal 2 * c", 3),
}

CHOICES = {
    "choices index, compare and multiply": (
        """stages 1 set P = {low, high} param price[P] = [2, 5] choice p in P var x >= 0 <= 4 - (p == high)
        maximize price[p] * x - 3 * (p != low)""",
        12,
    ),
    "a variable indexed by a choice": (
        "stages 1 choice c in 1..3 var x[i in 1..3] >= 0 <= i maximize 2 * x[c] - sum(x)",
        3,
    ),
    "an earlier variable indexed by a draw": (
        """stages 2 stage 1 { var x[{a, b}] >= 0 subject to one: sum(x) <= 1 }
        random r in {a, b} ~ {a: 0.25, b: 0.75} stage 2 { maximize x[r] }""",
        0.75,
    ),
    "a variable indexed by the stage": (
        "stages 3 stage 1 { var x[1..3] >= 0 subject to one: sum(x) <= 1 } maximize stage * x[stage]",
        3,
    ),
    "a list of variables picked by a choice": (
        "stages 1 choice c in 1..2 var x >= 0 <= 1 var y >= 0 <= 3 maximize [x, y][c] - 0.5 * (x + y)",
        1.5,
    ),
    "one choice per index": (
        """stages 1 choice job[1..3] in 1..3 param gain[1..3, 1..3] = [[9, 8, 1], [9, 1, 1], [1, 7, 5]]
        subject to own[i in 1..3, j in 1..3 if i < j]: job[i] != job[j]
        maximize sum(gain[i, job[i]] for i in 1..3)""",
        22,
    ),
    "options that depend on the index": ("stages 1 choice c[i in 1..3] in i..2 * i minimize sum(c)", 6),
    "a choice of a tuple": (
        """stages 1 set L = {(a, b), (b, a)} param w[L] = [1, 2] param m[{a, b}, {a, b}] = [[0, 30], [10, 0]]
        choice l in L maximize w[l] + m[l] + w @ l""",
        32,
    ),
    "a choice as a 0/1 vector": (
        """stages 2 set L = {calm, bold} param B[1..2, L] = [[1, 2], [3, 9]] choice d in L initial calm
        var x[1..2] subject to rows: x + B @ d == 2 * B @ prev(d) maximize sum(x)""",
        8 - 11 + 22 - 4,
    ),
    "a choice that is ruled out raises no error": (
        """stages 2 param p[1..2] = [4, 6] choice c in 0..3 subject to known: c in 1..2
        subject to sane: 1 / c > 0 random d ~ {p[prev(c)]: 1} initial 0 var x <= 6 / c
        maximize p[c] + d + x""",
        15 + 10,
    ),
    "a condition rules out the choice that leads to it": (
        """stages 2 stage 1 { choice c in 1..3 maximize c } random d ~ {0: 0.99, prev(c): 0.01} initial 0
        subject to calm: d < 3""",
        2,
    ),
    "a set that follows a choice": (
        "stages 1 choice n in 0..3 var x[1..3] >= 0 <= 1 maximize sum(x[i] for i in 1..n) - 0.3 * n ^ 2",
        0.8,
    ),
    "labels and numbers in one set": (
        "stages 1 choice c in {none, 1, 2} maximize 3 * c if c != none else 5",
        6,
    ),
    "tuples are flat": (
        """stages 1 set L = {(a, b), (b, a)} set K = {(l, t) for l in L for t in 1..2}
        var x[(i, j, t) in K] <= t
        maximize sum(x[l, 2] for l in L) + x[a, b, 1]""",
        5,
    ),
    "an earlier variable at the index of an earlier choice": (
        """stages 2 choice c in {a, b} initial a var x[i in {a, b}] >= 0 <= 1 + (i == b) initial {a: 7, b: 0}
        maximize 2 * prev(x[c]) - sum(x)""",
        16,
    ),
    "empty indices": (
        """stages 2 set E = {} choice c[E] in 1..2 random r[E] ~ bernoulli(0.5) initial 0 var x[E] initial 0
        let y[e in E] = x[e] subject to k[e in E]: x[e] <= prev(x[e])
        maximize 1 + sum(y) + sum(r) + sum(c)""",
        2,
    ),
    "risk": (
        "stages 2 risk cvar(0.5, 0.5) random d ~ uniform(1..4) initial 0 minimize d",
        0.5 * 2.5 + 0.5 * 3.5,
    ),
}

LABELS = {
    "a label that is also a variable": (
        """stages 1 choice act in {buy, sell} initial buy param p[{buy, sell}] = {buy: 2, sell: 1}
        var buy >= 0 <= 5 * (act == buy) var sell >= 0 <= 7 * (sell == act)
        maximize p[buy] * buy + p[sell] * sell + (prev(act) in {buy})""",
        11,
    ),
    "a label that is also a choice": (
        """stages 1 set A = {wait, repair} param p[A] = [1, 2] choice act in A choice repair in {yes, no}
        maximize 10 * (act == repair) + p[repair] + 100 * (repair == no)""",
        112,
    ),
    "a choice named like its option": (
        "stages 1 choice inspect in {skip, inspect} minimize (inspect == inspect) + 5 * (inspect != skip)",
        0,
    ),
    "a let that holds a label and is named like one": (
        "stages 1 set S = {mode, fast} let mode = fast maximize mode == fast",
        1,
    ),
    "a number that is named like a label": (
        """stages 2 set S = {low, high} param p[S, 1..2] = [[1, 2], [3, 4]] let low = 2
        random d ~ {low: 1} initial 0 maximize d + p[low, low]""",
        6,
    ),
    "an indexed choice against such a label": (
        "stages 1 choice c[1..2] in {buy, hold} var buy >= 0 <= 1 maximize sum(c == buy) + buy",
        3,
    ),
    "a param in a set literal is its value": ("stages 1 param n = 4 choice c in {n, 1} maximize c", 4),
    "a constraint named like a variable": ("stages 1 var x subject to x: x <= 2 maximize x", 2),
}

ROWS = {
    "attributes in any order": ("stages 1 var x initial 0 <= 2.5 integer >= -1.5 minimize x", -1),
    "binary, with a bound": ("stages 1 var x[i in 1..2] binary <= i - 1 maximize sum(x)", 1),
    "a variable is free": ("stages 1 var x subject to c: x >= -3 minimize x", -3),
    "ranges": (
        "stages 1 var x var y subject to a: 1 <= x + 1 <= 4 subject to b: 5 >= y >= x maximize x - 2 * y",
        0,
    ),
    "an infinite side": ("stages 1 param cap = inf var x <= 3 subject to c: -cap <= x <= cap maximize x", 3),
    "a variable twice in a row": ("stages 1 var x subject to c: x + 3 * x - x / 2 <= 7 maximize x", 2),
    "whole arrays": (
        """stages 1 param A[1..2, 1..2] = [[1, 2], [3, 1]] var x[1..2] >= 0
        subject to c: A @ x <= [4, 7] maximize sum(x)""",
        3,
    ),
    "an index and an array": (
        "stages 1 var x[1..2, 1..3] subject to c[i in 1..2]: x[i] <= i maximize sum(x)",
        9,
    ),
    "filtered variables": (
        """stages 1 var x[i in 1..3, j in 1..3 if i != j] >= 0 subject to c[i in 1..3]: sum(x[i]) <= i
        subject to d: x <= 1 maximize sum(x)""",
        5,
    ),
    "rows that a choice switches": (
        """stages 1 choice c in 1..3 var x <= 9 subject to a: x <= 1 if c == 1 else x <= 8
        subject to b: c != 2 or x <= 2 subject to d[i in 1..3 if i == c]: x <= 2 * i maximize x - c""",
        3,
    ),
    "a row and a condition together": (
        "stages 1 choice c in 1..3 var x subject to a: x <= c and c < 3 maximize x",
        2,
    ),
    "conditions forgive rounding": (
        """stages 1 choice c in 0..1 let left = 0.3 - 0.1 * c - 0.2 * c
        subject to a: 0.1 * c + 0.2 * c <= 0.3 subject to b: left >= 0
        subject to d: 3e6 + 0.3 - (1e6 + 0.1) * c - (2e6 + 0.2) * c >= 0
        subject to e: all(c * 0.1 * i <= i / 10 for i in 1..9) maximize c""",
        1,
    ),
    "but no real excess, however small the unit": (
        "stages 1 choice c in 0..1 subject to a: 1e-6 - 1.0001e-6 * c >= 0 maximize c",
        0,
    ),
}

LAWS = {
    "equal keys add up": ("random r ~ {1: 0.25, 3: 0.5, 2 - 1: 0.25}", "r", 2),
    "a total within 1e-6": ("random r ~ {3: 0.3333333, 6: 0.3333333, 9: 0.3333333}", "r", 6),
    "an outcome of probability zero does not exist": ("random r ~ {0: 1 - 0.7 - 0.3, 2: 1}", "1 / r", 0.5),
    "nor does its value": ("random r ~ {1 / 0: 0, 2: 1}", "r", 2),
    "bernoulli": ("random r ~ bernoulli(0.3)", "r", 0.3),
    "certain bernoulli": ("random r ~ bernoulli(1)", "1 / r", 1),
    "binomial": ("random r ~ binomial(5, 0.2)", "r ^ 2", 1.8),
    "binomial at its ends": (
        "random r[i in 0..1] ~ binomial(3, i) random z ~ binomial(0, 0.5)",
        "sum(r) + z",
        3,
    ),
    "binomial of an earlier draw": ("random n ~ uniform(0..4) random r ~ binomial(n, 0.5)", "r", 1),
    "uniform on a set that varies": ("random n ~ uniform({1, 3}) random r ~ uniform(1..n)", "r", 1.5),
    "indices are independent": ("random r[i in 1..3] ~ bernoulli(i / 4)", "prod(r)", 6 / 64),
    "parameters as arrays": ("random r[1..2] ~ bernoulli([0.5, 0.2])", "r @ [1, 10]", 2.5),
    "values as arrays": ("let low[i in 1..2] = i random r[1..2] ~ {low: 0.5, 3 * low: 0.5}", "prod(r)", 8),
    "a filtered index": ("random r[i in 1..3, j in 1..3 if i < j] ~ {i: 0.5, j: 0.5}", "sum(r)", 6),
    "a label for each index": (
        "random r[i in 1..2] in {up, down} ~ {up: i / 4, down: 1 - i / 4}",
        "sum(r == up)",
        0.75,
    ),
    "a built map": ("random r ~ {i % 2: i / 6 for i in 1..3}", "r", 2 / 3),
    "an array of probabilities": ("let w[i in 1..3] = i / 6 random r ~ w", "r", 14 / 6),
    "a let between draws": ("random a ~ bernoulli(0.5) let p = a / 2 random b ~ bernoulli(p)", "a * b", 0.25),
    "a law for each case": (
        """random a ~ uniform(0..2)
        random r ~ {5: 1} if a == 0 else bernoulli(1 / a) if a == 1 else uniform(1..3)""",
        "r",
        8 / 3,
    ),
    "a law that is not selected": ("random r ~ binomial(-1, 2) if stage > 5 else {1: 1}", "r", 1),
    "a draw of tuples": (
        "let w[1..2, 1..2] = [[1, 2], [3, 4]] random r in {(1, 2), (2, 2)} ~ {(1, 2): 0.5, (2, 2): 0.5}",
        "w[r]",
        3,
    ),
}
CASES = TIME | CHOICES | LABELS | ROWS


@pytest.mark.parametrize("case", CASES)
def test_optimum(case):
    text, expected = CASES[case]
    assert optimum(text) == pytest.approx(expected)


@pytest.mark.parametrize("case", TIME)
def test_blocks_of_one_node_give_the_same(case, monkeypatch):
    monkeypatch.setattr("mdsl.ir.graph.merging.BLOCK_NUMBERS", 1)
    text, expected = TIME[case]
    assert optimum(text) == pytest.approx(expected)


@pytest.mark.parametrize("case", LAWS)
def test_mean_under_a_listed_law(case):
    draws, reward, mean = LAWS[case]
    assert optimum(f"stages 2 stage 2 {{ {draws} maximize {reward} }}") == pytest.approx(mean)


@pytest.mark.parametrize(
    ("term", "coupled"),
    [
        ("prev(x)", True),
        ("zero * prev(x)", False),
        ("prev(x) - prev(x)", False),
        ("prev(c) * x", False),
        ("(d > 5) * prev(x)", False),
        ("(d > 1) * prev(x)", True),
        ("prev(x) if c == 3 else 0", False),  # ruled out
        ("prev(x) if c == 2 else 0", True),
        ("prev(prev(prev(x)))", False),  # only ever the initial value
        ("prev(zero * x + d)", False),
    ],
)
@pytest.mark.parametrize("place", ["subject to row: x <= ({})", "maximize {}"])
def test_coupling_is_judged_on_the_numbers(place, term, coupled):
    text = """stages 3 param zero = 0 choice c in 1..3 initial 1 subject to few: c < 3
        random d ~ {1: 0.5, 2: 0.5, 9: 0} initial 1 var x >= 0 <= 1 initial 0 """
    assert mdsl.compile(text + place.format(term)).coupled is coupled


@pytest.mark.parametrize(
    ("reward", "sizes"),
    [
        ("1", [1, 1, 1, 1]),
        ("d", [1, 2, 2, 2]),
        ("d + prev(d)", [1, 2, 4, 4]),
        ("d * prev(c)", [1, 6, 6, 6]),
        ("total", [1, 2, 3, 4]),
        ("big", [1, 1, 1, 1]),
    ],
)
def test_nodes_that_agree_on_what_is_read_merge(reward, sizes):
    text = """stages 4 choice c in 1..3 initial 1 random d ~ bernoulli(0.5) initial 0
        let total = prev(total) + d initial 0 let big = d > 5 maximize """
    assert [layer.block.size for layer in graph_of(text + reward)] == sizes
