"""A node that is made from the values that a user brings, and not reached from the root.

A stage needs its draws, and what it or a later stage reads of the past. A `let` may be given, or else follows
from what it reads. One that is linear in variables keeps its terms, as it does in the tree, and those
variables that are not given take values that make it come out right.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdsl.core.expressions import VARIABLE, Slot
from mdsl.evaluation.formulas.affine import Affine, Value, as_affine, spread
from mdsl.evaluation.formulas.store import Store, entries_of, scattered
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import Block
from mdsl.policy.given.given_values import Now, group_of, missing, named

_COMES_OUT = 1e-9


@dataclass(frozen=True)
class GivenNode:
    now: Now
    block: Block
    variables: Floats  # [variable id] NaN for those that are not known
    values: dict[Slot, Value]

    def state_after(self, live: Sequence[Slot], choices: Floats, x: Floats) -> dict[str, Member]:
        """What the next stage, at which these slots are `live`, needs of this node and its decision."""
        tree, stage = self.now.tree, self.now.stage
        store = Store(tree, stage, dict(self.values), combinations=choices[:, None, None])
        variables = np.append(self.variables[: tree.first_ids[stage - 1]], x)
        found: dict[str, Member] = {}
        for slot in inputs(tree, stage + 1, live, {}):
            if slot[1] <= stage:
                codes = _evaluated(tree, slot, store.get(slot), variables)
                found |= {self.now.next().key(slot, key): own for key, own in named(tree, slot, codes)}
        return found


def inputs(tree: ModelTree, stage: int, live: Iterable[Slot], given: dict[Slot, Floats]) -> list[Slot]:
    """The live slots, with each let of this stage that is not given replaced by what it reads."""
    found, waiting = set(), list(live)
    seen = set(waiting)
    while waiting:
        slot = waiting.pop()
        if slot[1] < stage or slot in given or tree.definition(slot).body is None:
            found.add(slot)
        else:
            waiting += (more := set(_reads(tree, slot)) - seen)
            seen |= more
    return sorted(found, key=lambda slot: slot[::-1])


def _reads(tree: ModelTree, slot: Slot) -> Iterator[Slot]:
    definition = tree.definition(slot)
    return (read.slot(slot[1]) for read in (definition.reads if definition.body else ()))


def given_node(now: Now, live: Sequence[Slot], given: dict[Slot, Floats], row: int | None) -> GivenNode:
    """`row` is the node's number in an explicit tree."""
    tree, stage = now.tree, now.stage
    whole = {slot: codes for slot, codes in given.items() if not np.isnan(codes).any()}
    needed = inputs(tree, stage, live, whole)
    values: dict[Slot, Value] = {}
    variables, known = np.full(tree.first_ids[stage - 1], np.nan), set(whole)
    ancestry = _ancestry(tree, needed, whole)
    for slot in ancestry & known:
        if tree.definition(slot).kind == "var":
            first = tree.first_ids[slot[1] - 1] + tree.phases[slot[1] - 1].starts[slot[0]]
            variables[first : first + len(whole[slot])] = whole[slot]
    with np.errstate(all="ignore"):
        for at in sorted({at for _, at in ancestry}):
            store = Store(tree, at, values, values.__getitem__)
            for name, definition in store.phase.definitions.items():
                if (slot := (name, at)) not in ancestry:
                    continue
                reads = list(_reads(tree, slot))
                follows = definition.kind == "var" or (definition.body and all(r in values for r in reads))
                if now.shift(name) and store.phase is not tree.phases[-1] and definition.body:
                    if slot not in whole:  # the first stages do not tell what it has come to since
                        continue
                    follows = False
                if slot not in whole:
                    if follows:
                        store.get(slot)
                    if definition.body and known.issuperset(reads):
                        known.add(slot)
                elif not (follows and definition.flags & VARIABLE):
                    values[slot] = scattered(whole[slot][:, None, None], definition.index.domain)
                else:
                    values[slot] = _coming_to(tree, slot, store.get(slot), whole[slot], variables)
        if absent := [slot for slot in needed if slot not in known]:
            raise missing(*_absent_names(now, absent, given), now)
        block = tree.block_of(Store(tree, stage, values, values.__getitem__), row)
    return GivenNode(now, block, variables, values)


