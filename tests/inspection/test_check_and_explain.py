"""`mdsl check` and `mdsl explain`."""

import pytest

import mdsl
from benchmarks.peers import football
from tests.support import FOOTBALL, MODELS, cli, saved


@pytest.mark.parametrize(
    ("squads", "samples", "nodes", "binaries"), [(3, 4, 1885, 16965), (5, 5, 16276, 406900)]
)
def test_check_gives_the_papers_counts(tmp_path, squads, samples, nodes, binaries):
    instance = football.sample(FOOTBALL.parent, squads, samples, 4, football.mdsl_noise())
    football.write(instance, FOOTBALL.parent, tmp_path)
    words = MODELS / "football/football_table.mdsl", "--data", tmp_path, "--set", f"squads={squads}", "--json"
    found = cli("check", *words).json
    assert [found[key] for key in ("stages", "nodes", "binaries", "coupled")] == [4, nodes, binaries, False]
    assert cli("solve", *words).json["objective"] == pytest.approx(football.optimum(instance), rel=1e-5)


def test_check_counts_a_tree_that_it_cannot_build():
    assert cli("check", MODELS / "used_car.mdsl", "--json").json["nodes"] == 1 + 3 + 12
    assert cli("check", MODELS / "maintenance.mdsl", "--json").json["nodes"] > 10**40
    assert cli("check", MODELS / "maintenance.mdsl", "--set", "weeks=400", "--json").json["nodes"] is None


def test_check_judges_coupling_on_the_numbers():
    assert "no variable\n" in cli("check", MODELS / "matrices.mdsl").out
    found = cli("check", MODELS / "matrices.mdsl", "--set", "carry=1", "--json").json
    assert (found["coupled"], [link["constraint"] for link in found["couplings"]]) == (True, ["coupling"])


def test_check_names_the_lines_behind_a_dangerous_spread(tmp_path):
    path = saved(
        tmp_path,
        "stages 1 var x >= 0 var y binary\nsubject to on: "
        "x <= 1e9 * y\nsubject to dose: 0.001 * x <= 1\nmaximize x - y",
    )
    ran = cli("check", path, "--json")
    assert "12 orders of magnitude, from 0.001 in `dose` (line 3) to 1e+09 in `on` (line 2)" in ran.err
    assert (ran.code, ran.json["ranges"]["coefficients"]["greatest"]["line"], len(ran.json["warnings"])) == (
        0,
        2,
        1,
    )


def test_check_finds_a_fault_in_the_data_of_a_later_stage(tmp_path):
    ran = cli("check", saved(tmp_path, "stages 3  maximize 1 / (3 - stage)"))
    assert (ran.code, "division by zero" in ran.err) == (2, True)


def test_explain_gives_back_the_matrices_of_the_model():
    found = cli("explain", MODELS / "matrices.mdsl", "--set", "carry=1", "--node", "c2o1", "--json").json
    values = {m["name"]: [entry[2] for entry in m["entries"]] for m in found["matrices"]}
    assert values == {
        "A": [2, 1, 1, 1, 3, 1],
        "B": [2, 1],
        "C": [-1, -1],
        "D": [-1, 2],
        "h": [7, 7, 9, 9],
        "r": [5, 4],
        "q": [-1.5],
    }
    assert found["combinations"][1]["algebra"][:2] == [
        "maximize 5 x[1] + 4 x[2] - 1.5",
        "coupling[1]: 2 x[1] + x[2] + x[3] - prev(x[3]) == 6",
    ]


@pytest.mark.parametrize(
    "path",
    [own for own in sorted(MODELS.rglob("*.mdsl")) if own.stem not in ("fleet", "store")],
    ids=lambda path: path.stem,
)
def test_explain_prints_the_root_of_every_example_with_few_combinations(path):
    out = cli("explain", path).out
    assert out.startswith("Node ") and all(f"\n{name}" in out for name in "ABCDhrq")


def test_explain_finds_a_node_by_label_or_by_a_long_path():
    assert "Node b2, at stage 3" in cli("explain", MODELS / "ragged.mdsl", "--node", "b2").out
    assert "at stage 52" in cli("explain", MODELS / "maintenance.mdsl", "--node", "c1o1x51").out


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ("x", "path such as"),
        ("c9o1", "has 2 combinations"),
        ("c1o9", "has 1 outcomes"),
        ("c1o1x9", "is a leaf"),
    ],
)
def test_explain_refuses_a_node_that_does_not_exist(node, words):
    ran = cli("explain", MODELS / "used_car.mdsl", "--node", node)
    assert (ran.code, words in ran.err) == (2, True)


def test_a_fault_near_the_root_shows_when_the_model_compiles():
    with pytest.raises(mdsl.ModelError, match=r"add up to 0\.9"):
        mdsl.compile("stages 2  random w ~ {5: 0.5, 9: 0.4} initial 5  maximize w")


