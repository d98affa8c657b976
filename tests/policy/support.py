from functools import cache
from pathlib import Path

from hypothesis import strategies as st

import mdsl

MODELS = Path(__file__).parents[2] / "models"
FIXTURES = Path(__file__).parent / "fixtures"

LABELS = [
    *("007", "NA", "3", "", " padded ", "inf", "true", "oak", "silver birch", "Škoda", "1e5", 'say "hi"'),
    *(
        "=1+1",
        "+1",
        "-x",
        "@sum",
        "\t=1",
        "a;=1+1",
        "a\n=1+1",
        "a,b",
        '["a"]',
        "$x^{$",
        "<script>",
        "</style>",
    ),
]

AWKWARD = """
stages 3
set Labels
set Links = {(depot, 1), (north, 2.5)}
random node in Labels ~ uniform(Labels) initial "oak"
let cap = inf if node == "oak" else -inf
choice format in Links
choice stage_ in {3, "3"}
var value >= 0 <= 1 / 3
var pick[l in Labels] >= 0 <= (l == node)
maximize value + sum(pick) + (format == ("north", 2.5)) * (stage - 1.5) + (stage_ == 3) * (stage - 2.5)
discount 0.9
"""


@cache
def example(name):
    return mdsl.load(MODELS / f"{name}.mdsl")


@cache
def solved(name):
    return example(name).solve()


@cache
def awkward():
    return mdsl.compile(AWKWARD, {"Labels": [*LABELS, 3]}).solve()


def described(policy):
    """All that the nodes of a policy tell, with the types of its members."""
    nodes = map(policy.node, range(len(policy)))
    return [
        (
            (node.id, node.stage, node.label, node.probability, node.discount, node.reward, node.value),
            [
                {name: repr(x) for name, x in part.items()}
                for part in (node.data, node.choices, node.variables)
            ],
            [(outcome.probability, outcome.discount, outcome.node.id) for outcome in node.outcomes],
        )
        for node in nodes
    ]


def all_paths(node, chance=1.0, discount=1.0, total=0.0, ids=()):
    """The probability, total and node ids of each path."""
    total, ids = total + discount * node.reward, (*ids, node.id)
    if not node.outcomes:
        yield chance, total, ids
    for each in node.outcomes:
        yield from all_paths(each.node, chance * each.probability, discount * each.discount, total, ids)


@st.composite
def markov(draw):
    """The numbers of a small Markov decision process, and its model."""
    pairs = lambda items: st.lists(st.lists(items, min_size=2, max_size=2), min_size=2, max_size=2)  # noqa: E731
    data = {
        "horizon": draw(st.integers(1, 4)),
        "gain": draw(pairs(st.integers(-9, 9))),
        "up": draw(pairs(st.sampled_from([0, 0.25, 0.5, 1]))),
        "allowed": draw(pairs(st.sampled_from([1, 1, 1, 1, 0]))),
        "fade": draw(st.lists(st.sampled_from([1, 0.5, 0.9]), min_size=2, max_size=2)),
    }
    sense = draw(st.sampled_from(["maximize", "minimize"]))
    text = f"""
        param horizon stages horizon
        param gain[0..1, 0..1] param up[0..1, 0..1] param allowed[0..1, 0..1] param fade[0..1]
        choice act in 0..1
        random state ~ bernoulli(up[prev(state), prev(act)]) initial 0
        subject to rule: allowed[state, act] == 1
        discount fade[prev(state)]
        {sense} gain[state, act]
    """
    return data, sense, mdsl.compile(text, data)
