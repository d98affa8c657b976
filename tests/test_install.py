"""Installed outside the checkout, `mdsl solve` works: the grammar and the examples ship with the package."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT


def run(*words, **options):
    return subprocess.run(
        [str(word) for word in words], check=True, capture_output=True, text=True, **options
    ).stdout


def wheel(folder):
    run(
        sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist", ROOT
    )  # by way of the sdist
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    clone = folder / "clone"
    for name in ("mdsl", "grammar", "models"):
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    for words in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
    ):
        run("git", *words, cwd=clone)
    return f"git+{clone.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_solves(tmp_path, source):
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        site,
        source(tmp_path),
    )
    assert (site / "mdsl/py.typed").exists()
    # -S leaves out the editable install of the checkout; the dependencies are still on the path.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("platlib")])}
    run(
        sys.executable, "-S", site / "bin/mdsl", "examples", "--copy", "models", cwd=tmp_path, env=environment
    )
    found = run(
        sys.executable,
        "-S",
        site / "bin/mdsl",
        "solve",
        "models/used_car.mdsl",
        "--json",
        cwd=tmp_path,
        env=environment,
    )
    assert json.loads(found)["objective"] == 31
