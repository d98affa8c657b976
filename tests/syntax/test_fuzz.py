import re
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st
from lark import Lark, UnexpectedInput

from mdsl.errors import ModelError
from mdsl.limits import Limits
from mdsl.syntax.lalr import parse_tokens
from mdsl.syntax.parser import parse, parse_expression
from mdsl.syntax.source import tokenize
from tests.syntax.strategies import from_grammar, mutated
from tests.syntax.support import TOUR, lark_parser

MANY = settings(max_examples=6 * settings().max_examples)


def parse_tree(text):
    return parse_tokens(tokenize(text, "m", Limits()).tokens, "model")


@MANY
@given(from_grammar() | mutated([TOUR]))
def test_keywords_are_those_of_the_contextual_lexer(text):
    tree = None
    with suppress(UnexpectedInput):
        tree = parse_tree(text)
    if tree and not re.search(r"[^\x00-\x7fäöéèß]", text):
        assert tree == lark_parser().parse(text)


@given(from_grammar())
def test_all_that_the_grammar_derives_is_taken(text):
    assert parse_tree(text).data == "model"


def test_the_grammar_has_no_conflicts(caplog):
    Lark(lark_parser().source_grammar, parser="lalr", start=["model", "expression"], debug=True)
    assert "conflict" not in caplog.text.lower()


@MANY
@given(mutated([TOUR, *TOUR.splitlines()]) | from_grammar().flatmap(lambda text: mutated([text])) | st.text())
def test_any_text_gives_a_tree_or_errors_that_point_into_it(text):
    lines = re.split(r"\r\n|\r|\n", text)
    for read in (parse, parse_expression):
        try:
            read(text, "m", Limits())
        except ModelError as caught:
            assert caught.errors
            str(caught).encode()
            for error in caught.errors:
                assert 1 <= error.column <= len(lines[error.line - 1]) + 1
                assert not re.search(r"<[$\w]+>|``", error.message) or re.search(r"[<`]", text)
