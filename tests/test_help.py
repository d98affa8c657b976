"""`help()` explains every public name, and its examples run."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import pytest

import mdsl
from tests.support import MODELS


def public_objects():
    for name in mdsl.__all__:
        yield name, (found := getattr(mdsl, name))
        if inspect.isclass(found):
            yield from ((f"{name}.{key}", each) for key, each in vars(found).items() if is_member(key, each))


def is_member(name, found):
    described = inspect.isfunction(found) or isinstance(found, property | cached_property)
    return described and not name.startswith("_")


PUBLIC = dict(public_objects())


def run_examples(name, text, names):
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    told = []
    assert not doctest.DocTestRunner().run(examples, out=told.append, clear_globs=False).failed, "".join(told)
    return examples.globs


@pytest.fixture(scope="module")
def package_example():
    return run_examples("mdsl", mdsl.__doc__, {})


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, package_example, tmp_path, monkeypatch):
    (tmp_path / "models").symlink_to(MODELS)
    monkeypatch.chdir(tmp_path)
    text = PUBLIC[name].__doc__
    assert text
    assert ">>>" in text or isinstance(PUBLIC[name], property | cached_property)
    run_examples(name, text, package_example)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_field_is_named(name):
    found = PUBLIC[name]
    names = set(inspect.signature(found).parameters) if inspect.isfunction(found) else set()
    if dataclasses.is_dataclass(found):
        names = {each.name for each in dataclasses.fields(found) if each.repr}
    if "as in `load`" in found.__doc__:
        names -= set(inspect.signature(mdsl.load).parameters)
    assert names - {"self"} <= set(re.findall(r"\w+", found.__doc__))
