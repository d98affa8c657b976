"""Constraints across scenarios, as rows on the margins m of a level's pairs, whose path probabilities are P.

    on average          sum of P m >= 0
    with probability    m >= -M f,   sum of P f <= 1 - p,   with a binary f <= y where the pair may fail

M is the most by which the row can fail. That follows from the bounds of its variables, once those are
narrowed to what enough scenarios leave (Luedtke, 2014): a capacity that covers demand nine times in ten
is at least the 90% quantile.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mdsl.errors import Diagnostic, Refused
from mdsl.extensive.bounds import LP_MARGIN, path_program, tightened
from mdsl.extensive.forest import Forest, ForestStage, without
from mdsl.extensive.formulation import Formulation
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, rows_of
from mdsl.ir.builder import ONE
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes.problems import Across
from mdsl.ir.plans.levels import may_fail
from mdsl.kernels.propagation import propagate_bounds
from mdsl.runtime.clock import Clock
from mdsl.solvers.protocol import Answer

_Solve = Callable[[LinearProgram], Answer]
_LEAST_SHARE = 1e-6  # of a row's widest limit


def _constraints(forest: Forest) -> Iterator[tuple[int, Across]]:
    for depth, level in enumerate(forest.levels):
        yield from ((depth, constraint) for constraint in level.stage.layout.across)


def _box(level: ForestStage) -> Floats:
    """[side, pair, variable] how far down and how far up it can go; so the first is minus the lower bound."""
    shape = len(level.node), level.lower.shape[1]
    return np.stack([-np.broadcast_to(level.lower, shape), np.broadcast_to(level.upper, shape)])


def _with_box(forest: Forest, depth: int, box: Floats) -> Forest:
    levels = list(forest.levels)
    levels[depth] = replace(levels[depth], lower=-box[0], upper=box[1])
    return replace(forest, levels=levels)


def with_quantiles(forest: Forest, clock: Clock) -> Forest:
    """Narrow the bounds of a tightened forest by its constraints `with probability`."""
    chances = [(depth, each) for depth, each in _constraints(forest) if each.probability is not None]
    if not chances or not forest.levels[0].options.all():
        return forest
    boxes = [_box(level) for level in forest.levels]
    for depth, constraint in chances:
        for margins, room in zip(constraint.margins.T, may_fail(constraint).tolist(), strict=True):
            clock.check()
            _narrow_ancestors(forest, boxes, depth, margins, room)
    dead = [(box == -np.inf).any(axis=(0, 2)) for box in boxes]
    for depth, box in enumerate(boxes):
        forest = _with_box(forest, depth, box)
    forest = without(forest, dead)
    return tightened(forest, clock) if forest.levels[0].options.all() else forest


def _narrow_ancestors(forest: Forest, boxes: list[Floats], depth: int, margins: Ints, room: float) -> None:
    """Each node of a level asks for a box of the ancestors from which it follows with no further choice."""
    level = forest.levels[depth]
    asked = _box(level)
    asked[0][:, margins] = np.minimum(asked[0][:, margins], 0.0)
    asked = _propagated(level, np.arange(len(level.node)), asked)
    asked = by_segment(np.maximum, asked.swapaxes(1, 2), level.node, len(level.source), -np.inf).swapaxes(
        1, 2
    )
    node, probability = np.arange(len(level.source)), forest.node_probabilities[depth]
    for above, box in zip(forest.levels[:depth][::-1], boxes[:depth][::-1], strict=True):
        pair = level.parent[node]
        state, asked = asked[:, :, level.stage.width :], _box(above)[:, pair]
        passed = above.stage.passed_on
        asked[:, :, passed] = np.minimum(asked[:, :, passed], state)
        asked = _propagated(above, pair, asked)
        for side, variable in np.argwhere((asked < box[:, pair]).any(axis=1)).tolist():
            limits = _quantiles(asked[side, :, variable], probability, pair, len(above.node), room)
            box[side, :, variable] = np.minimum(box[side, :, variable], limits)
        sure = ~above.has_choice[pair]
        level, node, asked, probability = above, above.node[pair[sure]], asked[:, sure], probability[sure]


def _propagated(level: ForestStage, pairs: Ints, box: Floats) -> Floats:
    """An empty box is -inf throughout."""
    empty = (box == -np.inf).any(axis=(0, 2))
    if not box.size:
        return box
    box = np.where(empty[:, None], np.inf, box)
    batch, infeasible = propagate_bounds(replace(level.batch.take(pairs), lower=-box[0], upper=box[1]))
    return np.where((empty | infeasible)[:, None], -np.inf, np.stack([-batch.lower, batch.upper]))


def _quantiles(limits: Floats, probability: Floats, owner: Ints, size: int, room: float) -> Floats:
    """[owner] the least of its items' limits such that going past it would fail more than `room`."""
    order = np.lexsort((limits, owner))
    owner, failing = owner[order], np.cumsum(probability[order])
    failing -= np.append(0.0, failing)[np.searchsorted(owner, owner)]
    binding = np.where(failing > room + 1e-12, limits[order], np.inf)
    return by_segment(np.minimum, binding, owner, size, np.inf)


