"""No extra loses the answer, holds it back, or stops the others."""

import signal
import sys

import pytest

from mdsl.errors import SolverError
from mdsl.results.solution import Solution
from mdsl.runtime.clock import checkpoint
from tests.support import MODELS, cli, saved

CAR, MACHINE = MODELS / "used_car.mdsl", MODELS / "maintenance.mdsl"
SAMPLED = "stages 2  samples 3  stage 2 { random d ~ normal(50, 1)  maximize d }"
EXTRAS = {
    "rule": "mdsl.results.solution.Solution._rule",
    "shadow_prices": "mdsl.analysis.prices.shadow_prices.shadow_prices",
    "replications": "mdsl.analysis.replications.replicate",
    "policy": "mdsl.results.policy.Policy.write",
    "report": "mdsl.display.report.page.write_report",
}


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("name", EXTRAS)
@pytest.mark.parametrize(("error", "code"), [(MemoryError, 2), (SolverError, 1), (KeyError, 1)])
def test_an_extra_that_fails_costs_only_itself(tmp_path, monkeypatch, name, error, code):
    monkeypatch.setattr(EXTRAS[name], raising(error))
    files = {"policy": tmp_path / "p.json", "report": tmp_path / "r.html"}
    flags = "--rule", "--replications", 2, "--policy", files["policy"], "--report", files["report"]
    ran = cli("solve", saved(tmp_path, SAMPLED), *flags, "--json")
    assert (ran.code, ran.json["status"]) == (code, "optimal")
    assert [each["output"] for each in ran.json["failed_outputs"]] == [name]
    for other in EXTRAS:
        assert (files[other].exists() if other in files else ran.json[other] is not None) == (other != name)


def test_the_answer_is_printed_before_any_extra(monkeypatch):
    seen = []
    monkeypatch.setattr(Solution, "out_of_sample", property(lambda _: seen.append(sys.stdout.getvalue())))
    assert cli("solve", CAR).code == 0
    assert "Objective: 31" in seen[0] and "Method:" in seen[0]


@pytest.mark.parametrize("command", [["sweep", "--over", "weight=0,1"], ["sensitivity"]])
def test_a_study_outlives_its_report(tmp_path, monkeypatch, command):
    monkeypatch.setattr("os.fsync", raising(OSError(28, "No space left on device")))
    words = *command, MODELS / "cautious.mdsl", "--workers", 1, "--report", tmp_path / "r.html"
    ran, found = cli(*words), cli(*words, "--json").json
    assert (ran.code, "cover = " in ran.out, "No space left" in ran.err) == (2, True, True)
    assert found["rows"] and found["failed_outputs"][0]["file"] == str(tmp_path / "r.html")


def test_with_no_time_left_there_is_still_a_policy_file_and_a_report(tmp_path, monkeypatch):
    def used_up(self, limit, usual=Solution._under_one_limit):
        self._request.settings.clock.deadline = 0.0
        return usual(self, limit)

    monkeypatch.setattr(Solution, "_under_one_limit", used_up)
    monkeypatch.setattr("mdsl.results.solution._GRACE", 0.0)
    policy, report = tmp_path / "p.json", tmp_path / "r.html"
    ran = cli("solve", MACHINE, "--time-limit", 999, "--rule", "--policy", policy, "--report", report)
    assert (ran.code, "Objective: " in ran.out, policy.exists()) == (5, True, True)
    assert "skipped the rule: the time limit came first" in ran.err and "the report leaves out" in ran.err
    assert "care = service" in report.read_text() and "This report leaves out" in report.read_text()


def test_ctrl_c_in_an_extra_ends_only_that(tmp_path, monkeypatch):
    def interrupted(_):
        signal.raise_signal(signal.SIGINT)
        checkpoint()

    monkeypatch.setattr(Solution, "_rule", interrupted)
    ran = cli("solve", CAR, "--rule", "--policy", tmp_path / "p.json", "--json")
    assert (ran.code, ran.json["objective"], ran.json["rule"]) == (130, 31, None)
    assert ran.err == "skipped the rule: interrupted\n" and (tmp_path / "p.json").exists()
