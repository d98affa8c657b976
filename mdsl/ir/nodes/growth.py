"""Refusals of a tree that is too large, which name the statements that make it grow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

from numpy.typing import NDArray

from mdsl.errors import shortlist
from mdsl.ir.arrays import distinct
from mdsl.ir.nodes.problems import Names
from mdsl.ir.nodes.tree import Block, Held, Tree
from mdsl.limits import Limits, format_count, out_of_memory

BYTES_PER_EDGE = 100  # at the peak of making the children of a stage
ON_A_GRID = "keep a value that drifts, such as a price, on a grid: `random price ~ interpolate(..., Grid)`"


def require_room(
    tree: Tree,
    limits: Limits,
    name: str,
    size: float,
    cause: str,
    *,
    needs: float | None = None,
    whole: bool = False,
    remedy: str | None = None,
    nodes: Block | None = None,
) -> None:
    """As `Limits.require`. With `whole`, the size counts all stages. `remedy` suits the method at work.

    With some of the `nodes` that are too many, the advice names what keeps them apart.
    """

    def advice(excess: float) -> str:
        fitting = _fitting_stages(tree, excess) if whole and size < 1e100 else 0  # larger counts are capped
        apart = kept_apart(nodes) if nodes else None
        return "; ".join(filter(None, [_growth(tree, fitting), apart, remedy or _merging(tree)]))

    limits.require(name, size, cause, tree.span, needs=needs, advice=advice)


@contextmanager
def memory_refused(tree: Tree | None = None) -> Iterator[None]:
    """Turn a `MemoryError` into a refusal, whose advice is for the tree if there is one yet."""
    try:
        yield
    except MemoryError as error:
        if tree is None:
            raise out_of_memory(error) from None
        advice = f"{_growth(tree, 0)}; fewer --workers or another --method may need less"
        raise out_of_memory(error, tree.span, advice) from None


def kept_apart(block: Block) -> str | None:
    """The values that differ most among the nodes of a block."""
    arrays: dict[tuple[str, int], list[NDArray[Any]]] = {}
    for key, array in block.data.items():
        if isinstance(key, Held):
            arrays.setdefault((key.name, key.line), []).append(array)
    counts = {name: len(distinct(block.size, own)[0]) for name, own in arrays.items()}
    most = sorted((name for name in counts if counts[name] > 1), key=lambda name: -counts[name])
    told = [f"`{name}` (line {line}, {counts[name, line]:,} values)" for name, line in most]
    return f"nodes are kept apart by {shortlist(told, 3)}" if told else None


def _growth(tree: Tree, fitting: int) -> str:
    """What multiplies the nodes most, and what to have less of."""
    factors = [tree.layout(stage).listing.count * tree.fan(stage) for stage in range(1, tree.stages)]
    if (most := max(factors, default=1)) <= 1:
        return "use smaller sets" + " or fewer stages" * (tree.stages > 1)
    stage = factors.index(most) + 1
    layout, causes, fewer = tree.layout(stage), [], []
    if tree.stages > 2:
        fewer.append(f"stages (about {fitting:,} would fit)" if fitting > 1 else "stages")
    if layout.listing.count > 1:
        causes.append(f"{format_count(layout.listing.count)} combinations{_declared(layout.choices)}")
        fewer.append("options")
    if tree.fan(stage) > 1:
        causes.append(f"{format_count(tree.fan(stage))} outcomes{_declared(tree.layout(stage + 1).draws)}")
        fewer.append("outcomes")
    where = f"stage {stage + 1}" if (count := factors.count(most)) == 1 else f"each of {count:,} stages"
    return f"{where} multiplies the nodes by {' times '.join(causes)}; use fewer {' or '.join(fewer)}"


def _declared(names: Names) -> str:
    places = [
        f"`{group.name}`" + (f" (line {group.span.line})" if group.span and group.span.line else "")
        for group in names.groups
    ]
    return f" of {shortlist(places, 3)}" if places else ""


def _fitting_stages(tree: Tree, excess: float) -> int:
    """The longest horizon whose full tree is smaller by the factor `excess`."""
    logs = [math.log(total) for total in accumulate(tree.size().nodes)]
    return sum(log <= logs[-1] - math.log(excess) for log in logs)


def _merging(tree: Tree) -> str | None:
    if tree.stages <= 2 or tree.node_label(tree.root(), 0) is not None:  # a table gives each node its data
        return None
    if not all(tree.may_merge(stage) for stage in range(2, tree.stages)):
        return "or write `samples n per stage`, since nodes with samples of their own never merge"
    return f"or let nodes merge, by rounding running totals and reading less of the past; {ON_A_GRID}"
