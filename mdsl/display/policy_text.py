"""The first stages of a policy as a tree of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from mdsl.display.plain_text import amount, assignments_text, counted, decision, percent, printable
from mdsl.ir.arrays import distinct
from mdsl.policy.tables.policy_graph import PolicyGraph, ValueName

SHOWN_STAGES = 4
SHOWN_NODES = 20  # below the root
_SUMMARISED = 6  # decisions, or variables, of a stage that is too wide to list
_WIDTH = 64  # of what happened, of the posterior and of the decision
_CUT = re.compile(r" and [\d,]+ more")


def node_text(
    graph: PolicyGraph, depth: int, node: int, width: int, number: Callable[[float], str] = amount
) -> tuple[str, str]:
    """What happened on the way into a node, unless that is too long to tell, and what is done there."""
    labels = graph.levels[depth].labels
    draws = graph.members(depth, node, "random")
    draws = {name: own for name, own in draws.items() if not (name.startswith("seen ") and own == "unknown")}
    if _CUT.search(happened := assignments_text(draws, width, number=number)):
        happened = ""
    if labels is not None:
        happened = printable(str(labels[node])) + (f" ({happened})" if happened else "")
    if posterior := _posterior(graph, depth, node, width):
        happened = f"{happened} [{posterior}]".lstrip()
    return happened, decision(
        graph.members(depth, node, "choice"), graph.members(depth, node, "var"), width, number
    )


def _posterior(graph: PolicyGraph, depth: int, node: int, width: int) -> str:
    """Of the hidden draws. A value that is ruled out is left out, and of many only the likeliest are told."""
    lets = graph.members(depth, node, "let")
    shown = {name: value for name, value in lets.items() if ValueName("let", name).is_posterior}
    counts = Counter(name.partition(" = ")[0] for name in shown)
    shown = {k: v for k, v in shown.items() if v or counts[k.partition(" = ")[0]] == 1}
    if not _CUT.search(text := assignments_text(shown, width)):
        return text
    likeliest = sorted(shown, key=lambda name: -float(str(shown[name])) * name.startswith("P("))
    return _CUT.sub(", ...", assignments_text({name: shown[name] for name in likeliest}, width))


def policy_text(graph: PolicyGraph, stages: float) -> str:
    """`graph` is at least the top of a policy of so many stages. A last line says what is left out."""
    prior, done = _posterior(graph, 0, 0, _WIDTH), node_text(graph, 0, 0, 80)[1]
    if _CUT.search(done):
        done = counted(len(graph.levels[0].rows("choice", "var")), "decision")
    lines = [
        f"{printable(graph.calendar.told(1))}{f' [{prior}]' * bool(prior)}: {done or 'nothing to decide'}"
    ]
    shown = _listed_stages(graph)
    if shown == 1 and len(graph.levels) > 1:
        lines += _summary(graph)
        shown = 2
    else:
        lines += _subtree(graph, 0, 0, shown, "")
    if stages == np.inf:
        lines.append(f"(stages from {shown + 1} on are not shown; there is no last one)")
    elif shown < stages:
        rest = printable(graph.calendar.told(shown + 1, stages))
        lines.append(f"({rest} {'is' if shown + 1 == stages else 'are'} not shown)")
    return "\n".join(lines)


def _listed_stages(graph: PolicyGraph) -> int:
    nodes, room = np.zeros(1, np.int64), SHOWN_NODES
    levels = graph.levels[:SHOWN_STAGES]
    for stage, level in enumerate(levels[:-1], 1):
        if (room := room - int(level.edges.fans[nodes].sum())) < 0:
            return stage
        nodes = level.edges.child[level.edges.edges(nodes)[0]]
        if any(_CUT.search(node_text(graph, stage, node, _WIDTH)[1]) for node in nodes.tolist()):
            return stage
    return len(levels)


def _subtree(graph: PolicyGraph, depth: int, node: int, stages: int, indent: str) -> Iterator[str]:
    edges = graph.levels[depth].edges
    own = range(*edges.starts[node : node + 2]) if depth + 1 < stages else range(0)
    for edge in own:
        child, last = int(edges.child[edge]), edge == own[-1]
        happened, done = node_text(graph, depth + 1, child, _WIDTH)
        unnamed = (
            f"outcome {edge - own[0] + 1}" if len(own) > 1 else printable(graph.calendar.told(depth + 2))
        )
        text = f"{percent(edges.probability[edge])} {happened or unnamed}"
        yield f"{indent}{'`-' if last else '|-'} {text}{f' -> {done}' if done else ''}"
        yield from _subtree(graph, depth + 1, child, stages, indent + ("   " if last else "|  "))


def _summary(graph: PolicyGraph) -> Iterator[str]:
    """The second stage, where it has too many outcomes or decisions to list."""
    edges, level = graph.levels[0].edges, graph.levels[1]
    idle = "" if level.rows("choice", "var") else " nothing to decide"
    yield f"`- {printable(graph.calendar.told(2))}, over its {counted(len(edges.child), 'outcome')}:{idle}"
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
        rows = [row for row in rows if level.codes[row].any()]
        rows.sort(key=lambda row: bool(np.ptp(level.codes[row]) == 0))
    for row in rows[:_SUMMARISED]:
        x = level.codes[row, edges.child]
        low, high, mean = amount(x.min()), amount(x.max()), amount(x @ edges.probability)
        spread = f"= {low}" if low == high else f"from {low} to {high}, mean {mean}"
        yield f"   {printable(level.names[row].label)} {spread}"
    if len(rows) > _SUMMARISED:
        yield f"   and {counted(len(rows) - _SUMMARISED, 'more variable')}"
    if zeros := len(level.rows("var")) - len(rows):
        yield f"   {counted(zeros, 'variable')} {'is' if zeros == 1 else 'are'} always 0"
