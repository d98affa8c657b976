import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from mdsl.cli.arguments import parse
from mdsl.cli.terminal import progress_text
from mdsl.runtime.settings import Progress
from tests.support import COMMAND, FOOTBALL, INFEASIBLE, MODELS, ROOT, UNBOUNDED, cli, saved

USED_CAR = MODELS / "used_car.mdsl"


def test_plain_output_leads_with_the_decision_and_its_worth():
    ran = cli("solve", USED_CAR)
    assert (ran.code, ran.err) == (0, "")
    assert ran.out.startswith("Do now:    inspect = yes\nObjective: 31\nStatus:    optimal")
    assert (
        "staged" in ran.out
        and "node by node" in ran.out
        and "report = lemon -> offer = guaranteed" in ran.out
    )


def test_json_has_the_keys_of_the_interface():
    found = cli("solve", MODELS / "farmer.mdsl", "--json").json
    assert found.pop("seconds") > 0 and "carries over between stages (line" in found.pop("reason")
    assert found == {
        "status": "optimal",
        "objective": pytest.approx(108390),
        "bound": pytest.approx(108390),
        "interval": None,
        "paths": None,
        "simulated_mean": None,
        "out_of_sample": None,
        "shadow_prices": {
            "constraints": {"field": {"price": 275, "below": 275, "above": 275, "note": None}},
            "held": [],
            "note": None,
        },
        "method": "monolithic",
        "solver": "highs",
        "coupled": True,
        "choices": {},
        "variables": pytest.approx({"acres[wheat]": 170, "acres[corn]": 80, "acres[beets]": 250}),
        "levels": [],
        "explanation": None,
    }


def test_exit_codes(tmp_path):
    assert cli("solve", saved(tmp_path, INFEASIBLE)).code == 3
    assert cli("solve", saved(tmp_path, UNBOUNDED)).code == 4
    stopped = cli("solve", USED_CAR, "--time-limit", 0)
    assert (stopped.code, "before any policy was found" in stopped.out) == (5, True)


def test_a_fault_shows_its_line_with_a_caret(tmp_path):
    path = saved(tmp_path, "stages 1\nparam capacity = 3\nmaximize capacty\n")
    ran = cli("solve", path)
    assert (ran.code, ran.out) == (2, "")
    assert ran.err.splitlines() == [
        f"{path}:3:10: error: unknown name `capacty`",
        "    3 | maximize capacty",
        "      |          ^^^^^^^",
        "   hint: did you mean `capacity`?",
    ]
    error = {
        "file": str(path),
        "line": 3,
        "column": 10,
        "message": "unknown name `capacty`",
        "hint": "did you mean `capacity`?",
    }
    assert cli("solve", path, "--json").json == {"status": "error", "errors": [error]}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--metod staged", "did you mean `--method`"),
        ("--method stagd", "did you mean `staged`"),
        ("--solver glpk", "unknown solver `glpk`"),
        ("--formulation x", "unknown formulation"),
        ("--method staged --formulation bigm", "belongs to the monolithic method"),
        ("--gap -1", "the gap must be"),
        ("--gap nan", "the gap must be"),
        ("--gap small", "invalid float"),
        ("--time-limit -3", "time limit must be"),
        ("--workers 0", "number of workers"),
        ("--workers 2 --scheduler here", "not both"),
        ("--set share", "takes NAME=VALUE"),
        ("--set shar=1", "did you mean `share`"),
        ("--set share=[1,", "--set share"),
        ("--limit stage=3", "did you mean `stages`"),
        ("--limit stages=many", "takes a number"),
        ("--limit stages=2", "--limit stages=N"),
        ("--data nowhere", "does not exist"),
        ("--fix inspct=no", "did you mean `inspect`"),
        ("--fix inspect=maybe", "its options are no, yes"),
        ("--fix offer=plain", "stage 1"),
        ("--policy out.txt", "end its name in .csv"),
        ("--report nowhere/out.html", "the folder nowhere does not exist"),
        ("--replications 3", "sample"),
    ],
)
def test_a_fault_in_the_call(words, message):
    plain, as_json = cli("solve", USED_CAR, *words.split()), cli("solve", USED_CAR, "--json", *words.split())
    assert (plain.code, plain.out, as_json.code, as_json.json["status"]) == (2, "", 2, "error")
    assert message in plain.err


def test_unknown_commands():
    assert "did you mean `solve`" in cli("slove").err
    assert "mdsl solve farmer.mdsl" in cli("farmer.mdsl").err
    assert "MODEL" in cli("solve").err


def test_an_internal_failure_is_no_traceback(monkeypatch):
    monkeypatch.setattr("mdsl.methods.solve_record.run", lambda *_: 1 / 0)
    ran = cli("solve", USED_CAR)
    assert (ran.code, "Traceback" in ran.err, "internal failure" in ran.err) == (1, False, True)


def test_set_takes_literals_of_the_language(tmp_path):
    path = saved(tmp_path, "stages 1  set S  param p[S]  choice c in S  maximize p[c]")
    found = cli("solve", path, "--json", "--set", 'S={oak, "silver birch"}', "--set", "p=[1, 5/2]").json
    assert (found["choices"], found["objective"]) == ({"c": "silver birch"}, 2.5)


