"""`stages inf`, against horizons so long that the discount leaves nothing of their end."""

import math
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.reached import CheckFailed
from mdsl.ir.arrays import starts_of
from mdsl.ir.graph import chains
from mdsl.ir.graph.futures import Futures
from mdsl.ir.register import Register
from mdsl.methods.protocol import Claim, verify
from mdsl.runtime.clock import Clock
from tests.methods.markov_models import markov_models
from tests.methods.specs import specs
from tests.methods.test_markov import agree

STORE = """stages inf  discount 0.6
    random demand ~ {0: 0.5, 2: 0.5} initial 0
    var order integer >= 0 <= 3 initial 1
    var stock integer >= 0 <= 4 initial 0
    var sold integer >= 0 <= demand
    subject to balance: stock == prev(stock) + prev(order) - sold
    maximize 5 * sold - 2 * order - 0.1 * stock"""


def long_run(text, stages=60):
    return mdsl.compile(text.replace("stages inf", f"stages {stages}")).solve("staged").objective


@given(markov_models())
def test_policy_iteration_finds_the_limit_of_value_iteration(model):
    note(text := model.text("inf"))
    agree(mdsl.compile(text).solve(), model.optimum(70))


@settings(max_examples=settings().max_examples // 2)
@given(st.booleans().flatmap(lambda risk: specs(integer=True, coupled=True, risk=risk)))
def test_finite_state_with_no_end(spec):
    note(text := replace(spec, stages="inf", discount=0.2).text())
    endless = mdsl.compile(text).solve("staged")
    long = mdsl.compile(text.replace("stages inf", "stages 12")).solve("staged")
    assert (endless.status, endless.objective) == (long.status, pytest.approx(long.objective, abs=1e-5))


@pytest.mark.parametrize(
    "text",
    [
        STORE,
        STORE + "\nlet due = prev(order) + stock initial 0  maximize -0.2 * prev(due) - prev(prev(order))",
        STORE + "\nstage 1 { var size integer >= 0 <= 4  maximize -size }  subject to room: stock <= size",
        STORE + "\nstage 1 { let first = order }  stage 4..stages { subject to steady: order <= first }",
        STORE + "\nstage {2, 5} { maximize -order * stage }  stage stages { maximize 0 }",
        """stages inf  choice up in {0, 1} initial 0
           let month = prev(month) % 12 + 1 initial 0
           let height = min(prev(height) + prev(up), 5) * (month > 1) initial 0
           discount 0.01 if month == 1 else 1.05 if month == 2 else 1
           maximize height - 3 * up""",
    ],
)
def test_statements_that_start_end_or_read_far_back(text):
    assert mdsl.compile(text).solve().objective == pytest.approx(long_run(text), rel=1e-9)


def test_the_stages_that_repeat_share_their_samples():
    text = "stages inf  samples 3 per stage  discount 0.5  random r ~ normal(0, 1) initial 0  maximize r"
    solution = mdsl.compile(text).solve()
    second = solution.policy.root.outcomes
    assert [each.node for each in second[0].node.outcomes] == [each.node for each in second]
    assert solution.objective == pytest.approx(np.mean([each.node.data["r"] for each in second]))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("maximize 1", 1, "have no `discount`"),
        ("discount 1\nmaximize 1", 2, "must multiply to less than 1"),
        ("let t = 1 - prev(t) initial 0\ndiscount 1.25 if t else 0.8\nmaximize t", 3, "less than 1"),
        ("choice c in {0, 1}\ndiscount 1 - prev(c) / 2\nmaximize 1 + c", 3, "less than 1"),
        ("discount 0.9\nmaximize stage", 3, "prev(month) % 12 + 1"),
        ("discount 0.9\nlet age = prev(age) + 1 initial 0\nmaximize age", 1, "`age` (line 3"),
        ("discount 0.9\nsamples 2\nrandom r ~ normal(0, 1) initial 0\nmaximize r", 4, "per stage"),
        ("discount 0.9\nvar x <= 1\nlet t = prev(t) + x initial 0\nmaximize t", 4, "`t` gains a variable"),
        (
            "discount 0.9\nvar n integer initial 0\nsubject to up: n == prev(n) + 1\nmaximize n",
            1,
            "`n` (line 3",
        ),
    ],
)
def test_a_model_with_no_value_or_no_last_node_is_an_error(text, line, words):
    with pytest.raises(mdsl.ModelError) as raised:
        mdsl.compile(f"stages inf\n{text}", limits={"growing_stages": 20}).solve("staged")
    assert (raised.value.errors[0].line, words in str(raised.value)) == (line, True), raised.value


