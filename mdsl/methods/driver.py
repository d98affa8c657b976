"""Choose a method, run it, and check its answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from mdsl.errors import ModelError
from mdsl.ir.graph import layers
from mdsl.ir.tree import Tree
from mdsl.kernels.settings import Declined, NumericalTrouble, Outcome, Settings
from mdsl.kernels.state import Stage, has_integers, stages_of, unfolded_size
from mdsl.methods.check import CheckFailed, verify
from mdsl.methods.coupling import Coupling, first_coupling
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.registry import backend

_NOT_WORTH_A_TRY = 0.02  # seconds that the monolithic method would take


@dataclass(frozen=True)
class _Candidate:
    method: str
    reason: str  # one line on why
    solve: Callable[[Settings], Outcome]


@dataclass(frozen=True)
class Result:
    """A checked outcome: its objective is the check's own, and its plan has passed."""

    outcome: Outcome
    method: str
    reason: str
    coupled: bool | None  # None if the clock ran out before that was known


def run(tree: Tree, method: str, settings: Settings) -> Result:
    result = Result(
        Outcome("limit", backend(settings.solver, "lp").name),
        method,
        "stopped before a method was chosen",
        None,
    )
    if settings.formulation != "hull":
        method = "monolithic"
    try:
        coupling = first_coupling(tree, settings.limits, settings.clock)
        result = replace(result, coupled=coupling is not None)
        for candidate in _candidates(tree, method, coupling, settings):
            result = replace(result, method=candidate.method, reason=candidate.reason)
            try:
                return replace(result, outcome=_checked(tree, candidate, settings))
            except Declined as declined:
                if method != "auto":
                    raise ModelError([declined.why]) from None
            except NumericalTrouble:
                if method != "auto" or coupling is None or candidate.method == "monolithic":
                    raise
    except Stopped:
        return result
    raise AssertionError("the monolithic method never declines")


def solved(tree: Tree, method: str, settings: Settings) -> Outcome:
    """A checked outcome that is not at a limit."""
    settings.clock.check()
    outcome = run(tree, method, settings).outcome
    if outcome.status == "limit":
        raise Stopped
    return outcome


def _checked(tree: Tree, candidate: _Candidate, settings: Settings) -> Outcome:
    try:
        return _verified(tree, candidate.solve(settings), settings)
    except CheckFailed as failure:
        settings.clock.check()
        try:
            return _verified(tree, candidate.solve(replace(settings, safe=True)), settings)
        except CheckFailed:
            advice = "`mdsl check` shows badly scaled lines, and another --solver or --method may do better"
            message = f"the solver's answer failed the check, with safer settings too: {failure}; {advice}"
            raise NumericalTrouble(message) from None


def _verified(tree: Tree, outcome: Outcome, settings: Settings) -> Outcome:
    if outcome.plan is None:
        return outcome
    value = float(verify(tree, outcome, settings.gap, Clock())[0].value[0])
    return replace(outcome, objective=value, bound=max(value, outcome.bound))


def _candidates(
    tree: Tree, method: str, coupling: Coupling | None, settings: Settings
) -> Iterator[_Candidate]:
    """The methods to try, in order. Each is imported only now: start-up is a large share of a small solve."""
    if coupling is None and method in ("auto", "staged"):
        from mdsl.methods.staged.method import solve

        yield _Candidate(
            "staged", "C = 0: no node reads a variable of an earlier one", lambda s: solve(tree, s)
        )
        return

    graph = list(layers(tree, settings.limits, settings.clock))
    stages, auto = stages_of(tree, graph), method == "auto"

    def reason(why: str) -> str:
        return f"C is not zero, as {coupling}; {why}" if auto else "as asked"

    patience = _monolithic_seconds(stages) if auto else math.inf
    if method == "staged" or (auto and has_integers(stages) and patience > _NOT_WORTH_A_TRY):
        from mdsl.methods.staged import finite

        why = "but its states are few"
        yield _Candidate("staged", reason(why), lambda s: finite.solve(tree, stages, s, patience))
    if method in ("auto", "benders"):
        from mdsl.methods.benders import method as benders

        refusal = benders.refusal(graph)
        if refusal is not None and not auto:
            raise ModelError([refusal])
        if refusal is None and (not auto or benders.pays(graph)):
            why = "the nodes below the root are many linear programs"
            yield _Candidate("benders", reason(why), lambda s: benders.solve(stages, s))

    from mdsl.methods.monolithic import method as monolithic

    yield _Candidate(
        "monolithic", reason("no decomposition pays"), lambda s: monolithic.solve(tree, stages, s)
    )


def _monolithic_seconds(stages: Sequence[Stage]) -> float:
    """A rough time for the one integer program, fitted to the examples and public problems."""
    pairs, size = unfolded_size(stages)
    # Where choices and integers meet, the relaxation is weak and the search is long.
    both = any(stage.alive.shape[1] > 1 for stage in stages) and any(
        stage.layer.layout.integer.any() for stage in stages
    )
    return 1e-4 * size * (1 + pairs / 100) * (5 if both else 1)
