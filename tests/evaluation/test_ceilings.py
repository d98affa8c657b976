"""No policy is worth more than the ceiling of its first choice."""

import numpy as np
import pytest
from hypothesis import assume, given, note
from hypothesis import strategies as st

import mdsl
from mdsl.evaluation.wide_roots.ceilings import ceiling

ATOMS = ["2", "-0.5", "w", "u", "a[1]", "a[2]", "a[1 + z]", "p[1 + z]", "p[1 + a[1]]", "later", "stage"]
FORMS = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / (4 + {}))",
    "min({}, {})",
    "max({}, {})",
    "abs({} - {})",
    "exp(({} + {}) / 9)",
    "sqrt(abs({} * {}))",
    "floor({} / 3 + {})",
    "({} if z else {})",
    "({} if a[2] else {})",
    "({} > {})",
    "sum({} * i for i in 1..2 if {} > 0)",
    "sum(a[i] * {} + {} for i in 1..2 if i > 1)",
    "max(p[i] * {} for i in 1..2 if i == 1 or {} > 0)",
    "[{}, {}][1 + z]",
]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part),
    max_leaves=5,
)


@given(expressions, expressions, st.sampled_from(["maximize", "minimize"]))
def test_a_ceiling_is_never_below_the_optimum(first, second, sense):
    text = f"""stages 3  samples 2  param p[1..2] = [3, -2]
    stage 1 {{ choice a[1..2] in {{0, 1}} }}
    stage 2..3 {{
        random z ~ bernoulli(0.2 + 0.5 * a[1])  random w ~ {{-1: 0.5, 2 + a[2]: 0.5}}
        random u ~ uniform(-1, 1 + z)  choice later in {{-1, 2}}  var x >= -1 <= 2 + z  discount 0.5 + z
        {sense} {first} + {second} * x
    }}"""
    note(text)
    try:
        model = mdsl.compile(text)
        found = [model.solve(fix={"a": [j, k]}) for j in (0, 1) for k in (0, 1)]
    except mdsl.ModelError:
        assume(False)
    values = np.array([each.objective for each in found]) * (1 if sense == "maximize" else -1)
    assert values.max() <= ceiling(model._tree) + 1e-9


def test_it_is_the_best_path():
    text = """stages 2  samples 2  stage 1 { choice a in 1..3  maximize -a }
    stage 2 { random w ~ uniform(0, 2 * a)  var x >= 0 <= w  discount 0.5  maximize 3 * x }"""
    tree = mdsl.compile(text)._tree
    assert ceiling(tree) == pytest.approx(8)
