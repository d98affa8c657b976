"""A Pygments lexer for `.mdsl`. Keywords are contextual, so each is told from a name by its neighbours."""

from __future__ import annotations

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from mdsl.core.named_laws import LAWS
from mdsl.ir.risk_measures import MEASURES

_NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:\d+(?:_\d+)*(?:\.(?!\.)(?:\d+(?:_\d+)*)?)?|\.\d+(?:_\d+)*)(?:[eE][+-]?\d+)?"
_OPERATORS = r"(?:if|else|for|in|not|and|or)\b"
_STATEMENTS = r"(?:stages?|samples|seed|tree|maximize|minimize|terminal|discount|risk)\b"
_CLAUSES = (
    r"(?:per[ \t]+stage|decimal[ \t]+(?:point|comma)|with[ \t]+probability|on[ \t]+average"
    r"|of[ \t]+total|stratified|sampled(?=[ \t]+[\w{])|(?<=risk )worst"
    r"|revealed[ \t]+when|hidden(?=[ \t]+random\b)|policy(?=[ \t]+\w+\s*\{)"
    r"|from|column|absolute|default|initial|integer|binary)\b"
)
_FUNCTIONS = (
    r"(?:prev|sum|prod|min|max|any|all|abs|exp|log|sqrt|floor|ceil|round|card|sin|cos|factorial|ord|total"
    rf"|{'|'.join([*LAWS, *(word for word, own in MEASURES.items() if own.PARAMETERS)])})(?=\s*\()"
)


class MdslLexer(RegexLexer):  # type: ignore[misc]
    name = "mdsl"
    aliases = ("mdsl",)
    filenames = ("*.mdsl",)

    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (rf"^([ \t]*)({_STATEMENTS})(?=[ \t]*(?:$|[(\[{{#]|-\S))", bygroups(Whitespace, Keyword)),
            (r"""(?<=["'\u201d\u2019])([ \t]+)(rows|header)\b""", bygroups(Whitespace, Keyword)),
            (r"\n|[^\S\n]+", Whitespace),
            (r"#.*", Comment.Single),
            (r""""[^"\n]*"|'[^'\n]*'|\u201c[^\u201d\n]*\u201d|\u2018[^\u2019\n]*\u2019""", String),
            (
                rf"(set|param|choice|random|let|var|subject[ \t]+to)([ \t]+)(?!{_OPERATORS})({_NAME})",
                bygroups(Keyword.Declaration, Whitespace, Name.Variable),
            ),
            (rf"{_STATEMENTS}(?=[ \t]+(?!{_OPERATORS}|initial\b|default\b)[\w.])", Keyword),
            (rf"{_CLAUSES}|subject[ \t]+to\b|(?:maximize|minimize)\b", Keyword),
            (_OPERATORS, Operator.Word),
            (r"(?:stages?|inf|pi)\b", Name.Builtin.Pseudo),
            (_FUNCTIONS, Name.Builtin),
            (_NAME, Name),
            (_NUMBER, Number),
            (r"\.\.|\*\*|[<>=!]=|[-+*/%@^<>=~\u2212\u00d7\u2260\u2264\u2265]", Operator),
            (r"[()\[\]{},:]", Punctuation),
        ]
    }
