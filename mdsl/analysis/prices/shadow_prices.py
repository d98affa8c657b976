"""What a unit of each right-hand side of the root is worth to the whole objective, where that is defined."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mdsl.analysis.prices.right_sides import right_sides
from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import amount, printable, table_text
from mdsl.errors import ModelError, NumericalTrouble, SolverError
from mdsl.evaluation.hidden.revealing import PartialBeliefs
from mdsl.ir.builder import NO_ROW
from mdsl.methods.solve_record import SolveRecord, in_sense
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.registry import backend

_SHOWN = 12
_MOST_SIZE = 500_000  # nodes, columns and rows of the program
# Unasked, the work is limited to this: the program's size and a fixed part, times its solves.
_CHEAP, _SIZE_PER_SOLVE = 60_000, 1_500
_NOT_CHEAP = "they would take noticeably long; --prices asks for them, as does `shadow_prices` in Python"
_TOO_LARGE = "the policy reaches too many nodes to write as one program; sweep a param of the constraint"


@dataclass(frozen=True)
class ShadowPrice:
    """Rates are the change in the objective per unit added to the right-hand side."""

    price: float | None  # the rate, if it is the same on both sides
    below: float | None  # the rate just below today's right-hand side; None if any less is infeasible
    above: float | None
    note: str | None = None  # why there is no price


@dataclass(frozen=True)
class ShadowPrices(ShownAsText):
    constraints: dict[str, ShadowPrice] = field(default_factory=dict)  # by label
    held: list[str] = field(default_factory=list)  # what stays as it is in the policy, in words
    note: str | None = None  # why there are none

    def __getitem__(self, constraint: str) -> ShadowPrice:
        return self.constraints[constraint]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def _are_news(self) -> bool:
        """Whether to tell one who did not ask."""
        rates = (rate for each in self.constraints.values() for rate in (each.below, each.above))
        return self.note == _NOT_CHEAP or any(rate is not None for rate in rates)

    def __str__(self) -> str:
        if not self.constraints:
            return f"Shadow prices: none, as {self.note}"
        lines = ["Shadow prices: the change in the objective per unit added to a right-hand side at stage 1"]
        if self.held:
            lines.append(f"(with the {' and the '.join(self.held)} held as they are)")
        return "\n".join([*lines, table_text(list(self._rows()), "<<<")])

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        listed = list(self.constraints.items())
        if len(listed) > _SHOWN:
            listed.sort(key=lambda pair: -max(abs(pair[1].below or 0), abs(pair[1].above or 0)))
        yield from (("", printable(label), _price_text(each)) for label, each in listed[:_SHOWN])
        if rest := [each.price for _, each in listed[_SHOWN:]]:
            yield "", f"{len(rest):,} more", "0" if set(rest) == {0} else "are listed by --json"


def _signed(rate: float) -> str:
    return "+" * (rate > 0) + amount(rate)


def _price_text(found: ShadowPrice) -> str:
    if found.price is not None:
        return _signed(found.price)
    if found.above is None and found.below is None:
        return f"none: {found.note}"
    more = "adding any is infeasible" if found.above is None else f"{_signed(found.above)} per unit added"
    if found.below is None:
        return f"{more}, but taking any off is infeasible"
    return f"{more}, but {_signed(-found.below)} per unit taken off"


def shadow_prices(solution: SolveRecord, clock: Clock, if_cheap: bool) -> ShadowPrices:
    """No failure gets out: the answer to the model stands without its prices."""
    try:
        with clock.in_force():
            return _prices(solution, clock, if_cheap)
    except Stopped:
        return ShadowPrices(note="the time limit or an interrupt came first")
    except MemoryError:
        return ShadowPrices(note=_TOO_LARGE)
    except ModelError as error:
        return ShadowPrices(note=error.errors[0].message)
    except SolverError as error:
        return ShadowPrices(note=f"they could not be worked out reliably: {error}")


def _prices(solution: SolveRecord, clock: Clock, if_cheap: bool) -> ShadowPrices:
    tree, plan, layout = solution._tree, solution._plan, solution._tree.layout(1)
    if plan is None and (first := solution._claim.first):  # enough, if no later node reads the root
        plan = [first]
    if solution.status != "optimal":
        return ShadowPrices(note="they need an optimum, and the status is not `optimal`")
    if isinstance(tree, PartialBeliefs) and tree.hidden_product:
        return ShadowPrices(note="a constraint multiplies a variable by a hidden value")
    if not (sides := right_sides(tree)):
        return ShadowPrices(note="no constraint of stage 1 has a variable")
    if layout.integer.all():
        return ShadowPrices(note="every variable of stage 1 is integer, so the objective moves in jumps")
    if plan is None:
        return ShadowPrices(note=_TOO_LARGE)
    from mdsl.analysis.prices.held_program import copied_size, held_program
    from mdsl.analysis.prices.rates import one_sided_rates

    root_alone = solution.coupled is False
    size = copied_size(tree, plan[:1] if root_alone else plan, _MOST_SIZE)
    if size > _MOST_SIZE or (tree.cycle is not None and not root_alone):
        return ShadowPrices(note=_TOO_LARGE)
    if if_cheap and (size + _SIZE_PER_SOLVE) * (2 + len(sides)) > _CHEAP:
        return ShadowPrices(note=_NOT_CHEAP)
    clock.check()
    if (held := held_program(tree, plan, root_alone, clock)) is None:
        return ShadowPrices(note=_TOO_LARGE)
    found, shifts, units = {}, {}, []
    money, row_units = held.units.money, held.units.of_rows(1)
    for label, (rows, steps) in sides.items():
        if not held.can_move[rows].any():
            found[label] = ShadowPrice(None, None, None, "it has no continuous variable")
            continue
        found[label] = ShadowPrice(0.0, 0.0, 0.0)  # unless it can bind
        if (binds := held.can_move[rows] & (held.rows[rows] != NO_ROW)).any():
            units.append(row_units[rows].min())
            shifts[label] = held.rows[rows][binds], (steps * units[-1] / row_units[rows])[binds]
    solver = backend(solution._request.settings.solver, "lp")
    optimum, *both = one_sided_rates(held.program, list(shifts.values()), solver, clock)
    if not root_alone:
        _require_near(solution, optimum * money, money)
    below, above = ((side * money / np.array(units)).tolist() for side in both)
    for label, *rates in zip(shifts, below, above, strict=True):
        found[label] = _price(*(in_sense(tree, float(f"{rate:.12g}")) for rate in rates))
    return ShadowPrices(found, held.held)


def _require_near(solution: SolveRecord, optimum: float, money: float) -> None:
    claim = solution._claim
    room = 1e-5 * max(abs(optimum), money)
    if not (math.isfinite(optimum) and claim.objective - room <= optimum <= claim.bound + room):
        raise NumericalTrouble("as one linear program, the policy has another value")


def _price(below: float | None, above: float | None) -> ShadowPrice:
    if below is None and above is None:
        return ShadowPrice(None, None, None, "any change is infeasible")
    if below is None or above is None:
        return ShadowPrice(None, below, above, f"any {'less' if below is None else 'more'} is infeasible")
    if below != above:
        return ShadowPrice(None, below, above, "the rates below and above differ")
    return ShadowPrice(above, below, above)