def with_finite_margins(forest: Forest, solve: _Solve) -> Forest:
    """Bound the margins that need it, by linear programs where propagation could not."""
    for depth, constraint in _constraints(forest) if forest.levels[0].options.all() else ():
        box = _box(forest.levels[depth])
        for side, pair, row, entry in np.argwhere(_open(forest, depth, constraint, box)).tolist():
            column = int(constraint.margins[row, entry])
            if box[side, pair, column] == np.inf:
                box[side, pair, column] = _reach(forest, depth, pair, column, side, solve)
            if box[side, pair, column] < np.inf:
                continue
            others = box[1 - side, :, column]
            for other in np.flatnonzero(others == np.inf).tolist() if constraint.probability is None else ():
                if (found := _reach(forest, depth, other, column, 1 - side, solve)) == np.inf:
                    break
                others[other] = found
            if constraint.probability is not None or np.isinf(others).any():
                raise _no_limit(constraint, entry, forest.levels[depth].stage.block.stage)
            break
        forest = _with_box(forest, depth, box)
        if _open(forest, depth, constraint, box).any():
            return with_finite_margins(forest, solve)
    return forest


def _open(forest: Forest, depth: int, constraint: Across, box: Floats) -> Bools:
    """[side, pair, row, entry] where a bound is needed and missing."""
    if constraint.probability is None:
        return np.isinf(_shares(forest, depth, constraint, box)) & ~forest.sure[depth][:, None, None]
    missing = np.isinf(box[:, :, constraint.margins]) & _optional(forest, depth, constraint)[:, None]
    missing[1] = False
    return np.asarray(missing & (constraint.probability > 0))


def _optional(forest: Forest, depth: int, constraint: Across) -> Bools:
    """[pair, entry] unlikely enough that it may fail."""
    return forest.pair_probabilities[depth][:, None] <= may_fail(constraint)


def _shares(forest: Forest, depth: int, constraint: Across, box: Floats) -> Floats:
    """[side, pair, row, entry] how far a margin need go: no further than makes up for all the others."""
    own = box[:, :, constraint.margins]
    others = own[::-1].max(axis=1, keepdims=True, initial=0.0)
    return np.asarray(
        np.minimum(own.clip(0), others / forest.pair_probabilities[depth][:, None, None].clip(1e-300))
    )


def _reach(forest: Forest, depth: int, pair: int, margin: int, side: int, solve: _Solve) -> float:
    """How far down (`side` 0) or up the true value of a margin can go, where the pair is taken."""
    level, (program, columns) = forest.levels[depth], path_program(forest, depth, pair)
    batch, helpers = level.batch.take(np.array([pair])), level.stage.layout.helpers
    (row,) = (row for helper in helpers for row in helper.rows[helper.defines == margin].tolist())
    terms, sign = batch.dense()[row], 1 if side else -1
    objective = np.zeros(len(program.objective))
    objective[columns[depth]] = -sign * terms * (np.arange(len(terms)) != margin) / terms[margin]
    offset = sign * float(rows_of(batch.row_upper, slice(1))[0, row] / terms[margin])
    most = solve(replace(program, objective=objective)).bound
    return 0.0 if most == -np.inf else most + offset + LP_MARGIN * (abs(most) + abs(offset))


