"""What cannot be made from the tables of options and methods agrees with them."""

import dataclasses
import inspect
import pickle

import pytest

import mdsl
from mdsl.limits import Limits
from mdsl.methods.catalog import METHODS
from mdsl.options import OPTIONS, checked
from mdsl.runtime.budget import Budget
from mdsl.runtime.settings import Settings, settings_of
from mdsl.solvers import registry
from tests.support import ROOT


def test_solve_takes_the_options_of_the_table():
    _, *parameters = inspect.signature(mdsl.Model.solve).parameters.values()
    assert {each.name: each.default for each in parameters} == checked({})


def test_settings_have_the_same_defaults():
    plain = Settings()
    made = settings_of(Limits(), True, checked({}))
    assert dataclasses.replace(made, clock=plain.clock, budget=plain.budget) == plain


@pytest.mark.parametrize("name", [name for name, option in OPTIONS.items() if option.choices])
def test_every_choice_is_documented(name):
    choices, manual = OPTIONS[name].choices, (ROOT / "docs/commands.md").read_text()
    assert all(f'"{choice}"' in mdsl.Model.solve.__doc__ for choice in choices)
    assert f"`--{name.replace('_', '-')} " + r"\|".join(choices) + "`" in manual


def test_every_method_and_solver_can_be_asked_for():
    folders = {path.parent.name for path in (ROOT / "mdsl/methods").glob("*/method.py")}
    assert {folder for method in METHODS for folder in method.folders} == folders
    assert OPTIONS["solver"].choices == ("auto", *registry._SOLVERS)


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'gaps'"):
        mdsl.compile("stages 1").compare(gaps=0.1)


def test_a_worker_gets_every_setting_that_can_travel():
    given = {"gap": 0.1, "formulation": "bigm", "workers": 3, "time_limit": 0, "progress": lambda _: None}
    own = dataclasses.replace(settings_of(Limits(), True, checked(given)), path_seed=7, budget=Budget(1))
    sent = pickle.loads(pickle.dumps(own.portable()))
    assert (sent.gap, sent.sampled_gap, sent.formulation, sent.path_seed) == (0.1, 0.1, "bigm", 7)
    assert (sent.workers, sent.clock.expired, sent.budget.seconds) == (1, False, Budget().seconds)
