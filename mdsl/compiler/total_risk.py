"""`risk cvar(tail, weight) of total`, as a model that is neutral to risk and has one more state.

The tail's mean is the most that `threshold - mean shortfall below it / tail` can be (Rockafellar and Uryasev,
2000). So the root picks a threshold, each node takes its reward off what is left of that, and a leaf adds

    premium = weight * min(left, (1 - 1 / tail) * left)

to the real rewards (Pflug and Pichler, 2016). With costs, `min` is `max`. `left` is in the money of its node.
"""

from __future__ import annotations

from dataclasses import replace

from mdsl.compiler.helpers import read
from mdsl.compiler.hidden import require_seen
from mdsl.compiler.outline import Outline
from mdsl.compiler.resolve import StageNames
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.errors import fault
from mdsl.ir.nodes.problems import Names, TotalRisk
from mdsl.syntax import ast as s

_LEFT, _PREMIUM = "threshold - total", "risk premium"


def stated_total_risk(outline: Outline) -> s.RiskStatement | None:
    stated = outline.all(s.RiskStatement)
    if (own := next((each for each in stated if each.of_total), None)) is None:
        return None
    if own in outline.blocks:
        raise fault(
            "`of total` is about whole paths, so it cannot stand in a stage block", own.span, "move it out"
        )
    if other := next((each for each in stated if each is not own), None):
        message = f"the `risk` of the total on line {own.span.line} must be the model's only one"
        raise fault(message, other.span, "delete one of the two")
    return own


def with_leaves(module: s.Module) -> s.Module:
    """With a `terminal`, so that each stage that may have a leaf knows it."""
    spans = [own.span for own in module.statements if isinstance(own, s.RiskStatement) and own.of_total]
    if not (spans and Outline.of(module).first(s.Reward)):
        return module
    return replace(module, statements=(*module.statements, s.Terminal(spans[0], s.Number(spans[0], 0))))


def carry_threshold(
    names: StageNames, risk: TotalRisk, reward: c.Core, terminal: c.Core | None, discount: c.Core | None
) -> c.Core | None:
    """Add the helpers of one stage. Returns the premium, if the stage may have a leaf."""
    span, helpers, scalar = risk.span, names.helpers, Indexing.over(())
    require_seen("with `risk` of the total, the reward", filter(None, (reward, terminal)))
    rows = []
    if names.stage == 1:
        names.stage_number(span)  # no other stage is like it
    else:
        flags = c.VARIABLE | c.EARLIER_VARIABLE | c.STAGE
        before: c.Core = c.Read(span, (), _LEFT, scalar.domain, c.Reference(_LEFT, 1), flags=flags)
        before = c.Multiply(span, (before, discount), (False, True)) if discount else before
        rows.append(c.Add(span, (before, reward), (1, -1)))
    left = read(helpers.add(_LEFT, span, scalar, 0, *rows, shown=_LEFT), ())
    if terminal is None:
        return None
    last = read(
        helpers.add(f"{_LEFT} at a leaf", span, scalar, 0, c.Add(span, (left, terminal), (1, -1))), ()
    )
    slopes = risk.weight, risk.weight * (1 - 1 / risk.tail)
    sides = (c.Multiply(span, (c.constant(span, slope), last), (False, False)) for slope in slopes)
    return read(helpers.add(_PREMIUM, span, scalar, -1 if risk.maximize else 1, *sides), ())


def placed(risk: TotalRisk, columns: Names) -> TotalRisk:
    return replace(risk, left=columns.start_of.get(_LEFT), premium=columns.start_of.get(_PREMIUM))
