"""A syntax error in the modeller's words. Each rule knows one kind of mistake; the first that fits speaks."""

from __future__ import annotations

import re
from itertools import accumulate

from mdsl.errors import Diagnostic
from mdsl.syntax.ast import REDUCTIONS
from mdsl.syntax.errors.boundaries import DECLARERS, begins_statement, ends_value, is_atom, starts_line
from mdsl.syntax.errors.context import ErrorContext, quoted
from mdsl.syntax.errors.hints import COMMENT_HINT, FORMS, MEASURES, PHRASES, SIGNS, meant_keyword
from mdsl.syntax.lalr import END, FOREIGN, GLUED, NAME, NUMBER, STRING, UNCLOSED, UNKNOWN, lark_parser
from mdsl.syntax.source import CLOSERS, Token

_COMPARATORS = ("<", "<=", ">", ">=", "==", "!=")


def describe(at: ErrorContext) -> Diagnostic:
    rules = (
        _bad_token,
        _foreign_comment,
        _comma_in_number,
        _foreign_phrase,
        _initial_equation,
        _misplaced_measure,
        _open_bracket,
        _misplaced_in_block,
        _stray_closer,
        _foreign_index,
        _constraint_head,
        _equals,
        _colon,
        _loose_loop,
        _variable,
        _unknown_keyword,
        _run_together,
        _missing,
    )
    return next(filter(None, (rule(at) for rule in rules)), None) or _out_of_place(at)


def _bad_token(at: ErrorContext) -> Diagnostic | None:
    token = at.token
    if token.type == UNCLOSED:
        return at.error("this quote is never closed", "close it on the same line")
    if token.type == GLUED:
        pattern = lark_parser().get_terminal(NUMBER).pattern.to_regexp()
        number = re.split(f"({pattern})", token, maxsplit=1)[1]
        product = f"to multiply, write `{number} * {token.removeprefix(number)}`; "
        hint = (
            product * (NUMBER in at.expected)
            + "a name begins with a letter, and any other label needs quotes"
        )
        return at.error(f"{quoted(token)} is neither a number nor a name", hint)
    if token.type not in (FOREIGN, UNKNOWN):
        return None
    sign = token[:2] if token[0] == "/" else token.removesuffix("s")
    token = Token(token.type, sign, line=token.line, column=token.column, end_line=token.line)
    token.end_column = token.column + len(sign)
    return at.error(f"{quoted(token)} is not part of the language", SIGNS.get(sign.lower()), token)


def _foreign_comment(at: ErrorContext) -> Diagnostic | None:
    """A GAMS or MATLAB comment reads as an operator, so the parse stops at it or two words later."""
    for offset in (0, -2):
        mark, words = at.ahead(offset), (at.ahead(offset + 1), at.ahead(offset + 2))
        prose = offset == 0 or all(is_atom(word) and word.line == mark.line for word in words)
        if mark in ("*", "%", "**") and mark.column == 1 and prose and (offset or at.complete):
            return at.error(f"{quoted(mark)} does not start a comment", COMMENT_HINT, mark)
    return None


def _comma_in_number(at: ErrorContext) -> Diagnostic | None:
    """In a map, the parse may go on to the end of the digits after the comma."""
    for offset in (0, -2) if at.bracket == "{" and ":" in at.expected else (0,):
        before, comma, after = (at.ahead(offset + step) for step in (-1, 0, 1))
        if comma == "," and before.type == after.type == NUMBER:
            is_tight = before.end_column == after.column - 1
            if is_tight or not (at.brackets or at.keyword == "var"):
                hint = "write `1_000` or `0.5`; a list is written `[1, 2]`"
                return at.error("a number holds no comma", hint, comma)
    return None


