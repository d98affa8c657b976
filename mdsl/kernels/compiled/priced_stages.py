"""One stage of many small decision processes, whose rewards are lowered by prices on what they use.

A *situation* is a node in one state. Its options are those from `starts[s]` up to `starts[s + 1]`. An option
leads to a mix of *exits*, each a future in one state. With a `heat`, the maximum over the options is smoothed
to the logarithm of a sum of exponentials (Nesterov, 2005), and so has a gradient in the prices.
"""

from __future__ import annotations

from math import exp, inf, log

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.jit import inlined

_FAINT = 16.0  # heats below the best option, from which another counts for nothing
_RARE = 1e-10
_ONE = np.uint64(1)


@inlined
def _score(
    option: int, reward: Floats, usage: Floats, charge: Floats, exits: Ints, mix: Floats, worth: Floats
) -> float:
    # Unsigned places need no test for counting from the end, and so few are not worth a vector loop.
    own, score, slot, corner = np.uint64(option), reward[np.uint64(option)], np.uint64(0), np.uint64(0)
    while slot < usage.shape[1]:
        score, slot = score - charge[slot] * usage[own, slot], slot + _ONE
    while corner < exits.shape[1]:
        score, corner = score + mix[own, corner] * worth[np.uint64(exits[own, corner])], corner + _ONE
    return float(score)


def step_back(
    starts: Ints,
    owner: Ints,
    reward: Floats,
    usage: Floats,
    exits: Ints,
    mix: Floats,
    charges: Floats,
    worth: Floats,
    heat: float,
    dead: float,
    scores: Floats,
    value: Floats,
) -> None:
    """Fill `value` [situation]. `owner` has its row of `charges`, which are the prices of the slots."""
    for own in range(len(value)):
        first, end, best, charge = starts[own], starts[own + 1], -inf, charges[owner[own]]
        for option in range(first, end):
            scores[option - first] = score = _score(option, reward, usage, charge, exits, mix, worth)
            best = max(best, score)
        total = 0.0
        for place in range(end - first if heat else 0):
            if scores[place] == best:
                total += 1.0
            elif scores[place] > best - _FAINT * heat:
                total += exp((scores[place] - best) / heat)
        value[own] = best + heat * log(total) if total > 1 else best if end > first else dead


def step_on(
    starts: Ints,
    owner: Ints,
    reward: Floats,
    usage: Floats,
    exits: Ints,
    mix: Floats,
    charges: Floats,
    worth: Floats,
    heat: float,
    value: Floats,
    arriving: Floats,
    used: Floats,
    leaving: Floats,
    flow: Floats,
) -> None:
    """Spread what is `arriving` over the options. `used` is shaped as `charges`, and `flow` may be empty."""
    for own in range(len(value)):
        for option in range(starts[own], starts[own + 1] if arriving[own] > _RARE else 0):
            lag = value[own] - _score(option, reward, usage, charges[owner[own]], exits, mix, worth)
            if lag < _FAINT * heat:
                share = arriving[own] * exp(-lag / heat)
                for slot in range(usage.shape[1]):
                    used[owner[own], slot] += share * usage[option, slot]
                for corner in range(exits.shape[1]):
                    leaving[exits[option, corner]] += share * mix[option, corner]
                if len(flow):
                    flow[option] += share


def carry(source: Ints, target: Ints, weight: Floats, given: Floats, found: Floats) -> None:
    """Along each edge, add a weighed row of `given` to a row of `found`."""
    for edge in range(len(weight)):
        for state in range(given.shape[1]):
            found[target[edge], state] += weight[edge] * given[source[edge], state]
