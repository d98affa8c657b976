"""Operators, sets, maps and arrays, each with a value worked out by hand."""

import pytest

from tests.compiler.support import optimum

DATA = """
stages 1
set S = {oak, ash, "silver birch"}
set T = 1..3
set None = {}
set Links = {(oak, ash), (ash, oak), (ash, "silver birch")}
param zero = 0
param p[S] = [1, 10, 100]
param q[T] = [2, 3, 5]
param M[S, T] = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
param far[Links] = [4, 7, 9]
"""

VALUES = {
    # Operators
    "2 + 3 * 4 - 6 / 4": 12.5,
    "-2 ^ 2 + 2 ** -1": -3.5,
    "2 ^ 3 ^ 2": 512,
    "-7 % 3 + 10 * (7 % -3)": -18,
    "12 / 2 / 3 * 5 % 7": 3,
    "(1 < 2 <= 2) + 2 * (1 < 2 < 2) + 4 * (1 != 2) + 8 * (3 > 2 >= 2 == 2)": 13,
    "(2 and 3) + 2 * (0 or -5) + 4 * (not 7) + 8 * (not 1 == 2)": 11,
    "1 or 0 and 0": 1,
    "1 if 0 else 2 if 0.5 else 3": 2,
    "(2 in 1..1 + 1) + 2 * (oak in S) + 4 * (oak not in T) + 8 * (1.5 in 1..2)": 7,
    '(oak == "oak") + 2 * (oak == ash) + 4 * (oak != 1)': 5,
    "stage + 10 * stages + min(inf, 100) + 1 / inf": 111,
    # Functions
    "min(3, 1, 2) + max(3, 10) + abs(-100)": 111,
    "exp(log(3)) + sqrt(16)": 7,
    "floor(-1.5) + 10 * ceil(1.2) + 100 * round(2.5) + round(0.26, 1)": 218.3,
    "card(S) + 10 * card(None) + 100 * card(Links) + card(3..2)": 303,
    "card({1, 1.0, 2}) + 10 * card({i % 2 for i in 1..9})": 22,
    "sum(i * j for i in T for j in 1..i if i + j != 4)": 18,
    "prod(q[i] for i in T) + min(q[i] for i in T if i > 1) + max(-i for i in T)": 32,
    "any(i > 2 for i in T) + 2 * all(i > 2 for i in T) + 4 * all(q)": 5,
    "sum(1 for i in None) + prod(7 for i in None) + 2 * any(1 for i in None) + 4 * all(0 for i in None)": 5,
    "sum(T) + max(T) + min(q) + prod(q)": 41,
    # What is not selected raises no error
    "1 / zero if zero != 0 else 4": 4,
    "(1 if 5 / zero > 1 else 2) if zero else 4": 4,
    "sum(i for i in 1..q[7]) if 7 in T else 4": 4,
    "card({1 / zero}) if zero else 4": 4,
    "{1 / zero: 2}[1] if zero else 4": 4,
    "sum(q[i + 1] for i in T if i < 3)": 8,
    "sum(q[i - 1] if i > 1 else 0 for i in T)": 5,
    "sum(1 for i in T if i > 1 and q[i - 1] > 2)": 1,
    "sum(1 for i in T if i == 1 or q[i - 1] > 2)": 2,
    "sum(j for i in 0..4 if i in T for j in 1..q[i])": 24,
    "sum(log(0) for i in None)": 0,
    "[1 / zero, 4][2]": 4,
    # Tuples
    "far[ash, oak] + 10 * far[(oak, ash)]": 47,
    "sum(far[l] for l in Links) + sum(far[a, b] * p[b] for (a, b) in Links)": 967,
    "sum(far[b, a] for (a, b) in Links if (b, a) in Links)": 11,
    "sum(far[a, b] for a in S for b in S if (a, b) in Links)": 20,
    "sum(M[k] for k in {(oak, 1), (ash, 3)})": 7,
    "sum(i * j for (i, j) in {(i, i + 1) for i in T})": 20,
    "sum(far[l] for a in S for l in {(x, y) for (x, y) in Links if x == a and a != oak})": 16,
    "sum(l == (ash, oak) for l in Links)": 1,
    # A loop variable hides any other name
    "sum(p for p in T) + sum(oak for oak in T) + sum(stage for stage in T) + sum(q[S] for S in T)": 28,
    "sum(sum(i for i in 1..i) for i in T)": 10,
    # Whole arrays
    "sum(p + p) + sum(2 * q - 1) + sum(q / 2) + sum(-q)": 234,
    "sum(q > 2) + sum(q * q) + sum(q ^ 2 == q * q)": 43,
    "sum(max(q, 3)) + sum(q if q > 2 else 0)": 19,
    "sum(M) + sum(M[ash]) + M[ash][1]": 64,
    "q @ q": 38,
    "p @ M @ q": 23 + 530 + 8300,
    "(M @ q)[ash] + (p @ M)[1]": 53 + 741,
    "2 * q @ [1, 0, 1] + [1, 1, 0] @ q": 19,
    "sum(q + [1, 1, 1]) + p @ {oak: 1, ash: 2, 'silver birch': 0}": 34,
    "sum(sum(i * q for i in T))": 60,
    "{oak: 1, ash: 2}[ash] + {i * i: i for i in T}[9] + [5, 6][1]": 10,
}


