"""A compiled model as a `Tree` of the IR."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel, ExplicitEdges
from mdsl.core.laws import law_cores
from mdsl.core.phase import Definition, Phase
from mdsl.errors import Diagnostic
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.draws.common_draws import LEAST_EDGES, Grid, are_common
from mdsl.evaluation.draws.edges import PartialEdges, PathEdges, draw_all, outcomes, pooled
from mdsl.evaluation.formulas.affine import Affine, stacked
from mdsl.evaluation.formulas.evaluate import NAN, Env, numbers
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import (
    Store,
    block_data,
    entries_of,
    given_data,
    given_lets,
    one_stage_back,
    store_of,
)
from mdsl.evaluation.nodes.assemble import assemble, row_constants
from mdsl.evaluation.nodes.handover import Handover
from mdsl.evaluation.nodes.kinds import one_stage_on, stage_kinds
from mdsl.evaluation.nodes.recurring import Recurring
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, matches, product_of
from mdsl.ir.members import show
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout, Problems, RowConstants
from mdsl.ir.nodes.tree import (
    CHOSEN,
    COUNTLESS,
    SHOWN,
    Block,
    Branches,
    Kind,
    Origin,
    Size,
    Tree,
    full_nodes,
    under_fixed,
)
from mdsl.ir.nodes.views import unviewed

KEY = "key"  # in a block: each node's position, as long as fresh samples are still to come
_NODE = "node"  # in a block: each node's number in an explicit tree
_MOST_SEARCHED = 10_000  # entries of the choices of a root without its table

Given: TypeAlias = Mapping[c.Slot, Floats]  # [*sets, 1, node or 1]
_Ways: TypeAlias = tuple[Ints, Ints, Ints]  # per edge: parent, combination and outcome
_Data: TypeAlias = dict[Hashable, NDArray[Any]]
_Children: TypeAlias = tuple[_Ways, tuple[Floats, Floats], _Data]  # with the probabilities and discounts


@dataclass(frozen=True)
class ModelTree(CompiledModel):
    @property
    def stages(self) -> int:
        return len(self.phases) - (self.cycle is not None)

    def unrolled(self, stages: int) -> ModelTree:
        phases, kept, first_ids = self.phases[:], self.kept[:], self.first_ids[:]
        while len(phases) < stages:
            phases.append(phases[-1])
            kept.append(one_stage_on(phases[-1], kept[-1]))
            first_ids.append(first_ids[-1] + len(phases[-1].layout.columns))
        return replace(self, phases=phases, kept=kept, first_ids=first_ids, cycle=None)

    @cached_property
    def may_couple(self) -> bool:
        return any(core.flags & c.EARLIER_VARIABLE for phase in self._fans for core in phase.deciding_cores)

    @property
    def sampled(self) -> bool:
        """Whether the tree depends on the seed."""
        return any(map(_samples, self._fans))

    def reseeded(self, seed: int) -> ModelTree:
        return replace(self, seed=seed)

    def with_first(self, listing: Combinations) -> Self:
        """With other combinations at the root."""
        return replace(self, phases=[self.phases[0].with_listing(listing), *self.phases[1:]])

    def layout(self, stage: int) -> Layout:
        return self.phases[stage - 1].layout

    def width(self, stage: int) -> int:
        return self.phases[stage - 1].width

    def may_merge(self, stage: int) -> bool:
        return (
            self.explicit is None
            and not self._keyed(stage)
            and not stage == self.stages == self._last_sampled
        )

    def kind(self, stage: int) -> Kind | None:
        return self._kinds[stage - 1] if self.explicit is None and not self._keyed(stage) else None

    @cached_property
    def _kinds(self) -> list[Kind | None]:
        return stage_kinds(self)

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        stage = block.stage
        if self._keyed(stage):  # each pair has samples of its own
            return None
        children = self.phases[stage], frozenset(name for name, at in self.kept[stage] if at > stage)
        if children not in self._handovers:
            self._handovers[children] = Handover.of(*children)
        with np.errstate(all="ignore"):
            return self._handovers[children].values(self._store(block), node, combination)

    @cached_property
    def _handovers(self) -> dict[tuple[Phase, frozenset[str]], Handover]:
        return {}

    def _store(self, block: Block) -> Store:
        return store_of(self, block.stage, block.data, block.only)

    def fan(self, stage: int) -> int:
        if self.explicit is not None:
            return self.explicit.fans[stage - 1]
        return self._fans[self.phases[stage]][0] if stage < len(self.phases) else 0

    def size(self) -> Size:
        return self._size

    @cached_property
    def _size(self) -> Size:
        if self.explicit is not None:
            return Size(self.explicit.counts, True)
        nodes = full_nodes(self)
        return Size(nodes, nodes[-1] < COUNTLESS and all(exact for _, exact in self._fans.values()))

    @cached_property
    def _fans(self) -> dict[Phase, tuple[int, bool]]:
        """Per phase, the outcomes that lead into it, and whether there are that many at every node."""
        fans = {}
        for phase in dict.fromkeys(self.phases):
            counts = [self._outcomes(draw) for draw in phase.draws]
            samples = self.samples if _samples(phase) else 1
            fans[phase] = samples * math.prod(count for count, _ in counts), all(known for _, known in counts)
        return fans

    def require_listable(self) -> None:
        """Refuse combinations or outcomes that no method can list. Those of a root may be taken in parts."""
        for stage, phase in enumerate(self.phases, 1):
            if stage > 1 or len(phase.layout.listing.options) > _MOST_SEARCHED:
                phase.layout.listing.held_count()
        for phase, (fan, exact) in self._fans.items():
            if (
                exact and phase.draws and (len(self.phases) > 2 or _samples(phase))
            ):  # else they may be bundled
                cause = "the draws of one node have {} outcomes together"
                self.limits.require("outcomes", fan, cause, phase.draws[-1].span)

    def _outcomes(self, draw: Definition) -> tuple[int, bool]:
        discrete, entries = draw.discrete, len(draw.index.domain.entries)
        if not discrete:
            return 1, True
        if len(draw.law) > 1 or any(core.flags for core in law_cores(draw.law)):
            return max(1, *(form.count for form in discrete)) ** min(entries, 1000), False
        with np.errstate(all="ignore"):
            values, chances = outcomes(discrete[0], draw, Env(None, self.limits).over(draw.index.loops))
        return max(1, product_of((pooled(values, chances) > 0).sum(axis=0)[:, 0])), True

    @cached_property
    def _last_sampled(self) -> int:
        fresh = not self.per_stage
        return max((t for t, phase in enumerate(self.phases, 1) if fresh and _samples(phase)), default=0)

    def _keyed(self, stage: int) -> bool:
        return stage < self._last_sampled

    def root(self, detail: bool = False) -> Block:
        store = Store(self, 1, {})
        own: dict[Hashable, NDArray[Any]] = {}
        if self.explicit is not None:
            own[_NODE] = np.zeros(1, np.int64)
            store.values.update(_node_data(store.phase, 1, own[_NODE]))
        elif self._keyed(1):
            own[KEY] = sampling.root_key(self.seed)
        with np.errstate(all="ignore"):
            return Block(1, 1, own | self._data(store, 1, detail))

    def block_of(self, store: Store, row: int | None) -> Block:
        """One node, which the root need not lead to. `row` is its number in an explicit tree."""
        own: dict[Hashable, NDArray[Any]] = {} if row is None else {_NODE: np.array([row])}
        if self._keyed(store.stage):
            own[KEY] = sampling.branch_key(
                sampling.named_key(sampling.root_key(self.seed), "given"), store.stage
            )
        return Block(store.stage, 1, own | given_data(store))

    @cached_property
    def _recurring(self) -> dict[Phase, Recurring]:
        return {phase: Recurring(phase) for phase, stages in Counter(self.phases).items() if stages > 1}

    def problems(self, block: Block) -> Problems:
        return under_fixed(self.layout(block.stage), block, self._problems(block))

    def _problems(self, block: Block) -> Problems:
        combinations = 1 if CHOSEN in block.data else len(self.layout(block.stage).combinations)
        recurring = self._recurring.get(self.phases[block.stage - 1])
        if self.explicit is None:
            offered = np.ones((combinations, block.size), np.bool_)
            leaf = np.full(block.size, block.stage == len(self.phases))
        else:
            offered, leaf = self.explicit.offered(_numbers_in(block), combinations)
        with np.errstate(all="ignore"):
            if (only := block.only) is None:
                return assemble(self._store(block), offered, leaf, self._sites(block), recurring)
            site, nodes = self._sites(block), np.arange(block.size)
            found = assemble(
                self._store(block),
                offered[None, only, nodes],
                leaf,
                lambda node, _: site(node, int(only[node])),
                recurring,
            )
        allowed = np.zeros((block.size, combinations), np.bool_)
        allowed[nodes, only] = found.allowed[:, 0]
        return replace(found, allowed=allowed)

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        source = self._store(block)
        with np.errstate(all="ignore"):
            common = None if detail else self._by_common_draws(block, source, wanted)
            return self._branches(block, *(common or self._edge_by_edge(block, source, wanted, detail)))

    def path_branches(
        self, block: Block, combination: Ints, chance: Bits, detail: bool, given: Given | None = None
    ) -> Branches:
        """One child of each node, drawn by the keys `chance` [node] with no listing of its siblings.

        The draws that are `given` are not drawn, and a `let` that is given has that value.
        """
        nodes = np.arange(block.size)
        with np.errstate(all="ignore"):
            source = self._store(replace(block, only=combination))
            ways = nodes, combination, np.ones(block.size), 0 * nodes
            edges = PathEdges(source, *ways, self._sites(block), dict(given or {}), chance=chance)
            draw_all(edges, block.data.get(KEY))
            return self._branches(block, *self._children(block, edges, detail))

    def _branches(self, block: Block, ways: _Ways, weights: tuple[Floats, Floats], data: _Data) -> Branches:
        stage = block.stage + 1
        if self.cycle is not None and stage > self.stages:
            stage, data = self.stages, one_stage_back(data, self.cycle, self.span)
        size = len(ways[0])
        return Branches(*ways, *weights, np.arange(size), Block(stage, size, data, Origin(block, *ways)))

    def _edge_by_edge(self, block: Block, source: Store, wanted: Bools, detail: bool) -> _Children:
        if self.explicit is None:
            return self._children(block, self._drawn_edges(block, source, *np.nonzero(wanted)), detail)
        edges, nodes = self._explicit_edges(self.explicit, block, source, wanted)
        return self._children(block, edges, detail, nodes)

    def _children(
        self, block: Block, edges: PartialEdges, detail: bool, nodes: Ints | None = None
    ) -> _Children:
        """`nodes` are their numbers in an explicit tree."""
        own: _Data = {} if nodes is None else {_NODE: nodes}
        if nodes is None and self._keyed(block.stage + 1):
            own[KEY] = edges.keys(block.data[KEY])
        size = len(edges.parent)
        data = own | self._data(edges.store, size, detail) if size else {}
        data |= given_lets(edges.store, data, edges.drawn)
        discount = _discount(edges) if size else np.zeros(0)
        return (edges.parent, edges.combination, edges.outcome), (edges.probability, discount), data

    def _by_common_draws(self, block: Block, source: Store, wanted: Bools) -> _Children | None:
        """None where that does not apply or pay, and where a fault or a limit is to be reported."""
        stage, pairs = block.stage, int(np.count_nonzero(wanted))
        if self.explicit is not None or KEY in block.data or self._edge_type is not PartialEdges:
            return None
        phase = self.phases[stage]
        if pairs < 2 or pairs * self.fan(stage) < LEAST_EDGES or not are_common(source, phase):
            return None
        parent, combination = np.nonzero(wanted)
        grid = Grid(self._drawn_edges(block, source, parent[:1], combination[:1]), parent, combination)
        fan, store = grid.outcomes, grid.store()
        width = max([phase.derived_width, *(len(draw.index.domain.entries) for draw in phase.draws)])
        if (
            pairs * fan * width > self.limits.entries
            or np.bincount(parent).max() * fan > self.limits.outcomes
        ):
            return None
        factor = np.ones((1, 1)) if phase.discount is None else numbers(phase.discount, store.env)
        if np.isnan(factor).any():
            return None
        data = {key: grid.by_edge(value) for key, value in block_data(store).items()}
        ways = np.repeat(parent, fan), np.repeat(combination, fan), np.tile(grid.first.outcome, pairs)
        discount = np.broadcast_to(grid.by_edge(factor)[0], pairs * fan)
        return ways, (np.tile(grid.first.probability, pairs), discount), data

    @property
    def _edge_type(self) -> type[PartialEdges]:
        return PartialEdges

    def _drawn_edges(self, block: Block, source: Store, parent: Ints, combination: Ints) -> PartialEdges:
        probability, outcome = np.ones(len(parent)), np.zeros(len(parent), np.int64)
        edges = self._edge_type(source, parent, combination, probability, outcome, self._sites(block))
        if len(parent):
            draw_all(edges, block.data.get(KEY))
        return edges

    def _explicit_edges(
        self, table: ExplicitEdges, block: Block, source: Store, wanted: Bools
    ) -> tuple[PartialEdges, NDArray[Any]]:
        found, parent = matches(table.parent, _numbers_in(block))
        keep = wanted[parent, table.combination[found]]
        found, parent = found[keep], parent[keep]
        columns = table.combination[found], table.probability[found], table.outcome[found]
        edges = PartialEdges(source, parent, *columns, self._sites(block))
        edges.drawn = _node_data(self.phases[block.stage], block.stage + 1, table.child[found])
        return edges, table.child[found]

    def _data(self, store: Store, size: int, detail: bool) -> dict[Hashable, NDArray[Any]]:
        data = block_data(store)
        if detail:
            shown = self._shown(store)
            data[SHOWN] = np.broadcast_to(shown, (len(shown), size))
        return data

    def _shown(self, store: Store) -> Floats:
        """The draws and derived values [entry, node]. One that needs a value which was not kept is NaN."""
        stage, parts, known = store.stage, [], self._known(store.stage)
        for definition in store.phase.draws + store.phase.derived:
            slot, domain = (definition.name, stage), definition.index.domain
            value = store.get(slot) if slot in known else NAN
            assert not isinstance(value, Affine)
            parts.append(entries_of(value, domain))
        return stacked(parts)[:, 0]

    def _known(self, stage: int) -> set[c.Slot]:
        """The values that a node has as it is made."""
        known = set[c.Slot]()
        if stage > 1:
            known = self._recomputable(stage - 1, self.phases[stage - 2].choices, set(self.kept[stage - 2]))
        return self._recomputable(stage, self.phases[stage - 1].draws, known)

    def _recomputable(self, stage: int, given: list[Definition], known: set[c.Slot]) -> set[c.Slot]:
        """`known`, the `given` names of a stage, and its lets that follow from these."""
        known = known | {(definition.name, stage) for definition in given}
        for name, definition in self.phases[stage - 1].definitions.items():
            if definition.body is not None and all(read.slot(stage) in known for read in definition.reads):
                known.add((name, stage))
        return known

    def _sites(self, block: Block) -> Callable[[int, int], Site]:
        return partial(Site, self, self, block)

    def row_constants(self, block: Block) -> RowConstants:
        with np.errstate(all="ignore"):
            return row_constants(store_of(self, block.stage, block.data))

    def node_label(self, block: Block, node: int) -> str | None:
        if self.explicit is None:
            return None
        return show(self.symbols.decode(self.explicit.nodes.codes[_numbers_in(block)[node]]))


def sampled_tree(tree: Tree) -> ModelTree | None:
    """The compiled model, if it has a sampled law."""
    base = unviewed(tree)
    return base if isinstance(base, ModelTree) and base.sampled else None


def _samples(phase: Phase) -> bool:
    return any(draw.continuous for draw in phase.draws)


def _node_data(phase: Phase, stage: int, nodes: NDArray[Any]) -> dict[c.Slot, Floats]:
    tables = {draw.name: draw.table for draw in phase.draws if draw.table is not None}
    return {
        (name, stage): np.ascontiguousarray(np.moveaxis(data[nodes], 0, -1))[..., None, :]
        for name, data in tables.items()
    }


def _discount(edges: PartialEdges) -> Floats:
    core = edges.store.phase.discount
    factor = np.ones(1) if core is None else numbers(core, edges.store.env)[0]
    if core is not None and np.isnan(factor).any():
        problem = Diagnostic("the discount is undefined", core.span)
        raise edges.site(int(np.isnan(factor).argmax())).fault([core], problem)
    return np.broadcast_to(factor, edges.parent.shape)


def _numbers_in(block: Block) -> Ints:
    """Each node's number in an explicit tree."""
    return np.broadcast_to(block.data[_NODE], block.size)
