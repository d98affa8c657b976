"""Choose a method, run it, and check its answer.

Of the methods that take the model, the cheapest goes first, with the cost of the next as its budget.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from typing import cast

from mdsl.errors import ModelError, NumericalTrouble, TooLarge
from mdsl.ir.growth import memory_refused
from mdsl.ir.tree import Tree
from mdsl.methods.check import CheckFailed, verify
from mdsl.methods.protocol import Claim, Declined, Instance, Method
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend

# The name that --method takes, and the folder. Each is imported only when it is asked: start-up is a large
# share of a small solve.
METHODS = (
    ("staged", "staged"),
    ("staged", "finite_state"),
    ("benders", "benders"),
    ("monolithic", "monolithic"),
)
_CHECK_OVERTIME = 0.7  # seconds past the time limit


@dataclass(frozen=True)
class Result:
    """A checked claim: its objective is the check's own, and its plan has passed."""

    claim: Claim
    method: str
    reason: str
    coupled: bool | None  # None if the clock ran out before that was known


@dataclass(frozen=True)
class _Candidate:
    name: str
    method: Method
    seconds: float


def run(tree: Tree, name: str, settings: Settings) -> Result:
    with memory_refused(tree), settings.clock.in_force():
        return _run(tree, name, settings)


def _run(tree: Tree, name: str, settings: Settings) -> Result:
    unsolved = Claim("limit", backend(settings.solver, "lp").name)
    result = Result(unsolved, name, "stopped before a method was chosen", None)
    name = name if settings.formulation == "hull" else "monolithic"
    instance = Instance(tree, settings)
    failures: list[Exception] = []
    try:
        result = replace(result, coupled=instance.coupling is not None)
        for candidate, budget in _cheapest_first(instance, name):
            result = replace(result, method=candidate.name, reason=_reason(instance, candidate, name))
            # A try has its own clock, on which it reserves time for the check.
            own = replace(settings, budget=budget, clock=replace(settings.clock))
            try:
                with memory_refused(tree), own.clock.in_force():
                    claim = _checked(instance, candidate.method, own)
                return replace(result, claim=claim)
            except Declined as declined:
                failures.append(ModelError([declined.why]))
            except NumericalTrouble as trouble:
                failures.append(trouble)
            except TooLarge as refusal:
                failures.append(TooLarge(refusal.errors))  # with no traceback, which would hold its arrays
    except Stopped:
        return result
    telling = [each for kind in (NumericalTrouble, TooLarge) for each in failures if isinstance(each, kind)]
    raise (telling or failures)[0]


def solved(tree: Tree, name: str, settings: Settings) -> Claim:
    """A checked claim that is not at a limit."""
    settings.clock.check()
    claim = run(tree, name, settings).claim
    if claim.status == "limit":
        raise Stopped
    return claim


def _cheapest_first(instance: Instance, wanted: str) -> Iterator[tuple[_Candidate, float]]:
    """The methods that take the model, each with its budget."""
    candidates, refusals = [], []
    for name, folder in METHODS:
        if wanted in (name, "auto"):
            method = cast(Method, import_module(f"mdsl.methods.{folder}.method"))
            if (refusal := method.refusal(instance)) is not None:
                refusals.append(refusal)
            elif seconds := method.cost(instance).seconds:
                candidates.append(_Candidate(name, method, seconds))
            else:  # the others need the whole graph even to say what they would cost
                yield _Candidate(name, method, seconds), math.inf
                return
    if not candidates:
        raise ModelError(refusals[-1:])
    candidates.sort(key=lambda candidate: candidate.seconds)
    yield from zip(candidates, [*(rival.seconds for rival in candidates[1:]), math.inf], strict=True)


def _reason(instance: Instance, candidate: _Candidate, wanted: str) -> str:
    if not candidate.seconds:
        return candidate.method.REASON
    return (
        f"C is not zero, as {instance.coupling}; {candidate.method.REASON}"
        if wanted == "auto"
        else "as asked"
    )


def _checked(instance: Instance, method: Method, settings: Settings) -> Claim:
    try:
        return _verified(instance.tree, method.solve(instance, settings), settings)
    except CheckFailed as failure:
        settings.clock.check()
        try:
            return _verified(instance.tree, method.solve(instance, replace(settings, safe=True)), settings)
        except CheckFailed:
            advice = "`mdsl check` shows badly scaled lines, and another --solver or --method may do better"
            message = f"the solver's answer failed the check, with safer settings too: {failure}; {advice}"
            raise NumericalTrouble(message) from None


def _verified(tree: Tree, claim: Claim, settings: Settings) -> Claim:
    if claim.plan is None:
        return claim
    try:
        with settings.clock.overtime(_CHECK_OVERTIME).in_force() as clock:
            value = float(verify(tree, claim, settings.gap, clock)[0].value[0])
    except Stopped:  # a policy that is not checked is not shown
        return Claim("limit", claim.solver, bound=claim.bound)
    return replace(claim, objective=value, bound=max(value, claim.bound))
