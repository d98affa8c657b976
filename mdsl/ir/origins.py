"""Origins: where to count a variable from, if it lies far from 0.

Tolerances are relative, so those of a balance of a billion would swallow the cents by which it moves. Counted
from a billion, it is an ordinary variable. Only what the numbers force gives an origin: a bound, an `initial`
value, or a row that one variable alone can make up for. A loose bound or a big-M never does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, finite_part

FAR = 2.0**20  # units from 0, from which a variable gets an origin
_SMALL = 2.0**-13  # a share that is nothing beside the whole
_ROUNDS = 8


@dataclass(frozen=True)
class SampleProgram:
    """The numbers of one pair of a stage. Arrays are [entry] unless they say otherwise."""

    lower: Floats  # [column] the widest over many pairs
    upper: Floats
    row_item: Ints  # [row] the same for one row of the model at all its stages
    row_lower: Floats  # [row]
    row_upper: Floats
    row: Ints
    column: Ints  # or the id of an earlier variable
    item: Ints  # the same for one variable of the model at all its stages
    value: Floats
    is_earlier: Bools

    @property
    def side(self) -> Floats:
        """[row]"""
        return finite_part(np.where(np.isinf(self.row_lower), self.row_upper, self.row_lower))


@dataclass(frozen=True)
class Balances:
    """The rows that read just one variable together with its earlier self. Arrays are [row item]."""

    item: Ints  # that variable, or -1
    side: Floats  # the row's side there. At the root it holds the `initial` value too.

    @staticmethod
    def of(programs: Sequence[SampleProgram], count: int) -> Balances:
        found = Balances(np.full(count, -1), np.full(count, np.inf))
        for each in programs:
            place = each.row * count + each.item
            both = each.is_earlier & np.isin(place, place[~each.is_earlier])
            row = each.row[entry := np.flatnonzero(both & (np.bincount(each.row, both)[each.row] == 1))]
            found.item[each.row_item[row]], found.side[each.row_item[row]] = each.item[entry], each.side[row]
        return found


def forced_origins(program: SampleProgram, earlier: Floats, balances: Balances, pinned: Bools) -> Floats:
    """[column] from the origins of the `earlier` entries. The `pinned` columns stay at 0."""
    lower, upper = np.where(pinned, 0.0, program.lower), np.where(pinned, 0.0, program.upper)
    found, height, own = finite_part(np.clip(0.0, lower, upper)), len(program.row_item), ~program.is_earlier
    row, column, value = program.row[own], program.column[own], program.value[own]
    given = np.bincount(program.row[~own], program.value[~own] * earlier, height)
    is_balance = balances.item[program.row_item[row]] == program.item[own]
    # A balance that is an inequality counts as tight, unless its side is a large number of its own.
    tight = np.abs(balances.side[program.row_item]) < _SMALL * np.abs(program.side - given)
    for _ in range(_ROUNDS):
        level = given + np.bincount(row, value * found[column], height)
        missed = (np.where(tight, program.side, level.clip(program.row_lower, program.row_upper)) - level)[
            row
        ]
        to = (found[column] + missed / value).clip(lower[column], upper[column])
        can = np.abs(to - found[column]) > _SMALL * np.abs(missed / value)
        can &= is_balance | ((found[column] == 0) & (np.abs(missed) > _SMALL * np.abs(level[row])))
        can &= is_balance | (np.bincount(row, can & is_balance, height)[row] == 0)
        if not len(entry := np.flatnonzero(can & (np.bincount(row, can, height)[row] == 1))):
            break
        found[column[entry]] = to[entry]
    return found


def less(numbers: Floats, shift: Floats, size: Floats) -> Floats:
    """`numbers - shift`, where the terms of `shift` have this size.

    A billion and a cent is no float, so the cent comes back a little off. A short decimal within that error
    is what the model meant.
    """
    found, error = numbers - shift, 2.0**-51 * size
    step = 10.0 ** (np.ceil(np.log10(np.where(error > 0, error, 1.0))) + 1)
    short = np.round(finite_part(found) / step) / (1 / step)
    return np.where(np.abs(short - found) <= error, short, found)