def test_terminal_is_never_added_and_one_program_cannot_be_written(tmp_path):
    model = mdsl.compile("stages inf  discount 0.5  maximize 1  terminal 100")
    assert (model.stages, model.solve().objective) == (math.inf, 2)
    assert "never added" in model.warnings[0].message
    for act in (lambda: model.solve("monolithic"), lambda: model.export(tmp_path / "model.lp")):
        with pytest.raises(mdsl.ModelError, match="no end"):
            act()


@pytest.mark.parametrize(
    ("statement", "status", "words"),
    [
        ("subject to young: age < 7", "infeasible", "young"),
        ("var x >= 0  maximize x * (age == 7)", "unbounded", "rises without limit"),
    ],
)
def test_a_late_fault_is_explained(statement, status, words):
    text = f"stages inf  discount 0.9  let age = min(prev(age) + 1, 9) initial 0  {statement}"
    solution = mdsl.compile(text).solve()
    assert solution.status == status
    assert words in str(solution.explanation)


def test_the_check_follows_the_cycle():
    solution = mdsl.compile(STORE).solve()
    tree, (*first, last) = solution._tree, solution._plan

    def checked(decisions, objective=solution.objective):
        return verify(tree, Claim("optimal", "", [*first, decisions], objective, objective), 1e-6, Clock())

    assert checked(last)[0].value[0] == pytest.approx(solution.objective)
    with pytest.raises(CheckFailed, match="is worth"):
        checked(last, solution.objective + 0.01)
    with pytest.raises(CheckFailed, match=r"is violated|outside its bounds"):
        checked(replace(last, targets=last.targets[::-1]))


@st.composite
def graphs(draw):
    """Each of some nodes with one future."""
    size = draw(st.integers(1, 6))
    fans = np.array(draw(st.lists(st.integers(1, 3), min_size=size, max_size=size)))

    def edges(values):
        return np.array(draw(st.lists(values, min_size=int(fans.sum()), max_size=int(fans.sum()))))

    discount, child = edges(st.sampled_from([0.2, 0.5, 1.0, 2.0])), edges(st.integers(0, size - 1))
    return Futures(np.arange(size), starts_of(fans), np.repeat(1 / fans, fans), discount, child)


@given(graphs())
def test_the_longest_life_is_finite_just_where_every_cycle_is_discounted(chain):
    life = np.ones(chain.size)
    for _ in range(900):
        before, life = life, 1 + np.maximum.reduceat(chain.discount * life[chain.child], chain.starts[:-1])
    found = chains.longest_path(chain.size, np.arange(chain.size), chain)
    assert life.max() * (1 - 1e-12) <= found < math.inf if np.allclose(before, life) else found == math.inf


@pytest.mark.parametrize(("jump", "discount"), [(617, 0.9), (1, 0.9999)])
def test_a_large_chain_has_the_values_of_a_dense_solve(monkeypatch, jump, discount):
    size = 1500
    nodes, reward = np.arange(size), np.sin(np.arange(size) ** 2)
    child = np.column_stack([nodes + 1, nodes * jump + 2]).ravel() % size
    chain = Futures(
        nodes, 2 * np.arange(size + 1), np.full(2 * size, 0.5), np.full(2 * size, discount), child
    )
    values = chains.chain_values(chain, reward)
    monkeypatch.setattr(chains, "_DENSE", size)
    assert values == pytest.approx(chains.chain_values(chain, reward), abs=1e-9)


@given(st.lists(st.lists(st.tuples(st.integers(0, 9), st.sampled_from([0.0, -0.0, 1.5])), max_size=20)))
@pytest.mark.parametrize("few", [0, 12, 1000])
def test_a_register_numbers_items_as_a_dict_would(few, batches):
    register, known = Register(), {}
    for batch in batches:
        count = len(known)
        expected = [known.setdefault(item, len(known)) for item in batch]
        with patch("mdsl.ir.register._FEW", few):
            numbers, new = register.add(len(batch), [np.array(batch).T])
        assert numbers.tolist() == expected
        assert new.tolist() == [expected.index(k) for k in range(count, len(known))]