def _ancestry(tree: ModelTree, slots: Iterable[Slot], given: dict[Slot, Floats]) -> set[Slot]:
    """The slots, and all that their values or their terms may follow from."""
    found, waiting = set(slots), list(slots)
    while waiting:
        if (slot := waiting.pop()) not in given or tree.definition(slot).flags & VARIABLE:
            waiting += (more := set(_reads(tree, slot)) - found)
            found |= more
    return found


def _terms(tree: ModelTree, slot: Slot, value: Affine) -> tuple[Ints, Floats]:
    """The ids and the coefficients, both [term, entry]."""
    domain = tree.definition(slot).index.domain
    parts: list[tuple[Any, Any]] = [
        (np.zeros((0, len(domain.entries)), np.int64), np.zeros((0, len(domain.entries))))
    ]
    for terms in value.terms:
        ids, coefficients = (
            np.broadcast_to(array, (len(terms.ids), *domain.shape, 1, 1)).reshape(len(terms.ids), -1)
            for array in (terms.ids, terms.coefficients)
        )
        parts.append((ids[:, domain.entries], np.where(ids < 0, 0.0, coefficients)[:, domain.entries]))
    return np.concatenate([ids for ids, _ in parts]), np.concatenate([each for _, each in parts])


def _evaluated(tree: ModelTree, slot: Slot, value: Value, variables: Floats) -> Floats:
    """[entry] with 0 for a variable that is not known."""
    ids, coefficients = _terms(tree, slot, as_affine(value))
    constant = entries_of(as_affine(value).offset, tree.definition(slot).index.domain)[:, 0, 0]
    if not ids.size:
        return constant
    return np.asarray(constant + (coefficients * np.nan_to_num(variables[ids])).sum(axis=0))


def _coming_to(tree: ModelTree, slot: Slot, value: Value, wanted: Floats, variables: Floats) -> Value:
    """Fill in the `variables` that are not known. What they cannot make up goes into the constant."""
    domain, value = tree.definition(slot).index.domain, as_affine(value)
    ids, coefficients = _terms(tree, slot, value)
    term, entry = np.nonzero(coefficients)
    free = np.isnan(variables[ids[term, entry]])
    unknown, column = np.unique(ids[term, entry][free], return_inverse=True)
    if len(unknown):
        matrix = np.zeros((len(wanted), len(unknown)))
        np.add.at(matrix, (entry[free], column), coefficients[term, entry][free])
        variables[unknown] = np.linalg.lstsq(matrix, wanted - _evaluated(tree, slot, value, variables))[0]
    rest = wanted - _evaluated(tree, slot, value, variables)
    size = np.abs(wanted) + np.abs(entries_of(value.offset, domain)[:, 0, 0])
    if (np.abs(rest) <= _COMES_OUT * (1 + size)).all():
        return value
    return Affine(spread(value.offset, domain.shape) + scattered(rest[:, None, None], domain), value.terms)


def _absent_names(
    now: Now, slots: Iterable[Slot], given: dict[Slot, Floats]
) -> tuple[dict[str, None], dict[str, None]]:
    """Those of the state, and those of the draws."""
    state: dict[str, None] = {}
    draws: dict[str, None] = {}
    for slot in slots:
        group, labels = group_of(now.tree.definition(slot)), [slot[0]]
        if slot in given:
            labels = [group.label(entry) for entry in np.flatnonzero(np.isnan(given[slot])).tolist()]
        if slot[1] == now.stage:
            draws |= dict.fromkeys(labels)
        else:
            state |= dict.fromkeys(now.key(slot, label) for label in labels)
    return state, draws
