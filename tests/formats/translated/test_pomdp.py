import gzip

import pytest

import mdsl
from tests.support import saved

HEAD = """discount: 0.75
values: reward
states: left right
actions: listen open-left open-right
observations: 2
"""
MOVES = "T: listen identity\nT: open-left uniform\nT: open-right uniform\n"
SIGNALS = "O: * uniform\nO: listen\n0.85 0.15\n0.15 0.85\n"
REWARDS = """R: listen : * : * : * -1
R: open-left : * : * : * 10
R: open-right : * : * : * 10
R: open-left : left : * : * -100
R: open-right : right : * : * -100
"""
TIGER = HEAD + MOVES + SIGNALS + REWARDS


def optimum(folder, text, name="tiger.pomdp"):
    return mdsl.load(saved(folder, text, name), {"horizon": 4}).solve().objective


def test_the_tiger_has_its_published_value_also_gzipped_and_in_capitals(tmp_path):
    (tmp_path / "T.POMDP.gz").write_bytes(gzip.compress(TIGER.encode()))
    assert mdsl.load(tmp_path / "T.POMDP.gz").solve().objective == pytest.approx(1.9334, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("T: listen identity", "T: listen\n1 0 0 1"),
        ("T: listen identity", "T: 0 : left 1 0\nT:listen:1:right 1.0  # a comment"),
        ("T: open-left uniform", "T: open-left : * reset"),
        ("T: open-left uniform", "T: open-left : * uniform"),
        (
            "O: listen\n0.85 0.15\n0.15 0.85",
            "O: listen : * : * .15\nO: listen:left:0 85e-2\nO: 0 : right .15 .85",
        ),
        ("R: listen : * : * : * -1", "R: listen : * : * -1 -1"),
        ("R: listen : * : * : * -1", "R: * : * : * : * 7\nR: listen : *\n-1 -1\n-1 -1"),
        ("observations: 2", "observations: 2\nstart: 0.5 0.5"),
        ("observations: 2", "observations: 2\nstart include: left 1"),
        ("observations: 2", "observations: 2\nstart: uniform"),
    ],
)
def test_each_form_of_entry_means_the_same(tmp_path, old, new):
    assert optimum(tmp_path, TIGER.replace(old, new)) == pytest.approx(optimum(tmp_path, TIGER))


@pytest.mark.parametrize("start", ["start: left", "start: 0", "start exclude: right", "start: 1 0"])
def test_a_known_start(tmp_path, start):
    assert optimum(tmp_path, HEAD + start + "\n" + MOVES + SIGNALS + REWARDS) > 10


def test_costs_are_minimised(tmp_path):
    assert optimum(tmp_path, TIGER.replace("reward", "cost")) < -100


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("0.15 0.85", "0.15 0.8", 12, "add up to 0.95"),
        ("0.15 0.85", "0.15", 10, "needs 4 numbers, but has 3"),
        ("0.15 0.85", "0.15 0.85 1", 12, "one more"),
        ("0.15 0.85", "0,15 0,85", 12, "not a finite number"),
        ("T: listen", "T: lisen", 6, "`lisen` is none of the actions"),
        ("discount: 0.75", "discount: 1.5", 1, "not between 0 and 1"),
        ("left right", "left left", 3, "given twice"),
        ("discount: 0.75", "", 1, "has no `discount:`"),
    ],
)
def test_a_fault_has_its_line(tmp_path, old, new, line, words):
    with pytest.raises(mdsl.ModelError, match=words) as raised:
        optimum(tmp_path, TIGER.replace(old, new, 1))
    assert raised.value.errors[0].line == line