def _no_limit(constraint: Across, entry: int, stage: int) -> Refused:
    need = "may fail" if constraint.probability is not None else "is averaged over choices"
    message = (
        f"`{constraint.group.label(entry)}` {need} at stage {stage}, so the gap between its sides needs a "
        "limit, and none follows from the model"
    )
    hint = "give its variables bounds that no sensible policy would reach"
    return Refused([Diagnostic(message, constraint.group.span, hint)])


def add_across(form: Formulation, at_pair: Callable[[int, str, int], str]) -> None:
    """`at_pair` names a column or row of a pair at some depth."""
    for depth, constraint in _constraints(form.forest):
        writer = _on_average if constraint.probability is None else _with_probability
        writer(form, depth, constraint, at_pair)


def _not_tiny(limits: Floats) -> Floats:
    """[pair, row, entry] A wider limit is as true, and a solver would drop one that is mere rounding."""
    return np.where(limits > 0, np.maximum(limits, _LEAST_SHARE * limits.max(axis=0, initial=0.0)), 0.0)


def _on_average(
    form: Formulation, depth: int, constraint: Across, at_pair: Callable[[int, str, int], str]
) -> None:
    forest, builder, y, label = form.forest, form.builder, form.chosen[depth], constraint.group.label
    margins, stage = form.variables[depth].columns[:, constraint.margins], depth + 1
    every = np.ones(constraint.margins.shape, np.bool_)
    rows = builder.rows(every, lambda row, entry: f"{label(entry)}{'.2' * row}.s{stage}", 0)
    builder.put(rows, margins, forest.pair_probabilities[depth][:, None, None])
    # A copy with y = 0 can still move along a ray, and must not count.
    shares = _shares(forest, depth, constraint, _box(forest.levels[depth]))
    for sign, text, limits in ((1, "lower", shares[0]), (-1, "upper", shares[1])):
        rows = builder.rows(
            np.broadcast_to((y != ONE)[:, None, None], margins.shape),
            lambda pair, row, entry, text=text: at_pair(depth, f"{text}.{label(entry)}{'.2' * row}", pair),
            0,
        )
        builder.put(rows, margins, sign)
        builder.put(rows, y[:, None, None], _not_tiny(np.where((y != ONE)[:, None, None], limits, 0.0)))


def _with_probability(
    form: Formulation, depth: int, constraint: Across, at_pair: Callable[[int, str, int], str]
) -> None:
    assert constraint.probability is not None
    forest, builder, label = form.forest, form.builder, constraint.group.label
    y, margins = form.chosen[depth][:, None], form.variables[depth].columns[:, constraint.margins]
    down, up = _box(forest.levels[depth])[:, :, constraint.margins]
    binds, optional = constraint.probability > 0, _optional(forest, depth, constraint)
    lost = (up < 0).any(axis=1) & optional & binds  # [pair, entry] it fails wherever the pair is taken
    free = (down > 0).any(axis=1) & optional & binds & ~lost

    def name(prefix: str) -> Callable[..., str]:
        return lambda pair, *at: at_pair(
            depth, f"{prefix}.{label(at[-1])}" + f".{at[0] + 1}" * (len(at) > 1), pair
        )

    fails = builder.columns(free, name("fails"), 0, 1, True, y)
    rows = builder.rows(free & (y != ONE), name("taken"), 0)
    builder.put(rows, y, 1)
    builder.put(rows, fails, -1)
    rows = builder.rows(np.broadcast_to((binds & ~lost)[:, None], margins.shape), name("holds"), 0)
    builder.put(rows, margins, 1)
    builder.put(rows, fails[:, None], _not_tiny(np.where(free[:, None], down, 0.0)))
    rows = builder.rows(
        binds & (constraint.probability < 1), lambda entry: f"{label(entry)}.s{depth + 1}", upper=1
    )
    shares = forest.pair_probabilities[depth][:, None] / may_fail(constraint).clip(1e-300)
    builder.put(rows, np.where(lost, y, fails), np.where(lost | free, shares, 0.0))
