"""The best policy's value and the bound over the time of a solve, thinned so that it stays small."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from mdsl.runtime.settings import Progress

_SPACING = 1.03  # of the times that are kept, which gives under 700 in a day
_FIRST = 1e-3  # seconds


class BoundsInTime(NamedTuple):
    """Values are to be maximised, and NaN if not known."""

    seconds: float
    incumbent: float
    bound: float


class History:
    """Takes the place of a function for `Progress`, and passes everything on to it."""

    def __init__(self, onward: Callable[[Progress], None]) -> None:
        self.points: list[BoundsInTime] = []
        self._onward, self._began = onward, time.perf_counter()

    def __call__(self, news: Progress) -> None:
        self._onward(news)
        if news.incumbent is None and news.bound is None:
            return
        seconds, points = time.perf_counter() - self._began, self.points
        if len(points) > 1 and points[-1].seconds < max(_SPACING * points[-2].seconds, _FIRST):
            points.pop()
        points.append(BoundsInTime(seconds, _known(news.incumbent), _known(news.bound)))


def _known(value: float | None) -> float:
    return value if value is not None and math.isfinite(value) else math.nan
