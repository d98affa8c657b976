"""A lowered model as a `Tree` of the IR."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.explicit import NodeTable
from mdsl.compiler.laws import Listed, Sampled, law_cores
from mdsl.core import expressions as c
from mdsl.core.phase import Definition, Phase
from mdsl.errors import Diagnostic, Span
from mdsl.evaluation import sampling
from mdsl.evaluation.affine import Affine, stacked
from mdsl.evaluation.assemble import assemble, row_constants
from mdsl.evaluation.axes import product_of
from mdsl.evaluation.draws import Edges, child_keys, draw_all, folded, outcomes
from mdsl.evaluation.evaluate import Env, numbers
from mdsl.evaluation.locate import Site
from mdsl.evaluation.program import Frame, Program, entries_of, restored, stored
from mdsl.ir.arrays import Bools, Floats, matches
from mdsl.ir.members import Symbols, show
from mdsl.ir.node import Layout, Problems, RowConstants
from mdsl.ir.tree import SHOWN, Block, Branches, Origin, Size

_KEY = "key"  # in a block: each node's position, as long as fresh samples are still to come
_NODE = "node"  # in a block: each node's number in an explicit tree
_COUNTLESS = 10**400  # sizes stop growing here, so that long horizons stay cheap


@dataclass(frozen=True)
class ModelTree:
    program: Program
    table: NodeTable | None

    @property
    def stages(self) -> int:
        return len(self.program.phases)

    @property
    def maximize(self) -> bool:
        return self.program.maximize

    @property
    def symbols(self) -> Symbols:
        return self.program.symbols

    @property
    def span(self) -> Span:
        return self.program.span

    @property
    def first_ids(self) -> Sequence[int]:
        return self.program.first_ids

    @cached_property
    def may_couple(self) -> bool:
        return any(core.flags & c.EARLIER_VARIABLE for phase in self._fans for core in phase.deciding_cores)

    @property
    def sampled(self) -> bool:
        """Whether the tree depends on the seed."""
        return any(map(_samples, self._fans))

    def reseeded(self, seed: int) -> ModelTree:
        return replace(
            self, program=replace(self.program, sampling=replace(self.program.sampling, seed=seed))
        )

    def layout(self, stage: int) -> Layout:
        return self.program.phases[stage - 1].layout

    def width(self, stage: int) -> int:
        return self.program.phases[stage - 1].width

    def may_merge(self, stage: int) -> bool:
        return (
            self.table is None and not self._keyed(stage) and not stage == self.stages == self._last_sampled
        )

    def fan(self, stage: int) -> int:
        if self.table is not None:
            return self.table.fans[stage - 1]
        return self._fans[self.program.phases[stage]][0] if stage < self.stages else 0

    def size(self) -> Size:
        return self._size

    @cached_property
    def _size(self) -> Size:
        if self.table is not None:
            return Size(self.table.counts, True)
        nodes = [1]
        for stage in range(1, self.stages):
            nodes.append(min(nodes[-1] * len(self.layout(stage).combinations) * self.fan(stage), _COUNTLESS))
        return Size(tuple(nodes), nodes[-1] < _COUNTLESS and all(exact for _, exact in self._fans.values()))

    @cached_property
    def _fans(self) -> dict[Phase, tuple[int, bool]]:
        """Per phase, the outcomes that lead into it, and whether there are that many at every node."""
        fans = {}
        for phase in dict.fromkeys(self.program.phases):
            counts = [self._outcomes(draw) for draw in phase.draws]
            samples = self.program.sampling.count if _samples(phase) else 1
            fan, exact = samples * math.prod(count for count, _ in counts), all(known for _, known in counts)
            if exact and counts:
                cause = "the draws of one node have {} outcomes together"
                self.program.limits.require("outcomes", fan, cause, phase.draws[-1].declaration.span)
            fans[phase] = fan, exact
        return fans

    def _outcomes(self, draw: Definition) -> tuple[int, bool]:
        listed = [case.form for case in draw.law if isinstance(case.form, Listed)]
        entries = len(draw.index.domain.entries)
        if not listed:
            return 1, True
        if len(draw.law) > 1 or any(core.flags for core in law_cores(draw.law)):
            return max(1, *(form.count for form in listed)) ** min(entries, 1000), False
        with np.errstate(all="ignore"):
            values, chances = outcomes(listed[0], draw, Env(None, self.program.limits).over(draw.index.loops))
        return max(1, product_of((folded(values, chances) > 0).sum(axis=0)[:, 0])), True

    @cached_property
    def _last_sampled(self) -> int:
        fresh = not self.program.sampling.per_stage
        return max(
            (t for t, phase in enumerate(self.program.phases, 1) if fresh and _samples(phase)), default=0
        )

    def _keyed(self, stage: int) -> bool:
        return stage < self._last_sampled

    def root(self, detail: bool = False) -> Block:
        frame = Frame(self.program, 1, {})
        own: dict[Hashable, NDArray[Any]] = {}
        if self.table is not None:
            own[_NODE] = np.zeros(1, np.int64)
            frame.values.update(_node_data(frame.phase, 1, own[_NODE]))
        elif self._keyed(1):
            own[_KEY] = sampling.root_key(self.program.sampling.seed)
        with np.errstate(all="ignore"):
            return Block(1, 1, own | self._data(frame, 1, detail))

    def problems(self, block: Block) -> Problems:
        combinations = len(self.layout(block.stage).combinations)
        if self.table is None:
            offered = np.ones((combinations, block.size), np.bool_)
            leaf = np.full(block.size, block.stage == self.stages)
        else:
            offered, leaf = self.table.offered(np.broadcast_to(block.data[_NODE], block.size), combinations)
        with np.errstate(all="ignore"):
            return assemble(
                restored(self.program, block.stage, block.data), offered, leaf, self._sites(block)
            )

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        source, stage = restored(self.program, block.stage, block.data), block.stage + 1
        own: dict[Hashable, NDArray[Any]] = {}
        with np.errstate(all="ignore"):
            if self.table is None:
                edges = self._drawn(block, source, wanted)
                if self._keyed(stage):
                    own[_KEY] = child_keys(edges, block.data[_KEY])
            else:
                edges, own[_NODE] = self._listed(self.table, block, source, wanted)
            size = len(edges.parent)
            data = own | self._data(edges.frame, size, detail) if size else {}
            discount = _discount(edges) if size else np.zeros(0)
        children = Block(stage, size, data, Origin(block, edges.parent, edges.combination, edges.outcome))
        return Branches(
            edges.parent,
            edges.combination,
            edges.outcome,
            edges.probability,
            discount,
            np.arange(size),
            children,
        )

    def _drawn(self, block: Block, source: Frame, wanted: Bools) -> Edges:
        parent, combination = np.nonzero(wanted)
        count = len(parent)
        edges = Edges(
            source,
            parent,
            combination,
            np.ones(count),
            np.zeros(count, np.int64),
            np.full(count, -1),
            self._sites(block),
        )
        if count:
            draw_all(edges, block.data.get(_KEY))
        return edges

    def _listed(
        self, table: NodeTable, block: Block, source: Frame, wanted: Bools
    ) -> tuple[Edges, NDArray[Any]]:
        found, parent = matches(table.parent, np.broadcast_to(block.data[_NODE], block.size))
        keep = wanted[parent, table.combination[found]]
        found, parent = found[keep], parent[keep]
        edges = Edges(
            source,
            parent,
            table.combination[found],
            table.probability[found],
            table.outcome[found],
            found,
            self._sites(block),
        )
        edges.drawn = _node_data(self.program.phases[block.stage], block.stage + 1, table.child[found])
        return edges, table.child[found]

    def _data(self, frame: Frame, size: int, detail: bool) -> dict[Hashable, NDArray[Any]]:
        data = stored(frame)
        if detail:
            shown = self._shown(frame)
            data[SHOWN] = np.broadcast_to(shown, (len(shown), size))
        return data

    def _shown(self, frame: Frame) -> Floats:
        """The draws and derived values [entry, node]. One that needs a value which was not kept is NaN."""
        stage, parts = frame.stage, []
        known = (
            {*self.program.kept[stage - 2], *((name, stage - 1) for name in self._recomputable(stage - 1))}
            if stage > 1
            else set()
        )
        for definition in frame.phase.draws + frame.phase.derived:
            domain = definition.index.domain
            if definition.body is None or all(read.slot(stage) in known for read in definition.reads):
                known.add((definition.name, stage))
                value = frame.get((definition.name, stage))
                assert not isinstance(value, Affine)
                parts.append(entries_of(value, domain))
            else:
                parts.append(np.full((len(domain.entries), 1, 1), np.nan))
        return stacked(parts)[:, 0]

    def _recomputable(self, stage: int) -> list[str]:
        """The names of a stage that follow from what its blocks hold."""
        phase, known = self.program.phases[stage - 1], set(self.program.kept[stage - 1])
        known |= {(choice.name, stage) for choice in phase.choices}
        for name, definition in phase.definitions.items():
            if definition.body is not None and all(read.slot(stage) in known for read in definition.reads):
                known.add((name, stage))
        return [name for name, source in known if source == stage]

    def _sites(self, block: Block) -> Callable[[int, int], Site]:
        return lambda node, combination: Site(self, self.program, block, node, combination)

    def row_constants(self, block: Block) -> RowConstants:
        with np.errstate(all="ignore"):
            return row_constants(restored(self.program, block.stage, block.data))

    def node_label(self, block: Block, node: int) -> str | None:
        if self.table is None:
            return None
        number = np.broadcast_to(block.data[_NODE], block.size)[node]
        return show(self.symbols.decode(self.table.nodes.codes[number]))


def _samples(phase: Phase) -> bool:
    return any(isinstance(case.form, Sampled) for draw in phase.draws for case in draw.law)


def _node_data(phase: Phase, stage: int, nodes: NDArray[Any]) -> dict[c.Slot, Floats]:
    tables = {draw.name: draw.table for draw in phase.draws if draw.table is not None}
    return {
        (name, stage): np.ascontiguousarray(np.moveaxis(data[nodes], 0, -1))[..., None, :]
        for name, data in tables.items()
    }


def _discount(edges: Edges) -> Floats:
    core = edges.frame.phase.discount
    factor = np.ones(1) if core is None else numbers(core, edges.frame.env)[0]
    if core is not None and np.isnan(factor).any():
        raise edges.fault(
            int(np.isnan(factor).argmax()),
            [core],
            Diagnostic("the discount is undefined", core.span),
            None,
            0,
        )
    return np.broadcast_to(factor, edges.parent.shape)
