"""Bounds on many first choices at once: the root's linear relaxation under cuts from shared duals.

Each round cuts every pair at its latest point and solves its program again (Kelley, 1960). A pair leaves once
its bound is low enough, or once the cut shows that these duals will never make it so. Each pair has as many
cuts as the others, so they are held as one array: a `Cell` for each takes 1.4 to 1.9 times as long.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.aggregation import Cuts
from mdsl.ir.arrays import Bools, Floats, Ints, rows_of
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.cells import FEASIBILITY
from mdsl.kernels.cut_programs import with_cut_rows
from mdsl.methods.search.leaves import Leaves

_STRIDE = 4  # times its size, by which a point moves where nothing stops it


@dataclass(frozen=True)
class Relaxed:
    bound: Floats  # [pair]
    promise: Floats  # [pair] the most that the shared duals allowed at one of its points
    z: Floats  # [pair, column] its latest point


def under_cuts(roots: Batch, intercept: Floats, slope: Floats, bars: Bools) -> Batch:
    """With the future's value as a last column. The cuts are [program, cut, ...].

    Where no cut bounds that value it is held at 0, so that the program still tells whether it is feasible.
    """
    real = np.isfinite(intercept)
    group = np.where(real & ~bars, 0, FEASIBILITY)
    room = np.where((real & ~bars).any(axis=1), np.inf, 0.0)[:, None]
    batch = with_cut_rows(roots, np.arange(roots.width), 1, group, intercept, slope * real[:, :, None])
    return replace(batch, lower=beside(roots.lower, -room), upper=beside(roots.upper, room))


def farther(roots: Batch, z: Floats, cuts: Cuts) -> Floats:
    """For programs that are unbounded: points at which a cut may stop them."""
    step = _STRIDE * (1 + np.abs(z).max(axis=1, keepdims=True, initial=0))
    return np.asarray(z + step * np.sign(roots.objective + cuts.slope)).clip(roots.lower, roots.upper)


def relaxed(leaves: Leaves, start: Floats, rounds: int, threshold: float) -> Relaxed:
    """`start` is the first point of every pair."""
    size, all_roots = len(leaves), leaves.roots
    z = np.broadcast_to(start.clip(all_roots.lower, all_roots.upper), (size, len(start))).copy()
    bound, promise = np.full(size, np.inf), np.full(size, -np.inf)
    intercept, slope = np.zeros((size, rounds)), np.zeros((size, rounds, len(start)))
    bars, is_feasible = np.zeros((size, rounds), np.bool_), np.zeros(size, np.bool_)
    pairs: Ints = np.arange(size)
    for count in range(1, rounds + 1):
        cuts = leaves.cuts(pairs, z[pairs])
        intercept[pairs, count - 1], slope[pairs, count - 1] = cuts.intercept, cuts.slope
        bars[pairs, count - 1] = ~cuts.feasible
        value = leaves.constant[pairs] + (rows_of(all_roots.objective, pairs) * z[pairs]).sum(axis=1)
        value = np.where(is_feasible[pairs] & cuts.feasible, value + cuts.at(z[pairs]), -np.inf)
        promise[pairs] = np.maximum(promise[pairs], value)
        going = np.flatnonzero(promise[pairs] <= threshold)
        if not len(pairs := pairs[going]):
            break
        roots, own = all_roots.take(pairs), (pairs[:, None], np.arange(count))
        batch = under_cuts(roots, intercept[own], slope[own], bars[own])
        optima = leaves.shared.solve(batch)
        is_feasible[pairs] = solved = np.isfinite(optima.objective)
        found = np.where(solved, optima.bound, optima.objective)
        found[solved & np.broadcast_to(batch.upper[:, -1] == 0, len(pairs))] = np.inf
        bound[pairs] = np.minimum(bound[pairs], leaves.constant[pairs] + found)
        last = cuts.take(going)
        z[pairs] = np.where(solved[:, None], optima.x[:, :-1], farther(roots, z[pairs], last))
        if not len(pairs := pairs[bound[pairs] > threshold]):
            break
    return Relaxed(bound, promise, z)
