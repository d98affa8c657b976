"""Whatever a release offered is still there.

`released_surface.txt` holds one fact a line. A new name, argument, flag or key adds facts, and passes.
A removal or a change loses one, and fails. For a release, add to the file what
`python -m tests.test_released_surface` prints.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
import tempfile
from pathlib import Path
from unittest import mock

import pytest

import mdsl
from tests.support import INFEASIBLE, MODELS, UNBOUNDED, cli, saved

TESTS = Path(__file__).parent
SAMPLED = """param n = 1  stages 2  samples 2
stage 1 { choice side in {left, right}  var x >= 0 <= n }
stage 2 { random d ~ normal(0, 1)  var y  subject to link: y <= x + d  maximize y }"""
PROTOCOLS = ("__len__", "__str__", "__eq__", "_repr_html_")
NAMED_BY_MODEL = ("choices", "variables", "data", "draws", "last_choices", "held_choices", "state")
RUNS = {
    "solve": "solve sampled.mdsl --replications 2",
    "solve, infeasible": "solve infeasible.mdsl",
    "solve, unbounded": "solve unbounded.mdsl",
    "solve, stopped": "solve sampled.mdsl --time-limit 0",
    "solve, faulty": "solve faulty.mdsl",
    "check": "check sampled.mdsl",
    "check, warned": "check scaled.mdsl --gap 0.1",
    "explain": "explain sampled.mdsl --node c1o1",
    "export": "export sampled.mdsl -o out.lp",
    "compare": "compare sampled.mdsl --replications 2",
    "compare, no choices": "compare scaled.mdsl",
    "sweep": "sweep sampled.mdsl --over n=1,2",
    "solve, with a rule and prices": "solve scaled.mdsl --rule --prices",
    "decide": "decide sampled.mdsl --history history.csv",
    "simulate": "simulate ruled.mdsl --paths 20",
    "backtest": "simulate ruled.mdsl --history history.csv",
    "sensitivity": "sensitivity sampled.mdsl --param n --steps 0",
}


def signature_facts(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} needs {[p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]}"
    for position, p in enumerate(parameters):
        place = f" {position}" if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) else ""
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name} takes {p.name}{default}, {p.kind.description}{place}"


def member_facts(name, instance):
    kind = type(instance)
    for key in dir(instance):
        if inspect.isfunction(method := getattr(kind, key, None)):
            if key in PROTOCOLS:
                yield f"{name} has {key}"
            elif not key.startswith("_"):
                yield from signature_facts(f"{name}.{key}", method)
        elif not key.startswith("_") and not hasattr(Exception, key):
            yield f"{name} has {key}"
    if (
        name in mdsl.__all__
        and dataclasses.is_dataclass(kind)
        and all(each.repr for each in dataclasses.fields(kind))
    ):
        yield from signature_facts(name, kind)


def python_facts():
    yield from (f"mdsl has {name}" for name in mdsl.__all__ if hasattr(mdsl, name))
    yield f"mdsl.__version__ is a {type(mdsl.__version__).__name__}"
    for name in mdsl.__all__:
        if inspect.isfunction(function := getattr(mdsl, name)):
            yield from signature_facts(name, function)
    model = mdsl.compile(SAMPLED)
    solution, comparison, sweep = model.solve(), model.compare(replications=2), model.sweep("n", [1])
    with pytest.raises(mdsl.ModelError) as raised:
        mdsl.compile("stages")
    policy, fault = solution.policy, raised.value
    for instance in (
        *(model, solution, policy, policy.root, policy.root.outcomes[0], policy.simulate(1)),
        *(comparison, comparison.alternatives[0], comparison.replications, sweep, sweep.rows[0]),
        *(fault, mdsl.Progress("staged"), policy.rule(), model.sensitivity(params=["n"], steps=0)),
    ):
        assert isinstance(instance, getattr(mdsl, type(instance).__name__))
        yield from member_facts(type(instance).__name__, instance)
    yield from signature_facts("ModelError", mdsl.ModelError)
    yield from member_facts("ModelError.errors[]", fault.errors[0])
    yield from member_facts("Solution.explanation", mdsl.compile(INFEASIBLE).solve().explanation)
    for option, parameter in list(inspect.signature(model.solve).parameters.items()):
        model.export("out.lp", **{option: parameter.default})
        if model.sweep("n", [1], **{option: parameter.default}).status == "done":
            yield f"the options hold {option}"
    frames = policy.to_polars(), policy.to_polars(edges=True), policy.simulate(1).to_polars()
    for name, frame in zip(("nodes", "edges", "paths"), frames, strict=True):
        yield from (f"the frame of {name} has {column}" for column in frame.columns)


def parser_of(*command):
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown,
        pytest.raises(SystemExit),
    ):
        cli(*command, "--help")
    return shown.call_args.args[0]


def flag_facts():
    top = parser_of()._actions
    yield from (f"mdsl takes {flag}" for action in top for flag in action.option_strings)
    for command in next(action.choices for action in top if action.choices):
        actions = parser_of(command)._actions
        yield f"mdsl {command} needs {[each.metavar for each in actions if each.required]}"
        for action in actions:
            kind = type(action).__name__.strip("_").removesuffix("Action").replace("LastCounts", "Store")
            kind += f" {action.type.__name__}" if action.type else ""
            for flag in action.option_strings:
                yield f"mdsl {command} takes {flag}: {kind}, default {action.default!r}"
                if command == "solve" and "|" in (action.metavar or ""):
                    yield from (f"{flag} may be {word}" for word in action.metavar.split("|"))


def key_facts(path, value):
    if isinstance(value, dict) and path.rpartition(".")[2] not in NAMED_BY_MODEL:
        for key, inner in value.items():
            yield f"{path} has {key}"
            yield from key_facts(f"{path}.{key}", inner)
    elif isinstance(value, list) and value:
        for inner in value:
            yield from key_facts(f"{path}[]", inner)
    elif value is not None:
        yield f"{path} is {'number' if type(value) in (int, float) else type(value).__name__}"


def output_facts():
    scaled = "stages 1  var x <= 1  var y >= 0  subject to wide: 1e9 * x + y <= 1  maximize x"
    texts = {"sampled": SAMPLED, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED, "scaled": scaled}
    for name, text in (texts | {"faulty": "stages 1  param size = 1  maximize sise"}).items():
        saved(Path(), text, f"{name}.mdsl")
    saved(Path(), SAMPLED + "policy p { x = 1 }  policy q { x = 2 }", "ruled.mdsl")
    saved(Path(), "stage,d\n1,\n2,0.5\n", "history.csv")
    for name, words in RUNS.items():
        ran = cli(*words.split(), "--json")
        yield f"{name}: exits with {ran.code} and the status {ran.json['status']}"
        yield from key_facts(f"JSON of {words.split()[0]}", ran.json)
    for failure in (mdsl.SolverError("crashed"), KeyboardInterrupt()):
        with mock.patch.object(mdsl.Model, "solve", side_effect=failure):
            yield f"{type(failure).__name__}: exits with {cli('solve', MODELS / 'used_car.mdsl').code}"


def surface():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return dict.fromkeys([*python_facts(), *flag_facts(), *output_facts()])


def test_every_released_fact_still_holds():
    released, today = (TESTS / "released_surface.txt").read_text().splitlines(), surface()
    assert [fact for fact in released if fact not in today] == []


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
@pytest.mark.parametrize("name", ["explicit_v1", "merged_v1"])
def test_a_released_policy_file_opens_whole(name, suffix, tmp_path):
    stored = TESTS / "policy/fixtures" / name
    mdsl.read_policy(stored.with_suffix(f".{suffix}")).write(tmp_path / "again.json")
    again, rows = (
        json.loads(path.read_bytes())["rows"]
        for path in (tmp_path / "again.json", stored.with_suffix(".json"))
    )
    assert all(row.items() <= written.items() for row, written in zip(rows, again, strict=True))


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet", "xlsx"])
def test_a_released_policy_of_bundles_opens(suffix):
    root = mdsl.read_policy(TESTS / f"policy/fixtures/bundles_v3.{suffix}").root
    node = root.after(runs=[1, 0, 1])
    assert (root.choices, root.value) == ({"mend[1]": 0, "mend[2]": 1, "mend[3]": 1}, pytest.approx(3.8))
    assert (node.variables, node.reward) == ({"water[1]": 1, "water[2]": 0, "water[3]": 3}, 4)


if __name__ == "__main__":
    print(*surface(), sep="\n")
