"""Results as plain text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mdsl.errors import covered_text, shortened
from mdsl.ir.arrays import distinct
from mdsl.ir.members import Member, show
from mdsl.syntax.ast import Expr

if TYPE_CHECKING:
    from mdsl.policy.policy_graph import PolicyGraph
    from mdsl.results.policy import Policy

_STAGES = 4
_LINES = 20  # nodes below the root
_SUMMARISED = 6  # decisions, or variables, of a stage that is too wide to list
_FEW_DRAWS = 4  # more than these say little about a node, and get little room
_NOISE = 1e-9  # beside the largest variable of a node


def amount(value: float) -> str:
    """Six digits, but never fewer than a sum of money needs."""
    if 1e4 <= abs(value) < 1e15:
        return f"{value:.2f}".rstrip("0").rstrip(".")
    return f"{value + 0.0:.6g}"


def percent(share: float) -> str:
    digits = f"{100 * share:.3g}"
    return ">99.9%" if digits == "100" and share < 1 - 1e-9 else f"{digits}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def status_text(status: str) -> str:
    return "not finished" if status == "limit" else status


def printable(text: str) -> str:
    """Labels come from data, and must not break a line or steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def member_text(member: Member) -> str:
    return amount(member) if isinstance(member, float) else printable(show(member))


def given_text(value: object, width: int) -> str:
    """A value that the caller gave for a set or param, on one line of at most `width` characters."""
    if isinstance(value, Expr):
        text = covered_text(value.span)
    elif hasattr(value, "shape") and np.prod(value.shape) > width:
        text = f"{type(value).__name__} of shape {value.shape}"
    else:
        text = " ".join(str(value.tolist() if isinstance(value, np.ndarray) else value).split())
    return printable(shortened(text, width))


def assignments_text(values: Mapping[str, Member], width: int, joined: bool = False) -> str:
    """`a = 1, b = oak`, with as many as fit in about `width` characters and a count of the rest.

    With `joined`, a run of equal entries of one name reads `on[a], [b] = 1`.
    """
    parts: list[str] = []
    last = None
    for name, value in values.items():
        label, ending = printable(name), f" = {member_text(value)}"
        stem = label.partition("[")[0]
        joins = joined and last == (stem, ending)
        part = label.removeprefix(stem) if joins else label + ending
        if (width := width - len(part) - 2) < 0 and parts:
            return f"{', '.join(parts)} and {len(values) - len(parts):,} more"
        if joins:
            parts[-1], part = parts[-1].removesuffix(ending), part + ending
        parts.append(part)
        last = stem, ending
    return ", ".join(parts)


def decision(choices: Mapping[str, Member], variables: Mapping[str, Member], width: int) -> str:
    """Choices, then variables. Where they do not all fit, zeros are left out first."""
    values = {**choices, **variables}
    if len(whole := assignments_text(values, 2 * width)) <= width:
        return whole
    sizes = {name: abs(x) for name, x in variables.items() if isinstance(x, float)}
    noise = _NOISE * max(sizes.values(), default=0.0)
    kept = {name: value for name, value in values.items() if value != 0 and sizes.get(name, np.inf) > noise}
    if not kept:
        return f"all {len(values):,} are 0"
    return assignments_text(kept, width, joined=True) + "; the rest 0" * (len(kept) < len(values))


def told_apart(choices: Sequence[Mapping[str, Member]]) -> list[str]:
    """Different combinations of choices, for a table: each is cut only so far that it stays different."""
    for width in (90, 180, 360):
        texts = [decision(each, {}, width) for each in choices]
        if len(set(texts)) == len(texts):
            break
    return texts


