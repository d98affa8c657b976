"""A policy that is too large to list, and decides each node by its cuts."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mdsl
from mdsl.ir.plans.plan import NOT_FOLLOWED
from tests.results.by_cuts import DEPOT, MODELS, SHOP, STORE, UNLISTED, estimated, nodes_below

each_model = pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)


@each_model
def test_it_is_the_policy_that_was_estimated(text):
    solution = estimated(text)
    level = [(solution.policy.root, 0)]
    for own in solution._claim.estimate.paths:
        for node, point in level:
            assert list(node.variables.values()) == pytest.approx(own.x[point].tolist(), rel=1e-9, abs=1e-7)
        level = [
            (outcome.node, successor)
            for node, point in level
            for outcome, successor in zip(
                node.outcomes, own.successor[slice(*own.starts[point : point + 2])], strict=True
            )
            if successor != NOT_FOLLOWED
        ]


@each_model
def test_its_exact_value_is_near_the_listed_optimum_and_within_the_bounds_of_its_nodes(text):
    solution, optimum = estimated(text), mdsl.compile(text).solve("monolithic").objective
    sense = 1 if "maximize" in text else -1

    def worth(node):
        found = node.reward + sum(
            each.probability * each.discount * worth(each.node) for each in node.outcomes
        )
        assert sense * (node.value - found) >= -1e-7 * abs(optimum)
        return found

    value = worth(solution.policy.root)
    assert -1e-7 <= sense * (optimum - value) / abs(optimum) <= 0.02
    assert value == pytest.approx(solution.objective, rel=0.01)


def test_nodes_are_found_by_their_data():
    policy = estimated(SHOP).policy
    node = policy.root.after(demand=150).after(demand=60)
    assert node == policy.root.after(1).after(0) != policy.root.after(0).after(0)
    assert (node.stage, node.data, node.id, policy.stages) == (3, {"demand": 60}, None, 5)
    leaves = [each for each in nodes_below(policy.root) if each.stage == 5]
    assert sum(each.probability for each in leaves) == pytest.approx(1) and not leaves[0].outcomes
    with pytest.raises(mdsl.ModelError, match="no outcome of this node has demand = 70; it can be 60, 150"):
        node.after(demand=70)
    with pytest.raises(mdsl.ModelError, match="is a leaf"):
        leaves[0].after(0)
    for count in (len, lambda policy: policy.node(1)):
        with pytest.raises(mdsl.ModelError, match="too large to list"):
            count(policy)
    assert policy and "decided by cuts" in repr(policy) and "no better than" in repr(node)


@each_model
def test_simulation_takes_the_decisions_of_a_walk(text):
    policy = estimated(text).policy
    paths = policy.simulate(40, seed=3)
    assert policy.simulate(7, seed=3).totals == pytest.approx(paths.totals[:7], rel=1e-12)
    rows, node, total = paths.to_polars().filter(path=39).to_dicts(), policy.root, 0
    for row in rows:
        if row["stage"] > 1:
            node = node.after({name: row[name] for name in node.outcomes[0].node.data})
        assert {name: row[name] for name in node.variables} == pytest.approx(node.variables)
        total += node.discount * node.reward
    assert (len(rows), total) == (policy.stages, pytest.approx(paths.totals[39]))


def test_a_seed_draws_the_same_outcomes_as_in_a_listed_policy():
    ours, listed = estimated(STORE).policy, mdsl.compile(STORE).solve().policy
    assert ours.simulate(50, 2).to_polars()["supply"].equals(listed.simulate(50, 2).to_polars()["supply"])


def test_its_tables_say_that_they_are_estimates():
    solution = estimated(STORE)
    nodes = solution.policy.to_pandas()
    assert list(nodes)[:7] == [
        "node",
        "stage",
        "parent",
        "share_of_paths",
        "discount",
        "reward",
        "value_bound",
    ]
    assert nodes.groupby("stage")["share_of_paths"].sum().tolist() == pytest.approx([1] * 5)
    mean = (nodes["share_of_paths"] * nodes["discount"] * nodes["reward"]).sum()
    assert mean == pytest.approx(solution.policy.simulate(1000).totals.mean())
    assert "share_of_paths" in solution.policy.to_polars(edges=True).columns


def test_it_prints_its_first_levels():
    lines = str(estimated(STORE).policy).splitlines()
    assert lines[1].startswith("|- 90% supply = 1 -> store = ") and lines[-1] == "(stage 5 is not shown)"
    wide = mdsl.compile(DEPOT, {"n": 25}, limits=UNLISTED).solve("benders", gap=0.1).policy
    assert "over its 25 outcomes" in str(wide)


def test_it_pickles_and_threads_share_it():
    solution = estimated(SHOP)
    totals, node = solution.policy.simulate(20).totals, solution.policy.root.after(0)
    assert pickle.loads(pickle.dumps(node)).after(1).variables == node.after(1).variables
    for policy in (pickle.loads(pickle.dumps(solution)).policy, pickle.loads(pickle.dumps(solution.policy))):
        with ThreadPoolExecutor(3) as pool:
            assert all(np.array_equal(paths.totals, totals) for paths in pool.map(policy.simulate, [20] * 3))


def test_a_node_with_no_feasible_decision_is_an_error_and_not_a_number():
    text = """stages 3  random need ~ {1: 0.5, 2: 0.5} initial 0
    var buy >= 0 <= 9 initial 0  subject to enough: prev(buy) >= need  minimize buy"""
    policy = estimated(text).policy
    policy._form.root.x[:] = 1
    assert policy.root.after(need=1).variables == {"buy": 2} and "not shown" in str(policy)
    with pytest.raises(mdsl.ModelError, match="stage 2 where no decision is feasible"):
        policy.simulate(20)
