"""Choose a method, run it, and check its answer.

The method that looks cheapest goes first, with a budget of work: what the next would cost. If it runs out,
its cost is raised to a multiple of that budget, and the cheapest goes again. So a bad guess costs a small
multiple of the best method. A method that fails on the model's numbers or size is dropped. One that ends
with an estimate is followed by any other that may soon give a proof.
"""

from __future__ import annotations

import math
import traceback
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import islice
from typing import cast

from mdsl import errors, memory
from mdsl.checking.plans import verify_paths
from mdsl.checking.reached import CheckFailed
from mdsl.cuts.saved import SavedCuts
from mdsl.errors import Diagnostic, ModelError, NumericalTrouble, Refused, SolverError, TooLarge, TooWide
from mdsl.evaluation.wide_roots.first_choices import in_parts
from mdsl.ir.graph.merging import scan
from mdsl.ir.nodes.growth import memory_refused
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import worst_fitting
from mdsl.ir.plans.levels import first_across
from mdsl.methods.catalog import BY_NAME, METHODS
from mdsl.methods.protocol import Claim, Cost, Declined, Instance, Method, require_as_claimed, verify
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend

_GROWTH = 3  # of a budget that ran out
_LEAST_BUDGET = 0.05  # seconds
_WORTH_A_PROOF = 200.0  # seconds, for each other method once there is an estimate
_BLOCKS_SEARCHED, _LINES_SHOWN = 200, 4  # for the lines to name in a failure
_CHECK_OVERTIME = 0.7  # seconds past the time limit
_FAILURES = (TooWide, SolverError, Refused, TooLarge, Declined)  # the most telling first


@dataclass(frozen=True)
class Result:
    """A checked claim: its objective is the check's own, and its plan has passed."""

    claim: Claim
    method: str
    reason: str
    coupled: bool | None  # None if the clock ran out before that was known


@dataclass(eq=False)
class Candidate:
    name: str
    method: Method
    seconds: float  # its cost, until a try shows that to be too low
    cost: Cost


def run(tree: Tree, name: str, settings: Settings, start: SavedCuts | None = None) -> Result:
    with memory_refused(tree), settings.clock.in_force():
        return _run(Instance(tree, settings, start=start, solve_part=solve_part), name)


def solve_part(tree: Tree, settings: Settings) -> Claim:
    with settings.clock.in_force():
        return _run(Instance(tree, settings), "auto").claim


def _run(instance: Instance, name: str) -> Result:
    tree, settings = instance.tree, instance.settings
    name = name if settings.formulation == "hull" else "monolithic"
    name = BY_NAME[name].name if name in BY_NAME else name
    unsolved = Claim("limit", backend(settings.solver, "lp").name)
    best = Result(unsolved, name, "stopped before a method was chosen", None)
    try:
        best = replace(best, coupled=_is_coupled(instance))
        queue = Queue(instance, name)
        while candidate := queue.cheapest():
            budget = queue.budget(candidate)
            # A try has its own clock, on which it reserves time for the check.
            own = replace(settings, budget=budget, clock=replace(settings.clock))
            try:
                with memory_refused(tree), own.clock.in_force():
                    claim = _checked(instance, candidate.method, own)
            except Stopped:
                claim = unsolved
            except _FAILURES as failure:
                queue.drop(candidate, failure)
                continue
            result = Result(claim, candidate.name, queue.reason(candidate), best.coupled)
            if claim.status not in ("limit", "estimated"):
                return result
            best = _better(result, best)
            if claim.status == "estimated":
                queue.settle(candidate)
            elif own.clock.expired or not budget.ran_out:
                return best
            else:
                queue.postpone(candidate, budget)
    except Stopped:
        return best
    if best.claim.status == "estimated":
        return best
    raise _explained(instance, queue.most_telling())


