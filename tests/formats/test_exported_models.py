import json
import subprocess
import sys

import highspy
import pytest

import mdsl
from tests.support import MODELS, cli, saved

_CBC = """import json, sys, mip
found = []
for path in sys.argv[1:]:
    model = mip.Model(solver_name=mip.CBC); model.verbose = 0; model.read(path); model.optimize()
    found.append(model.objective_value)
print("\\n" + json.dumps(found), file=sys.stderr)"""


@pytest.mark.parametrize(
    ("name", "data", "formulation"),
    [
        *(
            (name, {}, form)
            for name in ("used_car", "farmer", "ragged", "air_conditioners")
            for form in ("hull", "bigm")
        ),
        *(("campaign", {"seasons": 3}, form) for form in ("hull", "bigm")),
        ("pricing", {}, "hull"),
        ("cautious", {}, "hull"),
    ],
)
def test_an_exported_file_has_the_same_optimum_in_highs_and_cbc(tmp_path, name, data, formulation):
    best, paths = (
        mdsl.load(MODELS / f"{name}.mdsl", data).solve().objective,
        [tmp_path / "a.lp", tmp_path / "a.mps"],
    )
    sets = [word for key, value in data.items() for word in ("--set", f"{key}={value}")]
    for path in paths:
        assert (
            cli("export", MODELS / f"{name}.mdsl", "-o", path, "--formulation", formulation, *sets).code == 0
        )
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("mip_rel_gap", 0)
        highs.readModel(str(path))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(best)
    ran = subprocess.run([sys.executable, "-c", _CBC, *paths], capture_output=True, text=True, check=True)
    assert json.loads(ran.stderr.splitlines()[-1]) == pytest.approx([best, best])


@pytest.mark.parametrize(
    ("sense", "suffix", "warned"),
    [("maximize", "mps", True), ("maximize", "lp", False), ("minimize", "mps", False)],
)
def test_an_export_warns_of_a_sense_that_cbc_ignores(tmp_path, sense, suffix, warned):
    model = saved(tmp_path, f"stages 1\nvar x >= 0 <= 4\n{sense} x")
    ran = cli("export", model, "-o", tmp_path / f"a.{suffix}", "--json")
    assert (ran.code, ran.json["status"], bool(ran.err)) == (0, "done", warned)
    assert ran.err.startswith("warning: CBC 2.10") == ("cbc FILE -max -solve" in ran.err) == warned


def test_an_export_from_python_warns_at_the_callers_line(tmp_path):
    model = mdsl.compile("stages 1\nvar x[1..3] >= 0\nsubject to tiny: 1e-12 * sum(x) >= 1\nminimize sum(x)")
    with pytest.warns(
        UserWarning, match=r"row `tiny@root` is -?1e-12 \(and 2 more like it\).*units"
    ) as caught:
        model.export(tmp_path / "a.lp")
    assert [each.filename for each in caught] == [__file__]


def test_a_refused_export_leaves_the_earlier_file(tmp_path):
    path = saved(tmp_path, "before", "a.lp")
    assert cli("export", MODELS / "pricing.mdsl", "-o", path, "--formulation", "bigm").code == 2
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("before", 1)


@pytest.mark.parametrize("formulation", ["hull", "bigm"])
def test_to_mip_names_each_variable_by_node(formulation):
    model = mdsl.load(MODELS / "campaign.mdsl", {"seasons": 3})
    solution, whole = model.solve(), model.to_mip(formulation=formulation)
    whole.optimize()
    assert whole.objective_value == pytest.approx(solution.objective)
    assert whole.var_by_name("order@root").x == pytest.approx(solution.variables["order"])
    assert whole.var_by_name(f"plan={solution.choices['plan']}@root").x == pytest.approx(1)
    assert whole.var_by_name("stock@c1o2.c3o1") is not None
    whole += whole.var_by_name("order@root") == 0
    whole.optimize()
    assert whole.objective_value == pytest.approx(model.solve(fix={"order": 0}).objective)
