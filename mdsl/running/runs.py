"""A source of draws for `walk` that suits any policy: paths that are recorded, or drawn apart from it.

A ledger holds what truly happens, hidden values included. The policy's own tree is then told what was seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.errors import Diagnostic, ModelError, Unforeseen, fault, warning
from mdsl.evaluation.formulas.store import scattered
from mdsl.evaluation.nodes.model_tree import Given, ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.nodes.tree import FIXED, SHOWN, Block
from mdsl.ir.nodes.views import unviewed
from mdsl.policy.situations import Decisions, Situations, listed_branch
from mdsl.policy.walk import Step, TreeDraws, walk
from mdsl.running.contenders import Contender
from mdsl.running.course import Course
from mdsl.running.ledger import Ledger
from mdsl.running.replay import Replay, matching_children
from mdsl.runtime.clock import checkpoint

_FADED = 1e-9  # the weight of a reward at which a path with no end stops


class _Impossible(ModelError):
    """A recorded path cannot be that of this policy, as with a test's result where it makes no test."""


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
        self._replay = Replay(course, course.history, self.ledger, paths) if course.history else None
        self._stages = int(course.history.lengths[paths[0]]) if course.history else course.stages
        self.weight = 1.0  # of its last rewards
        try:
            with np.errstate(all="ignore"):
                for step in walk(contender, self, len(paths), self._stages):
                    checkpoint()
                    self.last, reward = step.decisions.decisions, step.decisions.reward
                    self.totals[step.path] += step.weight * reward
                    self.rewards.append((reward, step.weight * reward))
                    self.weight = float(step.weight.max())
                    if course.until_faded and self.weight < _FADED:
                        break
                if self.weight == 1 and not any(
                    own.any() for own, _ in self.rewards[len(self.rewards) // 2 :]
                ):
                    self.weight = 0.0  # with no discount, the paths have come to rest
        except _Impossible as error:
            self.totals[:], self.failure = np.nan, self.failure or error.errors[0]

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
        if self._replay:
            self._replay.require_start()
        return self._decided(replace(root[0 * every], given={}), every)

    def advance(self, policy: Contender, step: Step[Lived]) -> Step[Lived]:
        course, ledger, parents = self._course, self.ledger, step.decisions.decisions.take(step.point)
        block, keys, given = parents.situations.block, self._draws.keys(self._paths, step.stage), {}
        with self._located(step.path, step.stage + 1):
            if self._replay:
                given = dict(ledger.open(step.path, self._replay.seen_next(step.path)))
            elif not course.follows_tree:
                given = dict(ledger.open(step.path, ledger.drawn(step.path, keys, course.fresh)))
            given = {(name, block.stage + 1): own for (name, _), own in given.items()}
            if course.follows_tree:
                ways = listed_branch(self._tree, block, parents.combination, keys[step.path], True)
                ledger.open(step.path, self._shown_draws(ways.children))
            elif self._tree.explicit is not None:
                ways = matching_children(self._tree, parents, given)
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
        if self._replay and contender.replays:
            fixed = self._replay.done(path)
        is_defined = np.ones(len(path), np.bool_) if fixed is None else ~np.isinf(fixed).any(axis=0)
        if fixed is not None and not np.isnan(fixed).all():
            data = {**situations.block.data, FIXED: np.where(np.isinf(fixed), np.nan, fixed)}
            situations = replace(situations, block=replace(situations.block, data=data))
        with self._located(path, ledger.stage):
            found = contender.decide(situations, is_past=contender.replays and not self._is_asked)
        chosen = found.codes(self._tree)
        decided = np.vstack([np.broadcast_to(chosen, (len(chosen), len(path))), found.x.T])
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
        layout, replay, stage = self.ledger.layout, self._replay, self.ledger.stage
        why = Diagnostic("every decision leads to a later node where none is feasible")
        if fixed is not None and np.isinf(fixed).any():
            label = [*layout.choices.labels, *layout.columns.labels][int(np.isinf(fixed).argmax())]
            why = Diagnostic(f"`{label}` is undefined", self._contender.span_of(label))
        else:
            why = self._contender.obstacle(node) or why
        if replay is not None and self._contender.replays:
            hint = "mend the row, or empty a cell so that it follows from the others"
            raise replay.at_row(replace(why, hint=hint), path, stage)
        label = replay.label(path) if replay else self._paths[path] + 1
        return warning(
            f"on path {label} at {self._course.tree.calendar.told(stage)}, {why.message}", why.span
        )

    @contextmanager
    def _located(self, path: Ints, stage: int) -> Iterator[None]:
        """A fault that follows from a history gets its row."""
        replay, first, when = self._replay, int(path[0]), self._course.tree.calendar.told(stage)
        try:
            yield
        except Unforeseen:
            if replay is None:
                hint = "solve with `samples n per stage` and --method benders, which decides for any draw"
                message = f"the policy `{self._contender.name}` has no decision for what was drawn at {when}"
                raise fault(message, hint=hint) from None
            if not self._contender.replays and len(path) == 1:
                told = f"on path {replay.label(first)} at {when}, the record cannot follow its decisions"
                raise _Impossible([warning(told)]) from None
            hint = "check this row; if it is right, widen the law so that it can draw these values"
            why = Diagnostic("these values cannot follow the earlier ones, by the model", hint=hint)
            raise replay.at_row(why, first, stage) from None
        except ModelError as error:
            if replay is None or error.errors[0].file == replay.span(first, stage).file:
                raise
            raise replay.at_row(replay.stray_value(first, stage) or error.errors[0], first, stage) from None