def _foreign_phrase(at: ErrorContext) -> Diagnostic | None:
    token, tokens = at.token, at.source.tokens
    if token.type == NAME and token.lower() in PHRASES:
        return at.error(f"{quoted(token)} is not part of the language", PHRASES[token.lower()])
    if token == "revealed" and at.ahead(1) == "when":
        return at.error("`revealed when` ends a `hidden random`, and no other statement", None)
    if at.previous == "hidden" and at.ahead(-2) == "random" and token.type == NAME:
        return at.error("`hidden` comes before `random`", f"write it like {FORMS['hidden']}", at.previous)
    if token in ("sheet", "worksheet", "tab") and at.previous.type == STRING:
        sheet = at.ahead(1).strip("\"'") if is_atom(at.ahead(1)) else "Sheet1"
        return at.error("a sheet is named inside the path", f'write "{at.previous[1:-1]}#{sheet}"')
    if "if" in (token, at.previous):
        for position in range(at.position + 1, len(tokens) - 1):
            if tokens[position] == "then":
                return at.error("`then` is not part of the language", PHRASES["then"], tokens[position])
            if begins_statement(tokens, position):
                break
    return None


def _misplaced_measure(at: ErrorContext) -> Diagnostic | None:
    """`with probability` or `on average`, in another place or in other words."""
    near = [at.ahead(offset) for offset in (0, -1, -2)]
    word = next((token for token in near if token in MEASURES), None)
    if at.keyword != "subject" or word is None or at.words_read < 3:
        return None
    if word is not at.token and ":" in at.source.tokens[at.statement : at.position]:
        return None
    where = " and stands before the `:`" * (word is at.token)
    form = MEASURES[word]
    return at.error(f"this is written `{form}`{where}", f"write `subject to name {form}: a >= b`", word)


def _initial_equation(at: ErrorContext) -> Diagnostic | None:
    """`initial b == 1`, as a statement or in a `var`."""
    start = next((offset for offset in (0, -2) if at.ahead(offset) == "initial"), None)
    if start is None or at.ahead(start + 2) not in ("=", *_COMPARATORS) or not is_atom(at.ahead(start + 1)):
        return None
    name, sign, value = (at.ahead(start + offset) for offset in (1, 2, 3))
    value_text = value if is_atom(value) else "1"
    hint = f"write the value alone, at the end of the declaration of `{name}`: `initial {value_text}`"
    if sign != "=":
        hint += f"; to start from a condition, write `initial ({name} {sign} {value_text})`"
    return at.error("`initial` takes a value, not an equation", hint, at.ahead(start))


def _open_bracket(at: ErrorContext) -> Diagnostic | None:
    """A bracket that the rest of its statement does not close."""
    tokens, still_open = at.source.tokens, at.brackets.copy()
    position = at.position
    while still_open and tokens[position].type != END and not begins_statement(tokens, position):
        token = tokens[position]
        if token.type == UNCLOSED or token.startswith("//"):  # it may hide the closing bracket
            return None
        if token in CLOSERS:
            still_open.append(position)
        elif token == CLOSERS[tokens[still_open[-1]]]:
            still_open.pop()
        elif token in CLOSERS.values():
            break
        position += 1
    if not still_open or still_open[-1] >= at.position:
        return None
    return _never_closed(at, tokens[still_open[-1]], at.token)


def _never_closed(at: ErrorContext, opener: Token, before: Token) -> Diagnostic:
    place = "at the end" if before.type == END else f"before {quoted(before)} on line {before.line}"
    return at.error(f"this `{opener}` is never closed", f"a `{CLOSERS[opener]}` is missing {place}", opener)


def _misplaced_in_block(at: ErrorContext) -> Diagnostic | None:
    token, tokens = at.token, at.source.tokens
    if at.block is None or not at.complete or not (token.type == END or token in FORMS):
        return None
    if all(accumulate((each == "{") - (each == "}") for each in tokens[at.block :])):
        return _never_closed(at, tokens[at.block], token)
    opened = f"the block that opens on line {tokens[at.block].line}"
    if token == "stage":
        return at.error("stage blocks do not nest", f"close {opened} first")
    message = f"{quoted(token)} applies to the whole model, so it cannot stand in a stage block"
    alternative = "; for a value that differs by stage, use `let`" * (token == "param")
    return at.error(message, f"move it above {opened}{alternative}")


