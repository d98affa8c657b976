import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from lark import Lark

from mdsl.syntax.lalr import load
from tests.support import ROOT

SMALL = 'model: expression*\nexpression: "yes"\ninvalid: "?"'


@pytest.fixture
def derivations(monkeypatch):
    """The grammars that were analysed and then stored, and so not read from the cache."""
    calls = []
    save = Lark.save
    monkeypatch.setattr(
        Lark, "save", lambda self, *rest: calls.append(self.source_grammar) or save(self, *rest)
    )
    return calls


def works(parser, word="yes"):
    return len(parser.parse(word * 2, start="model").children) == 2


def test_tables_are_derived_once_for_each_grammar(tmp_path, derivations):
    for word in ("yes", "no", "yes", "no"):
        assert works(load(SMALL.replace("yes", word), tmp_path), word)
    assert derivations == [SMALL, SMALL.replace("yes", "no")]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda raw: raw[:-9], lambda raw: raw.replace(b"yes", b"yet")]
)
def test_a_damaged_cache_is_replaced(tmp_path, derivations, damage, capfd):
    load(SMALL, tmp_path)
    (path,) = tmp_path.glob("*.pickle")
    path.write_bytes(damage(path.read_bytes()))
    assert works(load(SMALL, tmp_path)) and works(load(SMALL, tmp_path))
    assert len(derivations) == 2
    assert capfd.readouterr() == ("", "")


def test_a_folder_that_cannot_be_written_is_passed_over(tmp_path, capfd):
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(mode=0o500)
    assert works(load(SMALL, tmp_path / "file" / "cache"))
    assert works(load(SMALL, tmp_path / "locked"))
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_only_a_private_folder_is_used(tmp_path):
    folder = tmp_path / "user" / "cache"
    assert load(SMALL, folder).source_path == "<string>"
    assert load(SMALL, folder).source_path == "<deserialized>"
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert load(SMALL, folder).source_path == "<string>"


def test_writers_that_race_leave_a_whole_file(tmp_path, derivations):
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda _: works(load(SMALL, tmp_path)), range(6)))
    derivations.clear()
    assert works(load(SMALL, tmp_path))
    assert derivations == []


def test_lark_is_imported_only_to_parse():
    code = "import sys, mdsl.syntax.parser; print('lark' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "False"
