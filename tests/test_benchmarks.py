"""The peers solve the problems that mdsl solves, so that comparing their times means something."""

import pytest

import mdsl
from benchmarks.measure import ROOT, measure, module
from tests.support import FOOTBALL, MODELS

SMALL_FOOTBALL = (FOOTBALL, {"squads": 3, "draws": 2, "seasons": 3}, (FOOTBALL.parent, 3, 2, 3))


def test_the_drug_trials_have_the_optimum_of_the_published_program():
    found = mdsl.load(ROOT / "benchmarks/models/revealed/drugs.mdsl").solve()
    assert found.objective == pytest.approx(775.807316)


@pytest.mark.parametrize(
    ("peer", "path", "data", "words"),
    [
        ("peers.football", *SMALL_FOOTBALL),
        ("peers.paper_algorithm", *SMALL_FOOTBALL),
        ("peers.pyomo_big_m", *SMALL_FOOTBALL),
        ("peers.dispatch_highs", MODELS / "dispatch.mdsl", {"horizon": 3}, (3,)),
        ("peers.knapsacks_cbc", MODELS / "knapsacks.mdsl", {"horizon": 2}, (2,)),
        (
            "peers.tied_scenarios",
            ROOT / "benchmarks/models/revealed/gas_fields.mdsl",
            {"years": 4},
            ("gas_fields", 4),
        ),
        ("extensive", MODELS / "farmer.mdsl", {}, (MODELS / "farmer.mdsl",)),
    ],
)
def test_a_peer_finds_the_same_optimum(monkeypatch, peer, path, data, words):
    monkeypatch.setattr("benchmarks.measure._REPEATS", 1)
    run = measure(peer, module(peer, *words), limit=120)
    assert (run.status, run.objective) == ("optimal", pytest.approx(mdsl.load(path, data).solve().objective))
