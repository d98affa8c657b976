"""Short ways to compile, solve and look into a model."""

from pathlib import Path

import pytest

import mdsl
from mdsl.kernels.stages import stages_of
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock
from mdsl.syntax.parser import parse_expression

MODELS = Path(__file__).parents[2] / "models"


def optimum(text, data=None, data_dir=None, method="auto"):
    solution = mdsl.compile(text, data, data_dir).solve(method, workers=1)
    assert solution.status == "optimal"
    return solution.objective


def literal(text):
    """A value as `--set` passes it."""
    return parse_expression(text, "--set", Limits())


def errors_of(text, data=None, data_dir=None, limits=None):
    with pytest.raises(mdsl.ModelError) as caught:
        mdsl.compile(text, data, data_dir, limits=limits).solve(workers=1)
    return caught.value.errors


def graph_of(text):
    return stages_of(mdsl.compile(text)._tree, Limits(), Clock())


def write(folder, **tables):
    """CSV files whose rows are separated by spaces."""
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(rows.split()) + "\n")
    return folder
