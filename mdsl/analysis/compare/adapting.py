"""The best policy whose choices ignore what happens: each keeps one value wherever it is made."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdsl.analysis.compare.difference import NoFigure, Optimum
from mdsl.ir.arrays import Bools
from mdsl.ir.members import Member
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.views import SameBranches
from mdsl.limits import format_count
from mdsl.methods.auto import solved
from mdsl.runtime.settings import Settings

_MOST = 1024  # combinations, each of which is a solve


@dataclass(frozen=True)
class _Held(SameBranches):
    masks: Mapping[Combinations, Bools]  # [combination]

    def problems(self, block: Block) -> Problems:
        found = self.base.problems(block)
        return replace(found, allowed=found.allowed & self.masks[self.layout(block.stage).listing])


def layouts(tree: Tree) -> list[Layout]:
    """The different layouts, the root's first."""
    return list(dict.fromkeys(tree.layout(stage) for stage in range(1, tree.stages + 1)))


def has_choices(tree: Tree) -> bool:
    return any(len(layout.combinations) > 1 for layout in layouts(tree))


def best_held(tree: Tree, method: str, settings: Settings) -> tuple[Optimum, dict[str, Member]]:
    """Its value and its choices. Variables still adapt."""
    if not has_choices(tree):
        raise NoFigure("the model has no choices")
    found, different = [], layouts(tree)
    for held in _candidates(tree):
        masks = {}
        for layout in different:
            codes = [held[name] for name in layout.choices.labels]
            masks[layout.listing] = np.asarray((layout.combinations == codes).all(axis=1))
        if optimum := Optimum.needed(solved(_Held(tree, masks), method, settings)):
            found.append((optimum, held))
    if not found:
        raise NoFigure("no combination is feasible when it is held at every node")
    best, winner = max(found, key=lambda each: each[0].value)
    low, high = (max(optimum.span[side] for optimum, _ in found) for side in (0, 1))
    if best.ends or high > best.value:
        best = Optimum(best.value, (low, high))
    return best, {name: tree.symbols.decode(code) for name, code in winner.items()}


def _candidates(tree: Tree) -> list[dict[str, float]]:
    root, *others = layouts(tree)
    firsts = root.combinations[tree.problems(tree.root()).allowed[0]]
    later: dict[str, dict[float, None]] = {}
    for layout in others:
        for name, codes in zip(layout.choices.labels, layout.combinations.T, strict=True):
            if name not in root.choices.labels:
                later.setdefault(name, {}).update(dict.fromkeys(codes.tolist()))
    count = len(firsts) * math.prod(map(len, later.values()))
    if count > _MOST:
        raise NoFigure(
            f"there are {format_count(count)} combinations to hold, and at most {_MOST:,} are tried"
        )
    names = [*root.choices.labels, *later]
    return [
        dict(zip(names, [*first, *rest], strict=True))
        for first in firsts.tolist()
        for rest in itertools.product(*later.values())
    ]