def _is_coupled(instance: Instance) -> bool | None:
    """None if one combination has too many children to look at. The methods then say what is in their way."""
    try:
        return instance.coupling is not None
    except TooLarge:
        if instance.tree.fan(1) <= instance.settings.limits.outcomes:
            raise
        return None


def solved(tree: Tree, name: str, settings: Settings) -> Claim:
    """A checked claim that is not at a limit."""
    settings.clock.check()
    claim = run(tree, name, settings).claim
    if claim.status == "limit":
        raise Stopped
    return claim


class Queue:
    """The methods that may yet solve the model."""

    def __init__(self, instance: Instance, wanted: str) -> None:
        self.instance, self._wanted = instance, wanted
        self.failures: list[Exception] = []
        asked = [each for each in METHODS if wanted in (each.name, "auto")]
        if wanted == "auto":
            asked = [
                each for each in asked if not each.if_wide or (instance.solve_part and each.if_wide(instance))
            ]
        self._unasked = [(each.name, folder) for each in asked for folder in each.folders]
        self._obstacles: list[Diagnostic] = []  # why no method for wide roots takes the model
        self._candidates: list[Candidate] = []
        self._refusals: list[Exception] = []
        self._most = math.inf  # seconds that a try may take

    def cheapest(self) -> Candidate | None:
        # One that costs nothing goes at once: the others need the whole graph even to say their cost.
        while self._unasked and all(candidate.seconds for candidate in self._candidates):
            self._ask(*self._unasked.pop(0))
        if not self._candidates and not self.failures and self._most == math.inf:
            raise self._refusals[-1]
        affordable = (candidate for candidate in self._candidates if candidate.seconds <= self._most)
        return min(affordable, key=lambda candidate: candidate.seconds, default=None)

    def rivals(self, candidate: Candidate) -> list[Candidate]:
        """The others that have been asked and may finish, the cheapest first."""
        others = (other for other in self._candidates if other is not candidate and other.seconds < math.inf)
        return sorted(others, key=lambda other: other.seconds)

    def budget(self, candidate: Candidate) -> Budget:
        rival = min((other.seconds for other in self.rivals(candidate)), default=math.inf)
        return Budget(min(max(rival, 2 * candidate.seconds, _LEAST_BUDGET), self._most))

    def postpone(self, candidate: Candidate, budget: Budget) -> None:
        """It has run out of this budget."""
        candidate.seconds = max(_GROWTH * budget.seconds, budget.needed)

    def settle(self, candidate: Candidate) -> None:
        """It has given an estimate, which is the best that it can do."""
        self._candidates.remove(candidate)
        self._most = _WORTH_A_PROOF

    def drop(self, candidate: Candidate, failure: Exception) -> None:
        self._candidates.remove(candidate)
        traceback.clear_frames(failure.__traceback__)  # they hold its arrays
        self.failures.append(failure)
        if BY_NAME[candidate.name].if_wide and isinstance(failure, TooLarge | Declined):
            self._obstacles += [failure.why] if isinstance(failure, Declined) else failure.errors

    def most_telling(self) -> Exception:
        found = next(each for kind in _FAILURES for each in self.failures[::-1] if isinstance(each, kind))
        return self._with_obstacles(found) if isinstance(found, TooLarge) else found

    def _with_obstacles(self, refusal: TooLarge) -> TooLarge:
        """If it is the root that is too large, the statements that keep it from being taken apart."""
        if not self._obstacles or not self.instance.is_past_listing:
            return refusal
        return TooLarge(list({error.span: error for error in (*refusal.errors, *self._obstacles)}.values()))

    def reason(self, candidate: Candidate) -> str:
        """How the method works, and what in the model calls for that."""
        how = candidate.method.REASON
        if self._wanted != "auto":
            return "as asked" if candidate.seconds else how
        if across := first_across(self.instance.tree):
            line = f" (line {across.group.span.line})" if across.group.span else ""
            return f"{how}; `{across.group.name}` binds scenarios together{line}"
        if coupling := self.instance.coupling:
            return f"{how}; {coupling.in_brief}"
        return f"{how}; a quicker method failed on this model" if self.failures else how

    def _ask(self, name: str, folder: str) -> None:
        method = cast(Method, import_module(f"mdsl.methods.{folder}.method"))
        is_optional = self._wanted == "auto" and BY_NAME[name].if_wide is not None
        try:
            if (refusal := method.refusal(self.instance)) is None:
                cost = method.cost(self.instance)
                seconds = math.inf if memory.lacking(cost.bytes) else cost.seconds  # then it goes last
                if not (is_optional and seconds):
                    self._candidates.append(Candidate(name, method, seconds, cost))
            elif is_optional:
                self._obstacles.append(refusal)
            else:
                self._refusals.append(ModelError([refusal]))
        except ModelError as error:
            if not self.failures:
                raise self._with_obstacles(error) if isinstance(error, TooLarge) else error from None
            self._unasked = []  # the graph is too large, which is not why the solve failed


