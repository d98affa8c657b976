import ast as python
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdsl.limits import Limits
from mdsl.syntax import ast
from mdsl.syntax.lalr import literals
from mdsl.syntax.parser import parse, parse_expression
from tests.syntax.support import TOUR, shape, statements, walk

KEYWORDS = sorted(filter(str.isalpha, literals()))
A, B, C, S = (("Name", name) for name in "abcS")
ONE, TWO = ("Number", 1), ("Number", 2)
LOOP = ("For", (A,), S)


def expression(text):
    return parse_expression(text, "--set", Limits())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("stages a", ("Stages", A)),
        ("samples 2", ("Samples", TWO, False, False)),
        ("samples 2 per stage", ("Samples", TWO, True, False)),
        ("seed 1", ("Seed", ONE)),
        ('tree from "f"', ("TreeFrom", ("TableRef", "f", ()), False)),
        ("tree from 'd\\new.csv' absolute", ("TreeFrom", ("TableRef", "d\\new.csv", ()), True)),
        ("set S", ("Set", "S", (), None)),
        ("set S = {}", ("Set", "S", (), ("SetLiteral", ()))),
        ('set S from "f" column "a", "b"', ("Set", "S", (), ("TableRef", "f", ("a", "b")))),
        ("param p", ("Param", "p", (), None, None)),
        ("param p[S,] default 1", ("Param", "p", (("For", (), S),), None, ONE)),
        ("param p[a in S] = b default 1", ("Param", "p", (LOOP,), B, ONE)),
        ('param p from "f" column "v"', ("Param", "p", (), ("TableRef", "f", ("v",)), None)),
        ("param p[(a, b) in S if c]", ("Param", "p", (("For", (A, B), S), ("If", C)), None, None)),
        ("param p[1..2, a in S]", ("Param", "p", (("For", (), ("Range", ONE, TWO)), LOOP), None, None)),
        ("choice c[a in S] in S initial b", ("Choice", "c", (LOOP,), S, B)),
        ("random r in S ~ a initial 1", ("Random", "r", (), S, A, None, ONE, False, None)),
        ("hidden random r ~ a", ("Random", "r", (), None, A, None, None, True, None)),
        (
            'random r from "f" initial 1 default 2',
            ("Random", "r", (), None, ("TableRef", "f", ()), TWO, ONE, False, None),
        ),
        (
            'random r from "f" default 2 initial 1',
            ("Random", "r", (), None, ("TableRef", "f", ()), TWO, ONE, False, None),
        ),
        ("let n = a initial 1", ("Let", "n", (), A, ONE)),
        ("var x", ("Var", "x", (), "continuous", None, None, None)),
        ("var x initial a <= 2 integer >= 1", ("Var", "x", (), "integer", ONE, TWO, A)),
        ("var x integer binary", ("Var", "x", (), "binary", None, None, None)),
        ("var x >= a if b else c <= 1", ("Var", "x", (), "continuous", ("Conditional", B, A, C), ONE, None)),
        (
            "subject to n: a <= b <= c",
            ("Constraint", "n", (), ("RelationChain", (A, B, C), ("<=", "<=")), None, False),
        ),
        ("subject to n with probability b: a", ("Constraint", "n", (), A, B, False)),
        ("subject to n on average: a", ("Constraint", "n", (), A, None, True)),
        ("maximize a", ("Reward", "maximize", A)),
        ("minimize a", ("Reward", "minimize", A)),
        ("terminal a", ("Terminal", A)),
        ("discount a", ("Discount", A)),
        ("risk cvar(1, 2)", ("RiskStatement", ("Call", ("Name", "cvar"), (ONE, TWO)), False)),
        ("stage {1} {}", ("StageBlock", ("SetLiteral", (ONE,)), ())),
        ("stage stages { terminal a }", ("StageBlock", ("Name", "stages"), (("Terminal", A),))),
    ],
)
def test_statement(text, expected):
    assert shape(statements(text)) == (expected,)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", ("Unary", "-", ("Power", TWO, TWO))),
        ("2^-1", ("Power", TWO, ("Unary", "-", ONE))),
        ("a^b**c", ("Power", A, ("Power", B, C))),
        ("((a))", A),
        ("a - b + c", ("Sum", (A, B, C), ("-", "+"))),
        ("1..2", ("Range", ONE, TWO)),
        ("1.. .5", ("Range", ONE, ("Number", 0.5))),
        ("a in 1 ..b + c", ("RelationChain", (A, ("Range", ONE, ("Sum", (B, C), ("+",)))), ("in",))),
        ("a not in S", ("RelationChain", (A, S), ("not in",))),
        ("a[1, 2,][b]", ("Index", ("Index", A, (ONE, TWO)), (B,))),
        ("(a, b,)", ("Tuple", (A, B))),
        ("[[1], [],]", ("List", (("List", (ONE,)), ("List", ())))),
        ("{a: 1, b: 2,}", ("MapLiteral", (A, B), (ONE, TWO))),
        ("{a: 1 for a in S}", ("MapBuilder", A, ONE, (LOOP,))),
        ("[1 for a in S]", ("MapBuilder", A, ONE, (LOOP,))),
        ("[1 for a, b in S]", ("MapBuilder", ("Tuple", (A, B)), ONE, (("For", (A, B), S),))),
        ("{a for a in S if b if c}", ("SetBuilder", A, (LOOP, ("If", B), ("If", C)))),
        (
            "c(1 if a else 2 for a in S if b for (b, c) in S)",
            ("Reduction", C, ("Conditional", A, ONE, TWO), (LOOP, ("If", B), ("For", (B, C), S))),
        ),
        ("'say \"#1\"'", ("Text", 'say "#1"')),
    ],
)
def test_expression(text, expected):
    assert shape(expression(text)) == expected


