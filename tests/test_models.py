"""Each example in models/ against an optimum that was published or found by other means."""

import csv
import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

import mdsl
from mdsl.ir.nodes.tree import SHOWN
from tests.compiler.support import MODELS


def rows(name):
    with (MODELS / "football" / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def football(root, values_of, children_of, squads=3):
    """Plain recursion. `children_of` lists (probability, node) under one squad."""
    squad = [{r["player"] for r in rows("squads") if r["squad"] == str(k + 1)} for k in range(squads)]
    budget = float(rows("club")[0]["budget"])

    def best(node, stage, held, before):
        values, options = values_of(node), []

        def worth(players):
            return sum(values[player] for player in players)

        money = budget * max(1, worth(held) / before) if before else budget
        for team in squad:
            cost = 1.22 * worth(team - held) - 0.9 * worth(held - team)
            if cost <= money:
                children = children_of(node, stage, squad.index(team), team)
                future = sum(p * best(child, stage + 1, team, worth(team)) for p, child in children)
                future = future if children else worth(team)
                options.append(0.9 * worth(team) - cost + future / (1 + 0.07 ** (stage + 1)))
        return max(options)

    return best(root, 1, squad[0], None)


def football_on_its_table():
    def values_of(node):
        return {r["player"]: float(r["value"]) for r in rows("values") if r["node"] == node}

    def children_of(node, stage, number, team):
        found = [r for r in rows("nodes") if (r["parent"], r["team"]) == (node, str(number + 1))]
        return [(float(r["probability"]), r["node"]) for r in found]

    return football("now", values_of, children_of)


def football_sampled(seasons=4, squads=3, draws=4):
    """Only the standard normal numbers come from mdsl, from a model that has nothing else."""
    players = rows("players")
    tree = mdsl.compile(
        f"""stages {seasons} samples {draws} seed 1 choice team in 1..{squads}
        random form ~ normal(0, 1) random luck[1..{len(players)}] ~ normal(0, 1)"""
    )._tree
    block, noise = tree.root(), {}
    for stage in range(1, seasons):
        block = tree.branches(block, np.ones((block.size, squads), bool), detail=True).children
        noise[stage] = block.data[SHOWN].T.tolist()

    def children_of(node, stage, number, team):
        if stage == seasons:
            return []
        first, children = (node[0] * squads + number) * draws, []
        for place in range(first, first + draws):
            (form, *lucks), values = noise[stage][place], {}
            for row, luck in zip(players, lucks, strict=True):
                shock = 0.8**0.5 * form + 0.2**0.5 * luck if row["player"] in team else luck
                drift = 0.015 * (28 - int(row["age"]) - stage) - 0.25**2 / 2
                values[row["player"]] = node[1][row["player"]] * math.exp(drift + 0.25 * shock)
            children.append((1 / draws, (place, values)))
        return children

    root = 0, {row["player"]: float(row["price"]) for row in players}
    return football(root, lambda node: node[1], children_of, squads)


@cache
def seeds(seasons=3, before=(1, 1, 0)):
    """Each crop is a newsvendor's problem, whose best quantity is one of the two demands."""
    if seasons == 1:
        return 0
    options = []
    for offer in itertools.product((0, 1), repeat=3):
        wheat, barley, oats = (size * (1 - on) for size, on in zip((100, 60, 30), offer, strict=True))
        buyers = 100 + 0.5 * barley, 60 + 0.4 * wheat + 0.6 * oats, 30 + 0.3 * barley
        strong, value = 0.35 + 0.1 * sum(offer), seeds(seasons - 1, offer)
        for k, (price, growing, listing) in enumerate([(9, 4, 120), (8, 4, 130), (10, 5, 90)]):
            margin = 0.8 * (price - growing) + 0.45 * max(0, strong * price - growing)
            value += offer[k] * (buyers[k] * margin - listing - 40 * (1 - before[k]))
        options.append(value)
    return max(options)


def forest():
    """Value iteration over ages and prices."""
    age, price = np.arange(21), np.array([[40], [60]])
    felled, value = price * 500 * age**3 / (age**3 + 700) - 1500, np.zeros((2, 21))
    for _ in range(300):
        mean = np.array([[0.7, 0.3], [0.4, 0.6]]) @ value
        ahead = 0.88 * (0.004 * age * mean[:, :1] + (1 - 0.004 * age) * mean[:, np.minimum(age + 1, 20)])
        value = np.maximum(ahead, felled + ahead[:, :1])
    return value[0, 7]


@cache
def spare_parts(month=1, flawed=0.3, stock=0):
    """Recursion on the probability of a flaw."""
    if month == 5:
        return -4 * stock
    options = []
    for inspect, order in itertools.product((0, 1), range(7 - stock)):
        cost, left = 0.5 * inspect + 10 * order + stock, stock + order
        for failures, crack in itertools.product(range(4), range(1 + inspect)):
            joint = [
                prior
                * math.comb(3, failures)
                * p**failures
                * (1 - p) ** (3 - failures)
                * (q if crack else 1 - q)
                for prior, p, q in ((1 - flawed, 0.1, 0.1 * inspect), (flawed, 0.6, 0.9 * inspect))
            ]
            later = spare_parts(month + 1, round(joint[1] / sum(joint), 14), max(0, left - failures))
            cost += sum(joint) * (40 * max(0, failures - left) + later)
        options.append(cost)
    return min(options)


def hydro(months):
    """One linear program. A node's columns: two each of level, release, spill and burn, then short."""
    paths = [path for depth in range(months) for path in itertools.product(range(3), repeat=depth)]
    cost, rows, sides = np.zeros((len(paths), 9)), [], []
    for node, path in enumerate(paths):
        weight = math.prod([0.25, 0.5, 0.25][k] * 0.995 for k in path)
        rain = [90, 85, 70][len(path)] * ([0.45, 0.95, 1.65][path[-1]] if path else 0.95)
        cost[node] = weight * np.array([0, 0, 0, 0, 0, 0, 20, 55, 400])
        cost[node, :2] = weight * np.array([-50, -25]) * (len(path) == months - 1)
        own = np.zeros((3, len(paths), 9))
        own[:, node] = [
            [1, 0, 1, 0, 1, 0, 0, 0, 0],
            [0, 1, -1, 1, -1, 1, 0, 0, 0],
            [0, 0, 1, 1, 0, 0, 1, 1, 1],
        ]
        if path:
            own[[0, 1], paths.index(path[:-1]), [0, 1]] = -1
        rows += [row.ravel() for row in own]
        sides += [0.7 * rain + 200 * (not path), 0.3 * rain + 75 * (not path), [150, 145, 140][len(path)]]
    bounds = [(0, most) for most in (400, 150, 70, 90, None, None, 40, 50, None)] * len(paths)
    return linprog(cost.ravel(), A_eq=rows, b_eq=sides, bounds=bounds).fun


CASES = [
    ("hydro", {"months": 3}, hydro),
    ("air_conditioners", {}, 62500),
    ("campaign", {}, -1658.359375),
    ("cautious", {}, 75.375),
    ("cautious", {"weight": 0}, 96.6),
    ("dispatch", {}, 5847.281971),
    ("farmer", {}, 108390),
    ("football/football", {}, football_sampled),
    ("football/football", {"seasons": 3, "squads": 5, "draws": 2}, football_sampled),
    ("football/football_table", {}, football_on_its_table),
    ("forest", {}, forest),
    ("inventory", {}, 2183.441503365),
    ("knapsacks", {}, 698.375),
    ("maintenance", {}, 34485.08319274935),
    ("matrices", {}, 107.3),
    ("matrices", {"carry": 1}, 113.3),
    ("pricing", {}, 1362),
    ("ragged", {}, 15.307),
    ("retrofit", {}, 9.78144832),
    ("savings", {}, -1.5140846428571),
    ("seeds", {}, seeds),
    ("spare_parts", {}, spare_parts),
    ("tiger", {}, 6.693368431751),
    ("tiger", {"rounds": 300}, 19.371364028238),
    ("tiger", {"rounds": math.inf}, 19.37136837),
    ("used_car", {}, 31),
]


@pytest.mark.parametrize(("name", "data", "known"), CASES)
def test_optimum(name, data, known):
    model, expected = mdsl.load(MODELS / f"{name}.mdsl", data), known(**data) if callable(known) else known
    solution = model.solve()
    assert (solution.status, model.warnings) == ("optimal", ())
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    if not data:
        page = (MODELS / "README.md").read_text("utf-8")
        (row,) = (line for line in page.splitlines() if f"({name}.mdsl)" in line)
        assert float(row.split("|")[-2]) == pytest.approx(expected, abs=0.001)


# With few items an exact method gives the optimum, which the plan by prices must come near.
ITEMS = {
    "fleet/fleet": {"Vans": ["V13", "V14", "V30"], "workshop": 4, "weeks": 8},
    "store/store": {"Products": ["rice", "cola"], "truck": 1, "displays": 1, "weeks": 3},
}


@pytest.mark.parametrize("name", ITEMS)
def test_a_few_items_of_a_large_example(name, tmp_path):
    (table,), data = (MODELS / name).parent.glob("*.csv"), dict(ITEMS[name])
    head, *lines = table.read_text("utf-8").splitlines()
    kept = data.pop(next(iter(data)))
    (tmp_path / table.name).write_text(
        "\n".join([head, *(own for own in lines if own.split(",")[0] in kept)])
    )
    model = mdsl.load(MODELS / f"{name}.mdsl", data, tmp_path)
    exact, priced = model.solve(), model.solve("lagrangian")
    assert (exact.status, model.warnings) == ("optimal", ())
    assert priced.bound >= exact.objective == pytest.approx(priced.objective, rel=0.01)


def test_the_roaster_over_two_weeks():
    """An order pays while the chance of selling it makes up for its loss if it is left over."""
    with (MODELS / "roaster/past.csv").open(encoding="utf-8") as file:
        demand = np.array([float(row["demand"]) for row in csv.DictReader(file)])
    sold = np.minimum(demand, 60 + (order := np.arange(201))[:, None]).mean(axis=1)
    expected = (-200 * order - 180 + 330 * sold + 177 * (60 + order - sold)).max()
    model = mdsl.load(MODELS / "roaster/roaster.mdsl", {"Weeks": ["first", "second"]})
    assert (model.solve().objective, model.warnings) == (pytest.approx(expected), ())


def test_every_example_has_a_case():
    found = {path.relative_to(MODELS).with_suffix("").as_posix() for path in MODELS.rglob("*.mdsl")}
    assert found == {name for name, _, _ in CASES} | {*ITEMS, "roaster/roaster"}
