"""A rule in words. The terminal and the report show the same cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from mdsl.display.plain_text import amount, counted, decision, percent, printable, table_text
from mdsl.errors import shortlist
from mdsl.ir.calendar import Calendar
from mdsl.ir.members import show
from mdsl.policy.rule.tables import About, Action, Between, Condition, Linear, Row, RuleRecord, RuleTable

_NAMES = 8  # in a list of those that are left out
_WIDTH = 200  # of what one row does


def rule_text(rule: RuleRecord) -> str:
    if not rule.tables:
        return "Rule: there is nothing to decide."
    blocks = []
    for table in rule.tables:
        rows = [
            ("", stages, when and f"if {when}", do, how)
            for stages, when, do, how in cells(table, rule.calendar)
        ]
        used = [any(column) or not k for k, column in enumerate(zip(*rows, strict=True))]
        kept = [[cell for cell, shown in zip(row, used, strict=True) if shown] for row in rows]
        title = "" if rule.exact or table.rows[-1].last == 1 else f"{table_title(table)}: {fit_text(table)}\n"
        blocks.append(title + table_text(kept, "<" * sum(used)))
    close = rule.exact and all(len(table.rows) == 1 for table in rule.tables[:-1])
    return "\n".join([f"Rule: {standing(rule)}", ("\n" if close else "\n\n").join(blocks), *remarks(rule)])


def standing(rule: RuleRecord) -> str:
    """Whether it is exact, and where it holds."""
    if rule.paths is not None:
        return f"a summary of what the policy does on {counted(rule.paths, 'simulated path')}."
    where = f"the {counted(rule.nodes, 'node')} that the policy reaches"
    if rule.exact:
        return f"exact at {where}; it does not cover other states."
    kind = "in part a summary" if any(table.exact for table in rule.tables) else "a summary"
    return f"{kind} of {where}; it does not cover other states."


def table_title(table: RuleTable) -> str:
    stems = (label.partition("[")[0] if len(table.decisions) > 1 else label for label in table.decisions)
    return _listed(list(dict.fromkeys(stems)))


def fit_text(table: RuleTable) -> str:
    if table.exact:
        return "exact"
    if table.right is not None:
        return f"a summary, which gives {percent(table.right)} of the decisions"
    return f"a summary, which explains {table.explained:.0%} of the variance"


def remarks(rule: RuleRecord) -> Iterator[str]:
    if rule.sampled:
        yield "The tree is a sample, so a condition may hold in it by chance."
    told = [f"It does not depend on {_listed(rule.idle)}."] * bool(rule.idle)
    partly = {label.partition("[")[0] for table in rule.tables for label in table.decisions}
    left_out = ["the rest of " * (name in partly) + name for name in rule.left_out]
    told += [f"It leaves out {_listed(left_out)}."] * bool(left_out)
    if told:
        yield " ".join(told)


def _listed(names: list[str]) -> str:
    return printable(shortlist(names, _NAMES))


def cells(
    table: RuleTable, calendar: Calendar, number: Callable[[float], str] = amount
) -> Iterator[tuple[str, str, str, str]]:
    """Of each row: its stages unless they are those above, its conditions, what to do, and how surely."""
    above = None
    for row in table.rows:
        stages = printable(calendar.told(row.first, row.last))
        when = " and ".join(_condition_text(printable(name), own) for name, own in row.when.items())
        yield stages * (stages != above), when, _action_text(row, number), _surely(row, table, number)
        above = stages


def _condition_text(name: str, condition: Condition) -> str:
    """Its numbers are rounded already, to as few digits as keep the rows apart."""
    if not isinstance(condition, Between):
        return f"{name} = {' or '.join(printable(show(member)) for member in condition)}"
    low, high = map(show, condition)
    if condition.low == -math.inf:
        return f"{name} <= {high}"
    return f"{name} >= {low}" if condition.high == math.inf else f"{low} <= {name} <= {high}"


def _action_text(row: Row, number: Callable[[float], str]) -> str:
    plain = {name: own for name, own in row.do.items() if not isinstance(own, Linear | About)}
    others = (
        f"{printable(name)} {_formula(own, number)}" for name, own in row.do.items() if name not in plain
    )
    return ", ".join(filter(None, [decision(plain, {}, _WIDTH, number), *others]))


def _formula(action: Action, number: Callable[[float], str]) -> str:
    if isinstance(action, About):
        return f"is about {_roughly(action.mean, action, number)}"
    assert isinstance(action, Linear)
    constant, factor = action.constant, printable(action.factor)
    if action.sign < 0:
        return f"= {number(constant)} - {factor}" if constant else f"= -{factor}"
    return f"= {factor}" + f" {'+' if constant > 0 else '-'} {number(abs(constant))}" * bool(constant)


def _roughly(value: float, about: About, number: Callable[[float], str]) -> str:
    """To two digits of the spread, or at most three of the mean."""
    scale = max(about.high - about.low, abs(about.mean) / 10) or 1.0
    return number(round(value, 1 - math.floor(math.log10(scale))))


def _surely(row: Row, table: RuleTable, number: Callable[[float], str]) -> str:
    for action in row.do.values():
        if isinstance(action, About):
            low, high = (_roughly(end, action, number) for end in (action.low, action.high))
            return "" if low == high else f"(mostly {low} to {high})"
    return "" if table.exact or row.right == 1 else f"(in {percent(row.right)} of cases)"
