from tests.support import MODELS, cli


def test_each_example_is_listed_with_one_short_line():
    found = cli("examples", "--json").json["examples"]
    assert len(found) == len(list(MODELS.rglob("*.mdsl")))
    assert all(20 < len(line) < 100 for line in found.values())
    assert found["used_car.mdsl"] in cli("examples").out


def test_a_missing_example_points_to_the_copy_which_replaces_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "mdsl examples --copy models" in cli("solve", "models/fleet/fleet.mdsl").err
    (tmp_path / "models").mkdir()
    (tmp_path / "models/farmer.mdsl").write_text("mine")
    assert cli("examples", "--copy", "models", "--json").json["kept"] == ["models/farmer.mdsl"]
    assert (tmp_path / "models/farmer.mdsl").read_text() == "mine"
    assert cli("solve", "models/ragged.mdsl").code == 0
    assert cli("examples", "--copy", "models", "--json").json["files"] == []


def test_a_folder_that_cannot_be_made_is_an_error(tmp_path):
    (tmp_path / "file").write_text("")
    ran = cli("examples", "--copy", tmp_path / "file")
    assert (ran.code, "cannot make the folder" in ran.err) == (2, True)
