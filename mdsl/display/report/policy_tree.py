"""The policy as a tree to unfold: the likeliest paths, as far as a page can hold them."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field

import numpy as np

from mdsl.display.plain_text import assignments_text, counted, decision, figure, percent, quantity
from mdsl.display.policy_text import node_text
from mdsl.display.report.markup import note, text
from mdsl.policy.tables.policy_graph import PolicyGraph

_NODES = 500
_VALUES = 3_000_000  # looked at for all nodes together
_OUTCOMES = 30  # of one node
_DEPTH = 25
_OPEN_LINES = 24  # levels start unfolded while they fit


@dataclass
class _TreeLine:
    depth: int
    node: int
    chance: float  # given the parent
    reach: float  # by this path
    children: list[_TreeLine] = field(default_factory=list)


def policy_tree(graph: PolicyGraph, noun: str, listed: bool, at_risk: bool) -> str:
    """Unless the policy is `listed`, the graph is only its top, and values come from the cuts."""
    root, shown, whole = _unfolded(graph)
    level, lines, opened = root.children, len(root.children), 1
    while level and (lines := lines + sum(len(branch.children) for branch in level)) <= _OPEN_LINES:
        level, opened = [child for branch in level for child in branch.children], opened + 1
    worth = "the cuts' bound on " * (not listed) + ("the risk-adjusted value" if at_risk else "the value")
    told = f"Each line has a probability, what happened, what to do then, and {worth} from there on."
    if not listed:
        told += (
            f" The tree is cut after {graph.calendar.told(len(graph.levels))}; a policy file decides at all."
        )
    elif not whole:
        told += (
            f" The policy has {counted(int(graph.first_ids[-1]), 'different node')}."
            f" The tree is cut to the likeliest paths, in {counted(shown, 'line')}; a policy file holds all."
        )
    return note(told) + f'<div class="tree">{_branch_html(graph, root, opened, noun)}</div>'


def _unfolded(graph: PolicyGraph) -> tuple[_TreeLine, int, bool]:
    """The root, the number of branches, and whether nothing is cut."""
    most = int(
        np.clip(_VALUES // max(1, *(len(level.names) for level in graph.levels)), _OUTCOMES + 1, _NODES)
    )
    root, count, whole = _TreeLine(0, 0, 1.0, 1.0), 1, True
    waiting = [(-1.0, 0, root)]
    while waiting:
        branch = heapq.heappop(waiting)[2]
        edges = graph.levels[graph.depth_of(branch.depth + 1)].edges
        first, end = edges.starts[branch.node : branch.node + 2].tolist()
        if count + min(end - first, _OUTCOMES) <= most and branch.depth < _DEPTH:
            for edge in first + np.sort(np.argsort(-edges.probability[first:end], kind="stable")[:_OUTCOMES]):
                chance = float(edges.probability[edge])
                child = _TreeLine(branch.depth + 1, int(edges.child[edge]), chance, branch.reach * chance)
                branch.children.append(child)
                # All that can follow the first decision comes before any later stage.
                heapq.heappush(waiting, (-child.reach - (child.depth == 1), count := count + 1, child))
        whole &= len(branch.children) == end - first
    return root, count, whole


def _branch_html(graph: PolicyGraph, branch: _TreeLine, opened: int, noun: str) -> str:
    depth, node = graph.depth_of(branch.depth + 1), branch.node
    level = graph.levels[depth]
    happened, done = node_text(graph, depth, node, 64, quantity)
    line = (
        f'<span class="chance">{text(percent(branch.chance)) if depth else "now"}</span>'
        f'<span class="what">{text(happened)}{" &rarr; " * bool(happened and done)}<b>{text(done)}</b></span>'
        f'<span class="worth">{figure(level.value[node])}</span>'
    )
    stage = graph.calendar.name(branch.depth + 1) or f"Stage {branch.depth + 1}"
    facts = [f"{stage}, {noun} {figure(level.reward[node])}, path probability {percent(branch.reach)}."]
    decided = decision(graph.members(depth, node, "choice"), graph.members(depth, node, "var"), 240, quantity)
    data = assignments_text(graph.members(depth, node, "random", "let"), 160, number=quantity)
    facts += [f"{more}." for more, said in ((decided, done), (data, happened)) if more not in said]
    inner = [
        f"<p>{' '.join(map(text, facts))}</p>",
        *(_branch_html(graph, each, opened, noun) for each in branch.children),
    ]
    outcomes = int(level.edges.starts[node + 1] - level.edges.starts[node])
    if rest := outcomes - len(branch.children):
        share = percent(max(0.0, 1 - sum(child.chance for child in branch.children)))
        inner.append(
            f'<p class="cut">Not shown: {counted(rest, "outcome")}, with probability {text(share)}.</p>'
        )
    state = ' class="leaf"' if not outcomes else " open" * (branch.depth < opened)
    return f"<details{state}><summary>{line}</summary>{''.join(inner)}</details>\n"
