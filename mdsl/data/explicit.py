"""A scenario tree from a table of nodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mdsl.data.body import under_header
from mdsl.data.cells import EMPTY, OUTSIDE, member_hint, outside, read_names, read_positions, read_values
from mdsl.data.grid import SheetRows, Table, listing, refuse
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, runs, starts_of
from mdsl.ir.members import Symbols, show

TOLERANCE = 1e-6
_COLUMNS = ("node", "parent", "probability")


@dataclass(frozen=True, eq=False)
class ExplicitTree:
    """Nodes by stage, then by parent, then as in the table.

    The arrays hold the live nodes. Nodes of probability zero and their subtrees are only
    in `nodes`, after the live ones, so that other tables may name them.
    """

    nodes: IndexSet
    stage_starts: Ints  # [stage + 1]
    parent: Ints  # [live node]; -1 for the root
    probability: Floats  # [live node], given the parent and its choices
    choices: dict[str, Floats]  # [live node]: the code of the parent's choice, or NaN
    lines: Ints  # [live node]
    file: str


def read_tree(
    table: Table, choices: Mapping[str, IndexSet], absolute: bool, symbols: Symbols, span: Span
) -> ExplicitTree:
    """`choices` has the options of each scalar choice, by the name of its column."""
    rows = under_header(table, [[name] for name in (*_COLUMNS, *choices)], "tree", span)
    node_column, parent_column, probability_column = rows.require(_COLUMNS)
    table.limits.require(
        "set_size",
        len(rows),
        "the tree has {} nodes",
        span,
        advice="use a tree with fewer nodes, or state its laws in the model",
    )
    nodes = _read_nodes(rows, node_column, symbols)
    parent = _read_parents(rows, parent_column, nodes)
    order, stage = _breadth_first(rows, nodes, parent)
    root = int(order[0])
    given = _read_probabilities(rows, probability_column, root)
    picks = {name: _read_choice(rows, name, options, root) for name, options in choices.items()}

    dropped = _below_zero(given, parent, root)
    live = order[~dropped[order]]
    children = order[1:][~dropped[parent[order[1:]]]]  # of live nodes, be they dropped or not
    probability = np.ones(len(rows))
    probability[children] = _conditional(rows, nodes, parent, given, picks, choices, children, absolute)
    place = np.full(len(rows) + 1, -1)  # the last entry serves the root's parent
    place[live] = np.arange(len(live))
    return ExplicitTree(
        IndexSet("node", nodes.codes[np.concatenate([live, order[dropped[order]]])], symbols),
        starts_of(np.bincount(stage[live])),
        place[parent[live]],
        probability[live],
        {name: np.append(choices[name].codes, [np.nan, np.nan])[picks[name][live]] for name in choices},
        table.lines[rows.rows[live]],
        table.file,
    )


def _name(nodes: IndexSet, row: int) -> str:
    return show(nodes.symbols.decode(nodes.codes[row]))


def _read_nodes(rows: SheetRows, place: int, symbols: Symbols) -> IndexSet:
    if not len(rows):
        raise fault(f"the tree in {rows.table.file} has no nodes", rows.span)
    nodes = IndexSet("node", read_names(rows, place, symbols), symbols)
    empty = np.isnan(nodes.codes)
    _, first, group = np.unique(nodes.codes, return_index=True, return_inverse=True)
    refuse(
        rows.faults(np.flatnonzero(empty), lambda _: ("this row of the tree has no `node`", None))
        + rows.faults(
            np.flatnonzero((first[group] != np.arange(len(rows))) & ~empty),
            lambda row: (
                f"node `{_name(nodes, row)}` is repeated: it is first in row {rows.line(first[group[row]])}",
                "a node has one parent; give each path its own nodes",
            ),
        )
    )
    return nodes


def _read_parents(rows: SheetRows, place: int, nodes: IndexSet) -> Ints:
    parent = read_positions(rows, place, nodes)
    roots = np.flatnonzero(parent == EMPTY)
    for_root = "leave `parent` empty for the root"

    def unknown(row: int) -> tuple[str, str]:
        text = rows.text(place, row)
        message = f"the parent `{text}` of node `{_name(nodes, row)}` is not a node of the tree"
        return message, member_hint(text, nodes) if len(roots) else for_root

    def second_root(row: int) -> tuple[str, str]:
        both = f"`{_name(nodes, row)}` and `{_name(nodes, roots[0])}`"
        return f"the tree has more than one root: {both} have no parent", "only the root's `parent` is empty"

    refuse(rows.faults(np.flatnonzero(parent == OUTSIDE), unknown) + rows.faults(roots[1:], second_root))
    if not len(roots):
        suspect = np.array([np.argmax(parent == np.arange(len(parent)))])
        refuse(rows.faults(suspect, lambda _: ("the tree has no root: every node has a parent", for_root)))
    return np.maximum(parent, -1)


def _breadth_first(rows: SheetRows, nodes: IndexSet, parent: Ints) -> tuple[Ints, Ints]:
    """The rows in order, and the stage of each row, from 0."""
    by_parent = np.argsort(parent, kind="stable")  # the root comes first
    counts = np.bincount(parent[by_parent[1:]], minlength=len(parent))
    first_child = starts_of(counts) + 1
    stage = np.full(len(parent), -1)
    levels: list[Ints] = []
    level = by_parent[:1]
    while len(level):
        stage[level] = len(levels)
        levels.append(level)
        rows.table.limits.require("stages", len(levels), "the tree has at least {} stages", rows.span)
        level = by_parent[runs(first_child[level], counts[level])]
    if (stage < 0).any():
        refuse(_cycle(rows, nodes, parent, int(stage.argmin())))
    return np.concatenate(levels), stage


def _cycle(rows: SheetRows, nodes: IndexSet, parent: Ints, row: int) -> list[Diagnostic]:
    """Parents that never reach the root must come round."""
    path: dict[int, int] = {}
    while row not in path:
        path[row] = len(path)
        row = int(parent[row])
    names = listing(_name(nodes, k) for k in [*list(path)[path[row] + 1 :], row])
    message = f"the tree has a cycle: the ancestors of node `{_name(nodes, row)}` are {names}"
    return rows.faults(np.array([row]), lambda _: (message, None))


def _read_probabilities(rows: SheetRows, place: int, root: int) -> Floats:
    given: Floats = read_values(rows, [place], None)[0]
    if np.isnan(given[root]):
        given[root] = 1
    bad = ~((given >= 0) & (given < np.inf))
    bad[root] = abs(given[root] - 1) > TOLERANCE

    def describe(row: int) -> tuple[str, str | None]:
        text = rows.text(place, row)
        if row == root:
            return f"the root of the tree has probability {text}", "write 1, or leave the cell empty"
        if not text:
            return "this node of the tree has no probability", None
        return f"the probability {text} in the tree is {'negative' if given[row] < 0 else 'infinite'}", None

    refuse(rows.faults(np.flatnonzero(bad), describe))
    return given


def _read_choice(rows: SheetRows, name: str, options: IndexSet, root: int) -> Ints:
    place = rows.find(name)
    if place is None:
        return np.full(len(rows), EMPTY)
    if name in _COLUMNS:
        raise fault(f"a tree's column `{name}` cannot also hold a choice", rows.span, "rename the choice")
    picks = read_positions(rows, place, options)
    errors = outside(rows, place, picks, options)
    if picks[root] >= 0:
        message = f"the root of the tree has a value for `{name}`, but no choice leads to the root"
        hint = "the column holds the parent's choice; leave it empty for the root"
        errors += rows.faults(np.array([root]), lambda _: (message, hint))
    refuse(errors)
    return picks


def _below_zero(given: Floats, parent: Ints, root: int) -> Bools:
    """The nodes with probability zero on their path, by doubling the reach of each step."""
    dropped: Bools = given == 0
    above = np.where(parent < 0, root, parent)
    while dropped.any() and (above != root).any():
        dropped, above = dropped | dropped[above], above[above]
    return dropped


def _conditional(
    rows: SheetRows,
    nodes: IndexSet,
    parent: Ints,
    given: Floats,
    picks: Mapping[str, Ints],
    choices: Mapping[str, IndexSet],
    children: Ints,
    absolute: bool,
) -> Floats:
    """Each child's share of the total of its parent and combination, once the totals are checked."""
    first, group = distinct(len(children), [parent[children], *(pick[children] for pick in picks.values())])
    total = np.bincount(group, given[children], len(first))
    eldest = children[first]  # [group]

    def misses(absolute: bool) -> Bools:
        target = given[parent[eldest]] if absolute else 1.0
        return np.asarray(np.abs(total - target) > TOLERANCE * (1 + 1e-9) * target)

    def describe(k: int) -> tuple[str, str | None]:
        row = eldest[k]
        under = [
            f"{name} = {_name(choices[name], pick[row])}" for name, pick in picks.items() if pick[row] >= 0
        ]
        target = given[parent[row]] if absolute else 1.0
        absent = [name for name in choices if rows.find(name) is None]
        if not misses(not absolute).any():
            hint: str | None = (
                "these are conditional probabilities: remove `absolute`"
                if absolute
                else "these are probabilities from the root: write `absolute` after the path"
            )
        elif absent and total[k] > 1.5 * target:
            hint = f"the table has no column for {listing(absent)}; each combination of choices adds up alone"
        else:
            hint = _fractions_hint(given[children[group == k]], target)
        return (
            f"the probabilities of the children of node `{_name(nodes, parent[row])}`"
            f"{' under ' if under else ''}{', '.join(under)} add up to {total[k]:.10g}, not "
            + (f"the node's {target:.10g}" if absolute else "1"),
            hint,
        )

    refuse(rows.at(eldest).faults(np.flatnonzero(misses(absolute)), describe))
    return np.asarray(given[children] / total[group])


def _fractions_hint(shares: Floats, target: float) -> str | None:
    """The simple fractions that rounded shares stand for, if those add up."""
    values, counts = np.unique(shares, return_counts=True)
    if len(values) > 20 or abs(shares.sum() - target) > 0.03 * target:
        return None
    for largest in (12, 100, len(shares)):
        near = [Fraction(value).limit_denominator(largest) for value in values.tolist()]
        errors = np.abs(np.array(near, float) - values)
        if errors.max() < 0.007 and abs(np.array(near, float) @ counts - target) <= TOLERANCE * target:
            changed = [f"`{near[k]}` for {values[k]:.10g}" for k in np.flatnonzero(errors).tolist()]
            return f"write {', '.join(changed)}"
    return None
