"""The best first choices, given the trees of splits.

Where probabilities are long products, a linear relaxation says little, and `branching` is far quicker than an
integer program. It needs a root with no variables of its own. Otherwise the master program proposes a
combination, which is then valued exactly. If the conditions rule it out, or the solver's tolerances flattered
it, it is barred and the program is solved again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import Diagnostic, NumericalTrouble
from mdsl.evaluation.wide_roots.first_choices import FirstChoices
from mdsl.evaluation.wide_roots.tabulated import Tabulated
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.one_program import ProgramSolver
from mdsl.methods.bundles.branching import Branching
from mdsl.methods.bundles.diagram import Diagram
from mdsl.methods.bundles.master import Master
from mdsl.methods.bundles.splitting import Box, Splitting
from mdsl.methods.protocol import Declined
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.protocol import Answer, Watcher
from mdsl.solvers.registry import backend

_MOST_BARRED = 60
_GUESSES = 3
_SHORT_PRODUCT = 3  # factors that follow an entry
_CLOSED_GAP = 1e-9  # of the terms of a value


@dataclass(frozen=True)
class RankedCombination:
    """A combination that is allowed. While boxes are open, they count at their bounds."""

    taken: Ints  # [entry] its value
    tree: Tree  # whose root has no other
    x: Floats  # [column] of the root
    reward: float  # of the root
    value: float
    bound: float
    gross: float  # as `value`, but with no term negative


class Search:
    """`root` has the root's program, but for the blocks in `early`, which were split like those of a leaf."""

    def __init__(
        self,
        first: FirstChoices,
        tables: Tabulated,
        root: Master,
        early: Sequence[Splitting],
        leaves: Sequence[Splitting],
    ) -> None:
        self.best: RankedCombination | None = None
        self.bound = math.inf  # -inf if the model is infeasible
        self._first, self._tables, self._leaves, self._master = first, tables, leaves, root.copy()
        self._weighted = [(own, 1.0) for own in early] + [(own, tables.discount) for own in leaves]
        ends = [box for own, _ in self._weighted for box in own.boxes if not box.parts]
        self._unbounded = [box for box in ends if box.value == math.inf]
        self._is_unknown = any(box.bound == math.inf and box.value is None for box in ends)
        self._diagram = Diagram(self._weighted, tables.factors)
        self._settled, self._rejected = -math.inf, 0  # their greatest bound, and how many were not allowed
        self._last: Floats | None = None  # the point at which the master program was stopped
        self._root = root
        for box in (box for box in ends if box.value == -math.inf):
            self._master.avoid(box)

    def guess(self, solver: NodeSolver, hurry: Clock) -> None:
        """A quick start: the best combination if each option were worth its slope, again and again."""
        diagram, options = self._diagram, self._diagram.options
        rest = self._solved(self._master, solver).bound
        if rest == -math.inf or not (self._is_unknown or self._unbounded):
            self.bound = rest + float(diagram.bounds(options[..., None])[0][0])
        shares = options / options.sum(axis=0)
        for _ in range(_GUESSES):
            master, slopes = self._master.copy(), diagram.slopes(shares[..., None])[1][..., 0]
            master.gain(enumerate(slopes.T[options.T][:-1].tolist()))
            if (x := self._solved(master, solver).x) is None:
                return
            self._try(taken := master.taken(x), solver)
            hurry.check()
            chosen = np.append(taken - master.factors.starts[master.factors.draws : -1], 0)
            shares = (shares + (np.arange(len(options))[:, None] == chosen)) / 2

    def run(self, solver: NodeSolver, report: Callable[[float, float], None]) -> None:
        """Until the gap is closed; or else `Stopped`."""
        if self._unbounded:
            runaway = self._master.without_gains()
            runaway.reach_one(self._unbounded)
            if self._any_point(runaway, solver):
                return
        if self.is_within(solver.programs.settings.gap / 2):
            return
        if self._diagram.depth > _SHORT_PRODUCT and self._master.told_states() is not None:
            self._by_branching(solver, report)
        else:
            self._by_program(solver, report)

    def _by_branching(self, solver: NodeSolver, report: Callable[[float, float], None]) -> None:
        settings, options = solver.programs.settings, self._diagram.options
        slopes = self._diagram.slopes((options / options.sum(axis=0))[..., None])[1][..., 0]
        order = np.argsort(-np.ptp(np.where(options, slopes, slopes[0]), axis=0), kind="stable")
        branching = Branching(self._master, self._diagram, order)

        def enough() -> float:
            if (best := self.best) is None:
                return -math.inf
            return best.value + (settings.gap * abs(best.value) + _CLOSED_GAP * best.gross) / 2

        while not branching.is_done:
            settings.clock.check()
            branching.advance(enough, lambda taken: self._settle(taken, solver))
            self._tighten(branching.bound)
            report(self._value, self.bound)

    def _by_program(self, solver: NodeSolver, report: Callable[[float, float], None]) -> None:
        settings, master = solver.programs.settings, self._master
        for splitting, weight in self._weighted:
            master.add_tree(splitting.boxes[0], weight)

        def watch(incumbent: float, bound: float) -> None:
            report(max(incumbent, self._value), min(self.bound, max(bound, self._settled)))

        for _ in range(_MOST_BARRED):
            answer = self._solved(master, solver, settings.gap / 2, watch)
            if answer.status == "unbounded":
                self.bound = math.inf if self._any_point(master.without_gains(), solver) else -math.inf
                return
            self._tighten(answer.bound)
            if answer.status == "limit":
                self._last = answer.x
                raise Stopped
            if answer.x is not None:
                self._settle(taken := master.taken(answer.x), solver)
                master.bar(taken)
            if answer.x is None or self.is_within(settings.gap) or (self._is_unknown and self.best):
                return
        raise NumericalTrouble("the search over the first choices does not close its gap")

    def _tighten(self, bound: float) -> None:
        """By a bound on the combinations that are not settled."""
        if not self._is_unknown:
            self.bound = min(
                self.bound, max(bound, self._settled, self.best.bound if self.best else -math.inf)
            )

    def conclude(self, solver: NodeSolver) -> None:
        """After a stop: value the combination that the solver had come to."""
        if self._last is not None:
            self._try(self._master.taken(self._last), solver)

    def least_at_fault(self, solver: NodeSolver) -> Ints:
        """In an infeasible model: a combination that the root allows, if there is one."""
        x = self._solved(self._root.without_gains(), solver).x
        return self._root.taken(np.zeros(len(self._tables.factors.codes)) if x is None else x)

    @property
    def _value(self) -> float:
        return -math.inf if self.best is None else self.best.value

    def is_within(self, gap: float) -> bool:
        if (best := self.best) is None:
            return self.bound == -math.inf
        if best.value == math.inf:
            return True
        return self.closes(best.value, gap)

    def closes(self, value: float, gap: float) -> bool:
        """For the value of a policy under the best combination."""
        assert self.best is not None
        return self.bound - value <= gap * abs(value) + _CLOSED_GAP * self.best.gross

    def _solved(
        self, master: Master, solver: NodeSolver, gap: float = 0.01, watch: Watcher | None = None
    ) -> Answer:
        settings = replace(solver.programs.settings, gap=gap)
        return ProgramSolver(settings, backend(settings.solver, "large_mip"))(master.program(), watch=watch)

    def _any_point(self, master: Master, solver: NodeSolver) -> bool:
        """Whether a combination is allowed, in a program all of whose points are unbounded."""
        while self._value < math.inf:
            if (answer := self._solved(master, solver)).status == "limit":
                raise Stopped
            if answer.x is None:
                return False
            self._settle(taken := master.taken(answer.x), solver)
            master.bar(taken)
        return True

    def _settle(self, taken: Ints, solver: NodeSolver) -> None:
        """Value a combination that the search will not come back to."""
        if (found := self._try(taken, solver)) is not None:
            self._settled = max(self._settled, found.bound)
            return
        self._rejected += 1
        if self._rejected < _MOST_BARRED:
            return
        tree = self._tree_of(taken)
        if (holds := tree.problems(tree.root()).holds[0, 0]).all():
            raise NumericalTrouble("the search keeps coming to first choices that are not feasible")
        condition = tree.layout(1).conditions.group(int(holds.argmin()))
        message = f"`{condition.name}` reads many choices, and is no comparison of sums of them"
        raise Declined(Diagnostic(message, condition.span))

    def _tree_of(self, taken: Ints) -> Tree:
        return self._first.tree_with(self._tables.factors.codes[None, taken])

    def _try(self, taken: Ints, solver: NodeSolver) -> RankedCombination | None:
        tree, tables = self._tree_of(taken), self._tables
        root = solver.best(solver.prepared(tree.layout(1), tree.problems(tree.root())), None)
        reached = [pair for splitting in self._leaves for pair in splitting.reached(taken)]
        if (reward := float(root.value[0])) == -math.inf or any(box.value == -math.inf for box, _ in reached):
            return None
        q, chances = tables.leaf.q, tables.factors.chances_under(taken)
        terms = [*q.base.tolist(), *(q.cells * q.chances(chances)).tolist()]
        terms += [_term(box, chance) for box, chance in reached]
        slack = sum(
            chance * (box.bound - box.value)
            for box, chance in reached
            if box.x is not None and box.value is not None and box.value < math.inf
        )
        value = reward + tables.discount * sum(terms)
        gross = abs(reward) + tables.discount * sum(map(abs, terms))
        bound = value + float(root.slack[0]) + tables.discount * slack
        found = RankedCombination(taken, tree, root.x[0], reward, value, bound, gross)
        if value > self._value:
            self.best = found
        return found


def _term(box: Box, chance: float) -> float:
    if box.value is None:
        return 0.0 if box.bound == math.inf else chance * box.bound
    return box.value if box.value == math.inf else chance * box.value
