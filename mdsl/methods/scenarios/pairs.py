"""The fewest pairs of scenarios to tie (Boland, Dumitrescu, Froyland and Kalinowski, 2016).

Two scenarios are tied until an entry in which they differ is revealed. A pair needs no tie of its own if a
chain of ties joins it, each of which differs only in entries in which the pair does.
"""

from __future__ import annotations

import math

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, grouped
from mdsl.runtime.clock import Clock


def fewest_pairs(values: Floats, clock: Clock) -> Ints:
    """[2, pair] from [entry, scenario]. Independent blocks of entries are paired one at a time."""
    count = values.shape[1]
    first, kind = distinct(count, [values])
    twins = np.flatnonzero(first[kind] != np.arange(count))
    found, values = [np.stack([first[kind[twins]], twins])], values[:, first]
    blocks = [(own, *distinct(len(first), [own])) for own in _independent(values)]
    table = np.empty([len(heads) for _, heads, _ in blocks], np.int64)
    table[tuple(place for *_, place in blocks)] = first
    for axis, (own, heads, _) in enumerate(blocks):
        found.append(np.moveaxis(table, axis, 0)[_joining(own[:, heads], clock)].reshape(2, -1))
    return np.hstack(found)


def _independent(values: Floats) -> list[Floats]:
    """Blocks of rows such that the scenarios, which all differ, are all combinations of their values."""
    count, block = values.shape[1], np.arange(len(values))

    def kinds(rows: Floats) -> int:
        return len(distinct(count, [rows])[0])

    alone = [kinds(row) for row in values]
    for a, b in zip(*np.triu_indices(len(values), 1), strict=True):
        if block[a] != block[b] and kinds(values[[a, b]]) < alone[a] * alone[b]:
            block[block == block[b]] = block[a]
    found = [values[block == own] for own in np.unique(block)]
    found = [own for own in found if kinds(own) > 1]
    return found if found and math.prod(map(kinds, found)) == count else [values]


def _joining(values: Floats, clock: Clock) -> Ints:
    """Kruskal's algorithm, for each set of differing entries in turn, the smallest first."""
    count = values.shape[1]
    pairs = np.stack(np.triu_indices(count, 1))
    differs = values[:, pairs[0]] != values[:, pairs[1]]
    order = np.argsort(differs.sum(axis=0), kind="stable")
    pairs, differs, chosen = pairs[:, order], differs[:, order], list[int]()
    for _, alike in grouped(distinct(len(order), [differs])[1], np.arange(len(order))):
        clock.check()
        part, within = np.arange(count), ~(differs[:, chosen] & ~differs[:, alike[:1]]).any(axis=0)
        ends = pairs[:, np.array(chosen, np.int64)[within]]
        while (part[ends[0]] != part[ends[1]]).any():
            np.minimum.at(part, ends, part[ends[::-1]])
        while len(alike := alike[part[pairs[0, alike]] != part[pairs[1, alike]]]):
            chosen.append(int(alike[0]))
            one, other = part[pairs[:, alike[0]]]
            part[part == other] = one
    return pairs[:, chosen]