def test_check_sizes_a_tree_that_no_method_could_solve(tmp_path):
    found = cli(
        "check",
        saved(tmp_path, "stages 60  samples 10  random w ~ normal(0, 1) initial 0  maximize w"),
        "--json",
    ).json
    assert (found["nodes"], found["complete"]) == (int("1" * 60), False)


def test_check_warns_of_a_solve_that_would_be_refused():
    model = mdsl.compile("stages 14  samples 10  random w ~ normal(0, 1) initial 0  maximize w")
    with pytest.raises(mdsl.ModelError) as refused:
        model.solve()
    found = model.check()
    assert found.method is None and refused.value.errors[0].message in found.warnings[0].message


@pytest.mark.parametrize("name", ["used_car", "farmer", "campaign", "air_conditioners", "spare_parts"])
def test_check_names_the_method_that_a_solve_takes(name):
    model = mdsl.load(MODELS / f"{name}.mdsl")
    found, solution = model.check().to_dict(), model.solve()
    assert (found["method"], found["reason"]) == (solution.method, solution.reason)
    assert found == cli("check", MODELS / f"{name}.mdsl", "--json").json


def test_check_passes_over_a_method_that_declines_on_its_way():
    assert mdsl.load(MODELS / "campaign.mdsl", {"seasons": 30}).check().method == "benders"


def test_check_says_when_the_graph_is_too_large_to_tell(monkeypatch):
    monkeypatch.setattr("mdsl.methods.forecast._GRAPH_NODES", 5)
    monkeypatch.setattr("mdsl.methods.forecast._GLANCE", 0)
    found = mdsl.load(MODELS / "campaign.mdsl").check()
    assert (found.method, found.warnings, "not known" in str(found)) == (None, [], True)


@pytest.mark.parametrize(
    ("measure", "binaries"), [("with probability 0.7", 8), ("with probability 1", 0), ("on average", 0)]
)
def test_check_counts_the_binaries_of_chance_constraints(measure, binaries):
    found = mdsl.compile(f"""stages 2  stage 1 {{ var x >= 0 <= 9  minimize x }}
        stage 2 {{
            random d ~ {{1: 0.25, 2: 0.25, 3: 0.25, 4: 0.25}}
            subject to s[k in 1..2] {measure}: x >= d + k
        }}""").check()
    assert (found.binaries, found.method) == (binaries, "monolithic")


def test_python_explains_as_the_command_does():
    view = mdsl.load(MODELS / "used_car.mdsl").explain("c2o1")
    assert f"{view}\n" == cli("explain", MODELS / "used_car.mdsl", "--node", "c2o1").out
    with pytest.raises(mdsl.ModelError, match="must be a text"):
        mdsl.load(MODELS / "used_car.mdsl").explain(1)


PUMPS = """stages 60
choice fix in 0..10 initial 0
random state[m in 1..10] ~ uniform(0..3) initial 0
minimize sum(state[m] * (fix != m) for m in 1..10)"""
HIDDEN = """stages inf  discount 0.9
hidden random wet ~ bernoulli(0.9 if prev(wet) else 0.2) initial 0
random cloudy ~ bernoulli(0.8 if wet else 0.1) initial 0
maximize wet"""
TOTAL = """stages 60  samples 9 {}
random gain ~ normal(0, 1) initial 0
let wealth = prev(wealth) + gain initial 0
maximize min(wealth, 1)"""


@pytest.mark.parametrize(
    ("text", "expect", "cause"),
    [
        (PUMPS, "probably nothing", "10 entries of `state` (line 3) may have about 1 million joint values"),
        (HIDDEN + "  risk worst", "probably nothing", "other chances of the hidden `wet` (line 2)"),
        (TOTAL.format("per stage"), "probably nothing", "`wealth` (line 3) differs on every path"),
        (TOTAL.format("").replace("60", "6"), "not known", "each node has samples of its own"),
    ],
    ids=["joint", "hidden", "total", "samples"],
)
def test_check_names_what_makes_the_nodes_too_many(monkeypatch, text, expect, cause):
    monkeypatch.setattr("mdsl.inspection.model_statistics._SECONDS", 0)
    monkeypatch.setattr("mdsl.inspection.outlook._SECONDS", 100)
    told = " ".join(str(mdsl.compile(text).check()).split())
    assert f"expect {expect}" in told and cause in told and "at least" not in told


def test_check_foretells_points_where_posteriors_never_close(monkeypatch):
    monkeypatch.setattr("mdsl.inspection.model_statistics._SECONDS", 0)
    assert mdsl.compile(HIDDEN).check().method == "points"


def test_check_foretells_an_estimate_without_running_the_cuts(monkeypatch):
    monkeypatch.delattr("mdsl.methods.benders.method.solve")
    told = str(mdsl.load(MODELS / "hydro.mdsl").check())
    assert "perhaps only an estimate" in told and "is continuous" in told
