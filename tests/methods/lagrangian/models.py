"""Random small models of items that share something, and the exact value of a policy for one."""

from functools import cache

import numpy as np

import mdsl
from mdsl.checking.plans import check
from mdsl.ir.nodes.tree import SHOWN
from mdsl.ir.plans.plan import PlanStage
from mdsl.runtime.clock import Clock

# Each has its statements, what an item uses of a resource, and what it earns. `@` stands for its index, and
# `#` tells two kinds apart. The first figure of `a` differs by item, and `mood` is common.
ITEMS = {
    "wear": (
        """choice care#[@@] in {run, mend, swap} initial run
        let left#[@@] = 0 if care#[@] == swap else wear#[@] initial 1
        let rate#[@@] = (0.2 + 0.1 * a#[@]) * (0.3 if care#[@] == mend else 1)
        random worse#[@@] ~ bernoulli(prev(rate#[@]) + 0.2 * mood) initial 0
        let wear#[@@] = min(2, prev(left#[@]) + worse#[@])""",
        "((care#[@] == mend) + 2 * (care#[@] == swap))",
        "(10 + a#[@]) * (2 - left#[@]) - 2 * (care#[@] == mend) - 9 * (care#[@] == swap)",
    ),
    "stock": (
        """choice push#[@@] in {0, 1} initial 0
        random busy#[@@] ~ bernoulli(0.3 + 0.4 * prev(push#[@])) initial 0
        var setup#[@@] binary
        var make#[@@] >= 0 <= 3 initial 0
        var sold#[@@] >= 0 <= 0.7 + a#[@] * busy#[@] + mood
        var stock#[@@] >= 0 <= 5 initial 1
        subject to balance#[@@]: stock#[@] == 0.9 * prev(stock#[@]) + make#[@] - sold#[@]
        subject to lot#[@@]: make#[@] <= 3 * setup#[@]""",
        "make#[@]",
        "6 * sold#[@] - 2 * make#[@] - 2 * setup#[@] - 0.3 * stock#[@] - push#[@]",
    ),
    "lead": (
        """random wanted#[@@] ~ {0: 0.4, a#[@] + mood: 0.6} initial 1
        var order#[@@] integer >= 0 <= 2 initial 1
        var sold#[@@] >= 0 <= wanted#[@]
        let shelf#[@@] = prev(shelf#[@]) + prev(order#[@], 2) - sold#[@] initial 1
        subject to there#[@@]: shelf#[@] >= 0""",
        "order#[@]",
        "7 * sold#[@] - 2 * order#[@] + 0.5 * shelf#[@] * (stage == stages) - 0.2 * shelf#[@]",
    ),
    "hidden": (
        """choice call#[@@] in {0, 1} initial 0
        stage 1 { hidden random well#[@@] ~ bernoulli(0.2 * a#[@]) }
        stage 2..stages {
            random told#[@@] ~ bernoulli(prev(call#[@] * (0.1 + 0.8 * well#[@])))
            hidden random well#[@@] ~ bernoulli(0.2 + 0.1 * mood + prev(0.4 * well#[@] + 0.3 * call#[@]))
        }""",
        "2 * call#[@]",
        "10 * well#[@] - 0.5 * a#[@] * call#[@]",
    ),
}
MOODS = (
    "param mood = 0",
    "random mood ~ bernoulli(0.4) initial 0",
    "random mood ~ bernoulli(0.8 if prev(mood) else 0.3) initial 1",
)
# The index, as declared and as read.
INDEXES = (
    ("k in 1..2", "k"),
    ("k in {north, south}", "k"),
    ("i in 1..2, j in {x}", "i, j"),
    ("i in 1..2, j in 1..2 if i != j", "i, j"),
    ("(i, j) in {(1, x), (2, y)}", "i, j"),
)
# Statements and a cost. USED stands for the sum over all items, and ANY for whether one uses some.
# HELD adds up their states.
SHARING = {
    "none": ("", "0"),
    "hard": ("subject to cap: USED <= 2 + mood", "0"),
    "floor": ("let load = USED  subject to cap: 2 <= load <= 3", "0"),
    "twice": ("subject to cap: USED <= 3  subject to pace: USED + prev(USED) <= 6 - 2 * (stage > 1)", "0"),
    "overflow": ("", "3 * max(0, USED - 1.5)"),
    "overtime": ("var extra >= 0  subject to cap: USED <= 1 + extra", "2.5 * extra"),
    "hired": ("choice hire in 0..2  subject to cap: USED <= 2 * hire", "1.5 * hire"),
    "supply": (
        """var buy >= 0 <= 2  var pool >= 0 <= 4 initial 2
        subject to kept: pool == prev(pool) + buy - USED""",
        "buy + 0.1 * pool",
    ),
    "spares": (
        """choice buy in 0..2 initial 0  let pool = prev(pool) + prev(buy) - prev(USED) initial 2
        subject to there: USED <= pool  subject to room: pool + buy <= 5""",
        "buy + 0.1 * pool",
    ),
    "set-up": ("", "4 * ANY"),
    "state": ("subject to cap: USED <= 3  subject to house: HELD <= 3", "0"),
}
HELD = {"wear": "wear#[@]", "stock": "stock#[@]", "lead": "shelf#[@]", "hidden": "prev(call#[@])"}
OF_CHOICES = ("spares", "set-up")


