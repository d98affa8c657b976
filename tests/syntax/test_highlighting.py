import json
import re
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
from pygments.token import Error, Keyword, Name, Operator

from mdsl.core.named_laws import LAWS
from mdsl.highlight import MdslLexer
from mdsl.syntax.lalr import literals
from tests.syntax.support import TOUR, lark_parser

ROOT = Path(__file__).parents[2]
TEXTMATE = json.loads((ROOT / "editors" / "mdsl.tmLanguage.json").read_text())


def by_pygments(text):
    tokens = list(MdslLexer().get_tokens(text))
    assert Error not in (kind for kind, _ in tokens)
    return " ".join(word for kind, word in tokens if kind in Keyword or kind in Operator.Word).split()


def by_textmate(text):
    """As an editor does it: line by line, the leftmost match wins, and then the earliest pattern."""
    words = []
    for line in text.splitlines():
        offset = 0
        while line[offset:].strip():
            found = [(re.compile(rule["match"]).search(line, offset), rule) for rule in TEXTMATE["patterns"]]
            match, rule = min((pair for pair in found if pair[0]), key=lambda pair: pair[0].start())
            assert not line[offset : match.start()].strip()
            for group, scope in rule.get("captures", {"0": rule}).items():
                words += match[int(group)].split() * scope["name"].startswith("keyword.control")
            offset = match.end()
    return words


def by_grammar(text):
    tokens = lark_parser().parse_interactive(text).exhaust_lexer()
    return [token.value for token in tokens if token.type != "NAME" and token.value.isalpha()]


def test_the_tour_has_every_keyword():
    assert set(by_grammar(TOUR)) == set(filter(str.isalpha, literals()))


@pytest.mark.parametrize("keywords", [by_pygments, by_textmate])
@pytest.mark.parametrize(
    "text",
    [
        TOUR,
        "param discount = 0.9 discount discount\nmaximize x *\n  discount * stage_cost",
        "param seed = 3 seed 2 * seed\nvar integer_part let risk = stage if offset in S else 'var x' # let y",
    ],
    ids=["tour", "discount", "one line"],
)
def test_keywords_are_marked_where_the_grammar_takes_them(keywords, text):
    assert keywords(text) == by_grammar(text)


@pytest.mark.parametrize("law", LAWS)
def test_every_law_is_marked(law):
    (rule,) = (rule for rule in TEXTMATE["patterns"] if rule.get("name") == "support.function.mdsl")
    assert re.match(rule["match"], f"{law}(1)")
    assert (Name.Builtin, law) in MdslLexer().get_tokens(f"{law}(1)")


def test_the_lexer_is_registered():
    entries = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    assert EntryPoint("mdsl", entries["pygments.lexers"]["mdsl"], "pygments.lexers").load() is MdslLexer


def test_the_extension_names_files_that_exist():
    contributes = json.loads((ROOT / "editors" / "package.json").read_text())["contributes"]
    (language,), (grammar,) = contributes["languages"], contributes["grammars"]
    assert json.loads((ROOT / "editors" / grammar["path"]).read_text())["scopeName"] == grammar["scopeName"]
    assert json.loads((ROOT / "editors" / language["configuration"]).read_text())["comments"]
    assert (language["id"], language["extensions"]) == (grammar["language"], [".mdsl"])
