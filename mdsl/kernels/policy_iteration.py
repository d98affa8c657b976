"""Policy iteration (Howard, 1960), for nodes whose futures lead back to the same nodes.

    V(n) = max over the options of n of  reward + the weighed, discounted V of the option's future

A policy is valued exactly, by a linear system, and each node then takes its best option under those values.
Once no node gains more than g, no policy is better by more than g times the longest life of a path.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.graph.chains import chain_values
from mdsl.ir.graph.futures import Futures
from mdsl.ir.tolerances import NOISE
from mdsl.runtime.clock import checkpoint

# From the worth of each future, to each node's greatest value and the future of the option that has it.
Greedy: TypeAlias = Callable[[Floats], tuple[Floats, Ints]]


def optimal_values(
    size: int, futures: Futures, greedy: Greedy, can_wait: Bools | None = None
) -> tuple[Floats, float, Ints]:
    """Each node's value, the most that one still gains, and the future that each takes.

    A value is -inf for infeasible and +inf for unbounded. The last of the futures has no edges. It stands for
    waiting for ever at no cost. Nodes that `can_wait` begin so, and only a gain moves them.
    """

    def step(values: Floats) -> tuple[Floats, Floats, Ints]:
        checkpoint()
        worth = futures.worth(values)
        return worth, *greedy(worth)

    ends = np.zeros(size)
    for end in (-np.inf, np.inf):  # infeasible outranks unbounded, so it spreads first
        while (new := (step(ends)[1] == end) & (ends == 0)).any():
            ends[new] = end
    finite = np.flatnonzero(ends == 0)
    if not len(finite):
        return ends, 0.0, np.full(size, futures.size - 1)
    worth, best, wanted = step(ends)
    ended = futures.size - 1
    reward, chosen, tried = np.zeros(size), np.full(size, ended), set[int]()
    changed = finite if can_wait is None else finite[~can_wait[finite]]
    while True:
        chosen[changed] = wanted[changed]
        reward[changed] = best[changed] - worth[wanted[changed]]
        values = chain_values(futures.take(*np.unique(chosen, return_inverse=True)), reward) + ends
        worth, best, wanted = step(values)
        kept = worth[chosen[finite]]
        gain = np.where(wanted[finite] == chosen[finite], 0.0, best[finite] - reward[finite] - kept)
        changed = finite[gain > NOISE * (np.abs(reward[finite]) + np.abs(kept))]
        # Only rounding can bring a policy back.
        if not len(changed) or (policy := hash(chosen.tobytes())) in tried:
            return values, float(gain.max(initial=0)), chosen
        tried.add(policy)
