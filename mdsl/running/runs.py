"""A source of draws for `walk` that suits any policy: paths that are recorded, or drawn apart from it.

A ledger holds what truly happens, hidden values included. The policy's own tree is then told what was seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.compiler.liveness import live_slots
from mdsl.compiler.plain import PlainModel, is_decision
from mdsl.core.expressions import HIDDEN, Slot, references
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, ModelError, Unforeseen, fault
from mdsl.evaluation.formulas.store import entries_of, scattered
from mdsl.evaluation.nodes.model_tree import Given, ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import show
from mdsl.ir.nodes.tree import FIXED, SHOWN, Block, Branches, take_nodes
from mdsl.ir.nodes.views import unviewed
from mdsl.policy.given.given_node import inputs
from mdsl.policy.given.given_values import outside_its_set
from mdsl.policy.situations import Decisions, Situations, listed_branch
from mdsl.policy.walk import Step, TreeDraws, walk
from mdsl.running.contenders import Contender
from mdsl.running.history import History
from mdsl.running.ledger import Ledger
from mdsl.runtime.clock import checkpoint

_FADED = 1e-6  # the weight of a reward at which a path with no end stops


@dataclass(frozen=True)
class Course:
    """The paths on which policies are run: those of a `history`, or else drawn under the `seed`."""

    plain: PlainModel
    tree: ModelTree
    stages: int
    history: History | None = None
    seed: int = 0
    fresh: bool = False
    until_faded: bool = False

    @cached_property
    def live(self) -> list[tuple[Slot, ...]]:
        return live_slots(self.tree)

    @property
    def knows_hidden(self) -> bool:
        """Whether hidden values are drawn. Otherwise a reward counts at its posterior mean."""
        return self.history is None and not self.follows_tree

    @property
    def follows_tree(self) -> bool:
        """Whether what may be drawn depends on the node's place in the tree."""
        has_own = self.tree.sampled and not self.tree.per_stage and not self.fresh
        return self.history is None and (has_own or self.tree.explicit is not None)


@dataclass(frozen=True)
class Lived:
    """A stage of some paths, each at a point of its own."""

    decisions: Decisions
    reward: Floats
    goes_on: Bools


