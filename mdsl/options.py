"""The caller's options, checked and turned into the settings of a solve."""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real

from mdsl.errors import did_you_mean, fault
from mdsl.limits import Limits
from mdsl.methods.catalog import BY_NAME
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Progress, Settings, SimulatedProgress

METHODS = ("auto", *BY_NAME)
FORMULATIONS = ("hull", "bigm")
BIG_M = ("lp", "bounds")
SOLVERS = ("auto", "highs", "cbc", "gurobi")
_MOST_WORKERS = 1024


def limits_of(given: Mapping[str, float] | None) -> Limits:
    known = [field.name for field in dataclasses.fields(Limits)]
    for name, value in (given or {}).items():
        one_of("limit", name, known)
        if not isinstance(value, Real) or not 1 <= value < math.inf:
            raise fault(f"the limit `{name}` must be a finite number of at least 1, not {value!r}")
    return Limits(**{name: int(value) for name, value in (given or {}).items()})


def one_of(what: str, value: object, known: Sequence[str]) -> None:
    if value not in known:
        raise fault(
            f"unknown {what} `{value}`; choose one of {', '.join(known)}",
            hint=did_you_mean(str(value), known),
        )


def settings_of(
    limits: Limits,
    maximize: bool,
    *,
    method: str = "auto",
    solver: str = "auto",
    time_limit: float | None = None,
    gap: float | None = None,
    formulation: str = "hull",
    big_m: str = "lp",
    workers: int | None = None,
    scheduler: str | None = None,
    verbose: bool = False,
    progress: Callable[[Progress], None] | None = None,
    interrupt: threading.Event | None = None,
) -> Settings:
    """The clock starts here."""
    one_of("method", method, METHODS)
    one_of("solver", solver, SOLVERS)
    one_of("formulation", formulation, FORMULATIONS)
    one_of("way to find M", big_m, BIG_M)
    if formulation != "hull" and method not in ("auto", "monolithic"):
        raise fault(f"the formulation `{formulation}` belongs to the monolithic method, not to `{method}`")
    if gap is not None and not (isinstance(gap, Real) and 0 <= gap < math.inf):
        raise fault(f"the gap must be a number of at least 0, not {gap!r}", hint="0.01 is one per cent")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
        raise fault(f"the time limit must be a number of seconds, not {time_limit!r}")
    if workers is not None and not (isinstance(workers, Integral) and 1 <= workers <= _MOST_WORKERS):
        raise fault(
            f"the number of workers must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}"
        )
    if workers is not None and scheduler is not None:
        raise fault("give workers or a scheduler, not both", hint="a cluster brings its own workers")
    if progress is not None and not callable(progress):
        raise fault(f"`progress` must be a function that takes a `Progress`, not {progress!r}")
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    clock = Clock(deadline, interrupt or threading.Event())
    settings = Settings(
        solver=solver,
        formulation=formulation,
        big_m=big_m,
        workers=workers,
        scheduler=scheduler,
        verbose=verbose,
        limits=limits,
        clock=clock,
    )
    if gap is not None:
        settings = dataclasses.replace(settings, gap=float(gap), sampled_gap=float(gap))
    if progress is None:
        return settings
    return dataclasses.replace(settings, progress=_in_sense(progress, maximize))


def _in_sense(report: Callable[[Progress], None], maximize: bool) -> Callable[[Progress], None]:
    def shown(value: float | None) -> float | None:
        return None if value is None or not math.isfinite(value) else value if maximize else -value

    def told(news: Progress) -> None:
        incumbent = None if isinstance(news, SimulatedProgress) else shown(news.incumbent)
        report(dataclasses.replace(Progress(**vars(news)), incumbent=incumbent, bound=shown(news.bound)))

    return told
