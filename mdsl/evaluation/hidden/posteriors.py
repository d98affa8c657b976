"""What a node shows of its posterior: `P(ill = 1)` where a name's values are known, else `mean(wear)`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.phase import Definition
from mdsl.evaluation.formulas.evaluate import Env, iterate, numbers
from mdsl.ir.arrays import Floats, Ints, by_segment
from mdsl.ir.members import is_symbol, show
from mdsl.ir.nodes.problems import Group

_MOST_SHOWN = 100  # values of one name that are numbers


@dataclass(frozen=True)
class Posterior:
    """The figures that stand for the hidden names of a stage."""

    groups: tuple[Group, ...]  # one for each figure
    entry: Ints  # [figure] among the entries of those names
    value: Floats  # [figure] whose probability it is; NaN for a mean

    @staticmethod
    def of(model: CompiledModel, hidden: Sequence[Definition]) -> Posterior:
        groups, figures, first = [], [], 0
        for definition in hidden:
            group = definition.index.group(definition.name, definition.span)
            values = support(model, definition)
            if values is not None and sorted(values.tolist()) == [0, 1]:
                values = np.ones(1)
            if values is None or (len(values) > _MOST_SHOWN and not definition.symbolic):
                values = np.full(int(not definition.symbolic), np.nan)
            for entry in range(len(group)):
                for value in values.tolist():
                    label = group.label(entry)
                    text = (
                        f"P({label} = {show(model.symbols.decode(value))})"
                        if value == value
                        else f"mean({label})"
                    )
                    groups.append(Group(text, definition.span))
                    figures.append((first + entry, value))
            first += len(group)
        entries, codes = np.array(figures).reshape(-1, 2).T
        return Posterior(tuple(groups), entries.astype(np.int64), codes)

    def figures(self, truth: Floats, weight: Floats, owner: Ints, size: int) -> Floats:
        """[figure, node] from the values [entry, world] and weights of the worlds. `owner` is sorted."""
        truth, value = truth[self.entry], self.value[:, None]
        terms = np.where(np.isnan(value) | np.isnan(truth), truth, truth == value)
        return by_segment(np.add, terms * weight, owner, size).round(12) + 0.0


def support(model: CompiledModel, hidden: Definition) -> Floats | None:
    """The values that a hidden name can have, if its laws show them. Of labels, those that they name."""
    if hidden.members is not None:
        return hidden.members.codes
    phases = dict.fromkeys(model.phases)
    own = [each for phase in phases if (each := phase.definitions.get(hidden.name)) is not None]
    sets = [(each, form.values) for each in own for form in each.listed]
    found = [_constant_values(model, each, values) for each, values in sets if not values.flags]
    if not sets or len(found) < len(sets):
        if not hidden.symbolic:
            return None
        found.append(_labels_in([hidden.body] if hidden.body else [values.args[0] for _, values in sets]))
    codes = np.concatenate(found)
    return np.array(list(dict.fromkeys(codes[~np.isnan(codes)].tolist())))


def _constant_values(model: CompiledModel, draw: Definition, values: c.BuiltSet) -> Floats:
    with np.errstate(all="ignore"):
        steps = iterate(values, Env(None, model.limits).over(draw.index.loops))
        codes, present = np.broadcast_arrays(numbers(values.args[0], steps.env), steps.weights)
    return np.asarray(codes[present == 1])


def _labels_in(cores: Iterable[c.Core]) -> Floats:
    codes = [np.zeros(0)]
    for core in c.walk(cores):
        if isinstance(core, c.Const | c.FixedSet):
            codes.append(np.array([core.value]) if isinstance(core, c.Const) else core.value.codes)
    found = np.concatenate(codes)
    return found[is_symbol(found)]
