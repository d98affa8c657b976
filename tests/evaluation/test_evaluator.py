"""The evaluator, which takes all nodes, combinations and loops at once, against the slow interpreter."""

import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.compiler.pipeline import compile_model
from mdsl.evaluation.formulas.affine import as_affine, triplets
from mdsl.evaluation.formulas.evaluate import evaluate
from mdsl.evaluation.formulas.store import store_of
from mdsl.evaluation.formulas.undefined import undefined_entries
from mdsl.ir.nodes.tree import SHOWN
from mdsl.limits import Limits
from mdsl.syntax.parser import parse
from tests.compiler.support import literal
from tests.evaluation.interpreter import UNDEFINED, interpret

# Every number is a small multiple of a power of two, so sums are exact in any order.
MODEL = """
stages 2 samples 2
set T = 1..3
set U = {4, 0, 2, 1, 3, 5}
set L = {(1, 2), (2, 2), (3, 1), (1, 3)}
set S = {"oak", "ash"}
param p[U] = [2, 0, 1, 3, -1, 2]
param M[i in T, j in U] = (i * j + i) % 4
param w[L] = [1, 0, 3, 2]
param f[i in T, j in T if i != j] = i - j
param h[S] = [1, 2]
param name[T] = ["ash", "oak", "ash"]
stage 1 { choice a in 1..2  var z[T]  let g[i in T] = a * z[i] + z[4 - i] + i }
stage 2 {
    random r ~ uniform(0..2)
    random u[U] ~ uniform(0, 4)
    let n[i in U] = floor(u[i])
    choice c in 0..2
    let k[i in T] = (c * i + r) % 3
    var x[U]
    var y[i in T, j in T if i != j]
    FORMULA
}
"""
T, U, L = [1, 2, 3], [4, 0, 2, 1, 3, 5], [(1, 2), (2, 2), (3, 1), (1, 3)]
PAIRS = [(i, j) for i in T for j in T if i != j]
POINT = np.array([3.0, 50, 700, 11, -130, 17, 1900, 23, -290, 31, 370, -41, 4300, 47, 53])  # z, x, y
CONSTANTS = {
    "T": T,
    "U": U,
    "L": L,
    "stage": 2,
    "p": dict(zip(U, [2, 0, 1, 3, -1, 2], strict=True)),
    "M": {(i, j): (i * j + i) % 4 for i in T for j in U},
    "w": dict(zip(L, [1, 0, 3, 2], strict=True)),
    "f": {(i, j): i - j for i, j in PAIRS},
    "h": {"oak": 1, "ash": 2},
    "name": {1: "ash", 2: "oak", 3: "ash"},
    "z": dict(zip(T, POINT[:3].tolist(), strict=True)),
    "x": dict(zip(U, POINT[3:9].tolist(), strict=True)),
    "y": dict(zip(PAIRS, POINT[9:].tolist(), strict=True)),
}

# In a form, N is a number, A a name or digit, B a condition, V linear, Z a set, and C the clauses of loops.
FORMS = {
    "N": "A|(N + N)|(N - N)|N * N|N * A / (floor(N) % 3)|(floor(N) % (A + 1))|(-N)|abs(N)|min(N, N)"
    "|max(N, A)|(B)|p[N]|p[A]|n[A]|n[N]|k[A]|M[A, N]|M[A, A]|w[A, A]|f[A, A]|h[name[A]]|[N, A, N][A]"
    "|(N if B else N)|card(Z)|sum(N C)|sum(N C)|sum(A * N * n[A] C)|prod(A C)|min(N C)|max(N C)",
    "B": "N < N|A == N|A != A|A >= N|A == A|(B and B)|(B or B)|(not B)|N in Z|A not in Z|(A, A) in L"
    '|name[A] == "ash"|any(B C)|all(B C)',
    "V": "x[A]|x[N]|z[A]|g[A]|g[N]|y[A, A]|(V + V)|(V - N)|(N - V)|N * V|V * A|V / (floor(N) % 3)"
    "|(V if B else V)|(N if B else V)|[V, N, V][A]|sum(V C)|sum(V C)|sum(N * V C)",
    "Z": "T|T|U|U|U|A..A|1..min(N, 4)|{A, N}|{}|{N C}|(Z if B else Z)",
}
SHORTEST = {"N": "A", "B": "A < A|A == A", "V": "x[A]|g[A]", "Z": "T|U"}