def _stray_closer(at: ErrorContext) -> Diagnostic | None:
    token = at.token
    if token not in CLOSERS.values() or at.brackets or (token == "}" and at.block is not None):
        return None
    opener = next(opener for opener, closer in CLOSERS.items() if closer == token)
    return at.error(f"this `{token}` closes nothing", f"delete it, or add the `{opener}` that it belongs to")


def _foreign_index(at: ErrorContext) -> Diagnostic | None:
    token, previous = at.token, at.previous
    if token in ("{", "(") and at.words_read == (3 if at.keyword == "subject" else 2):
        names_constraint = at.keyword == "subject" and _after_group(at) in (":", "..")
        if "[" in at.expected and NAME not in at.expected and (at.keyword in DECLARERS or names_constraint):
            return at.error("an index goes in square brackets", f"write `{previous}[i in S]`")
    if token == "[" and at.keyword == "set" and at.words_read == 2:
        return at.error("a set takes no index", "use a set of tuples, as in `set Links = {(a, b), (a, c)}`")
    if function := _reduction_with_loop_first(at):
        message = f"in {quoted(function)}, the loop follows the term"
        return at.error(message, f"write `{function}(x[i] for i in S)`", function)
    return None


def _reduction_with_loop_first(at: ErrorContext) -> Token | None:
    """The `sum` of `sum{i in S} x[i]` or of `sum(i in S) x[i]`."""
    if at.token == "{" and at.previous in REDUCTIONS:
        return at.previous
    function, opener, _, keyword = (at.ahead(offset) for offset in range(-6, -2))
    loops = opener in CLOSERS and keyword == "in" and at.previous == CLOSERS[opener]
    return function if loops and function in REDUCTIONS and is_atom(at.token) else None


def _after_group(at: ErrorContext) -> Token:
    """The token after the bracket that opens here has closed."""
    rest = at.source.tokens[at.position :]
    depths = accumulate((token in CLOSERS) - (token in CLOSERS.values()) for token in rest)
    return next((at.ahead(offset + 1) for offset, depth in enumerate(depths) if depth == 0), rest[-1])


def _constraint_head(at: ErrorContext) -> Diagnostic | None:
    if at.keyword != "subject" or at.brackets:
        return None
    if at.words_read == 1:
        return at.error("`to` is missing after `subject`", _form(at), at.previous)
    if ":" in at.expected and at.token in ("for", "forall"):
        return at.error("the index of a constraint follows its name", _form(at))
    if ":" in at.expected and (is_atom(at.token) or at.token == ".." or at.at_break):
        return at.error("a `:` is missing after the name of the constraint", _form(at), at.previous)
    if ":" in at.expected or at.words_read == 2:
        return at.error("a constraint needs a name and a `:`", _form(at), at.ahead(2 - at.words_read))
    return None


def _equals(at: ErrorContext) -> Diagnostic | None:
    token = at.token
    if token in ("==", ":") and "=" in at.expected:
        return at.error(f"a value is given with `=`, not `{token}`", _form(at))
    if token in ("=", ":") and at.words_read == 1 and NUMBER in at.expected:
        return at.error(f"{quoted(at.previous)} takes no `{token}`", _form(at))
    begins_value = token.type == NUMBER or token in ("{", "-")
    if "=" in at.expected and token.line == at.previous.line and begins_value:
        return at.error(f"`=` is missing after {quoted(at.previous)}", _form(at), at.previous)
    if token != "=":
        return None
    if at.ahead(1) in ("<", ">") or at.previous in ("<", ">"):
        return at.error(
            "this comparison is written in two pieces", "write `<=` or `>=`, with no space inside"
        )
    if "==" in at.expected and at.bracket == "(" and at.keyword in ("random", "risk") and _follows_comma(at):
        return at.error("arguments have no names", "give the values alone, in order, as in `normal(100, 10)`")
    if "==" in at.expected:
        in_map = "; a map is written `{key: value}`" * (":" in at.expected)
        return at.error("`=` does not compare", f"write `==`{in_map}")
    if "in" in at.expected and at.brackets:
        return at.error("a loop takes `in`, not `=`", "write `i in S` or `i in 1..n`")
    if at.keyword == "var":
        hint = "use `>=` and `<=` for bounds, `initial` for its value before stage 1, or `let` for a formula"
        return at.error("a variable is not given a value with `=`", hint)
    return None


