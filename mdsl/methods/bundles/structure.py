"""What the method needs of a model, and the model in that form. One that lacks it raises `ModelError`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mdsl.core import expressions as c
from mdsl.errors import fault
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.factor_laws import named
from mdsl.evaluation.wide_roots.first_choices import FirstChoices, first_choices
from mdsl.evaluation.wide_roots.tabulated import Tabulated, tabulated
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import Tree, horizon_of
from mdsl.ir.plans.levels import first_across
from mdsl.limits import Limits, format_count
from mdsl.methods.bundles.blocks import VariableBlock, blocks_of
from mdsl.methods.bundles.master import Master

_FEW = 2000  # combinations, which the master program may name one by one
_FEW_STATES = 64  # of the entries that a block of the root reads


@dataclass(frozen=True)
class Structure:
    first: FirstChoices
    tables: Tabulated
    root: Master  # with all but the blocks in `early` and `leaves`
    early: list[VariableBlock]  # of the root, which read few entries or are not linear in the options
    leaves: list[VariableBlock]


def structure_of(tree: Tree, limits: Limits) -> Structure:
    first = _first_choices(tree)
    if not first.count:
        raise fault("`--fix` leaves no combination", tree.span)
    tables = tabulated(first.model, first.options)
    master, early = Master.of(tables.factors), []
    for block in blocks_of(tables.root, tree.layout(1).integer, first.values):
        is_linear = not (block.coefficients.moves.any() or np.isinf(block.ceilings.cells).any())
        read = np.unique(tables.factors.factor[block.ceilings.states])
        if not is_linear or (
            len(block.columns) and math.prod(tables.factors.sizes[read].tolist()) <= _FEW_STATES
        ):
            early.append(block)
        else:
            master.add_block(block)
    master.gain(master.sums(tables.root.q)[0])
    master.gain(master.means(tables.leaf.q), tables.discount)
    _hold_to_offered(master, first)
    leaves = blocks_of(tables.leaf, tree.layout(2).integer)
    for block in early + leaves:
        _require_few_states(first.model, tables, block, limits)
    return Structure(first, tables, master, early, leaves)


def _first_choices(tree: Tree) -> FirstChoices:
    if horizon_of(tree) != 2:
        raise fault(f"the model has {horizon_of(tree)} stages, not 2", tree.span)
    if across := first_across(tree):
        raise fault(f"`{across.group.name}` binds scenarios together", across.group.span)
    if (first := first_choices(tree)) is None:
        raise fault("no laws make the tree", tree.span)
    root, leaf = first.model.phases
    if hidden := [own for own in root.draws + leaf.draws if own.flags & c.HIDDEN]:
        raise fault(f"`{hidden[0].name}` is hidden", hidden[0].span)
    if root.risk_span:
        raise fault("`risk` weighs the outcomes by their rank", root.risk_span)
    if leaf.choices:
        raise fault(f"`{leaf.choices[0].name}` is a choice of the last stage", leaf.choices[0].span)
    for core in c.walk(leaf.deciding_cores):
        if isinstance(core, c.Read) and core.flags & c.EARLIER_VARIABLE:
            raise fault(f"the last stage reads a variable of the first, through `{core.name}`", core.span)
    return first


def _hold_to_offered(master: Master, first: FirstChoices) -> None:
    """Where the root may take only some of the combinations of its options."""
    listing, factors = first.listing, master.factors
    if listing.table is None or not first.options:
        return

    def values(table: Floats) -> Ints:
        """[combination, entry] of those that have no other options."""
        found = np.zeros(table.shape, np.int64)
        for entry, codes in enumerate(first.options):
            order = np.argsort(codes)
            place = order[np.searchsorted(codes, table[:, entry], sorter=order).clip(max=len(codes) - 1)]
            found[:, entry] = factors.starts[factors.draws + entry] + place
        return np.asarray(found[(factors.codes[found] == table).all(axis=1)])

    barred = values(listing.table[:0])
    if first.offered is not None:  # what the conditions rule out needs no row of its own
        barred = values(listing.table[first.model.problems(first.model.root()).allowed[0] & ~first.offered])
    # A longer part of the model's listing comes from `--fix`, and has all that its options allow.
    if len(barred) > _FEW or (listing.whole is not None and first.count <= _FEW):
        if first.count > _FEW:
            raise fault("the root is held to a long list of combinations", first.model.span)
        master.one_of(values(listing.table if first.offered is None else listing.table[first.offered]))
    else:
        for taken in barred:
            master.bar(taken)


def _require_few_states(model: ModelTree, tables: Tabulated, block: VariableBlock, limits: Limits) -> None:
    """No two values of a factor share a bundle if it moves a coefficient, or the side of an equation."""
    factors = tables.factors
    states = np.append(block.coefficients.states, block.equalities.states)
    apart = np.unique(factors.factor[states]).tolist()
    if (count := math.prod(factors.sizes[apart].tolist())) > limits.bundles:
        names, last = (
            (model.layout(2).draws, apart[0])
            if apart[0] < factors.draws
            else (model.layout(1).choices, apart[0] - factors.draws)
        )
        message = (
            f"{named(model, sum(1 << factor for factor in apart))} move coefficients or equations "
            f"of one block, so no two of their {format_count(count)} values share a decision"
        )
        hint = (
            "where an inequality or a bound would do, write that; or raise the limit with --limit bundles=N"
        )
        raise fault(message, names.group(last).span, hint)