@pytest.mark.parametrize(
    ("model", "fixes", "objective"),
    [
        ("used_car", ["inspect=no"], 28),
        ("farmer", ["acres[wheat]=120", "acres[corn] = 80", "acres[beets]=300"], 107240),
        ("farmer", ["acres=[120, 80, 300]"], 107240),
        ("farmer", ["acres={wheat: 120, corn: 80, beets: 300}"], 107240),
    ],
)
def test_fix(model, fixes, objective):
    found = cli(
        "solve", MODELS / f"{model}.mdsl", "--json", *(word for fix in fixes for word in ("--fix", fix))
    ).json
    assert found["objective"] == pytest.approx(objective)


def test_fix_an_indexed_choice_and_a_variable_outside_its_bounds():
    found = cli("solve", MODELS / "retrofit.mdsl", "--json", "--fix", "strengthen[depot, north]=1").json
    assert found["choices"]["strengthen[depot,north]"] == 1
    assert cli("solve", MODELS / "campaign.mdsl", "--fix", "order=500").code == 3
    assert cli("solve", MODELS / "air_conditioners.mdsl", "--fix", "stock=0.5").code == 3


def test_warnings_go_to_standard_error(tmp_path):
    ran = cli("solve", saved(tmp_path, "stages 1  param spare = 1  maximize 2"), "--json")
    assert (ran.json["objective"], "warning: `spare` is never used" in ran.err) == (2, True)


def test_policy_report_and_replications(tmp_path):
    files = tmp_path / "policy.csv", tmp_path / "report.html"
    ran = cli(
        "solve",
        FOOTBALL,
        "--set",
        "seasons=2",
        "--policy",
        files[0],
        "--report",
        files[1],
        "--replications",
        3,
        "--json",
    )
    assert ran.code == 0 and ran.json["replications"] and all(file.stat().st_size for file in files)


def test_compare_and_sweep():
    found = cli("compare", MODELS / "farmer.mdsl", "--json").json
    assert (found["evpi"], found["vss"]) == (pytest.approx(7015.56, abs=0.01), pytest.approx(1150))
    assert [a["objective"] for a in cli("compare", USED_CAR, "--json").json["alternatives"]] == pytest.approx(
        [31, 28]
    )
    table = cli("sweep", MODELS / "cautious.mdsl", "--over", "weight=0,0.5").out
    assert "96.6" in table and "75.375" in table and "changes" in table
    assert len(cli("sweep", MODELS / "maintenance.mdsl", "--over", "weeks=1..3").out.splitlines()) == 4


def test_help_imports_no_solver():
    code = "import sys; from mdsl.cli.main import run\ntry: run(['--help'])\nfinally: print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert "exit codes" in ran.stdout
    assert not {"numpy", "highspy", "mip", "gurobipy", "lark", "polars"} & set(ran.stdout.split())


@pytest.mark.parametrize("solver", ["highs", "cbc"])
@pytest.mark.parametrize("verbose", [[], ["--verbose"]])
def test_standard_output_holds_the_json_alone(solver, verbose):
    ran = subprocess.run(
        [*COMMAND, "solve", MODELS / "farmer.mdsl", "--json", "--solver", solver, *verbose],
        capture_output=True,
        text=True,
    )
    assert json.loads(ran.stdout)["solver"] == solver
    assert bool(ran.stderr) == bool(verbose)


def test_labels_print_in_any_locale(tmp_path):
    path = saved(tmp_path, 'stages 1  choice c in {"Łódź"}  maximize c == "Łódź"')
    ran = subprocess.run(
        [*COMMAND, "solve", path], capture_output=True, env={**os.environ, "PYTHONIOENCODING": "ascii"}
    )
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_progress_shows_on_a_terminal_and_ctrl_c_ends_gently():
    ours, theirs = pty.openpty()
    words = ["solve", FOOTBALL, "--json", "--set", "seasons=7", "--set", "squads=5", "--set", "draws=7"]
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"nodes done" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        found = json.loads(process.communicate(timeout=60)[0])
    os.close(ours)
    assert b"left" in shown
    assert (process.returncode, found["status"], found["objective"]) == (130, "limit", None)


def test_progress_text():
    assert (
        progress_text(Progress("monolithic", incumbent=100, bound=102), 3)
        == "3 s, monolithic, best 100, bound 102, gap 1.96%"
    )


def test_check_runs_on_the_line_of_a_solve():
    ran = cli("check", USED_CAR, "--method", "staged", "--gap=0.1", "--json")
    assert (ran.code, ran.json["nodes"]) == (0, 16)
    assert ran.err.splitlines() == [
        f"warning: `{flag}` has no effect on `mdsl check`" for flag in ("--method", "--gap")
    ]
    assert "`mdsl check` does not take `--fix`" in cli("check", USED_CAR, "--fix", "inspect=no").err


def test_json_may_come_before_the_command():
    assert cli("--json", "solve", USED_CAR).json["objective"] == 31


def test_help_as_a_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        parse(["help", "sweep"])
    assert "--over" in capsys.readouterr().out


def test_first_choices_with_long_names_are_told_apart(tmp_path):
    text = (
        "stages 1\nchoice strengthen_the_embankment[1..5] in {0, 1}\nmaximize sum(strengthen_the_embankment)"
    )
    rows = cli("compare", saved(tmp_path, text)).out.splitlines()[3:35]
    names = [row.split("  ")[0] for row in rows]
    assert len(set(names)) == 32
    assert "strengthen_the_embankment[1], [3], [4] = 1; the rest 0" in names