def table_text(rows: Sequence[Sequence[str]], aligns: str) -> str:
    """Rows in columns, each aligned by its `<` or `>`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (zip(row, aligns, widths, strict=True) for row in rows)
    return "\n".join(
        "  ".join(f"{text:{side}{width}}" for text, side, width in row).rstrip() for row in cells
    )


def node_text(graph: PolicyGraph, depth: int, node: int, width: int) -> tuple[str, str]:
    """What happened on the way into a node, and what is done there."""
    labels = graph.levels[depth].labels
    draws = graph.members(depth, node, "random")
    happened = assignments_text(draws, width if len(draws) <= _FEW_DRAWS else width // 3)
    if labels is not None:
        happened = printable(str(labels[node])) + (f" ({happened})" if happened else "")
    return happened, decision(graph.members(depth, node, "choice"), graph.members(depth, node, "var"), width)


def policy_text(policy: Policy) -> str:
    """The first levels of a policy as a tree, with a last line on what is left out."""
    graph = policy._top(_STAGES, _LINES)
    lines = [f"stage 1: {node_text(graph, 0, 0, 80)[1] or 'nothing to decide'}"]
    shown = _listed_stages(graph)
    if shown == 1 and len(graph.levels) > 1:
        lines += _summary(graph)
        shown = 2
    else:
        lines += _subtree(graph, 0, 0, shown, "")
    if shown < policy.stages:
        first, last = shown + 1, policy.stages
        rest = f"stage {last} is" if first == last else f"stages {first} to {last} are"
        lines.append(f"({rest} not shown)")
    return "\n".join(lines)


def _listed_stages(graph: PolicyGraph) -> int:
    nodes, room = np.zeros(1, np.int64), _LINES
    levels = graph.levels[:_STAGES]
    for stage, level in enumerate(levels[:-1], 1):
        if (room := room - int(level.edges.counts[nodes].sum())) < 0:
            return stage
        nodes = level.edges.child[level.edges.leaving(nodes)[0]]
    return len(levels)


def _subtree(graph: PolicyGraph, depth: int, node: int, stages: int, indent: str) -> Iterator[str]:
    edges = graph.levels[depth].edges
    own = range(*edges.starts[node : node + 2]) if depth + 1 < stages else range(0)
    for edge in own:
        child, last = int(edges.child[edge]), edge == own[-1]
        happened, done = node_text(graph, depth + 1, child, 64)
        text = f"{percent(edges.probability[edge])} {happened or f'stage {depth + 2}'}"
        yield f"{indent}{'`-' if last else '|-'} {text}{f' -> {done}' if done else ''}"
        yield from _subtree(graph, depth + 1, child, stages, indent + ("   " if last else "|  "))


def _summary(graph: PolicyGraph) -> Iterator[str]:
    """The second stage, where it has too many outcomes to list."""
    edges, level = graph.levels[0].edges, graph.levels[1]
    idle = "" if level.rows("choice", "var") else " nothing to decide"
    yield f"`- stage 2, over its {len(edges.child):,} outcomes:{idle}"
    if rows := level.rows("choice"):
        first, group = distinct(len(edges.child), [level.codes[rows][:, edges.child]])
        shares = np.bincount(group, edges.probability)
        order = np.argsort(-shares.round(12), kind="stable")
        for k in order[:_SUMMARISED]:
            choices = graph.members(1, int(edges.child[first[k]]), "choice")
            yield f"   {percent(shares[k]):>6} {decision(choices, {}, 80)}"
        if len(rest := order[_SUMMARISED:]):
            yield f"   {percent(shares[rest].sum()):>6} {counted(len(rest), 'other combination')}"
    rows = level.rows("var")
    if len(rows) > _SUMMARISED:  # those that respond to the outcome say the most
        rows.sort(key=lambda row: bool(np.ptp(level.codes[row]) == 0))
    for row in rows[:_SUMMARISED]:
        x = level.codes[row, edges.child]
        low, high, mean = amount(x.min()), amount(x.max()), amount(x @ edges.probability)
        spread = f"= {low}" if low == high else f"from {low} to {high}, mean {mean}"
        yield f"   {printable(level.names[row].label)} {spread}"
    if len(rows) > _SUMMARISED:
        yield f"   and {counted(len(rows) - _SUMMARISED, 'more variable')}"