def _follows_comma(at: ErrorContext) -> bool:
    return at.previous.type == NAME and at.ahead(-2) in ("(", ",")


def _colon(at: ErrorContext) -> Diagnostic | None:
    if at.token != ":":
        return None
    if at.keyword in ("maximize", "minimize") and at.words_read == 2 and at.previous.type == NAME:
        return at.error("an objective has no name", f"delete `{at.previous}:`", at.previous)
    if ".." not in at.expected or not is_atom(at.ahead(1)) or at.ahead(1).line > at.token.line:
        return None
    if at.previous.type == NUMBER and at.bracket != "{":
        return at.error("a range is not written with `:`", "write two dots, as in `1..n`")
    if "if" in at.expected and at.bracket == "[":
        return at.error("a filter follows `if`, not `:`", "write `[i in S if i > 1]`")
    return None


def _loose_loop(at: ErrorContext) -> Diagnostic | None:
    if at.token in ("for", "forall") and at.complete:
        if at.keyword in ("maximize", "minimize", "terminal"):
            return at.error("a loop needs `sum( )` around it", "write `sum(x[i] for i in S)`")
        hint = "write `subject to name[i in S]: ...`, `param p[i in S] = ...` or `sum(x[i] for i in S)`"
        return at.error("a statement is repeated by an index after its name, not by a loop", hint)
    if at.token == "," and "for" in at.expected and "," not in at.expected:
        return at.error("each loop has its own `for`", "write `for i in S for j in T`")
    return None


def _variable(at: ErrorContext) -> Diagnostic | None:
    if at.keyword != "var" or at.brackets or not at.complete:
        return None
    if at.token == ",":
        return at.error("`var` declares one name, and takes no commas", _form(at))
    if at.token in ("<", ">"):
        return at.error("a bound cannot be strict", f"write `{at.token}=`")
    if at.token in ("in", "=="):
        return at.error(
            "a variable is bounded with `>=` and `<=`", f"{_form(at)}; to pick from a set, use `choice`"
        )
    return None


def _unknown_keyword(at: ErrorContext) -> Diagnostic | None:
    token, following = at.token, at.ahead(1)
    if token.type != NAME or at.at_break:
        return None
    new_statement = at.complete and starts_line(at.source.tokens, at.position)
    if new_statement and following in ("=", ".", ":", "..", "[", *_COMPARATORS):
        return _bare_statement(at)
    keywords = sorted(kind for kind in at.expected if kind.islower() or (at.keyword == "var" and "=" in kind))
    if at.complete and (new_statement or is_atom(following)):
        keywords = sorted({*keywords, *FORMS})
    else:
        keywords = [keyword for keyword in keywords if keyword not in FORMS]
    if meant := meant_keyword(token, [keyword for keyword in keywords if keyword != token]):
        return at.error(f"{quoted(token)} is not a keyword here", f"did you mean `{_in_full(meant)}`?")
    return _bare_statement(at) if new_statement else None


