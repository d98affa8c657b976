"""Every code block of the manual runs or is real output, and every link leads somewhere."""

import re
import shutil

import pytest

import mdsl
from mdsl.cli import main
from tests.docs_blocks import BLOCK, run_page
from tests.support import MODELS, ROOT

PAGES = [ROOT / "README.md", *sorted(MODELS.rglob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TINY = '```mdsl title="m.mdsl"\nstages 1 var x <= 2 maximize x\n```\n'


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    run_page(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [
        "```text\nObjective: 3\n```",
        "```\nmdsl solve m.mdsl\n```",
        "```json\n{}\n```",
        "- An item\n  ```python\n  1 / 0\n  ```",
        "Like this:\n\n    mdsl solve m.mdsl",
        '```csv title="unread.csv"\na\n```',
        "```mdsl\nstages 1 var x maximize x\n```",
        "```python\nprint(1)\n```\n```text\n2\n```",
        "```pycon\n>>> 1\n2\n```",
        "```sh\nmake demo\nfalse\n```",
        "```console\nObjective: 2\n```",
        TINY + "```console\n$ mdsl solve m.mdsl\n```",
        TINY + "```console\n$ mdsl solve m.mdsl\nObjective: 2\n...\n```",
        TINY + "```console\n$ mdsl solve m.mdsl\n...\nObjective: 2.01\n...\n```",
    ],
)
def test_no_block_passes_unchecked(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError):
        run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`\n]*`", "", text)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]


def test_one_file_name_means_one_model():
    titles = [title for page in PAGES for _, title, _ in BLOCK.findall(page.read_text("utf-8")) if title]
    names = [*titles, *(path.name for path in MODELS.rglob("*.mdsl"))]
    assert [name for name in titles if names.count(name) > 1] == []


def test_the_references_name_every_flag_and_public_name(capsys):
    commands, python = (
        (ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("commands", "python")
    )
    for command in (
        "solve",
        "check",
        "explain",
        "export",
        "compare",
        "sweep",
        "sensitivity",
        "decide",
        "simulate",
        "examples",
        "convert",
    ):
        with pytest.raises(SystemExit):
            main.run([command, "--help"])
        assert all(flag in commands for flag in re.findall(r"--[a-z-]+", capsys.readouterr().out))
    members = [name for kind in (mdsl.Model, mdsl.Solution) for name in dir(kind) if not name.startswith("_")]
    assert [name for name in [*mdsl.__all__, *members] if name not in python] == []
