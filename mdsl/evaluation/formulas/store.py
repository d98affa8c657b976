"""The values of names at the nodes of a block, and what a `Block` holds of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.core.compiled import CompiledModel
from mdsl.core.expressions import VARIABLE, Slot
from mdsl.core.phase import Definition, Phase
from mdsl.data.sets import Domain
from mdsl.errors import Span, fault
from mdsl.evaluation.formulas import affine
from mdsl.evaluation.formulas.affine import ONE, Affine, Terms, Value
from mdsl.evaluation.formulas.evaluate import Env, evaluate
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import CHOSEN, Cycle, Held

IDS, _COEFFICIENTS = "ids", "coefficients"  # parts of a held value
GIVEN = "given"  # in place of a part: a `let` that has another value than its formula gives


@dataclass
class Store:
    """The values at some nodes of one stage, [*sets, combination, node]. A `let` is made when first read."""

    model: CompiledModel
    stage: int
    values: dict[Slot, Value]
    inherited: Callable[[Slot], Value] | None = None  # the values of earlier stages that `values` lacks
    combinations: Floats | None = field(default=None, repr=False)  # [choice, combination, node]

    @property
    def phase(self) -> Phase:
        return self.model.phases[self.stage - 1]

    @property
    def env(self) -> Env:
        return Env(self, self.model.limits)

    def get(self, slot: Slot) -> Value:
        # A stack, not recursion: a chain of lets may be long.
        waiting = [slot]
        while waiting:
            top = waiting[-1]
            if top not in self.values:
                definition = self.model.definition(top)
                lets = self._unevaluated_lets(definition) if top[1] == self.stage and definition.body else []
                if lets:
                    waiting += lets
                    continue
                self.values[top] = self._make(top, definition)
            waiting.pop()
        return self.values[slot]

    def _unevaluated_lets(self, definition: Definition) -> list[Slot]:
        slots = (reference.slot(self.stage) for reference in definition.reads)
        return [slot for slot in slots if slot[1] == self.stage and slot not in self.values]

    def _make(self, slot: Slot, definition: Definition) -> Value:
        name, stage = slot
        domain = definition.index.domain
        if definition.kind == "var":
            first = self.model.first_ids[stage - 1] + self.model.phases[stage - 1].starts[name]
            ids = scattered(np.arange(first, first + len(domain.entries))[:, None, None], domain, -1)
            return Affine(None, (Terms(ids[None], ONE),))
        if stage < self.stage:
            assert self.inherited is not None
            return self.inherited(slot)
        if definition.body is None:
            assert self.combinations is not None
            start = self.phase.starts[name]
            return scattered(self.combinations[start : start + len(domain.entries)], domain)
        value = evaluate(definition.body, self.env.over(definition.index.loops))
        if definition.flags & VARIABLE:
            affine.require_terms(
                affine.as_affine(value), domain.shape, self.model.limits, definition.body.span
            )
            value = affine.packed(affine.as_affine(value), domain.shape)
            return Affine(_where_present(value.offset, domain), value.terms)
        assert not isinstance(value, Affine)
        return _where_present(affine.spread(value, domain.shape), domain)


def _where_present(value: Floats, domain: Domain) -> Floats:
    return value if domain.present is None else np.where(domain.present[..., None, None], value, np.nan)


def scattered(entries: NDArray[Any], domain: Domain, absent: float = np.nan) -> NDArray[Any]:
    """From [entry, combination, node] to [*sets, combination, node]."""
    if domain.present is None:
        return entries.reshape(domain.shape + entries.shape[1:])
    full = np.full(domain.shape + entries.shape[1:], absent, entries.dtype)
    full[domain.present] = entries
    return full


def entries_of(value: Floats, domain: Domain) -> Floats:
    """From [*sets, combination, node] to [entry, combination, node]."""
    value = affine.spread(value, domain.shape)
    if domain.present is None:
        return value.reshape((len(domain.entries), *value.shape[-2:]))
    return value[domain.present]


def at_pairs(value: Value, node: Ints, combination: Ints) -> Value:
    """The value at each (node, combination), as the new node axis."""

    def take(array: Floats) -> Floats:
        combinations, nodes = array.shape[-2:]
        if combinations == 1:
            return array if nodes == 1 else np.take(array, node, axis=-1, mode="clip")
        flat = array.reshape((*array.shape[:-2], 1, combinations * nodes))
        return np.take(flat, combination if nodes == 1 else combination * nodes + node, axis=-1, mode="clip")

    return value.mapped(take) if isinstance(value, Affine) else take(value)


def _held(model: CompiledModel, stage: int) -> Iterator[tuple[Slot, Held]]:
    """The keys do not tell the stage, so that stages of one kind can share a block's data."""
    for rank, slot in enumerate(model.kept[stage - 1]):
        yield slot, Held(slot[0], model.definition(slot).span.line or 0, rank)


