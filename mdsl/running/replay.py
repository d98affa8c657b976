"""Telling a history to a run, a stage at a time. Each value is used or refused, and never ignored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.compiler.plain import is_decision
from mdsl.core.expressions import HIDDEN, references
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, ModelError, Span, Unforeseen, fault
from mdsl.evaluation.formulas.store import entries_of, scattered
from mdsl.evaluation.nodes.model_tree import Given, ModelTree
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import show
from mdsl.ir.nodes.tree import SHOWN, Branches, take_nodes
from mdsl.policy.given.given_node import inputs
from mdsl.policy.given.given_values import group_of, outside_its_set
from mdsl.policy.situations import Decisions
from mdsl.running.course import Course
from mdsl.running.history import History
from mdsl.running.ledger import Ledger

_DIGITS = 1e-9  # of a number that is typed


@dataclass(frozen=True)
class Replay:
    """For a `lot` of its paths, which have the same cells filled. A `path` is a place in that lot."""

    course: Course
    history: History
    ledger: Ledger
    lot: Ints

    def label(self, path: int) -> str:
        return self.history.labels[int(self.lot[path])]

    def span(self, path: int, stage: int) -> Span:
        return self.history.span(int(self.lot[path]), stage)

    def at_row(self, why: Diagnostic, path: int, stage: int) -> ModelError:
        line = f" (line {why.line} of the model)" * bool(why.line)
        message = f"at {self.course.tree.calendar.told(stage)}, {why.message}{line}"
        return fault(message, self.span(path, stage), why.hint)

    def stray_value(self, path: int, stage: int) -> Diagnostic | None:
        """Of one that is used as an index into a set that lacks it."""
        at, cells = min(stage, self.course.tree.stages), self._cells(np.array([path]), stage)
        error = outside_its_set(
            self.course.tree, {(own.name, at): codes[:, 0] for own, codes in cells.items()}
        )
        return error.errors[0] if error else None

    def _cells(self, paths: Ints, stage: int) -> dict[Definition, Floats]:
        """Of the names that have some, [entry, path]."""
        known = ((own, self.history.values.get((own.name, stage))) for own in self.ledger.definitions(stage))
        cells = ((own, values[:, self.lot[paths]]) for own, values in known if values is not None)
        return {own: values for own, values in cells if not np.isnan(values).all()}

    def done(self, paths: Ints) -> Floats:
        """The decisions of the ledger's stage, as they are `FIXED`."""
        fixed = self.ledger.open_decisions()
        for own, values in self._cells(paths, self.ledger.stage).items():
            if is_decision(own):
                fixed[self.ledger.start(own.name) :][: len(values)] = values
        return fixed

    def seen_next(self, paths: Ints) -> Given:
        """The draws and lets of the stage after the ledger's, which must be all that it needs."""
        stage, tree = self.ledger.stage + 1, self.course.tree
        cells = {own: values for own, values in self._cells(paths, stage).items() if not is_decision(own)}
        at, known = min(stage, len(tree.phases)), {own.name: values[:, 0] for own, values in cells.items()}
        phase, whole = (
            tree.phases[at - 1],
            {(k, at): own for k, own in known.items() if not np.isnan(own).any()},
        )
        evidence = [(own.name, at) for own in phase.draws if any(core.flags & HIDDEN for core in own.cores)]
        reads = phase.arriving_reads if tree.has_hidden else references(filter(None, [phase.discount]))
        wanted = [*self.course.live[at - 1], *evidence, *(own.slot(at) for own in reads)]
        absent = set(inputs(tree, at, wanted, whole) if tree.explicit is None else ()) - whole.keys()
        for own in phase.draws:
            if (own.name, at) in absent and not own.flags & HIDDEN:
                label = group_of(own).label(int(np.isnan(known.get(own.name, np.nan)).argmax()))
                hint = "fill it in, or delete the row if that stage has not yet come"
                message = f"{tree.calendar.told(stage)} needs a value for `{label}`"
                raise fault(message, self.span(int(paths[0]), stage), hint)
        return {
            (own.name, stage): scattered(codes[:, None], own.index.domain) for own, codes in cells.items()
        }

    def require_start(self) -> None:
        """Stage 1 is the model's own, so a history can only repeat its draws and lets."""
        tree, phases = self.course.tree, self.course.plain.model.phases
        for name in (name for name, stage in self.history.values if stage == 1):
            own = next(phase.definitions[name] for phase in phases if name in phase.definitions)
            if name not in phases[0].definitions:
                known = entries_of(tree.initials[name], own.index.domain)[:, 0]
            elif is_decision(own):
                continue
            else:
                known = self.ledger.values((name, 1))
            given = self.history.values[name, 1][:, self.lot]
            if (differs := ~np.isnan(given) & ~np.isclose(given, known, _DIGITS, 0)).any():
                entry, path = np.argwhere(differs)[0].tolist()
                start = f"`{group_of(own).label(entry)}` = {show(tree.symbols.decode(known[entry, 0]))}"
                hint = "leave the cell empty; to start from it, make the `initial` value a param"
                message = f"nothing is drawn at {tree.calendar.told(1)}: the model starts with {start}"
                raise fault(message, self.span(path, 1), hint)


def matching_children(tree: ModelTree, parents: Decisions, given: Given) -> Branches:
    """In a tree from a table, the one child of each node that has the `given` values."""
    block = parents.situations.block
    wanted = np.arange(len(tree.layout(block.stage).combinations)) == parents.combination[:, None]
    ways, layout = tree.branches(block, wanted, True), tree.layout(block.stage + 1)
    fits = np.ones(len(ways.parent), np.bool_)
    for (name, stage), values in given.items():
        own = take_nodes(entries_of(values, tree.definition((name, stage)).index.domain)[:, 0], ways.parent)
        start = layout.draws.start_of.get(name, len(layout.draws) + layout.derived.start_of.get(name, 0))
        shown = ways.children.data[SHOWN][start:][: len(own)]
        fits &= (np.isnan(own) | np.isclose(own, shown, _DIGITS, 0)).all(axis=0)
    if not (counts := np.bincount(ways.parent[fits], minlength=block.size)).all():
        raise Unforeseen
    if counts.max() > 1:
        raise fault("the tree has several nodes with these values")
    return ways.take(np.flatnonzero(fits))