def _better(new: Result, old: Result) -> Result:
    """Of two results with no proof, the one with the better policy, under the tighter bound."""
    best = max((new, old), key=lambda own: (own.claim.objective, own.claim.has_policy))
    bound = max(best.claim.objective, min(new.claim.bound, old.claim.bound))
    ended = "estimated" in (new.claim.status, old.claim.status)
    return replace(best, claim=replace(best.claim, bound=bound, status="estimated" if ended else "limit"))


def _checked(instance: Instance, method: Method, settings: Settings) -> Claim:
    """With a second try, by the solver's safest settings."""
    try:
        return _verified(instance.tree, method.solve(instance, settings), settings)
    except (CheckFailed, NumericalTrouble) as failure:
        settings.clock.check()
        try:
            safe = replace(settings, safe=True)
            return _verified(instance.tree, method.solve(instance.for_second_try(safe), safe), settings)
        except CheckFailed:
            raise NumericalTrouble(
                f"the solver's answer failed the check, with safer settings too: {failure}"
            ) from None


def _verified(tree: Tree, claim: Claim, settings: Settings) -> Claim:
    if not claim.has_policy:
        return claim
    tree = claim.tree or tree
    try:
        with settings.clock.overtime(_CHECK_OVERTIME).in_force() as clock:
            if claim.estimate is not None:
                verify_paths(tree, claim.estimate, clock)
                return claim
            if claim.plan is not None or claim.policy is None:
                value = float(verify(tree, claim, settings.gap, clock)[0].value[0])
            else:
                value, gross = claim.policy.checked_value(clock)
                require_as_claimed(tree, claim, value, gross, settings.gap)
    except Stopped:  # a policy that is not checked is not shown
        return Claim("limit", claim.solver, bound=claim.bound)
    return replace(claim, objective=value, bound=max(value, claim.bound))


def _explained(instance: Instance, failure: Exception) -> Exception:
    """With the lines behind it."""
    if isinstance(failure, Declined):
        return ModelError([failure.why])
    if not isinstance(failure, NumericalTrouble | TooWide):
        return failure
    clock = Clock()
    tree = next(in_parts(instance.tree, clock))
    blocks = islice(scan(tree, instance.settings.limits, clock), _BLOCKS_SEARCHED)
    spans = worst_fitting(tree, ((block.stage, problems) for block, problems in blocks), clock)
    lines = errors.shortlist([str(span.line) for span in spans], _LINES_SHOWN)
    where = (
        f"; the numbers that are farthest from the rest are on line{'s' * (len(spans) > 1)} {lines}"
        * bool(spans)
    )
    if isinstance(failure, TooWide):
        error = failure.errors[0]
        return TooWide([replace(error, message=error.message + where, span=next(iter(spans), tree.span))])
    return NumericalTrouble(f"{failure}{where}; another --solver or --method may do better")
