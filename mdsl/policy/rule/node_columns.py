"""All the nodes of a policy as one table, with a column for each value of a node or of those before it."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct
from mdsl.ir.members import is_symbol
from mdsl.policy.tables.policy_graph import PolicyGraph, ValueName
from mdsl.runtime.clock import checkpoint

_DIGITS = 12  # of a number that is not a variable, and of the spread of one that is
_NOISE, _MOST_NOISE = 1e-9, 1e-7  # in a variable: beside its largest value, and outright


class Factor(NamedTuple):
    """What a decision may depend on: a value of its own node, or of one `lag` stages before."""

    name: ValueName
    lag: int = 0

    @property
    def label(self) -> str:
        own = self.name.label
        return own if not self.lag else f"prev({own})" if self.lag == 1 else f"prev({own}, {self.lag})"


STAGE = Factor(ValueName("stage", "stage"))


class NodeColumns:
    """Arrays are [node], in the order of the nodes' ids. A value that a node does not have is NaN."""

    def __init__(self, graph: PolicyGraph, repeating: int | None = None) -> None:
        """On the paths of a model with no end, the stages from the `repeating` one on count as one."""
        self.graph, self.repeating = graph, len(graph.levels) if graph.endless else repeating
        stages = np.arange(1, len(graph.levels) + 1).clip(max=self.repeating or len(graph.levels))
        self.stage: Ints = np.repeat(stages, np.diff(graph.first_ids))
        self.weight: Floats = np.concatenate([level.probability for level in graph.levels])
        kinds = {id(level.names): level.names for level in graph.levels}
        self._rows = {key: {name: row for row, name in enumerate(names)} for key, names in kinds.items()}
        self.names = list(dict.fromkeys(name for names in kinds.values() for name in names))
        later = {id(level.names) for level in graph.levels[1:]}
        self.later = {name for key in later for name in kinds[key]}  # those of a stage after the first
        self._columns: dict[Factor, Floats] = {STAGE: self.stage.astype(np.float64)}

    def __getitem__(self, factor: Factor) -> Floats:
        if factor not in self._columns:
            checkpoint()
            name, lag = factor
            self._columns[factor] = self._handed_down(self[Factor(name, lag - 1)]) if lag else self._own(name)
        return self._columns[factor]

    def variances(self) -> dict[ValueName, float]:
        """Of each variable of the later stages, roughly: stages that share their arrays count once."""
        sums: dict[ValueName, Floats] = defaultdict(lambda: np.zeros(3))
        for level in {id(level.codes): level for level in self.graph.levels[1:]}.values():
            rows, weight = level.rows("var"), level.probability
            moments = np.column_stack([level.codes[rows] ** power @ weight for power in range(3)])
            for row, own in zip(rows, moments, strict=True):
                sums[level.names[row]] += own
        return {name: float(own[2] - own[1] ** 2 / (own[0] or 1.0)) for name, own in sums.items()}

    def follows_from_draws(self, name: ValueName) -> bool:
        """Whether nodes of a stage that have the same data have the same value for it."""
        for level in self.graph.levels:
            if (row := self._rows[id(level.names)].get(name)) is not None:
                first, group = distinct(level.size, [np.nan_to_num(level.codes[level.rows("random", "let")])])
                if not np.allclose(level.codes[row], level.codes[row, first[group]]):
                    return False
        return True

    def _own(self, name: ValueName) -> Floats:
        parts = []
        for level in self.graph.levels:
            row = self._rows[id(level.names)].get(name)
            parts.append(np.full(level.size, np.nan) if row is None else level.codes[row])
        values = np.concatenate(parts)
        if name.kind == "var":
            return np.asarray(values.round(-int(np.log10(grain(values)).round())) + 0.0)
        if name.kind != "choice":
            inexact = np.isfinite(values) & ~is_symbol(values) & (values != values.round())
            own = values[inexact]
            scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(own))), 0, 22)
            values[inexact] = (own * scale).round() / scale
        return values

    def _handed_down(self, values: Floats) -> Floats:
        """The value at each node's parents, where they all agree. They do on all that the node reads."""
        levels, starts = self.graph.levels, self.graph.first_ids.tolist()
        parts: list[Floats] = [np.full(1, np.nan)]
        known: dict[tuple[int, bytes], Floats] = {}
        for depth, level in enumerate(levels[:-1]):
            checkpoint()
            own, edges = values[starts[depth] : starts[depth + 1]], level.edges
            loops = self.graph.endless and depth + 2 == len(levels)
            if (key := (id(edges), own.tobytes())) not in known or loops:
                child, given = edges.child, own[edges.owner]
                if loops:
                    again = levels[-1].edges
                    child = np.append(child, again.child)
                    given = np.append(given, values[starts[-2] + again.owner])
                known[key] = np.full(levels[depth + 1].size, np.nan)
                known[key][child] = given
                known[key][child[known[key][child] != given]] = np.nan
            parts.append(known[key])
        return np.concatenate(parts)


def grain(values: Floats) -> float:
    """A power of ten, below which the values of a variable differ only by a solver's rounding."""
    known = values[np.isfinite(values)]
    largest, spread = np.abs(known).max(initial=0.0), np.ptp(known) if len(known) else 0.0
    noise = max(np.clip(_NOISE * largest, 1e-22, _MOST_NOISE), spread / 10.0 ** (_DIGITS - 1))
    return float(10.0 ** np.floor(np.log10(noise) + 1e-9))
