"""Ways from the root to a node, in the modeller's words."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member, show
from mdsl.ir.nodes.tree import SHOWN, Block, Tree

Route: TypeAlias = Sequence[tuple[int, int]]  # (combination, outcome) at each ancestor, from the root

ROOT = "root"
_STEP = re.compile(r"c([1-9]\d{0,9})o([1-9]\d{0,9})(?:x([1-9]\d{0,9}))?")
_STEPS_SHOWN = 8
_VALUES_SHOWN = 6


@dataclass(frozen=True)
class RouteStep:
    """One edge of a path: what was chosen, and what was then drawn."""

    stage: int  # of the node that the step arrives at
    choices: dict[str, Member]
    draws: dict[str, Member]
    label: str | None  # the node's name in an explicit tree
    stage_name: str | None = None

    def __str__(self) -> str:
        arrival = f"node {self.label}" if self.label is not None else assignments(self.draws)
        return ", then ".join(part for part in (assignments(self.choices), arrival) if part)


def assignments(values: dict[str, Member]) -> str:
    """`a = 1, b = oak`, cut short if there are many."""
    parts = [f"{name} = {show(value)}" for name, value in values.items()]
    return ", ".join(parts[:_VALUES_SHOWN] + ["..."] * (len(parts) > _VALUES_SHOWN))


def route_of(block: Block, node: int) -> Route:
    """One way from the root to a node of a block."""
    route = []
    while (origin := block.origin) is not None:
        route.append((int(origin.combination[node]), int(origin.outcome[node])))
        block, node = origin.block, int(origin.parent[node])
    return route[::-1]


def route_id(route: Route) -> str:
    """`root`, or for instance `c2o1.c1o3`: combination 2, its outcome 1, combination 1, its outcome 3."""
    return reduce(child_id, route, ROOT)


def child_id(parent: str, step: tuple[int, int]) -> str:
    """A step that repeats is counted, as in `c1o1x52`, so that a long horizon keeps short ids."""
    own = f"c{step[0] + 1}o{step[1] + 1}"
    head, dot, last = parent.rpartition(".")
    again, _, count = last.partition("x")
    if again == own:
        return f"{head}{dot}{own}x{int(count or 1) + 1}"
    return own if parent == ROOT else f"{parent}.{own}"


def parse_route(node: str) -> Iterator[tuple[int, int]] | None:
    """The route with this id; None if it is not an id."""
    found = [] if node == ROOT else [_STEP.fullmatch(part) for part in node.split(".")]
    if not all(found):
        return None
    return ((int(m[1]) - 1, int(m[2]) - 1) for m in found if m for _ in range(int(m[3] or 1)))


def follow(tree: Tree, route: Route) -> Iterator[Block]:
    """The one-node blocks along a route, the root first, with `SHOWN`."""
    block = tree.root(detail=True)
    yield block
    for combination, outcome in route:
        wanted = np.arange(len(tree.layout(block.stage).combinations))[None, :] == combination
        block = tree.branches(block, wanted, detail=True).children.take(np.array([outcome]))
        yield block


def chosen(tree: Tree, stage: int, combination: int) -> dict[str, Member]:
    """The value of each choice in one combination."""
    return named_choices(tree, stage, tree.layout(stage).combinations[combination])


def named_choices(tree: Tree, stage: int, codes: Floats) -> dict[str, Member]:
    return dict(zip(tree.layout(stage).choices.labels, map(tree.symbols.decode, codes.tolist()), strict=True))


def steps(tree: Tree, route: Route) -> list[RouteStep]:
    found: list[RouteStep] = []
    for (combination, _), (parent, block) in zip(route, pairwise(follow(tree, route)), strict=True):
        names = tree.layout(block.stage).draws.labels
        draws = dict(zip(names, map(tree.symbols.decode, block.data[SHOWN][:, 0].tolist()), strict=False))
        choices = chosen(tree, parent.stage, combination)
        found.append(
            RouteStep(
                len(found) + 2, choices, draws, tree.node_label(block, 0), tree.calendar.name(len(found) + 2)
            )
        )
    return found


def describe(path: Sequence[RouteStep]) -> str:
    """`at the root`, or `at stage 3, after ...`."""
    if not path:
        return "at the root"
    told = [text for text in map(str, path) if text]
    if len(told) > _STEPS_SHOWN:
        told = [*told[: _STEPS_SHOWN // 2], "...", *told[-_STEPS_SHOWN // 2 :]]
    return f"at {path[-1].stage_name or f'stage {path[-1].stage}'}" + (
        f", after {'; '.join(told)}" if told else ""
    )
