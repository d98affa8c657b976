"""What people write who know another modelling language, and what mdsl says in its place."""

from __future__ import annotations

from collections.abc import Collection

from mdsl.errors import did_you_mean

# A typical statement for each keyword that begins one.
FORMS = {
    "stages": "`stages 4`",
    "set": '`set S = {a, b}` or `set S from "table.csv"`',
    "param": '`param p = 5`, `param p[S] = [1, 2]` or `param p[S] from "table.csv"`',
    "samples": "`samples 100` or `samples 100 per stage`",
    "seed": "`seed 1`",
    "decimal": "`decimal point` or `decimal comma`",
    "tree": '`tree from "nodes.csv"`',
    "stage": "`stage 2 { ... }` or `stage 1..3 { ... }`",
    "policy": "`policy thumb { order = 70 - stock }`",
    "choice": "`choice c in {a, b}`",
    "random": "`random r ~ {60: 0.5, 150: 0.5}` or `random r ~ normal(0, 1)`",
    "hidden": "`hidden random ill ~ bernoulli(0.1)`",
    "let": "`let total = a + b`",
    "var": "`var x[S] integer >= 0 <= 10`",
    "subject": "`subject to name: a <= b` or `subject to name[i in S]: a[i] <= b`",
    "maximize": "`maximize 3 * x - y`",
    "minimize": "`minimize 3 * x + y`",
    "terminal": "`terminal 2 * stock`",
    "discount": "`discount 0.95`",
    "risk": "`risk cvar(0.1, 0.5) of total`",
}
COMMENT_HINT = "a comment starts with `#` and runs to the end of the line"

# Hints for signs that the language does not have, each in lower case.
SIGNS = {
    ";": "delete it: a statement needs nothing to close it",
    ":=": "write `=`",
    "=<": "write `<=`",
    "=>": "write `>=`",
    "=l=": "write `<=`",
    "=g=": "write `>=`",
    "=e=": "write `==`",
    "<>": "write `!=`",
    "&&": "write `and`",
    "&": "write `and`",
    "||": "write `or`",
    "|": "write `or`; a filter follows `if`, and an absolute value is `abs(a)`",
    "!": f"write `not`; {COMMENT_HINT}",
    "?": "write `a if condition else b`",
    "$": "a filter follows `if`, as in `sum(x[i] for i in S if i > 1)`; a number takes no currency sign",
    "...": "a range has two dots, as in `1..5`",
    ".": "a name holds only letters, digits and `_`; put a path or any other label in quotes",
    "\\": "delete it: a statement may run over any number of lines",
    "`": "put a label or a path in straight quotes",
    "//": f"{COMMENT_HINT}; to divide and round down, write `floor(a / b)`",
    "/*": COMMENT_HINT,
    "s.t.": "write `subject to`",
    "@variable": f"write it like {FORMS['var']}",
    "@constraint": f"write it like {FORMS['subject']}",
    "@objective": f"write it like {FORMS['maximize']} or {FORMS['minimize']}",
    "@expression": f"write it like {FORMS['let']}",
    "\N{SUPERSCRIPT TWO}": "write `^2`",
    "\N{SUPERSCRIPT THREE}": "write `^3`",
    "\N{INFINITY}": "write `inf`",
    "\N{ELEMENT OF}": "write `in`",
    "\N{NOT AN ELEMENT OF}": "write `not in`",
    "\N{N-ARY SUMMATION}": "write `sum(x[i] for i in S)`",
    "\N{FOR ALL}": "an index follows the name, as in `subject to name[i in S]: a[i] <= b`",
    "\N{HORIZONTAL ELLIPSIS}": "a range has two dots, as in `1..5`",
}

# The same for words.
PHRASES = {
    "then": "write `a if condition else b`; in a constraint, `not condition or row`",
    "implies": "write `not condition or row`; the condition may use choices and data, but no variable",
    "unless": "in a constraint, write `condition or row`",
    "when": "write `a if condition else b`; in a constraint, `not condition or row`",
}

MEASURES = {"with": "with probability 0.9", "on": "on average"}

_SYNONYMS = {
    "param": "parameter parameters scalar scalars table const constant",
    "var": "variable variables dvar",
    "subject": "st subj such constraint constraints con equation equations",
    "hidden": "latent unobserved secret",
    "maximize": "max objective",
    "minimize": "min",
    "stages": "horizon periods",
    "integer": "int integers",
    "binary": "bin bool boolean",
    "initial": "init start",
    ">=": "lower lb",
    "<=": "upper ub",
}


def meant_keyword(word: str, keywords: Collection[str]) -> str | None:
    """The one of `keywords` that `word` misspells, or that another language calls `word`."""
    folded = word.casefold()
    for keyword in keywords:
        if sorted(folded) == sorted(keyword) or folded in _SYNONYMS.get(keyword, "").split():
            return keyword
    hint = did_you_mean(word, keywords)
    return hint.split("`")[1] if hint else None
