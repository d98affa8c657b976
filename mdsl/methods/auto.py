"""Choose a method, run it, and check its answer.

The method that looks cheapest goes first, with a budget of work: what the next would cost. If it runs out,
its cost is raised to a multiple of that budget, and the cheapest goes again. So a bad guess costs a small
multiple of the best method. A method that fails on the model's numbers or size is dropped. One that ends
with an estimate is followed by any other that may soon give a proof.

Only the method with cuts is sure to have a policy early, so it gets a share of any long job first. The best
policy and the best bound of all tries are kept, and end the solve if they meet.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import islice
from typing import cast

from mdsl import errors, memory
from mdsl.beliefs.reach import obstacle
from mdsl.checking.plans import TOLERANCE, verify_paths
from mdsl.checking.reached import CheckFailed
from mdsl.cuts.saved import SavedCuts
from mdsl.errors import Diagnostic, ModelError, NumericalTrouble, Refused, SolverError, TooLarge, TooWide
from mdsl.evaluation.hidden.revealing import PartialBeliefs, for_a_look
from mdsl.evaluation.wide_roots.first_choices import in_parts
from mdsl.ir.graph.merging import scan
from mdsl.ir.nodes.growth import memory_refused
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import worst_fitting
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.methods.catalog import BELIEF_METHOD, BY_NAME, ITEM_METHOD, METHODS, SCENARIO_METHOD
from mdsl.methods.protocol import Claim, Cost, Declined, Instance, Method, require_as_claimed, verify
from mdsl.pricing.reach import may_have_items
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Progress, Settings, within_gap
from mdsl.solvers.registry import backend

_GROWTH = 3  # of a budget that ran out
_LEAST_BUDGET = 0.05  # seconds
_SHORT_JOB = 2.0  # seconds in which a method may list its states, whatever the cuts would cost
_LONG_JOB, _EARLY_SHARE = 5.0, 0.2  # seconds from which the cuts go first, and their share of those
# Seconds for each other method once there is an estimate; and once that meets a gap which the caller set.
_WORTH_A_PROOF, _WORTH_A_SPARE_PROOF = 200.0, 5.0
_QUICKEST = 3  # seconds of work that a fast machine does in a second
_BLOCKS_SEARCHED, _LINES_SHOWN = 200, 4  # for the lines to name in a failure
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
    tried: float = 0.0  # the largest budget that it has run out of

    @property
    def makes_cuts(self) -> bool:
        return BY_NAME[self.name].makes_cuts


def run(tree: Tree, name: str, settings: Settings, start: SavedCuts | None = None) -> Result:
    if isinstance(unviewed(tree), PartialBeliefs):
        message = "this needs a new solve inside the plan, which `revealed when` does not allow in this model"
        raise Refused(
            [Diagnostic(message, tree.span, "solve the model again, with what is known as its data")]
        )
    with memory_refused(tree), settings.clock.in_force():
        instance = Instance(tree, settings, start=start, solve_part=solve_part)
        try:
            return _run(instance, name)
        except TooLarge as refusal:
            if name != "auto" or settings.formulation != "hull" or instance.fleet:
                raise
            traceback.clear_frames(refusal.__traceback__)
            if instance.is_held and not obstacle(tree) and not instance.has_many_beliefs:
                with suppress(TooLarge):
                    return replace(_run(instance, BELIEF_METHOD), reason=BY_NAME[BELIEF_METHOD].reason)
            if not may_have_items(tree):
                raise
            from mdsl.compiler.items.split import require_items

            require_items(tree, refusal)
        return replace(_run(instance, ITEM_METHOD), reason=BY_NAME[ITEM_METHOD].reason)


def solve_part(tree: Tree, settings: Settings, name: str = "auto", work: float = math.inf) -> Claim:
    with settings.clock.in_force():
        return _run(Instance(tree, settings), name, work).claim


def _run(instance: Instance, name: str, work: float = math.inf) -> Result:
    tree, settings = instance.tree, instance.settings
    name = name if settings.formulation == "hull" else "monolithic"
    name = BY_NAME[name].name if name in BY_NAME else name
    unsolved = Claim("limit", backend(settings.solver, "lp").name)
    best = Result(unsolved, name, "stopped before a method was chosen", None)
    try:
        best = replace(best, coupled=_is_coupled(instance))
        queue = Queue(instance, name)
        while candidate := queue.cheapest():
            budget = queue.budget(candidate) if work == math.inf else Budget(work)
            if not best.claim.has_policy and (early := queue.early_plan(candidate)):
                candidate, budget = early
            # A try has its own clock, on which it reserves time for the check.
            own = replace(settings, budget=budget, clock=replace(settings.clock))
            own = replace(own, progress=partial(_report, settings.progress, best.claim))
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
            if (best := _better(result, best, settings)).claim.status == "optimal":
                return best
            if claim.status == "estimated":
                queue.remove(candidate)
            elif own.clock.expired or not budget.ran_out or work < math.inf:
                return best
            else:
                queue.postpone(candidate, budget)
            if best.claim.status == "estimated":
                queue.settle(_meets_gap(best.claim, settings))
    except Stopped:
        return best
    if best.claim.status == "estimated":
        return best
    raise _explained(instance, queue.most_telling())


def _report(onward: Callable[[Progress], None], known: Claim, news: Progress) -> None:
    """A later try tells of the policy and the bound that are at hand, until it has better ones."""
    if known.bound < (math.inf if news.bound is None else news.bound):
        news = replace(news, bound=known.bound)
    if known.estimate is None and known.objective > (-math.inf if news.incumbent is None else news.incumbent):
        news = replace(Progress(**vars(news)), incumbent=known.objective)  # no longer a simulated one
    onward(news)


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
        self._promised = 0.0  # the budget of a try that an early plan went before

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
        rivals = self.rivals(candidate)
        # A method that lists states learns their number only by trying, and a short try may spare the cuts.
        lists_states = candidate.cost.is_least and not candidate.tried
        costs = (_SHORT_JOB if lists_states and other.makes_cuts else other.seconds for other in rivals)
        rival = min(costs, default=math.inf)
        return Budget(min(max(rival, 2 * candidate.seconds, _LEAST_BUDGET), self._most))

    def early_plan(self, candidate: Candidate) -> tuple[Candidate, Budget] | None:
        """The try to make before this one, while there is no policy. A part of a tree needs none."""
        if not _LONG_JOB <= candidate.seconds < math.inf or self.instance.solve_part is None:
            return None
        share = _EARLY_SHARE * candidate.seconds
        for other in self.rivals(candidate):
            if other.makes_cuts and share >= _GROWTH * other.tried:
                self._promised = self.budget(candidate).seconds
                return other, Budget(share)
        return None

    def postpone(self, candidate: Candidate, budget: Budget) -> None:
        """It has run out of this budget."""
        candidate.seconds = max(candidate.seconds, _GROWTH * budget.seconds, budget.needed)
        candidate.tried = max(candidate.tried, budget.seconds)

    def remove(self, candidate: Candidate) -> None:
        """It has given an estimate, which is the best that it can do."""
        self._candidates.remove(candidate)
        if BY_NAME[candidate.name].reason:
            self._unasked = []

    def settle(self, meets_gap: bool) -> None:
        """There is an estimate. A proof is worth only so much more, and nothing if it cannot come in time."""
        settings = self.instance.settings
        is_enough = meets_gap and settings.gap == settings.sampled_gap  # which differ unless a gap was set
        worth = _WORTH_A_SPARE_PROOF if is_enough else max(_WORTH_A_PROOF, self._promised)
        self._most = min(worth, _QUICKEST * settings.clock.remaining)

    def drop(self, candidate: Candidate, failure: Exception) -> None:
        self._candidates.remove(candidate)
        traceback.clear_frames(failure.__traceback__)  # they hold its arrays
        self.failures.append(failure)
        if candidate.name == ITEM_METHOD and (self.instance.is_past_listing or not self.instance.coupling):
            self._unasked = []  # only cuts can stand in for it
        if candidate.name == SCENARIO_METHOD and not isinstance(failure, TooLarge):
            self._unasked = []  # the others would fail too, and far more slowly
        if candidate.name == BELIEF_METHOD and self.instance.tree.cycle is not None:
            self._unasked = []  # their posteriors would never close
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
        if BY_NAME[candidate.name].reason:
            return BY_NAME[candidate.name].reason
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


def _better(new: Result, old: Result, settings: Settings) -> Result:
    """Of two results with no proof, the one with the better policy, under the tighter bound."""
    pairs = (new, old), (old, new)
    both = [replace(own, claim=_under(own.claim, other.claim.bound)) for own, other in pairs]
    # Only a bound that a policy did not have can close its gap: its own method may have had other doubts.
    closed = [
        merged
        for merged, own in zip(both, (new, old), strict=True)
        if merged.claim.bound < own.claim.bound and _meets_gap(merged.claim, settings)
    ]
    if proven := next((each for each in closed if each.claim.estimate is None), None):
        return replace(proven, claim=replace(proven.claim, status="optimal"))
    best = max(both, key=lambda own: (own.claim.objective, own.claim.has_policy))
    ended = "estimated" in (new.claim.status, old.claim.status) or (closed and new.method != old.method)
    return replace(best, claim=replace(best.claim, status="estimated" if ended else "limit"))


def _under(claim: Claim, bound: float) -> Claim:
    """With the bound of another try, unless the exact value of its policy shows that bound to be wrong."""
    if claim.estimate is None and claim.objective > bound + TOLERANCE * abs(claim.objective):
        return claim
    return replace(claim, bound=max(claim.objective, min(claim.bound, bound)))


def _meets_gap(claim: Claim, settings: Settings) -> bool:
    if not math.isfinite(claim.objective):
        return False
    if claim.estimate is None:
        return within_gap(claim.objective, claim.bound, settings.gap)
    return within_gap(claim.estimate.low, claim.bound, settings.sampled_gap)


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
    """No time limit stops the check, or a policy that is at hand would be lost."""
    if not claim.has_policy:
        return claim
    tree = claim.tree or tree
    with Clock().in_force() as clock:
        if claim.estimate is not None:
            if not claim.estimate.walks:
                verify_paths(tree, claim.estimate, clock)
                return claim
            from mdsl.checking.walks import verify_walks

            verify_walks(tree, claim.estimate.walks, clock)
            return replace(claim, estimate=replace(claim.estimate, walks=()))
        if claim.plan is not None or claim.policy is None:
            value = float(verify(tree, claim, settings.gap, clock)[0].value[0])
        else:
            value, gross = claim.policy.checked_value(clock)
            require_as_claimed(tree, claim, value, gross, settings.gap)
    return replace(claim, objective=value, bound=max(value, claim.bound))


def _explained(instance: Instance, failure: Exception) -> Exception:
    """With the lines behind it."""
    if isinstance(failure, Declined):
        return ModelError([failure.why])
    if not isinstance(failure, NumericalTrouble | TooWide):
        return failure
    clock = Clock()
    tree = next(in_parts(for_a_look(instance.tree), clock))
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
