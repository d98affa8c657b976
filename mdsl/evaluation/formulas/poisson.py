"""The Poisson law as a listed one: it ends where next to nothing is left, and its last outcome takes that."""

from __future__ import annotations

import math

import numpy as np

from mdsl.ir.arrays import Floats

_LEFT = 1e-9
_LARGEST_MEAN = 1e7  # from here on the end is only estimated: no tree holds so many outcomes


def _masses(mean: float) -> Floats:
    """[count] the probabilities, as far as they matter."""
    counts = np.arange(1.0, math.ceil(mean + 12 * math.sqrt(mean) + 40))
    logs = np.concatenate([[0.0], np.cumsum(np.log(mean / counts))])
    masses = np.exp(logs - logs.max())
    return np.asarray(masses / masses.sum())


def _tails(masses: Floats) -> Floats:
    """[count] the probability of so many or more."""
    return np.cumsum(masses[::-1])[::-1]


def last_count(mean: Floats) -> Floats:
    def last(own: float) -> float:
        if not 0 <= own <= _LARGEST_MEAN:
            return own + 6 * math.sqrt(abs(own))
        return float(np.argmax(_tails(_masses(own)) < _LEFT)) - 1

    means, which = np.unique(mean, return_inverse=True)
    return np.array([last(own) for own in means.tolist()])[which].reshape(mean.shape)


def mass(count: Floats, mean: Floats, last: Floats) -> Floats:
    means, which = np.unique(mean, return_inverse=True)
    place = np.nan_to_num(count).clip(0).astype(np.int64)
    table = np.zeros((2, len(means), int(place.max(initial=0)) + 1))
    for k, own in enumerate(means.tolist()):
        if own > _LARGEST_MEAN:  # it is cut far below its mean
            table[1, k] = 1
        elif own >= 0:
            masses = _masses(own)
            both = np.stack([masses, _tails(masses)])[:, : table.shape[2]]
            table[:, k, : both.shape[1]] = both
    return np.asarray(table[(count >= last).astype(np.int64), which.reshape(mean.shape), place])
