"""Which factors each value of a two-stage model reads, entry by entry, and which of them act together.

This is abstract interpretation (Cousot and Cousot, 1977) of the core language, on the axes of the evaluator.
In place of a number stands the set of factors that may move it, as the bits of an integer. Where that set is
empty the number is the same in all outcomes, so one outcome tells whether it is a zero that cancels a
product, a test that drops a branch, or an index that picks one entry. Any operation but a sum or a fixed
multiple makes a *joint* of the factors that it reads.

Invariant: a value is a sum of functions, each of one factor in its set or of one joint within its set.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.errors import fault
from mdsl.evaluation.formulas.affine import Terms, as_affine, spread, summed
from mdsl.evaluation.formulas.axes import Place, gather, padded
from mdsl.evaluation.formulas.evaluate import Env, Iteration, evaluate, iterate, numbers
from mdsl.evaluation.formulas.store import Store, entries_of
from mdsl.ir.arrays import Bools, Ints

Sets: TypeAlias = NDArray[Any]  # of Python integers
_Loops: TypeAlias = Mapping[c.Loop, Sets]  # what moves the set that each loop runs over

NOTHING: Sets = np.zeros((1, 1), object)


@dataclass(frozen=True)
class Reads:
    """What moves the constant of a value, and the coefficient of each term. A sure zero has the id -1."""

    constant: Sets
    terms: tuple[Terms, ...] = ()

    def entries(self, shape: tuple[int, ...]) -> tuple[Ints, Ints, Sets]:
        """The terms over loops of this shape, sorted and each once: a flat position, an id and a set."""
        grid = np.arange(math.prod(shape)).reshape(shape)
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, object))]
        for terms in self.terms:
            position, ids, sets = np.broadcast_arrays(
                grid, terms.ids[..., 0, 0], terms.coefficients[..., 0, 0]
            )
            parts.append((position[ids >= 0], ids[ids >= 0], sets[ids >= 0]))
        position, ids, sets = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((ids, position))
        position, ids, sets = position[order], ids[order], sets[order]
        first = np.flatnonzero(np.diff(position, prepend=-1) | np.diff(ids, prepend=-1))
        return position[first], ids[first], np.bitwise_or.reduceat(sets, first) if len(first) else sets

    def packed(self, shape: tuple[int, ...]) -> Reads:
        """In full over loops of this shape, with one `Terms` at most."""
        position, ids, sets = self.entries(shape)
        if not len(ids):
            return Reads(spread(self.constant, shape))
        rank = np.arange(len(position)) - np.searchsorted(position, position)
        size = int(rank.max()) + 1, math.prod(shape)
        table, moved = np.full(size, -1), np.zeros(size, object)
        table[rank, position], moved[rank, position] = ids, sets
        terms = Terms(*(array.reshape((-1, *shape, 1, 1)) for array in (table, moved)))
        return Reads(spread(self.constant, shape), (terms,))


@dataclass
class Dependence:
    stores: Mapping[int, Store]  # per stage, one node: any outcome of any combination
    sources: Mapping[c.Slot, Sets]  # of each choice and draw
    _lets: dict[c.Slot, tuple[Reads, set[int]]] = field(default_factory=dict)
    _joints: set[int] = field(default_factory=set)

    def of(
        self, cores: Iterable[c.Core], stage: int, index: Indexing | None = None
    ) -> tuple[Reads, set[int]]:
        """For the sum of some expressions under the loops of an index: what it reads, and its joints."""
        around, self._joints = self._joints, set()
        env = self.stores[stage].env.over(index.loops if index else ())
        found = _together(self._reads(core, env, {}) for core in cores)
        joints, self._joints = self._joints, around
        return found, {joint for joint in joints if joint & (joint - 1)}

    def _reads(self, core: c.Core, env: Env, loops: _Loops) -> Reads:
        if not core.flags and not core.free & loops.keys():
            return Reads(NOTHING)
        match core:
            case c.Loop():
                return Reads(loops.get(core, NOTHING))
            case c.Read(source=c.Reference() as source):
                return self._named(core, source, env, loops)
            case c.Add():
                return _together(self._reads(arg, env, loops) for arg in core.args)
            case c.Multiply():
                return self._product(core, env, loops)
            case c.Marked() | c.Carried():
                return self._reads(core.args[0], env, loops)
            case c.Branch() if not c.is_set(core):
                return self._branch(core, env, loops)
            case c.Pick():
                return self._pick(core, env, loops)
            case c.Logic():
                return self._logic(core, env, loops)
            case c.Comprehension():
                return self._comprehension(core, env, loops)
        args = core.args[:1] if isinstance(core, c.Require) else core.args
        return Reads(self._joined(self._sets(args, env, loops)))

    def _sets(self, cores: Iterable[c.Core], env: Env, loops: _Loops) -> Sets:
        return _together(self._reads(core, env, loops) for core in cores).constant

    def _joined(self, sets: Sets, where: Bools | None = None) -> Sets:
        found = sets if where is None else np.where(where, sets, 0)
        self._joints.update(found.ravel().tolist())
        return sets

    def _whole(self, slot: c.Slot) -> Reads:
        """A name, at all its entries."""
        if slot in self.sources:
            return Reads(self.sources[slot])
        if slot not in self._lets:
            store = self.stores[slot[1]]
            # In order, so that a long chain of lets is no deep recursion.
            for earlier in _lets_behind(store, slot, self._lets):
                let = store.model.definition(earlier)
                assert let.body is not None
                found, joints = self.of([let.body], earlier[1], let.index)
                self._lets[earlier] = found.packed(let.index.domain.shape), joints
        found, joints = self._lets[slot]
        self._joints |= joints
        return found

    def _named(self, core: c.Read, source: c.Reference, env: Env, loops: _Loops) -> Reads:
        assert env.values is not None
        slot, index = source.slot(env.values.stage), self._sets(core.args, env, loops)
        if core.flags & c.VARIABLE and (index != 0).any():
            raise fault(f"a draw or a choice picks the entry of `{core.name}`", core.span)
        if self.stores[1].model.definition(slot).kind == "var":
            (own,) = as_affine(evaluate(core, env)).terms
            return Reads(NOTHING, (Terms(own.ids, padded(NOTHING, env.ndim + 1)),))
        whole = self._whole(slot)
        places = [
            Place(s.positions(numbers(i, env))) for s, i in zip(core.domain.sets, core.args, strict=True)
        ]
        terms = tuple(
            Terms(gather(own.ids, places, env.ndim, -1), gather(own.coefficients, places, env.ndim, 0))
            for own in whole.terms
        )
        anywhere = NOTHING | _union(whole.constant.ravel())
        found = np.where(index != 0, index | anywhere, gather(whole.constant, places, env.ndim, 0))
        return Reads(self._joined(found, index != 0), terms)

    def _product(self, core: c.Multiply, env: Env, loops: _Loops) -> Reads:
        constant, moved, terms = NOTHING, NOTHING, list[Terms]()
        is_zero, has_no_constant = np.zeros((2, 1, 1), np.bool_)
        for arg, divides in zip(core.args, core.divides, strict=True):
            own = self._reads(arg, env, loops)
            vanishes = (own.constant == 0) & (as_affine(evaluate(arg, env)).offset == 0) & (not divides)
            has_no_constant = has_no_constant | vanishes
            constant = self._times(constant, own.constant)
            if divides:
                self._joined(own.constant)
            if own.terms:
                terms += own.terms
            else:
                moved, is_zero = self._times(moved, own.constant), is_zero | vanishes
        scaled = (Terms(np.where(is_zero, -1, t.ids), self._times(t.coefficients, moved)) for t in terms)
        return Reads(np.where(has_no_constant, 0, constant), tuple(scaled))

    def _times(self, left: Sets, right: Sets) -> Sets:
        return self._joined(left | right, (left != 0) & (right != 0))

    def _only_if(self, value: Reads, test: Sets, is_out: Bools) -> Reads:
        """A value that counts where a test holds. Where it `is_out`, that never does."""
        terms = (Terms(np.where(is_out, -1, t.ids), self._times(t.coefficients, test)) for t in value.terms)
        return Reads(np.where(is_out, 0, self._joined(value.constant | test, test != 0)), tuple(terms))

    def _branch(self, core: c.Branch, env: Env, loops: _Loops) -> Reads:
        test, holds = self._sets(core.args[:1], env, loops), numbers(core.args[0], env) != 0
        outs = (test == 0) & ~holds, (test == 0) & holds
        return _together(
            self._only_if(self._reads(side, env, loops), test, is_out)
            for side, is_out in zip(core.args[1:], outs, strict=True)
            if not is_out.all()
        )

    def _pick(self, core: c.Pick, env: Env, loops: _Loops) -> Reads:
        key, place = self._sets(core.args[:1], env, loops), core.keys.positions(numbers(core.args[0], env))
        items = (
            self._only_if(self._reads(item, env, loops), key, (key == 0) & (place != k))
            for k, item in enumerate(core.args[1:])
            if not item.closed
        )
        return _together([Reads(self._joined(key)), *items])

    def _logic(self, core: c.Logic, env: Env, loops: _Loops) -> Reads:
        found, is_decided = NOTHING, np.zeros((1, 1), np.bool_)
        for arg in core.args:
            own, holds = self._sets([arg], env, loops), numbers(arg, env) != 0
            found, is_decided = found | own, is_decided | ((own == 0) & (holds == (core.operator == "or")))
        return Reads(self._joined(np.where(is_decided, 0, found)))

    def _comprehension(self, core: c.Comprehension, env: Env, loops: _Loops) -> Reads:
        inner, loops = iterate(core, env), dict(loops)
        test, ranges, is_out = NOTHING, NOTHING, np.zeros((1, 1), np.bool_)
        for clause in core.clauses:
            own = self._sets([clause.core], inner.env, loops)
            if clause.loop is None:
                is_out = is_out | ((own == 0) & (numbers(clause.core, inner.env) == 0))
            elif (own != 0).any():  # its steps here stand for any that it may have
                loops[clause.loop], ranges = own, ranges | own
            test = test | own
        is_out = is_out | ((test == 0) & (inner.weights == 0))
        body = self._only_if(self._reads(core.args[0], inner.env, loops), test, is_out)
        found = _over(inner, body.constant)
        if not (isinstance(core, c.Reduce) and core.operator == "sum") or (ranges != 0).any():
            found = self._joined(found)
        return Reads(found, tuple(summed(terms, inner.sizes) for terms in body.terms))


def at_entries(sets: Sets, index: Indexing | None) -> list[int]:
    found: Sets = sets if index is None else entries_of(sets, index.domain)
    return list(found.ravel().tolist())


def _lets_behind(store: Store, slot: c.Slot, known: Mapping[c.Slot, object]) -> list[c.Slot]:
    """A let, after those of its stage that it needs and that are not known."""
    needed, stage = {slot}, slot[1]
    order = [(name, stage) for name, definition in store.phase.definitions.items() if definition.body]
    for own in reversed(order):
        if own in needed and own not in known:
            needed |= {read.slot(stage) for read in store.model.definition(own).reads}
    return [own for own in order if own in needed and own not in known]


def _together(parts: Iterable[Reads]) -> Reads:
    return functools.reduce(
        lambda left, right: Reads(left.constant | right.constant, left.terms + right.terms),
        parts,
        Reads(NOTHING),
    )


def _union(sets: Sets) -> Any:
    return np.bitwise_or.reduce(sets, axis=0, initial=0)


def _over(steps: Iteration, sets: Sets) -> Sets:
    return np.asarray(_union(steps.flat(sets)))