class Run:
    """One policy on one lot of `paths`, which are numbers on the `course`.

    totals: [path] NaN for one that ends at an infeasible node. `failure` tells of the first such.
    rewards: per stage, [path of the ledger] as they are, and discounted.
    """

    def __init__(self, course: Course, contender: Contender, paths: Ints, detail: bool = False) -> None:
        self._course, self._contender, self._paths, self._detail = course, contender, paths, detail
        self._draws = TreeDraws[Lived](course.seed)
        self.ledger, self.totals = Ledger(course.plain, course.tree, len(paths)), np.zeros(len(paths))
        self.rewards: list[tuple[Floats, Floats]] = []
        self.failure: Diagnostic | None = None
        self._stages = course.stages if course.history is None else int(course.history.lengths[paths[0]])
        with np.errstate(all="ignore"):
            for step in walk(contender, self, len(paths), self._stages):
                checkpoint()
                self.last, reward = step.decisions.decisions, step.decisions.reward
                self.totals[step.path] += step.weight * reward
                self.rewards.append((reward, step.weight * reward))
                if course.until_faded and step.weight.max() < _FADED:
                    break

    @cached_property
    def _tree(self) -> ModelTree:
        tree = unviewed(self._contender.policy.tree)
        assert isinstance(tree, ModelTree)
        return tree

    def start(self, policy: Contender) -> Lived:
        every, root = np.arange(len(self._paths)), Situations.root(self._tree)
        if self._course.knows_hidden:
            self.ledger.open(every, self.ledger.drawn(every, self._draws.keys(self._paths, 0), False))
        else:
            self.ledger.open(every, self._shown_draws(root.block))
        if self._course.history is not None:
            self._require_start(self._course.history)
        return self._decided(replace(root[0 * every], given={}), every)

    def advance(self, policy: Contender, step: Step[Lived]) -> Step[Lived]:
        course, ledger, parents = self._course, self.ledger, step.decisions.decisions.take(step.point)
        block, keys, given = parents.situations.block, self._draws.keys(self._paths, step.stage), {}
        with self._located(step.path, step.stage + 1):
            if course.history is not None:
                given = dict(ledger.open(step.path, self._recorded(course.history, step.path)))
            elif not course.follows_tree:
                given = dict(ledger.open(step.path, ledger.drawn(step.path, keys, course.fresh)))
            given = {(name, block.stage + 1): own for (name, _), own in given.items()}
            if course.follows_tree:
                ways = listed_branch(self._tree, block, parents.combination, keys[step.path], True)
                ledger.open(step.path, self._shown_draws(ways.children))
            elif self._tree.explicit is not None:
                ways = _matching(self._tree, parents, given)
            else:
                ways = self._tree.path_branches(
                    block, parents.combination, keys[step.path], self._detail, given
                )
            ways = replace(ways, children=ways.children.detached())
            situations = replace(policy.children(parents, ways), given=given)
        return step.after(self._decided(situations, step.path), np.arange(len(step.path)), ways.discount)

    def _shown_draws(self, block: Block) -> Given:
        layout, stage, found = self._tree.layout(block.stage), self.ledger.stage + 1, {}
        for name, start in layout.draws.start_of.items():
            domain = self._tree.definition((name, block.stage)).index.domain
            found[name, stage] = scattered(block.data[SHOWN][start:][: len(domain.entries), None], domain)
        return found

    def _decided(self, situations: Situations, path: Ints) -> Lived:
        ledger, contender, course = self.ledger, self._contender, self._course
        fixed = contender.fixes(ledger) if contender.fixes else None
        if contender.replays:
            fixed = self._done(path)
        is_defined = np.ones(len(path), np.bool_) if fixed is None else ~np.isinf(fixed).any(axis=0)
        if fixed is not None and not np.isnan(fixed).all():
            data = {**situations.block.data, FIXED: np.where(np.isinf(fixed), np.nan, fixed)}
            situations = replace(situations, block=replace(situations.block, data=data))
        with self._located(path, ledger.stage):
            found = contender.decide(situations, is_past=contender.replays and not self._is_asked)
        decided = np.vstack([np.broadcast_to(chosen := found.codes(self._tree), (len(chosen), len(path))), found.x.T])
        ledger.close(decided if fixed is None else np.where(np.isfinite(fixed), fixed, decided))
        feasible = found.feasible & is_defined
        if not feasible.all() and self.failure is None:
            node = int(feasible.argmin())
            self.failure = self._failure(
                situations[node : node + 1], None if fixed is None else fixed[:, node], int(path[node])
            )
        is_known = course.knows_hidden and course.tree.has_hidden
        reward = np.where(feasible, ledger.reward() if is_known else found.reward, np.nan)
        return Lived(found, reward, feasible & found.goes_on)

    @property
    def _is_asked(self) -> bool:
        """Whether this is the stage for which a user wants a decision."""
        return self._detail and self.ledger.stage == self._stages

    def _failure(self, node: Situations, fixed: Floats | None, path: int) -> Diagnostic:
        layout, history, stage = self.ledger.layout, self._course.history, self.ledger.stage
        why = Diagnostic("every decision leads to a later node where none is feasible")
        if fixed is not None and np.isinf(fixed).any():
            label = [*layout.choices.labels, *layout.columns.labels][int(np.isinf(fixed).argmax())]
            why = Diagnostic(f"`{label}` is undefined", self._contender.span_of(label))
        else:
            why = self._contender.obstacle(node) or why
        when = self._course.tree.calendar.told(stage)
        if history is not None and self._contender.replays:
            line = f" (line {why.line} of the model)" * bool(why.line)
            hint = "mend the row, or empty a cell so that it follows from the others"
            raise fault(f"at {when}, {why.message}{line}", history.span(int(self._paths[path]), stage), hint)
        label = str(self._paths[path] + 1) if history is None else history.labels[self._paths[path]]
        return Diagnostic(f"on path {label} at {when}, {why.message}", why.span, severity="warning")

    @contextmanager
    def _located(self, path: Ints, stage: int) -> Iterator[None]:
        """A fault that follows from a history gets its row."""
        history, when = self._course.history, self._course.tree.calendar.told(stage)
        try:
            yield
        except Unforeseen:
            if history is None:
                message = f"the policy `{self._contender.name}` has no decision for what was drawn at {when}"
                raise fault(message, hint=self._contender.UNSEEN) from None
            message = f"by the model, the values of {when} cannot follow the earlier ones"
            raise fault(
                message, history.span(int(self._paths[path[0]]), stage), self._contender.UNRECORDED
            ) from None
        except ModelError as error:
            if history is None:
                raise
            if error.errors[0].file == (span := history.span(int(self._paths[path[0]]), stage)).file:
                raise
            given = {
                (name, min(at, self._course.tree.stages)): own[:, self._paths[path[0]]]
                for (name, at), own in history.values.items()
                if at == stage
            }
            why = (outside_its_set(self._course.tree, given) or error).errors[0]
            line = f" (line {why.line} of the model)" * bool(why.line)
            raise fault(f"at {when}, {why.message}{line}", span, why.hint) from None

    def _cells(self, history: History, path: Ints, stage: int) -> Iterator[tuple[Definition, Floats]]:
        """Of the names that have some, [entry, path]."""
        for own in self.ledger.definitions(stage):
            values = history.values.get((own.name, stage))
            if values is not None and not np.isnan(values := values[:, self._paths[path]]).all():
                yield own, values

    def _done(self, path: Ints) -> Floats:
        assert self._course.history is not None
        fixed = self.ledger.open_decisions()
        for own, values in self._cells(self._course.history, path, self.ledger.stage):
            if is_decision(own):
                fixed[self.ledger.start(own.name) :][: len(values)] = values
        return fixed

    def _recorded(self, history: History, path: Ints) -> Given:
        """The draws and lets of the next stage, which must be all that it needs."""
        stage, tree = self.ledger.stage + 1, self._course.tree
        cells = {own: values for own, values in self._cells(history, path, stage) if not is_decision(own)}
        at, known = min(stage, len(tree.phases)), {own.name: values[:, 0] for own, values in cells.items()}
        whole = {(name, at): own for name, own in known.items() if not np.isnan(own).any()}
        phase = tree.phases[at - 1]
        evidence = [(own.name, at) for own in phase.draws if any(core.flags & HIDDEN for core in own.cores)]
        reads = phase.arriving_reads if tree.has_hidden else references(filter(None, [phase.discount]))
        needed = inputs(
            tree, at, [*self._course.live[at - 1], *evidence, *(own.slot(at) for own in reads)], whole
        )
        for own in (tree.definition(slot) for slot in needed if slot[1] == at and slot not in whole):
            if own.kind == "random" and not own.flags & HIDDEN and tree.explicit is None:
                label = own.index.group(own.name, own.span).label(
                    int(np.isnan(known.get(own.name, np.nan)).argmax())
                )
                message = f"{tree.calendar.told(stage)} needs a value for `{label}`"
                raise fault(message, history.span(int(self._paths[path[0]]), stage))
        return {
            (own.name, stage): scattered(values[:, None], own.index.domain) for own, values in cells.items()
        }

    def _require_start(self, history: History) -> None:
        """Stage 1 is the model's own, so a history can only repeat its draws and lets."""
        tree, phase = self._course.tree, self._course.plain.model.phases[0]
        for name in (name for name, stage in history.values if stage == 1):
            own = phase.definitions.get(name) or next(
                k.definitions[name] for k in tree.phases if name in k.definitions
            )
            if name in self._course.plain.decisions and name in phase.definitions:
                continue
            known = (
                self.ledger.values((name, 1))
                if name in phase.definitions
                else entries_of(tree.initials[name], own.index.domain)[:, 0]
            )
            given = history.values[name, 1][:, self._paths]
            for entry, path in np.argwhere(~np.isnan(given) & ~np.isclose(given, known, 1e-9, 0))[
                :1
            ].tolist():
                label, value = (
                    own.index.group(name, own.span).label(entry),
                    show(tree.symbols.decode(known[entry, 0])),
                )
                message = (
                    f"nothing is drawn at {tree.calendar.told(1)}: the model starts with `{label}` = {value}"
                )
                hint = (
                    "leave the cell empty; or to start from it, make the `initial` value a param and set that"
                )
                raise fault(message, history.span(int(self._paths[path]), 1), hint)


def _matching(tree: ModelTree, parents: Decisions, given: Given) -> Branches:
    """In a tree from a table, the one child of each node that has the `given` values."""
    block = parents.situations.block
    wanted = np.arange(len(tree.layout(block.stage).combinations)) == parents.combination[:, None]
    ways, layout = tree.branches(block, wanted, True), tree.layout(block.stage + 1)
    fits = np.ones(len(ways.parent), np.bool_)
    for (name, stage), values in given.items():
        own = take_nodes(entries_of(values, tree.definition((name, stage)).index.domain)[:, 0], ways.parent)
        start = layout.draws.start_of.get(name, len(layout.draws) + layout.derived.start_of.get(name, 0))
        fits &= (np.isnan(own) | np.isclose(own, ways.children.data[SHOWN][start:][: len(own)], 1e-9, 0)).all(
            axis=0
        )
    if ((counts := np.bincount(ways.parent[fits], minlength=block.size)) != 1).any():
        raise fault(f"the tree has {'several nodes' if counts.all() else 'no node'} with these values")
    return ways.take(np.flatnonzero(fits))
