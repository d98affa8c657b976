"""The fitted units undo whatever units a model is written in."""

from random import Random

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.methods.protocol import Instance
from mdsl.runtime.settings import Settings
from tests.methods.planning_models import restated
from tests.support import MODELS

SHOP = """stages 2
var make >= 0 <= 120
var sold >= 0 <= 60
var stock >= 0 <= 1e12 initial 20
var open binary
subject to row1: stock == prev(stock) + make - sold
subject to row2: make <= 1e9 * open
maximize 12 * sold - 6 * make - 0.5 * stock - 30 * open"""


@given(st.integers(0, 2**32))
def test_a_big_m_and_a_loose_bound_do_not_set_the_units(seed):
    instance = Instance(mdsl.compile(restated(SHOP, Random(seed))[0])._tree, Settings())
    problems = instance.stages[0].problems
    real = np.abs([*problems.upper[0, 0, :2], problems.row_upper[0, 0, 0], *problems.A.values[0, 0, :3]])
    assert ((real > 2.0**-9) & (real < 2.0**17)).all()


def test_ordinary_numbers_are_left_as_written():
    assert Instance(mdsl.load(MODELS / "campaign.mdsl")._tree, Settings()).graph.units.are_as_written
