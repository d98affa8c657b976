"""A tree that is given as a table of nodes, read and matched with the choices of the model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mdsl.compiler.constants import value_column, with_default
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.given_data import GivenData
from mdsl.compiler.resolve import Timeline
from mdsl.core.compiled import ExplicitEdges
from mdsl.core.indexing import Indexing
from mdsl.data.explicit import ExplicitTree, read_tree
from mdsl.data.loaded import Loaded
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import ModelError, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.ir.members import show
from mdsl.ir.nodes.problems import Layout
from mdsl.syntax import ast as s

TREE = "tree from"  # the key of the tree in `Inputs.loaded`


class TreeReader:
    """The tables of `tree from` and of each `random ... from`."""

    def __init__(self, timeline: Timeline, inputs: GivenData, statement: s.TreeFrom, choices: list[s.Choice]):
        self.timeline, self.inputs, self.names = timeline, inputs, timeline.elaborator.names
        options, ref = self._options_by_column(choices), statement.table
        symbols = self.names.symbols
        if isinstance(known := inputs.loaded.get(TREE), ExplicitTree):
            codes = Loaded(known.nodes.codes, known.nodes.symbols).known_to(symbols)
            self.tree = replace(known, nodes=replace(known.nodes, codes=codes, symbols=symbols))
        else:
            self.tree = read_tree(inputs.table(ref), options, statement.absolute, symbols, ref.span)
        inputs.loaded[TREE] = self.tree

    def _options_by_column(self, choices: list[s.Choice]) -> dict[str, IndexSet]:
        found: dict[str, IndexSet] = {}
        for choice in choices:
            name, span, options = choice.name, choice.span, self.timeline.options(choice)
            assert options is not None
            group = self.timeline.index(choice).group(name, span)
            self.names.limits.require("combinations", len(group), f"`{name}` has {{}} entries", span)
            for label in map(group.label, range(len(group))):
                if label in found:  # declared again, perhaps with other options
                    options = replace(options, codes=np.union1d(options.codes, found[label].codes))
                found[label] = options
        return found

    def node_data(self, draw: s.Random, index: Indexing, stages: Iterable[int]) -> Floats:
        """[node, *sets]. Only the nodes of `stages` need a value."""
        tree, own, symbols, ref = self.tree, index.domain, self.names.symbols, draw.source
        assert isinstance(ref, s.TableRef)
        present = None if own.present is None else np.broadcast_to(own.present, (len(tree.nodes), *own.shape))
        domain = Domain((tree.nodes, *own.sets), (("node",), *own.variables), present)
        optional = np.ones(len(tree.nodes), np.bool_)
        for stage in stages:
            optional[tree.stage_starts[stage - 1] : tree.stage_starts[stage]] = False
        name, has_default = draw.name, draw.default is not None
        key = f"{name} at {draw.span.line}:{draw.span.column}"  # a name may be declared for several stages
        source = self.inputs.loaded.get(key, self.inputs.values.get(name, ref))
        column = value_column(source)
        data = self.inputs.array(source, name, domain, symbols, draw.span, column, has_default, optional)
        self.inputs.loaded[key] = Loaded(data, symbols)
        default = self.timeline.elaborator.fit(draw.default, index, Scope()) if draw.default else None
        data = with_default(self.names, data[..., None, None], default, index)[..., 0, 0]
        support = self.timeline.options(draw)
        if support is not None and (outside := (support.positions(data) < 0) & ~np.isnan(data)).any():
            first = int(outside.argmax())
            node, value = show(domain.key(first)[0]), show(symbols.decode(data.flat[first]))
            raise fault(f"`{name}` is {value} at node {node}, which is not in `{support.name}`", ref.span)
        return data


def explicit_edges(tree: ExplicitTree, layouts: Sequence[Layout]) -> ExplicitEdges:
    starts = tree.stage_starts.tolist()
    combination = np.zeros(starts[-1], np.int64)
    for stage, layout in enumerate(layouts[:-1], 1):
        children = slice(starts[stage], starts[stage + 1])
        combination[children] = _combinations(tree, children, layout, stage)
    child = 1 + np.lexsort((combination[1:], tree.parent[1:]))
    parent, combination = tree.parent[child], combination[child]
    first, group = distinct(len(child), [parent, combination])
    outcome = np.arange(len(child)) - first[group]
    fans = [int(outcome[start - 1 : end - 1].max()) + 1 for start, end in pairwise(starts[1:])]
    counts = tuple(np.diff(starts).tolist())
    return ExplicitEdges(
        tree.nodes, counts, (*fans, 0), parent, combination, outcome, tree.probability[child], child
    )


def _combinations(tree: ExplicitTree, children: slice, layout: Layout, stage: int) -> Ints:
    def refuse(bad: Bools, message: str, hint: str) -> ModelError:
        return fault(message, Span(tree.file, int(tree.lines[children][bad.argmax()])), hint)

    labels = layout.choices.labels
    for label, codes in tree.choices.items():
        empty = np.isnan(codes[children])
        if label in labels and empty.any():
            hint = f"the column `{label}` holds the parent's choice that leads to each node"
            raise refuse(empty, f"this node does not say which `{label}` leads to it", hint)
        if label not in labels and not empty.all():
            raise refuse(
                ~empty,
                f"this node has a `{label}`, but stage {stage} has no such choice",
                "leave the cell empty",
            )
    count, known = children.stop - children.start, len(layout.combinations)
    columns = [
        np.concatenate([layout.combinations[:, k], tree.choices[label][children]])
        for k, label in enumerate(labels)
    ]
    found = distinct(known + count, columns)[1][known:]
    if (found >= known).any():
        raise refuse(
            found >= known,
            f"stage {stage} does not offer the choices of this node",
            "check the sets that they are in",
        )
    return found
