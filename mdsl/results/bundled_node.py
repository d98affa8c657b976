"""A node of a policy of bundles. A leaf is made when the user comes to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdsl.errors import did_you_mean, fault, shortlist
from mdsl.ir.arrays import Bools, Ints
from mdsl.ir.members import show
from mdsl.ir.nodes.fixing import tight
from mdsl.policy.forms.bundle_record import BundleRecord
from mdsl.policy.forms.bundled import too_many
from mdsl.policy.tables.policy_graph import PolicyGraph, available
from mdsl.results.policy_node import Node, Outcome

_LISTED = 10


class BundledNode(Node):
    """The root; or a leaf, which stands for a box of outcomes that lies in one bundle of each block."""

    def __init__(self, record: BundleRecord, box: Bools | None) -> None:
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
            raise too_many(self._record)
        return []

    def after(self, outcome: int | str | Mapping[str, object] | None = None, /, **data: object) -> Node:
        if self._box is not None:
            return super().after(outcome, **data)
        if not isinstance(outcome, Mapping | None):
            raise too_many(self._record)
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

    @property
    def _key(self) -> tuple[int, bytes | None]:
        return id(self._record), None if self._box is None else self._box.tobytes()

    def __reduce__(self) -> tuple[type[BundledNode], tuple[object, ...]]:
        return BundledNode, (self._record, self._box)
