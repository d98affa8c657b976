"""What a solve is asked for and may use, and how it tells of its progress."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from mdsl.limits import Limits
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Clock, now


@dataclass(frozen=True)
class Progress:
    """How far a solve has come. A figure that the method does not have is None.

    `method` is the method at work, `stage` the stage that it has reached, and `nodes_done` the nodes solved.
    `seconds_left` is an estimate. `incumbent` is the value of the best policy so far, and no policy is
    better than `bound`. A sweep or a sensitivity counts its `solves_done`.

    >>> import mdsl
    >>> news = []
    >>> _ = mdsl.compile("stages 2  maximize 1").solve(progress=news.append)
    >>> news[-1].method
    'staged'
    """

    method: str
    stage: int | None = None
    nodes_done: int | None = None
    seconds_left: float | None = None
    incumbent: float | None = None
    bound: float | None = None
    solves_done: int | None = None


class SimulatedProgress(Progress):
    """Its incumbent is only an estimate. The history of a solve keeps that, but a caller does not get it."""


def _ignore(progress: Progress) -> None:
    """Progress that nobody asked for."""


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"
    gap: float = 1e-6  # relative, for the whole problem
    sampled_gap: float = 0.01  # the same, where the policy's value can only be estimated
    path_seed: int = 0  # of the paths that decomposition samples
    formulation: str = "hull"
    big_m: str = "lp"
    workers: int | None = None  # None: as many as pay
    scheduler: str | None = None
    verbose: bool = False
    safe: bool = False  # set for the second try, after an answer failed the check
    limits: Limits = field(default_factory=Limits)
    clock: Clock = field(default_factory=Clock)
    budget: Budget = field(default_factory=Budget)
    # Cheap to call often. Methods report values to be maximised; `settings_of` restores the sense.
    progress: Callable[[Progress], None] = field(default_factory=lambda: _ignore)

    def portable(self) -> Settings:
        """For a worker process, which works alone. The clock, budget and progress stay with the parent."""
        return replace(self, workers=1, scheduler=None, clock=Clock(), budget=Budget(), progress=_ignore)


def settings_of(limits: Limits, maximize: bool, options: Mapping[str, Any]) -> Settings:
    """From options that `options.checked` has passed. The clock starts here."""
    own = {each.name: options[each.name] for each in fields(Settings) if options.get(each.name) is not None}
    if "gap" in own:
        own["gap"] = own["sampled_gap"] = float(own["gap"])
    if "progress" in own:
        own["progress"] = _in_sense(own["progress"], maximize)
    deadline = math.inf if options["time_limit"] is None else now() + options["time_limit"]
    return Settings(**own, limits=limits, clock=Clock(deadline, options["interrupt"] or threading.Event()))


def _in_sense(report: Callable[[Progress], None], maximize: bool) -> Callable[[Progress], None]:
    def shown(value: float | None) -> float | None:
        return None if value is None or not math.isfinite(value) else value if maximize else -value

    def told(news: Progress) -> None:
        incumbent = None if isinstance(news, SimulatedProgress) else shown(news.incumbent)
        report(replace(Progress(**vars(news)), incumbent=incumbent, bound=shown(news.bound)))

    return told


def within_gap(objective: float, bound: float, gap: float) -> bool:
    return bound - objective <= gap * abs(objective)