@pytest.mark.parametrize("text", ["1.5", ".5", "5.", "1e-3", "2.5E+2", "1_000", "1_000.000_1", "1e308"])
def test_numbers(text):
    assert expression(text).value == float(text)


def as_python(node):
    """The expression in Python, with brackets around every operation."""
    match node:
        case ast.Name():
            return node.name
        case ast.Unary():
            return f"({node.operator} {as_python(node.operand)})"
        case ast.Power():
            return f"({as_python(node.base)} ** {as_python(node.exponent)})"
        case ast.Conditional():
            return f"({as_python(node.then)} if {as_python(node.test)} else {as_python(node.otherwise)})"
    rest = (f"{sign} {as_python(term)}" for sign, term in zip(node.operators, node.operands[1:], strict=True))
    return f"({as_python(node.operands[0])} {' '.join(rest)})"


INFIX = [*"+-*/%@<>", "**", "<=", "==", "!=", "in", "not in", "and", "or", "and not", "or not", "if z else"]


@given(st.lists(st.tuples(st.sampled_from(INFIX), st.sampled_from(["", "", "-", "+ -"])), max_size=12))
def test_precedence_is_that_of_python(steps):
    text = "a" + "".join(f" {infix} {prefix} x{number}" for number, (infix, prefix) in enumerate(steps))
    assert python.dump(python.parse(as_python(expression(text)))) == python.dump(python.parse(text))


@pytest.mark.parametrize("word", [*(word for word in KEYWORDS if word != "not"), "notes", "order", "index"])
def test_any_keyword_is_a_name_too(word):
    name = ("Name", word)
    text = f"param {word} = 3 seed {word} set {word} var {word}_part subject to {word}: {word} * {word}"
    assert shape(statements(text)) == (
        ("Param", word, (), ("Number", 3), None),
        ("Seed", name),
        ("Set", word, (), None),
        ("Var", f"{word}_part", (), "continuous", None, None, None),
        ("Constraint", word, (), ("Product", (name, name), ("*",)), None, False),
    )


def test_line_breaks_mean_nothing():
    code = TOUR.partition("\n")[2]
    assert shape(statements(code.replace("\n", " "))) == shape(statements(TOUR))
    assert shape(statements("let\na\n=\n1\n+\n2")) == shape(statements("let a=1+2"))
    assert statements(" # nothing\n") == ()


def test_spans_cover_names_keywords_and_first_lines():
    found = statements("var\tstock\n  maximize (a + b) * f(c,\n d)  # why\nrisk r")
    covered = [
        (node.span.line, node.span.text[node.span.column - 1 :][: node.span.length]) for node in walk(found)
    ]
    assert covered == [
        (1, "stock"),
        *((2, text) for text in ("maximize", "(a + b) * f(c,", "a + b", "a", "b", "f(c,", "f", "c")),
        (3, "d"),
        (4, "risk"),
        (4, "r"),
    ]


def test_a_module_pickles():
    module = parse(TOUR, "m.mdsl", Limits())
    copy = pickle.loads(pickle.dumps(module))
    assert shape(copy) == shape(module)
    assert [node.span for node in walk(copy.statements)] == [node.span for node in walk(module.statements)]


def test_threads_do_not_disturb_each_other():
    texts = [f"{TOUR * 3} param n{number}" for number in range(16)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(statements, texts))
    assert list(map(shape, together)) == [shape(statements(text)) for text in texts]
