"""One option for each item, so that the shared rows hold and the sum of the values is high.

This is a multiple-choice knapsack with several rows, solved roughly. The prices are moved until the items'
own choices nearly fit. Single changes then mend the rows and use up what is left. Last, each option that
costs little at those prices is forced in turn, and kept if the mended whole is better.

A row holds if the sum over the items is at most 0, or for an equation is 0.
"""

from __future__ import annotations

from math import inf
from typing import TypeAlias

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.jit import inlined, kernel

# The columns of an array [option, number], of one [row, number], and of one [item, number].
OWNER, AMOUNTS, SLOTS, WIDTH = range(4)  # its item, and where its amounts and their rows begin
UNIT, STEP, EQUATION, PRICE, SUM, STRIDE, ROOM, LAST = range(8)  # the first three are given
PICK, BEST = range(2)

_ROUNDS, CORE, _TRIES, _WIDE = 20, 96, 24, 8
_FORGIVEN = 1e-10  # of the sum of a row's terms

_Offers: TypeAlias = tuple[Floats, Ints, Floats, Ints, Floats]  # values, options, amounts, slots, rows


def allocate(
    first: Ints,
    end: Ints,
    prices: Floats,
    values: Floats,
    options: Ints,
    amounts: Floats,
    slots: Ints,
    rows: Floats,
    items: Ints,
    moves: Ints,
    regrets: Floats,
    picks: Ints,
    missed: Floats,
) -> None:
    """`first`, `end` and `picks` are [node, item]. `missed` [node] is 0 where the rows hold.

    `items`, `moves` and `regrets` are room to work in.
    """
    offers = values, options, amounts, slots, rows
    for node in range(len(first)):
        count = 0
        for item in range(len(items)):
            for option in range(first[node, item], end[node, item]):
                moves[2 * CORE + count], count = option, count + 1
        every = moves[2 * CORE : 2 * CORE + count]
        _tune(offers, first[node], end[node], prices[node], items)
        core, ceiling = _core(offers, every, items, moves, regrets), _priced_total(offers, items)
        least = _settle(offers, items, every, -1)
        slack, attempt, end_of_tries = _keep(offers, items, ceiling), 0, _TRIES
        while attempt < end_of_tries:
            # No better whole has an option whose regret is more than the prices leave room for.
            while core and not least and regrets[core - 1] >= slack:
                core -= 1
            option, attempt = moves[2 * (attempt % _TRIES)], attempt + 1
            item = options[option, OWNER]
            if (attempt - 1) % _TRIES >= core or option == items[item, PICK]:
                continue
            _change(offers, items, option)
            # An item with many slots, such as a set-up that all share, changes what suits the others.
            is_wide = options[option, WIDTH] > _WIDE
            excess, gain = _settle(offers, items, every if is_wide else moves[: 2 * core], item), 0.0
            for other in range(len(items)):
                gain += values[items[other, PICK]] - values[items[other, BEST]]
            if excess < least or (excess == least and gain > 1e-12 * abs(ceiling)):
                least = _settle(offers, items, every, -1)
                slack, end_of_tries = _keep(offers, items, ceiling), min(attempt + _TRIES, 3 * _TRIES)
            for other in range(len(items)):
                if items[other, PICK] != items[other, BEST]:
                    _change(offers, items, items[other, BEST])
        for item in range(len(items)):
            picks[node, item] = items[item, PICK]
        missed[node] = least


@inlined
def _priced(offers: _Offers, option: int, markup: float) -> float:
    values, options, amounts, slots, rows = offers
    charge = 0.0
    for slot in range(options[option, WIDTH]):
        charge += rows[slots[options[option, SLOTS] + slot], PRICE] * amounts[options[option, AMOUNTS] + slot]
    return float(values[option] - charge * (1 + markup))


@inlined
def _add(offers: _Offers, option: int, sign: float) -> None:
    _, options, amounts, slots, rows = offers
    for slot in range(options[option, WIDTH]):
        rows[slots[options[option, SLOTS] + slot], SUM] += sign * amounts[options[option, AMOUNTS] + slot]


@kernel
def _change(offers: _Offers, items: Ints, option: int) -> None:
    item = offers[1][option, OWNER]
    _add(offers, items[item, PICK], -1.0)
    _add(offers, option, 1.0)
    items[item, PICK] = option


@kernel
def _priced_total(offers: _Offers, items: Ints) -> float:
    total = 0.0
    for item in range(len(items)):
        total += _priced(offers, items[item, PICK], 0.0)
    return total