def _bare_statement(at: ErrorContext) -> Diagnostic:
    line = at.source.lines[at.token.line - 1].partition("#")[0]
    if re.match(r"\s*\w+\.\w|.*\b(ConcreteModel|AbstractModel|Model)\(|\s*(import|from|using) ", line):
        hint = f"a model is not a program: declare each part, like {FORMS['var']}"
    elif re.search(r"<=|>=|==|^\s*\w+\s*(:(?!=)|\.\.)", line):
        hint = f"write a constraint like {FORMS['subject']}"
    elif "=" in line:
        hint = "put `param` before constant data, `set` before a set, or `let` before a formula"
    else:
        hint = "a statement begins with one of " + ", ".join(f"`{_in_full(keyword)}`" for keyword in FORMS)
    return at.error(f"a statement cannot begin with {quoted(at.token)}", hint)


def _in_full(keyword: str) -> str:
    return "subject to" if keyword == "subject" else keyword


def _run_together(at: ErrorContext) -> Diagnostic | None:
    token, previous = at.token, at.previous
    if "*" not in at.expected or not ends_value(previous) or at.at_break:
        return None
    pair = f"{quoted(previous)} and {quoted(token)}"
    if token == "," and at.keyword in ("set", "choice", "") and not at.brackets:
        return at.error(
            "several values need brackets around them", "write a set as `{a, b}`, a list as `[1, 2]`"
        )
    if not (is_atom(token) or token in ("(", "{")) or (token == "{" and not at.brackets):
        return None
    if at.complete and starts_line(at.source.tokens, at.position):
        return _bare_statement(at)
    if "," in at.expected and (at.bracket != "(" or previous.type == STRING):
        hint = "put a label with a space in quotes" if previous.type == token.type == NAME else None
        return at.error(f"a comma or an operator is missing between {pair}", hint)
    return at.error(f"an operator is missing between {pair}", "to multiply, write `*`")


def _missing(at: ErrorContext) -> Diagnostic | None:
    previous = at.previous
    if at.position == 0 or at.complete:
        return None
    if NUMBER in at.expected:
        if previous == "%" and at.keyword == "discount" and at.ahead(-2).type == NUMBER:
            rate = float(at.ahead(-2))
            as_rate = f"for {rate:g}% a stage, write `discount 1 / {1 + rate / 100:g}`"
            advice = as_rate if rate < 50 else f"write {rate:g}% as `{rate / 100:g}`"
            return at.error("a discount is a factor, and takes no `%`", advice, previous)
        if previous == "%":
            return at.error("`%` is the remainder of a division", "write 25% as `0.25`", previous)
        if at.token.line > previous.line and not at.at_break:
            return at.error(f"a value is missing before {quoted(at.token)}")
        hint = _form(at) if previous.type == NAME and at.words_read == 1 else None
        return at.error(f"a value is missing after {quoted(previous)}", hint, previous)
    if STRING in at.expected:
        what = "the path of a table" if previous == "from" else "the name of a column"
        return at.error(f"{what} goes in quotes after {quoted(previous)}", _form(at), previous)
    if NAME in at.expected:
        return at.error(f"a name is missing after {quoted(previous)}", _form(at), previous)
    if "else" in at.expected:
        return at.error(
            f"`else` is missing after {quoted(previous)}", "write `a if condition else b`", previous
        )
    # After a value, `in` is only one more operator.
    links = ("~", "=", "{", ":", "from", "stage", *(() if "*" in at.expected else ("in",)))
    needed = next((link for link in links if link in at.expected), None)
    if needed and (needed == "in" or "," not in at.expected):
        return at.error(f"`{needed}` is missing after {quoted(previous)}", _form(at), previous)
    return None


def _out_of_place(at: ErrorContext) -> Diagnostic:
    if at.complete and at.statement is None:
        return _bare_statement(at)
    if at.token.type == END:
        return at.error("a value is missing", _form(at))
    if at.position == 0:
        return at.error(f"a value cannot begin with {quoted(at.token)}")
    return at.error(f"{quoted(at.token)} cannot follow {quoted(at.previous)}", _form(at))


def _form(at: ErrorContext) -> str | None:
    return f"write it like {FORMS[at.keyword]}" if at.keyword and not at.brackets else None
