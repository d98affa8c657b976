"""All that the compiler hands to evaluation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TypeVar

import numpy as np

from mdsl.core.expressions import HIDDEN, Slot
from mdsl.core.phase import ConstraintFamily, Definition, Phase, Revealed
from mdsl.data.sets import IndexSet
from mdsl.errors import Span
from mdsl.ir.arrays import Bools, Floats, Ints, matches
from mdsl.ir.calendar import NUMBERED, Calendar
from mdsl.ir.members import Symbols
from mdsl.ir.nodes.tree import Cycle
from mdsl.limits import Limits

_Model = TypeVar("_Model", bound="CompiledModel")


@dataclass(frozen=True)
class CompiledModel:
    phases: list[Phase]  # per stage
    kept: list[tuple[Slot, ...]]  # per stage, what a block holds
    first_ids: list[int]  # per stage, the id of its first variable
    explicit: ExplicitEdges | None  # None if laws make the tree
    maximize: bool
    samples: int
    per_stage: bool  # all nodes of a stage share their samples
    seed: int
    symbols: Symbols
    limits: Limits
    span: Span
    cycle: Cycle | None = None  # with one, the lists per stage have an item for the last stage's children
    same_samples_from: int | None = None  # the first of the stages that repeat for ever
    initials: Mapping[str, Floats] = field(default_factory=dict)  # those that are read, [*sets, 1, 1]
    calendar: Calendar = NUMBERED
    stratified: bool = False  # the samples are a Latin hypercube

    @property
    def has_hidden(self) -> bool:
        return any(draw.flags & HIDDEN for phase in set(self.phases) for draw in phase.draws)

    @property
    def risk_span(self) -> Span | None:
        """Of its first `risk` statement."""
        return next(filter(None, (phase.risk_span for phase in self.phases)), None)

    @property
    def hidden_product(self) -> ConstraintFamily | None:
        """The first of any phase."""
        return next(filter(None, (phase.hidden_product for phase in self.phases)), None)

    @property
    def revealed(self) -> list[Revealed]:
        """The draws that decisions reveal, in the order written."""
        words = (choice.name.partition(" ") for choice in self.phases[0].choices)
        return [Revealed(draw) for word, _, draw in words if word == "reveal" and draw]

    def recast(self, kind: type[_Model]) -> _Model:
        """The same model, as another class evaluates it."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(CompiledModel)})

    def definition(self, slot: Slot) -> Definition:
        return self.phases[slot[1] - 1].definitions[slot[0]]


@dataclass(frozen=True)
class ExplicitEdges:
    """Nodes are numbered as in `ExplicitTree`; edges are sorted by parent and combination."""

    nodes: IndexSet
    counts: tuple[int, ...]  # of nodes per stage
    fans: tuple[int, ...]  # per stage, the most children of one combination
    parent: Ints  # [edge]
    combination: Ints  # [edge]
    outcome: Ints  # [edge]
    probability: Floats  # [edge]
    child: Ints  # [edge]

    def offered(self, nodes: Ints, combinations: int) -> tuple[Bools, Bools]:
        """Which pairs can be chosen [combination, node], and which nodes are leaves."""
        edges, owner = matches(self.parent, nodes)
        offered = np.zeros((combinations, len(nodes)), np.bool_)
        offered[self.combination[edges], owner] = True
        leaf = np.asarray(~offered.any(axis=0))
        return offered | leaf, leaf