@kernel
def _keep(offers: _Offers, items: Ints, ceiling: float) -> float:
    """The picks become the best. Returns how far their value is under the `ceiling`."""
    for item in range(len(items)):
        items[item, BEST] = items[item, PICK]
        ceiling -= offers[0][items[item, PICK]]
    return ceiling


@kernel
def _tune(offers: _Offers, first: Ints, end: Ints, prices: Floats, items: Ints) -> None:
    """A price moves against its row, by a stride that halves as it turns (Riedmiller and Braun, 1993)."""
    _, options, amounts, slots, rows = offers
    for row in range(len(rows)):
        rows[row, PRICE], rows[row, LAST], rows[row, SUM], rows[row, ROOM] = (
            prices[row],
            0.0,
            0.0,
            _FORGIVEN * rows[row, UNIT],
        )
        rows[row, STRIDE] = 0.1 * max(abs(prices[row]), rows[row, STEP])
    for attempt in range(_ROUNDS):
        has_moved = not attempt
        for row in range(len(rows)):
            way = 1.0 if rows[row, SUM] > 0 else -1.0 if rows[row, SUM] < 0 else 0.0
            rows[row, STRIDE] *= 0.5 if way * rows[row, LAST] < 0 else 1.2
            price = max(rows[row, PRICE] + way * rows[row, STRIDE], -inf if rows[row, EQUATION] else 0.0)
            has_moved |= price != rows[row, PRICE]
            rows[row, PRICE], rows[row, LAST], rows[row, SUM] = price, way, 0.0
        for item in range(len(items)):
            # Each sees a slightly different price, so that equal ones do not all change at once.
            best, markup = -inf, 1e-3 * item / len(items)
            for option in range(first[item], end[item]):
                score = _priced(offers, option, markup)
                if score > best:
                    best, items[item, PICK] = score, option
            _add(offers, items[item, PICK], 1.0)
        if not has_moved:
            break
    for item in range(len(items)):
        own = options[items[item, PICK]]
        for slot in range(own[WIDTH]):
            rows[slots[own[SLOTS] + slot], ROOM] += _FORGIVEN * abs(amounts[own[AMOUNTS] + slot])


@kernel
def _core(offers: _Offers, every: Ints, items: Ints, moves: Ints, regrets: Floats) -> int:
    """Put in `moves` the other options that lose least at the prices, each followed by the way back."""
    count = 0
    for option in every:
        pick = items[offers[1][option, OWNER], PICK]
        regret = _priced(offers, pick, 0.0) - _priced(offers, option, 0.0)
        if option != pick and (count < CORE or regret < regrets[CORE - 1]):
            place, count = min(count, CORE - 1), min(count + 1, CORE)
            while place and regrets[place - 1] > regret:
                moves[2 * place], regrets[place], place = moves[2 * place - 2], regrets[place - 1], place - 1
            moves[2 * place], regrets[place] = option, regret
    for place in range(count):
        moves[2 * place + 1] = items[offers[1][moves[2 * place], OWNER], PICK]
    return count


@inlined
def _excess(rows: Floats, row: int, total: float) -> float:
    beyond = abs(total) if rows[row, EQUATION] else total
    return float(beyond / rows[row, UNIT]) if beyond > rows[row, ROOM] else 0.0


@kernel
def _settle(offers: _Offers, items: Ints, moves: Ints, held: int) -> float:
    """Mend the rows at the least loss for each unit, then take any gain. Returns what they still miss by."""
    values, options, amounts, slots, rows = offers
    while True:
        missed, best, chosen = 0.0, -inf, -1
        for row in range(len(rows)):
            missed += _excess(rows, row, rows[row, SUM])
        for option in moves:
            pick = items[options[option, OWNER], PICK]
            gain, relief = values[option] - values[pick], 0.0
            if option == pick or options[option, OWNER] == held or (not missed and gain <= max(best, 0.0)):
                continue
            for slot in range(options[option, WIDTH]):
                step = amounts[options[option, AMOUNTS] + slot] - amounts[options[pick, AMOUNTS] + slot]
                if step:
                    row = slots[options[option, SLOTS] + slot]
                    relief += _excess(rows, row, rows[row, SUM]) - _excess(rows, row, rows[row, SUM] + step)
            if not missed and relief >= 0:
                best, chosen = gain, option
            elif missed and relief > 1e-9 * missed and gain / relief > best:
                best, chosen = gain / relief, option
        if chosen < 0:
            return missed
        _change(offers, items, chosen)