def held_at(model: CompiledModel, stage: int) -> dict[Slot, Held]:
    return dict(_held(model, stage))


def block_data(store: Store) -> dict[Hashable, NDArray[Any]]:
    """What the block of a store's nodes holds."""
    data: dict[Hashable, NDArray[Any]] = {}
    for slot, key in _held(store.model, store.stage):
        value = store.get(slot)
        if isinstance(value, Affine):
            data[key._replace(part=IDS)] = value.terms[0].ids
            data[key._replace(part=_COEFFICIENTS)] = value.terms[0].coefficients
        data[key] = value.offset if isinstance(value, Affine) else value
    return data


def given_data(store: Store) -> dict[Hashable, NDArray[Any]]:
    """As `block_data`, and the lets of the store that a block would otherwise work out differently."""
    data = block_data(store)
    return data | given_lets(store, data, store.values)


def given_lets(
    store: Store, data: Mapping[Hashable, NDArray[Any]], given: Collection[Slot]
) -> dict[Hashable, NDArray[Any]]:
    """What the `data` of a block needs besides, as some lets of its store may not follow their formulas."""
    stage, found = store.stage, dict[Hashable, NDArray[Any]]()
    if not any((let.name, stage) in given for let in store.phase.derived):
        return found
    known = {slot for slot, _ in _held(store.model, stage)}
    for let in store.phase.derived:
        if (slot := (let.name, stage)) in known or not known.issuperset(r.slot(stage) for r in let.reads):
            continue
        known.add(slot)
        if isinstance(own := store.values.get(slot), np.ndarray):
            implied = affine.as_affine(store_of(store.model, stage, {**data, **found}).get(slot)).offset
            if not np.allclose(own, implied, 1e-12, 0, equal_nan=True):
                found[Held(let.name, let.span.line or 0, len(found), GIVEN)] = own
    return found


def one_stage_back(
    data: Mapping[Hashable, NDArray[Any]], cycle: Cycle, horizon: Span
) -> dict[Hashable, NDArray[Any]]:
    """The data of the children of a stage that repeats, as that of nodes of this stage."""
    moved = dict(data)
    for key, ids in data.items():
        if isinstance(key, Held) and key.part == IDS:
            moved[key] = np.where(ids >= cycle.first_id, ids - cycle.width, ids)
            if ((ids >= cycle.first_id) & (moved[key] < cycle.first_id)).any():
                message = (
                    f"the different nodes never stop growing: `{key.name}` gains a variable at each stage"
                )
                hint = f"make it a `var`, and tie it to prev({key.name}) with a constraint"
                raise fault(message, Span(horizon.file, key.line), hint)
    return moved


def store_of(
    model: CompiledModel, stage: int, data: Mapping[Hashable, NDArray[Any]], only: Ints | None = None
) -> Store:
    """The store of a block: under all its combinations, or under `only` one at each node."""
    values: dict[Slot, Value] = {}
    for slot, key in _held(model, stage):
        values[slot] = data[key]
        if (ids := data.get(key._replace(part=IDS))) is not None:
            values[slot] = Affine(data[key], (Terms(ids, data[key._replace(part=_COEFFICIENTS)]),))
    values |= {(k.name, stage): own for k, own in data.items() if isinstance(k, Held) and k.part == GIVEN}
    if CHOSEN in data:
        return Store(model, stage, values, combinations=data[CHOSEN][:, None])
    table = model.phases[stage - 1].layout.combinations.T
    return Store(
        model, stage, values, combinations=table[:, :, None] if only is None else table[:, None, only]
    )