def written(rng, kind, depth, loops=()):
    if kind == "A":
        return rng.choice([*loops, *loops, *loops, "1", "2", "3", rng.choice(["a", "c", "r", "c", "stage"])])
    form = rng.choice((FORMS if depth else SHORTEST)[kind].split("|"))
    clauses = []
    for _ in range(rng.choice([1, 1, 2]) * ("C" in form)):
        if rng.random() < 0.15:
            clauses.append("for (i, j) in L")
            loops = (*loops, "i", "j")
        else:
            word = rng.choice("ijl")
            clauses.append(f"for {word} in {written(rng, 'Z', depth - 1, loops)}")
            loops = (*loops, word)
        if rng.random() < 0.5:
            clauses.append(f"if {written(rng, 'B', rng.randrange(depth), loops)}")
    parts = {"C": " ".join(clauses)}
    return "".join(
        written(rng, letter, max(0, depth - 1), loops) if letter in "NABVZ" else parts.get(letter, letter)
        for letter in form
    )


def slowly(expression, block):
    """[combination, node], with NaN where there is no value."""
    expr, values = literal(expression), np.full((3, block.size), np.nan)
    for node, (r, *u) in enumerate(block.data[SHOWN][:7].T.tolist()):
        a, z = int(block.origin.combination[node]) + 1, CONSTANTS["z"]
        names = CONSTANTS | {"a": a, "r": r, "n": {i: v // 1 for i, v in zip(U, u, strict=True)}}
        names["g"] = {i: a * z[i] + z[4 - i] + i for i in T}
        for c in range(3):
            try:
                values[c, node] = interpret(expr, names | {"c": c, "k": {i: (c * i + r) % 3 for i in T}})
            except UNDEFINED:
                continue
    return values


def quickly(tree, block):
    frame = store_of(tree, 2, block.data)
    with np.errstate(all="ignore"):
        value = as_affine(evaluate(frame.phase.reward, frame.env))
    _, ids, coefficients = triplets(value, ())
    found = value.offset + (coefficients * POINT[ids, None, None]).sum(axis=0)
    return np.broadcast_to(np.where(undefined_entries(value), np.nan, found), (3, block.size))


def compare(expression, formula):
    text = MODEL.replace("FORMULA", formula.replace("E", expression))
    tree, _ = compile_model(parse(text, "<model>", Limits()), {}, Path(), Limits())
    block = tree.branches(tree.root(), np.ones((1, 2), bool), detail=True).children
    expected = slowly(expression, block)
    np.testing.assert_array_equal(quickly(tree, block), expected, expression)
    np.testing.assert_array_equal(quickly(tree, block.take(slice(4, 5))), expected[:, 4:5], expression)
    if np.isnan(expected).any():
        with pytest.raises(mdsl.ModelError, match=r"division by zero|not in|no terms|no entry"):
            tree.problems(block)


@pytest.mark.parametrize("kind", ["N", "V"])
@pytest.mark.parametrize("formula", ["maximize E", "let e = E maximize e"])
@given(seed=st.integers(0, 2**32))
def test_agrees_with_the_interpreter(kind, formula, seed):
    rng = random.Random(f"{seed} {formula}")
    compare(written(rng, kind, rng.choice([2, 3, 3, 4])), formula)


@pytest.mark.parametrize(
    "expression",
    [
        "sum(sum(M[i, j] * n[j] for j in U) * k[i] for i in T)",  # a matrix product
        "sum(n[j] * p[j + 1] for j in U if j != 5)",  # with an undefined factor left out
        "sum(n[j + 1] * p[j] * c for j in U if j != 5)",
        "sum(n[j] * M[i, j] for i in T for j in U if j > r)",
        "sum(i * sum(x[j] * n[j] for j in U if j == i + 1) for i in U)",  # a compacted loop
        "sum(M[i, j] * n[l] for i in T for j in U if j == i for l in U if l == j + 1)",
        "1 / r * sum(z[i] for i in {})",
        "sum(f[i, j] * y[j, i] for (i, j) in L if i != j)",
    ],
)
def test_each_shortcut(expression):
    compare(expression, "maximize E")
