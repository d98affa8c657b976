"""Cycles with no discount, which every policy leaves or earns nothing on (Bertsekas and Tsitsiklis, 1991).

Pair k belongs to `node[k]`, which is sorted. A pair is *idle* if its reward is 0 whatever is decided. A node
is *at rest* if only idle pairs can follow it. An *end component* is a set of pairs that a policy can keep to
for ever, and visit all of (de Alfaro, 1997).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.graph.chains import LONGEST_LIFE, chain_values, first_best, longest_path
from mdsl.ir.graph.futures import Futures
from mdsl.ir.risk import MEAN
from mdsl.runtime.clock import checkpoint

_AT_REST = 1e-6  # the factor on the way into a node at rest; any would do, as its value is 0


def _links(size: int, node: Ints, futures: Futures, pairs: Ints) -> Any:
    """A sparse matrix of the nodes, then the futures, and then one more vertex. It has some pairs."""
    from scipy import sparse

    used = futures.of_pair[pairs]
    edge = futures.edges(np.unique(used))[0]
    ends = np.append(node[pairs], size + futures.owner[edge]), np.append(size + used, futures.child[edge])
    return sparse.csr_array((np.ones(len(ends[0])), ends), (size + futures.size + 1,) * 2)


def at_rest(size: int, node: Ints, futures: Futures, is_idle: Bools) -> Bools:
    """[node]"""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    links, earning = _links(size, node, futures, np.arange(len(node))), node[~is_idle]
    last = links.shape[0] - 1
    links += sparse.csr_array((np.ones(len(earning)), (earning, np.full(len(earning), last))), links.shape)
    return ~np.isin(np.arange(size), breadth_first_order(links.T, last, return_predecessors=False))


def damped(size: int, node: Ints, futures: Futures, is_idle: Bools) -> Futures:
    """Futures that give the same values, but whose discount fades once a path is at rest."""
    if longest_path(size, node, futures) < np.inf:
        return futures
    factor = np.where(at_rest(size, node, futures, is_idle)[futures.child], _AT_REST, futures.discount)
    return replace(futures, discount=factor)


def damped_chain(chain: Futures, reward: Floats) -> Futures:
    """The same where node k is pair k."""
    return damped(len(reward), np.arange(len(reward)), chain, reward == 0)


def lasting(size: int, node: Ints, futures: Futures) -> Bools:
    """[pair] whether it is in an end component that has no discount."""
    from scipy.sparse.csgraph import connected_components

    owner = futures.owner
    fades = np.bincount(owner, futures.discount < 1 - 1 / LONGEST_LIFE, futures.size) > 0
    kept = ~(fades | (futures.fans == 0))[futures.of_pair]
    while True:
        checkpoint()
        part = connected_components(_links(size, node, futures, np.flatnonzero(kept)), connection="strong")[1]
        leaves = np.bincount(owner, part[size + owner] != part[futures.child], futures.size) > 0
        stays = kept & ~leaves[futures.of_pair] & (part[node] == part[size + futures.of_pair])
        if np.array_equal(stays, kept):
            return np.asarray(kept)
        kept = stays


def cycle_through(size: int, node: Ints, futures: Futures, pairs: Bools, first: int) -> list[int]:
    """The pairs of a shortest way from one of the `lasting` pairs back to its node."""
    from scipy.sparse.csgraph import breadth_first_order

    start = size + futures.of_pair[first]
    before = breadth_first_order(_links(size, node, futures, np.flatnonzero(pairs)), start)[1]
    found, future = list[int](), before[node[first]]
    while future != start:
        found.append(int((pairs & (node == before[future]) & (futures.of_pair == future - size)).argmax()))
        future = before[before[future]]
    return [first, *found[::-1]]


def longest_life(size: int, node: Ints, futures: Futures, waits: Bools | None = None) -> float:
    """At least the mean sum of the discounts along the paths of any policy; inf if that has no limit.

    The pairs that `waits` marks are all that are `lasting`, and do not count.
    """
    if (along_any := longest_path(size, node, futures)) < np.inf:
        return along_any
    if futures.discount.max() > 1 or (waits is None and lasting(size, node, futures).any()):
        return np.inf
    counts = np.ones(len(node)) if waits is None else 1.0 - waits
    own = replace(futures, risk=MEAN).spread(np.ones(len(node), np.bool_))
    life, reward, chosen = np.zeros(size), np.zeros(size), np.full(size, own.size - 1)
    while life.max() <= LONGEST_LIFE:  # policy iteration, from the policy that stops at once
        ahead, pair = first_best(counts + own.worth(life)[own.of_pair], node, size)
        if not len(longer := np.flatnonzero(ahead > life * (1 + 0.1 / LONGEST_LIFE))):
            return 1.2 * max(float(life.max()), 1.0)  # which covers the gains that were passed over
        chosen[longer], reward[longer] = own.of_pair[pair[longer]], counts[pair[longer]]
        life = chain_values(own.take(*np.unique(chosen, return_inverse=True)), reward)
    return np.inf
