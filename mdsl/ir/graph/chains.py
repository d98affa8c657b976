"""Discounted Markov chains: nodes whose futures lead back to the same nodes.

The values of a chain solve  v = reward + P v,  where P holds each edge's probability times its discount.
The system is solved for the worth of the futures, which are often far fewer than the nodes.
"""

from __future__ import annotations

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Floats, Ints, by_segment
from mdsl.ir.graph.futures import Futures
from mdsl.runtime.clock import checkpoint

_DENSE = 1200  # unknowns, up to which a dense solve is quicker than importing scipy
_KRYLOV_STEPS, _KRYLOV_TOLERANCE = 400, 1e-9
LONGEST_LIFE = 1e8  # stages; past it, rounding cannot tell a cycle's discount from 1
_DOUBLINGS = 40
_MOST_LAWS = 1000  # that are tried under `risk`; a few are usual


def longest_path(size: int, node: Ints, futures: Futures) -> float:
    """At least the sum of the discounts along any endless path; inf if some cycle's multiply to 1 or more.

    Pair k belongs to `node[k]`, which is sorted. It solves  h = 1 + max of discount * h(child)  by policy
    iteration on the choice of an edge (Howard, 1960).
    """
    top = float(futures.discount.max(initial=0))
    if top < 1 - 1 / LONGEST_LIFE:
        return 1 / (1 - top)
    life, successor, factor = np.ones(size), np.arange(size), np.zeros(size)
    owner = futures.owner
    while True:
        checkpoint()
        of_future, edge = first_best(futures.discount * life[futures.child], owner, futures.size)
        ahead, pair = first_best(of_future[futures.of_pair], node, size)
        if not len(longer := np.flatnonzero(1 + ahead > life * (1 + 0.1 / LONGEST_LIFE))):
            return 1.2 * float(life.max())  # which covers the gains that were passed over
        taken = edge[futures.of_pair[pair[longer]]]
        successor[longer], factor[longer] = futures.child[taken], futures.discount[taken]
        life = _along(successor, factor)
        if not life.max() <= LONGEST_LIFE:
            return np.inf


def first_best(values: Floats, group: Ints, size: int) -> tuple[Floats, Ints]:
    """Per group, the greatest value and the first item that has it; -inf and 0 for an empty group."""
    best, first = by_segment(np.maximum, values, group, size, -np.inf), np.zeros(size, np.int64)
    winners = np.flatnonzero(values == best[group])[::-1]
    first[group[winners]] = winners
    return best, first


def _along(successor: Ints, factor: Floats) -> Floats:
    """The sum of the discounts along each node's one path, whose length doubles at each step."""
    total = np.ones(len(factor))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_DOUBLINGS):
            total, factor = total + factor * total[successor], factor * factor[successor]
            successor = successor[successor]
            if factor.max() < 1e-17:
                break
    return total


def chain_values(chain: Futures, reward: Floats) -> Floats:
    """[node] where node k is pair k.

    Under `risk` the worst law depends on the values, so the two are found in turn. Each round lowers them.
    """
    owner = chain.owner

    def under(shares: Floats, penalty: Floats | float) -> Floats:
        entries = shares * chain.discount
        right = np.bincount(owner, entries * reward[chain.child], chain.size).astype(np.float64) + penalty
        return reward + solved_system(owner, chain.of_pair[chain.child], entries, right)[chain.of_pair]

    values = under(chain.probability, 0.0)
    if chain.risk.is_mean:
        return values
    for _ in range(_MOST_LAWS):
        before, values = values, under(*chain.worst_law(chain.discount * values[chain.child]))
        if (before - values <= 1e-12 * np.abs(values) + 1e-14 * np.abs(values).max()).all():
            return values
    raise NumericalTrouble("the values of a policy under `risk` do not settle")


def discounted_visits(chain: Futures, arriving: Floats) -> Floats:
    """[node] the expected sum of the discounts of its visits, from so much `arriving` at each."""
    owner, entries = chain.owner, chain.probability * chain.discount
    entering = np.bincount(chain.of_pair, arriving, chain.size).astype(np.float64)
    used = solved_system(chain.of_pair[chain.child], owner, entries, entering)
    return np.asarray(arriving + np.bincount(chain.child, entries * used[owner], len(arriving))).clip(0)


def solved_system(rows: Ints, columns: Ints, entries: Floats, right: Floats) -> Floats:
    """x = right + M x, for the matrix with these entries."""
    size = len(right)
    checkpoint()
    if size <= _DENSE:
        dense = np.bincount(rows.astype(np.int64) * size + columns, entries, size * size).reshape(size, size)
        return np.asarray(np.linalg.solve(np.eye(size) - dense, right), np.float64)
    from scipy import sparse
    from scipy.sparse import linalg

    # A chain that mixes well suits a Krylov method, and one that does not has sparse factors.
    matrix = sparse.eye_array(size, format="csr") - sparse.csr_array((entries, (rows, columns)), (size, size))
    x = np.zeros(size)
    for _ in range(2):  # the second round refines the first
        rest = right - matrix @ x
        if not (scale := np.abs(rest).max()):
            break
        for krylov, steps in ((linalg.bicgstab, _KRYLOV_STEPS), (linalg.gmres, _KRYLOV_STEPS // 20)):
            with np.errstate(all="ignore"):
                step = krylov(
                    matrix,
                    rest / scale,
                    rtol=_KRYLOV_TOLERANCE,
                    maxiter=steps,
                    callback=lambda _: checkpoint(),
                    **({"callback_type": "x"} if krylov is linalg.gmres else {}),
                )[0]
            if np.linalg.norm(rest / scale - matrix @ step) <= 100 * _KRYLOV_TOLERANCE * np.linalg.norm(
                rest / scale
            ):
                x += scale * step
                break
        else:
            return np.asarray(linalg.spsolve(matrix.tocsc(), right))
    return x
