"""Which lines of numbers add up others. `numbers` is [series, line], with NaN where there is none."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints

_ODDS = 60  # against a chance match anywhere in the table, for numbers alone to count
_FEW = 20  # lines, among which a sum need not be next to its parts
_MOST_WEIGHED = 40  # matches
_MOST_NESTED = 64  # blocks under one subtotal


@dataclass(frozen=True)
class Summed:
    line: int
    first: int  # of the lines that it adds up
    last: int


def _running(numbers: Floats) -> Floats:
    """[series, line + 1]: the sum before each line."""
    return np.pad(np.nancumsum(numbers, axis=1, dtype=np.float64), ((0, 0), (1, 0)))


def _last_digit(numbers: Floats) -> Floats:
    """[series, 1]: the place value of the last digit that is in use, down to a millionth."""
    units = 10.0 ** -np.arange(7)
    scaled = np.nan_to_num(numbers[:, -200:, None]) / units
    whole = np.asarray((np.abs(scaled - np.round(scaled)) < 1e-6).all(axis=1))
    return np.asarray(units[np.where(whole.any(axis=1), whole.argmax(axis=1), -1), None])


def _against(numbers: Floats, lines: Ints, sums: Floats, counts: Floats, room: Floats) -> Ints:
    """[line]: the series that hold neither the sum, nor the mean, nor a key that stays or counts up."""
    own = numbers[:, lines]
    step = np.where(lines > 0, own - numbers[:, lines - 1], numbers[:, 1:2] - own)
    fits = (np.abs(own - sums) <= room) | (np.abs(own * counts - sums) <= room) | (step == 0) | (step == 1)
    return np.asarray((~fits & ~np.isnan(own) & (counts > 0)).sum(axis=0))


def confirmed(
    numbers: Floats, lines: Ints, sure: Bools, means: Bools, breaks: Ints, groups: Sequence[Ints]
) -> tuple[Bools, Bools]:
    """Which of the `lines`, whose labels suggest totals, have the numbers of one; and which have some.

    Those that are `sure` to be called totals need only half of their numbers to fit, and `means` may hold
    means. A total covers whole blocks next to it, which end at `breaks` and at other totals, or else the
    lines that are like it in one of `groups`.
    """
    found, some, trivial = (np.zeros(len(lines), np.bool_) for _ in range(3))
    unit = _last_digit(numbers)
    for second in (False, True):  # a name that only looked like a total is then among the parts
        apart = sure | found if second else np.ones(len(lines), np.bool_)
        if second and apart.all():
            break
        parts = numbers.copy()
        parts[:, lines[apart]] = np.nan
        for among, sums, counts in _covered(
            parts, lines, np.concatenate([breaks, lines[apart]]), groups, found
        ):
            own = numbers[:, lines[among]]
            room = np.minimum(unit * counts / 2, 0.011 * np.abs(sums)) + 1e-9 * np.abs(sums)  # for rounding
            equal = np.abs(own - sums) <= room
            equal |= means[among] & (np.abs(own * counts - sums) <= room)
            agree = (equal & (counts > 1) & (own != 0)).sum(axis=0) * apart[among]
            against = _against(numbers, lines[among], sums, counts, room)
            some[among] |= agree > 0
            found[among] |= (agree > 0) & (against <= agree * sure[among])
            trivial[among] |= (equal & (counts > 0)).any(axis=0) & (against == 0) & apart[among]
    return found | (trivial & found.any()), some  # the total of one line, or of zeros, needs company


def _covered(
    parts: Floats, lines: Ints, breaks: Ints, groups: Sequence[Ints], done: Bools
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """For each thing that lines may cover: those not yet `done`, and the sums and counts [series, line]."""
    edges = np.unique([0, *breaks.tolist(), parts.shape[1]])
    present = (~np.isnan(parts)).astype(np.float64)
    sums, counts, at = _running(parts), _running(present), np.searchsorted(edges, lines)
    reaches = range(1, min(len(edges), _MOST_NESTED))
    for reach in (*(sign * k for k in reaches for sign in (-1, 1)), -len(edges), len(edges)):
        among = np.flatnonzero(~done)
        low, high = np.sort([lines[among], edges.take(at[among] + reach, mode="clip")], axis=0)
        yield among, sums[:, high] - sums[:, low], counts[:, high] - counts[:, low]
    for group in (np.zeros(parts.shape[1], np.int64), *groups):
        if len(among := np.flatnonzero(~done)):
            sums, counts = (
                np.array([np.bincount(group, series)[group[lines[among]]] for series in each], np.float64)
                for each in (np.nan_to_num(parts), present)
            )
            yield among, sums, counts


def unlabelled(numbers: Floats, trusts_last: bool, length: int) -> list[Summed]:
    """The lines that add up a run of others, where that is unlikely to be chance.

    With `trusts_last`, it is enough that the last line adds up all the others, if they are three or more.
    The lines may be the last of a table of that `length`.
    """
    numbers = numbers[np.count_nonzero(np.nan_to_num(numbers), axis=1) > 0]
    size = numbers.shape[1]
    if size < 3 or not len(numbers):
        return []
    running, present = _running(numbers), _running(np.abs(numbers) > 0)
    lines, starts, ends = _runs(numbers, running)
    own, inside = numbers[:, lines], (starts <= lines) & (lines < ends)
    sums = running[:, ends] - running[:, starts] - np.nan_to_num(own) * inside
    counts = present[:, ends] - present[:, starts] - (np.abs(own) > 0) * inside
    room, unit = 1e-9 * np.abs(sums), _last_digit(numbers)
    agree = (np.abs(own - sums) <= room) & (counts > 1) & (np.abs(own) >= unit / 2)
    others = (np.abs(own - sums) > room).sum(axis=0)
    fits = (
        agree.any(axis=0)
        & (others <= agree.sum(axis=0))
        & (_against(numbers, lines, sums, counts, room) == 0)
    )
    promise = (agree * np.log(np.abs(np.where(agree, own, 1)) / unit)).sum(axis=0)
    matches, found, tiles = np.flatnonzero(fits), dict[int, Summed](), []
    for k in matches[np.argsort(-promise[matches], kind="stable")][:_MOST_WEIGHED].tolist():
        line, start, end = int(lines[k]), int(starts[k]), int(ends[k])
        run = np.setdiff1d(np.arange(start, end), line)
        summed = Summed(line, int(run[0]), int(run[-1]))
        odds = _odds(np.nan_to_num(numbers[agree[:, k]][:, run]) / unit[agree[:, k]]) - math.log1p(others[k])
        tries = length if line in (start - 1, end) or len(run) == size - 1 else length * size
        if start > 0 and end < size:  # a large number is the sum of some run, if that may stop anywhere
            tries *= (len(run) - 1) ** 3
        is_last = line == len(run) == size - 1 and counts[agree[:, k], k].max() > 2
        if odds >= math.log(_ODDS * tries) or (trusts_last and is_last):
            found.setdefault(line, summed)
        if line == end:
            tiles.append((summed, odds))
    tiles.sort(key=lambda tile: tile[0].line)
    is_tiled = [0, *(each.line + 1 for each, _ in tiles)] == [*(each.first for each, _ in tiles), size]
    if is_tiled and len(tiles) > 1 and sum(odds for _, odds in tiles) >= math.log(_ODDS / 2):
        found |= {each.line: each for each, _ in tiles}  # subtotals that cover the table bear each other out
    return [found[line] for line in sorted(found)]


def _runs(numbers: Floats, running: Floats) -> Ints:
    """[3, candidate]: a line, and the start and the end of a run of others that it may add up."""
    size = numbers.shape[1]
    if size <= _FEW:
        lines, starts, ends = every = np.indices((size, size, size + 1)).reshape(3, -1)
        is_run = (ends - starts > 1) & ((lines < starts) | (lines >= ends) | (ends - starts == size))
        every = every[:, is_run]
        sums = running[:4, every[2]] - running[:4, every[1]]
        own = numbers[:4, every[0]] * (1 + (every[2] - every[1] == size))
        return every[:, (np.abs(own - sums) <= 1e-9 * np.abs(sums)).any(axis=0)]
    found = []
    for series, before in zip(numbers[:4], running, strict=False):
        order, room = np.argsort(before, kind="stable"), 1e-9 * np.abs(series)
        for sign in (-1, 1):
            near = np.arange(size) + (sign > 0)
            sought = before[near] + sign * series
            far = order.take(np.searchsorted(before[order], sought - room), mode="clip")
            lines = np.flatnonzero((np.abs(before[far] - sought) <= room) & (sign * (far - near) > 1))
            found.append(np.array([lines, *np.sort([near[lines], far[lines]], axis=0)]))
        lines = np.flatnonzero(np.abs(2 * series - before[-1]) <= room)
        found.append(np.array([lines, 0 * lines, 0 * lines + size]))
    return np.unique(np.concatenate(found, axis=1), axis=1)


def _odds(parts: Floats) -> float:
    """The logarithm of the odds against the sums of `parts` [series, line] being met by chance.

    A sum is one of so many multiples of its parts' common factor, and more parts make it stand out more.
    Series in proportion count once.
    """
    odds = {}
    for series in np.round(parts * min(1, 1e15 / np.abs(parts).max())).astype(np.int64):
        series //= max(1, np.gcd.reduce(series))
        used = int(np.count_nonzero(series))
        count = min(used, 6) if abs(np.sign(series).sum()) == used else 1
        total = max(1.0, abs(series.sum(dtype=np.float64)))
        odds[np.abs(series).tobytes()] = math.log(total) + math.lgamma(max(1, count))
    return sum(odds.values())