def random_model(luck):
    """`luck` is a `random.Random`."""
    sharing = luck.choice(list(SHARING))
    kinds = ["wear", "hidden"] if sharing in OF_CHOICES else list(ITEMS)
    parts = [(luck.choice(kinds), *luck.choice(INDEXES))]
    if luck.random() < 0.25:
        parts = [(luck.choice(kinds), "k in {one}", "k"), (luck.choice(kinds), "m in {7}", "m")]
    lines = [
        "set Labels = {x, y, one, north, south}",
        f"discount {luck.choice([1, 0.9])}",
        luck.choice(MOODS),
    ]
    used, anyone, earned, held = [], [], [], []
    for number, (kind, declared, read) in enumerate(parts):
        statements, use, gain, state = (
            own.replace("#", str(number)).replace("@@", declared).replace("@", read)
            for own in (*ITEMS[kind], HELD[kind])
        )
        loops = "for " + declared.replace(", j in", " for j in")
        size = "1 + (k == north)" if "north" in declared else read[0] if "1" in declared else "2"
        lines += [f"param a{number}[{declared}] = ({size}) * {luck.choice([1, 1.5])}", statements]
        used.append(f"sum({use} {loops})")
        anyone.append(f"any({use} > 0 {loops})")
        held.append(f"sum({state} {loops})")
        earned.append(f"sum({gain} {loops})")
    rules, cost = (
        own.replace("HELD", " + ".join(held))
        .replace("USED", f"({' + '.join(used)})")
        .replace("ANY", f"({' or '.join(anyone)})")
        for own in SHARING[sharing]
    )
    sense = luck.choice(["maximize ", "minimize -"])
    reward = f"{sense}{luck.choice([1, 1, 1e-4, 1e5])} * ({' + '.join(earned)} - {cost})"
    stages = 2 if parts[0][0] == "stock" and "random" in lines[2] else 3  # or a proof would be slow
    return "\n".join([f"stages {stages}", *lines, rules, reward])


def exact_value(model, policy):
    """By the final check on the whole tree, which raises if a decision is infeasible."""
    tree, plan, nodes = model._tree, [], [policy.root]
    block = tree.root(detail=True)
    while True:
        layout = tree.layout(block.stage)
        codes = np.array([tree.symbols.encode(own.choices.values()) for own in nodes])
        combination = (codes[:, None] == layout.combinations).all(axis=2).argmax(axis=1)
        x = np.vstack([own._point.x for own in nodes])
        if block.stage == tree.stages:
            plan.append(PlanStage(combination, x, np.zeros(len(x) + 1, int), np.zeros(0, int)))
            return float(check(tree, plan, Clock())[0].value[0]) * (1 if tree.maximize else -1)
        ways = tree.branches(block, np.arange(len(layout.combinations)) == combination[:, None], detail=True)
        plan.append(
            PlanStage(combination, x, np.searchsorted(ways.parent, np.arange(len(x) + 1)), ways.child)
        )
        block, labels = ways.children, tree.layout(block.stage + 1).draws.labels
        shown = np.broadcast_to(block.data[SHOWN], (len(block.data[SHOWN]), block.size)).T.tolist()
        draws = (dict(zip(labels, map(tree.symbols.decode, own), strict=False)) for own in shown)
        nodes = [nodes[parent].after(own) for parent, own in zip(ways.parent.tolist(), draws, strict=True)]


# Machines that share a crew. They are far past listing with n = 30, and small with n = 2.
CREW = """param n = 30
param crew = ceil(n / 4)
stages 5
set Machines = 1..n
choice mend[Machines] in {0, 1} initial 0
let left[k in Machines] = 0 if mend[k] else wear[k] initial k % 3
random worse[k in Machines] ~ bernoulli(0.3 + 0.05 * (k % 5)) initial 0
let wear[k in Machines] = min(2, prev(left[k]) + worse[k])
subject to shift: sum(mend) <= crew
maximize sum((10 + k % 4) * (2 - left[k]) - 6 * mend[k] for k in Machines)
"""
# The same with wear that is hidden, but for an alarm.
UNSEEN = """param n = 30
stages 4
set Pumps = 1..n
choice mend[Pumps] in {0, 1} initial 0
stage 1 { hidden random worn[p in Pumps] ~ bernoulli(0.1 * (1 + p % 4)) }
stage 2..4 {
    hidden random worn[p in Pumps] ~ bernoulli(prev(0.1 + 0.8 * worn[p] * (1 - mend[p])))
    random alarm[p in Pumps] ~ bernoulli(0.1 + 0.7 * worn[p])
}
subject to shift: sum(mend) <= ceil(n / 5)
minimize sum(10 * worn[p] * (1 - mend[p]) + 3 * mend[p] for p in Pumps)
"""
# Stocks, as variables, that share a plant and the weather.
PLANT = """param n = 4
stages 4
set Goods = 1..n
random cold ~ bernoulli(0.7 if prev(cold) else 0.3) initial 0
random demand[g in Goods] ~ {2: 0.5, 4 + g % 2 + 2 * cold: 0.5} initial 2
var make[Goods] >= 0 <= 8 initial 3
var sold[g in Goods] >= 0 <= demand[g]
var stock[Goods] >= 0 <= 12 initial 0
subject to balance[g in Goods]: stock[g] == prev(stock[g]) + prev(make[g]) - sold[g]
subject to line: sum(make) <= 3 * n
maximize sum((6 + g % 2) * sold[g] - 2 * make[g] - 0.3 * stock[g] for g in Goods)
"""
NAMED = {"crew": CREW, "unseen": UNSEEN, "plant": PLANT}


@cache
def planned(name):
    return mdsl.compile(NAMED[name]).solve("lagrangian", workers=1)
