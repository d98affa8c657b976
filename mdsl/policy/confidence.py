"""How sure the mean of simulated totals is."""

from __future__ import annotations

from mdsl.ir.arrays import Floats

_Z = 1.96  # of a 95% interval


def interval(totals: Floats) -> tuple[float, float]:
    """95% for their mean. Losses are skewed, so the side of the long tail is widened (Johnson, 1978)."""
    count, mean = len(totals), float(totals.mean())
    error = float(totals.std(ddof=1)) / count**0.5
    if not error:
        return mean, mean
    skew = float(((totals - mean) ** 3).mean()) / (error * count**0.5) ** 3
    shift, half = error * skew * (2 * _Z**2 + 1) / (6 * count**0.5), error * (_Z + 2.4 / count)
    return mean - half + min(0.0, 2 * shift), mean + half + max(0.0, 2 * shift)