@pytest.mark.parametrize(("expression", "value"), VALUES.items())
def test_value(expression, value):
    assert optimum(f"{DATA} maximize {expression}") == pytest.approx(value)


# Each declares `a`. Its entries, in order, are read as the digits of the number.
ARRAYS = {
    "[i in T] = i + 1": 234,
    "[T] = [3, 1, 2]": 312,
    "[T] = [q[3], 1 + 1, 7]": 527,
    "[T] = [q[i] + 1 for i in T]": 346,
    "[T] = 7": 777,
    "[T] = q": 235,
    "[T] = 2 * q - 1": 359,
    "[i in T] = q + i": 358,
    "[{3, 2, 1}] = q": 235,
    "[T] = {3: 1, 1: 2, 1 + 1: 4}": 241,
    "[T] = {4 - i: i for i in T}": 321,
    "[T] = M[ash]": 456,
    "[T] = [1, 2, 3] if zero else q": 235,
    "[i in T] = [i, 2 * i, 3 * i]": 149,
    "[i in T if i != 2] = [4, 5]": 405,
    "[i in T if i != 2] = [4, 9, 5]": 405,
    "[i in T if i != 2] = {1: 4, 3: 5}": 405,
    "[i in T if i != 2] = 6 / abs(i - 2)": 606,
}


@pytest.mark.parametrize(
    "declaration",
    ["param a{}", "let a{}", "var a{} fixed", "stage 2 {{ let a{} initial }}"],
    ids=["param", "let", "bound", "initial"],
)
@pytest.mark.parametrize(("value", "digits"), ARRAYS.items())
def test_each_form_of_value(declaration, value, digits):
    index, formula = value.split(" = ")
    text = declaration.format(value)
    text = text.replace(f"= {formula} fixed", f">= ({formula}) <= ({formula})")
    text = text.replace(f"= {formula} initial", f"= 0 initial {formula}")
    places = "{1, 3}" if "if" in index else "T"
    assert optimum(f"{DATA} {text} maximize sum(a[k] * 10 ^ (3 - k) for k in {places})") == digits


@pytest.mark.parametrize(
    ("declaration", "reading", "value"),
    [
        ("a[T] = {2: 4} default 9", "a @ [100, 10, 1]", 949),
        ("a[i in T] = {2: 4} default i", "a @ [100, 10, 1]", 143),
        ("a[T] = {2: 4} default q", "a @ [100, 10, 1]", 245),
        ("a[T] = {} default 2", "sum(a)", 6),
        ("a[T] default 2", "sum(a)", 6),
        ("a[i in T] = {2: 4} default 2 / (i - 2)", "a @ [1, 10, 100]", 238),
        ("a[T] = {i: 1 for i in T if i > 1} default 5", "a @ [100, 10, 1]", 511),
        ("a[S, T] = {oak: [1, 2, 3], ash: {3: 7}} default 0", "sum(a) + a[ash, 3]", 20),
        ("a[S, T] = [{1: 2}, 1, q] default 0", "sum(a) + a['silver birch', 3]", 20),
        ("a[S, T] = {(oak, 2): 5, (ash, 1): 6} default 0", "10 * a[oak, 2] + a[ash, 1]", 56),
        ("a[S, T] = {(s, i): p[s] * i for s in S for i in T}", "a[ash, 3]", 30),
        ("a[S, T] = {s: {i: p[s] * i for i in T} for s in S}", "a[ash, 3]", 30),
        ("a[s in S, T] = p[s] * q", "a[ash, 3]", 50),
        ("a[i in T, 1..2] = [i, 2 * i]", "a[3, 2]", 6),
        ("a[S, S] = {l: far[l] for l in Links} default 0", "a[ash, oak] + a[oak, oak]", 7),
        ("a[Links] = {(oak, ash): 3} default 1", "a @ far", 28),
        ("a[(x, y) in Links] = p[x] + p[y]", "a[ash, oak]", 11),
        ("a[l in Links, i in T] = far[l] * i", "a[ash, oak, 2] + a[(oak, ash), 3]", 26),
        ("a[i in T, j in 1..i] = 10 * i + j", "sum(a)", 150),
        ("a[i in T, j in 1..i] = [[1], [2, 3], [4, 5, 6]]", "sum(a) + 100 * a[3, 2]", 521),
        ("a[i in T, j in T if i != j] = [[1, 2], [3, 4], [5, 6]]", "10 * a[2, 3] + a[3, 2]", 46),
        ("a[i in T, j in T if i < j] = i * j", "sum(a @ q)", 51),
        ("a[T] = [ash, oak, ash]", "sum(p[a[i]] for i in T)", 21),
        ("a = ash", "p[a]", 10),
        ("a = (ash, oak)", "far[a]", 7),
        ("a = M @ q", "a[ash]", 53),
        ("a[None] = []", "sum(a)", 0),
        ("a[None, T] = 1", "sum(a @ q)", 0),
        ("a = -1e300", "max(a, 3)", 3),
    ],
)
def test_params(declaration, reading, value):
    assert optimum(f"{DATA} param {declaration} maximize {reading}") == value


def test_keywords_and_any_letters_are_names():
    text = "param discount = 0.5 param seed = 3 param größe = 2 param Größe = 4 param min = 1"
    assert optimum(f"stages 2 {text} discount discount maximize seed * größe * Größe + min(min, 2)") == 37.5
