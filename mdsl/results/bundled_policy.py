"""A policy of bundles as a user holds it. A leaf is made when the user comes to it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdsl.display.bundles_text import bundles_text, size_text
from mdsl.errors import ModelError, did_you_mean, fault, shortlist
from mdsl.ir.arrays import Bools, Ints
from mdsl.ir.members import show
from mdsl.ir.nodes.fixing import tight
from mdsl.limits import PATHS_ADVICE, Limits, format_count
from mdsl.policy.decider import Decider
from mdsl.policy.files.file_format import BUNDLES
from mdsl.policy.forms.bundle_table import bundle_table
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.tables.policy_graph import PolicyGraph, available
from mdsl.policy.tables.policy_table import PolicyTable, path_table
from mdsl.results.policy import Paths, Policy
from mdsl.results.policy_node import Node, Outcome

_TYPICAL_PATHS, _TYPICAL_NUMBERS = 10_000, 5_000_000
_LISTED = 10


class BundledPolicy(Policy):
    def __init__(self, record: BundlePolicy, limits: Limits, decider: Decider | None = None) -> None:
        super().__init__(None, limits, decider)
        self._record = record

    @cached_property
    def _graph(self) -> PolicyGraph:
        """Some drawn paths, for charts and summaries."""
        record = self._record
        count = min(_TYPICAL_PATHS, 100 + _TYPICAL_NUMBERS // (1 + len(record.draws + record.variables)))
        outcomes, node = record.drawn(count, 0)
        return replace(record.graph(outcomes, np.bincount(node) / count), paths=count)

    @property
    def listed(self) -> bool:
        return False

    @property
    def stages(self) -> float:
        return 2

    @property
    def root(self) -> Node:
        return BundledNode(self._record, None)

    def _table(self, edges: bool) -> PolicyTable:
        if edges:
            raise _too_many(self._record)
        return bundle_table(self._record, self._limits, for_file=False)

    def _simulated(self, count: int, seed: int, stages: int) -> Paths:
        cause = "these paths would have {} draws"
        self._limits.require("entries", count * len(self._record.draws), cause, advice=PATHS_ADVICE)
        return _BundledPaths(self._record, count, seed, stages, self._limits)

    def write(self, path: str | os.PathLike[str], *, cuts: bool = False) -> None:
        from mdsl.policy.files.write import write_table

        if cuts:
            raise fault(f"cannot write cuts to {path}: this policy lists bundles, and has no cuts")
        write_table(bundle_table(self._record, self._limits, for_file=True), BUNDLES, path)

    def __reduce__(self) -> tuple[type[Policy], tuple[object, ...]]:
        return BundledPolicy, (self._record, self._limits)

    def __repr__(self) -> str:
        return f"<mdsl.Policy: 2 stages, {size_text(self._record)}>"

    def __str__(self) -> str:
        return bundles_text(self._record)


class _BundledPaths(Paths):
    """The values of the leaves are made only for a table."""

    def __init__(self, record: BundlePolicy, count: int, seed: int, stages: int, limits: Limits) -> None:
        self._record, (self._outcomes, node), path = record, record.drawn(count, seed), np.arange(count)
        graph = record.graph(self._outcomes, np.bincount(node) / count, with_values=False)
        steps = [(path, 0 * node, np.ones(count)), (path, node, np.full(count, record.bundles.discount))]
        super().__init__(graph, count, seed, stages, steps[:stages], limits)

    def _table(self) -> PolicyTable:
        record, cause = self._record, "the table of these paths would have {} cells"
        cells = self.nodes.size * len(record.draws + record.variables)
        self._limits.require("entries", cells, cause, advice=PATHS_ADVICE)
        graph = record.graph(self._outcomes, self._graph.levels[1].probability)
        return path_table(graph, self.nodes, self._discounts, None, self._limits)


class BundledNode(Node):
    """The root; or a leaf, which stands for a box of outcomes that lies in one bundle of each block."""

    def __init__(self, record: BundlePolicy, box: Bools | None) -> None:
        self._record, self._box, draws = record, box, record.bundles.draws
        if box is None:
            super().__init__(PolicyGraph([record.root], record.symbols), 1, 0)
            return
        graph = record.graph(self._first_in(box), record.bundles.probability(box[None]))
        root, leaf = graph.levels
        leaf.codes[: len(draws)][draws.totals(box) > 1] = np.nan
        names, codes = available(leaf.names, leaf.codes)
        super().__init__(replace(graph, levels=[root, replace(leaf, names=names, codes=codes)]), 2, 0)

    def _first_in(self, box: Bools) -> Ints:
        """[draw, 1]"""
        values = np.flatnonzero(box)
        return values[np.searchsorted(values, self._record.bundles.draws.starts[:-1]), None]

    @property
    def id(self) -> None:
        return None

    @property
    def outcomes(self) -> list[Outcome]:
        if self._box is None:
            raise _too_many(self._record)
        return []

    def after(self, outcome: int | str | Mapping[str, object] | None = None, /, **data: object) -> Node:
        if self._box is not None:
            return super().after(outcome, **data)
        if not isinstance(outcome, Mapping | None):
            raise _too_many(self._record)
        bundles, labels = self._record.bundles, [name.label for name in self._record.draws]
        box, places = np.ones(len(bundles.chances), np.bool_), {tight(own): k for k, own in enumerate(labels)}
        for name, value in self._by_entry({**(outcome or {}), **data}, labels).items():
            if tight(name) not in places:
                message = (
                    f"stage 2 has no draw called `{name}`; it has {shortlist(labels, _LISTED) or 'none'}"
                )
                raise fault(message, hint=did_you_mean(str(name), labels))
            own = bundles.draws.of(places[tight(name)])
            box[own] &= self._equal(bundles.draws.codes[own], value)
            if not box[own].any():
                options = [
                    show(self._record.symbols.decode(code)) for code in bundles.draws.codes[own].tolist()
                ]
                raise fault(
                    f"no outcome of the root has {name} = {value!r}; it can be {shortlist(options, _LISTED)}"
                )
        open_draws = np.zeros(len(labels), np.bool_)
        for block in bundles.blocks:
            meeting = block.boxes[bundles.draws.totals(block.boxes & box).all(axis=1)]
            open_draws |= bundles.draws.totals(box & ~meeting.all(axis=0)) > 0
        if open_draws.any():
            differing = shortlist([labels[draw] for draw in np.flatnonzero(open_draws).tolist()], _LISTED)
            raise fault("several bundles fit these draws", hint=f"they differ in {differing}")
        return BundledNode(self._record, box)

    def _key(self) -> tuple[int, bytes | None]:
        return id(self._record), None if self._box is None else self._box.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BundledNode) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type[BundledNode], tuple[object, ...]]:
        return BundledNode, (self._record, self._box)

    def __repr__(self) -> str:
        return f"<mdsl.Node: stage {self.stage}, value {self.value:.6g}>"


def _too_many(record: BundlePolicy) -> ModelError:
    return fault(
        f"this policy lists bundles, not the {format_count(record.bundles.outcomes)} outcomes of its root",
        hint="`after` finds one by its draws, `to_pandas()` has the bundles, and `simulate` draws paths",
    )
