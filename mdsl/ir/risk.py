"""How a node weighs its children.

A convex risk measure is the least, over some laws, of the mean under that law plus a penalty (Föllmer and
Schied, 2002). So the worst law at some values gives the measure there, and a cut that holds everywhere.
`risk_measures` has those that a model can state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mdsl.errors import Diagnostic, ModelError, Refused, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints, pick
from mdsl.ir.builder import Builder


class Parameter(NamedTuple):
    name: str
    low: float
    high: float
    in_words: str  # what it must be
    neutral: float  # stands where a pair has no children to weigh


@dataclass(frozen=True)
class LinearForm:
    """Where a measure writes itself into a program. New columns and rows take a label for their names."""

    builder: Builder
    total: Ints  # [parent] the row to which its measure is added
    parent: Ints  # [child]
    value: Ints  # [child] its column
    probability: Floats  # [child]
    discount: Floats  # [child]
    parent_columns: Callable[[Bools, str], Ints]  # free
    child_columns: Callable[[Bools, str], Ints]  # at least 0
    child_rows: Callable[[Bools, str], Ints]  # at least 0


@dataclass(frozen=True, eq=False)
class RiskMeasure(ABC):
    """One measure for some parents, each with its own arguments. Values are to be maximised."""

    PARAMETERS: ClassVar[tuple[Parameter, ...]] = ()

    arguments: tuple[Floats, ...] = ()  # each [parent]; in `Problems`, [node, combination]
    span: Span | None = None

    @abstractmethod
    def worst_law(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, Floats | None]:
        """[child] its probability under that law, and [parent] the penalty if there is one.

        `parent` [child] is sorted. `values` are discounted, and may be infinite.
        """

    def value(self, values: Floats, probability: Floats, parent: Ints, size: int) -> Floats:
        """[parent] for the final check. Work it out by the definition, so that it tests `worst_law`."""
        law, penalty = self.worst_law(values, probability, parent)
        return np.asarray(np.bincount(parent, law * values, size) + (0.0 if penalty is None else penalty))

    def write(self, form: LinearForm) -> None:
        """As the most that some linear terms can be. They must be 0 where all values are."""
        message = "this risk measure has no linear form, so it cannot be written into one program"
        raise Refused([Diagnostic(message, self.span, "leave the method to mdsl")])

    @property
    def is_averse(self) -> Bools:
        """[parent or 1] whether it is other than the mean."""
        return np.ones(1, np.bool_)

    @property
    def least_share(self) -> Floats:
        """[parent or 1] the share of its probability that a child keeps in any case."""
        return np.zeros(1)

    def in_units(self, money: float) -> Self:
        """For values that are divided by `money`."""
        return self

    def unweighed_outcome(self) -> ModelError:
        message = (
            "an outcome that this risk measure does not count is unbounded, so no decision there is best"
        )
        return fault(message, self.span, "bound its variables")

    @property
    def is_mean(self) -> bool:
        return not self.is_averse.any()

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        return replace(self, arguments=tuple(map(change, self.arguments))) if self.arguments else self

    def take(self, parents: Ints) -> Self:
        return self.mapped(lambda own: own[parents])

    def at(self, node: Ints, combination: Ints) -> Self:
        """From that of `Problems` to that of some pairs."""
        return self.mapped(lambda own: np.broadcast_to(pick(own, node, combination), node.shape))


class Mean(RiskMeasure):
    def worst_law(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, None]:
        return probability, None

    def write(self, form: LinearForm) -> None:
        form.builder.put(form.total[form.parent], form.value, form.probability * form.discount)

    @property
    def is_averse(self) -> Bools:
        return np.zeros(1, np.bool_)

    @property
    def least_share(self) -> Floats:
        return np.ones(1)


MEAN: RiskMeasure = Mean()


def joined_risk(parts: Sequence[tuple[RiskMeasure, int]]) -> RiskMeasure:
    """The measure of several runs of parents of one stage, each given with its length."""
    stated = next((own for own, _ in parts if not own.is_mean), MEAN)
    arguments = (
        np.concatenate([own.arguments[k] if own.arguments else np.full(n, each.neutral) for own, n in parts])
        for k, each in enumerate(stated.PARAMETERS)
    )
    return replace(stated, arguments=tuple(arguments))
