"""Any text ends in a result or a `ModelError`, with no warning from numpy."""

import warnings

from hypothesis import given

import mdsl
from tests.compiler.support import MODELS
from tests.syntax.strategies import from_grammar, mutated

LIMITS = {
    "stages": 6,
    "set_size": 200,
    "entries": 200_000,
    "combinations": 64,
    "outcomes": 2000,
    "staged_nodes": 20_000,
    "graph_nodes": 2000,
    "monolithic_size": 20_000,
}
EXAMPLES = [
    path.read_text(encoding="utf-8").replace("weeks = 52", "weeks = 3").replace("1..30", "1..5")
    for path in sorted(MODELS.glob("*.mdsl"))
]
FOOTBALL = [path.read_text(encoding="utf-8") for path in sorted(MODELS.glob("football/*.mdsl"))]


def run(text, folder=MODELS):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            solution = mdsl.compile(text, data_dir=folder, limits=LIMITS).solve(time_limit=0.5, workers=1)
        except mdsl.ModelError as error:
            assert len(set(error.errors)) == len(error.errors) > 0
        else:
            assert solution.status in ("optimal", "infeasible", "unbounded", "limit")


@given(from_grammar())
def test_text_from_the_grammar(text):
    run(text)


@given(mutated(EXAMPLES))
def test_mutated_examples(text):
    run(text)


@given(mutated(FOOTBALL))
def test_mutated_examples_with_tables(text):
    run(text, MODELS / "football")
