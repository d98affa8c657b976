"""The state and the draws that a user brings, by name, as values of the model's own names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from mdsl.core.expressions import VARIABLE, Read, Require, Slot
from mdsl.core.phase import Definition
from mdsl.data.sets import IndexSet
from mdsl.errors import ModelError, did_you_mean, fault, shortlist
from mdsl.evaluation.formulas.store import entries_of
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats, typed_error
from mdsl.ir.members import Member, is_symbol, show
from mdsl.ir.nodes.fixing import entries_given, tight
from mdsl.ir.nodes.problems import Group

_AT_STAGE = re.compile(r"(.*)@\s*(\d{1,9})\s*")
_SHOWN = 10


def group_of(definition: Definition) -> Group:
    return definition.index.group(definition.name, definition.span)


@dataclass(frozen=True)
class Now:
    """A stage of a model. Where that has no end, the one that repeats stands for one `laps` stages later."""

    tree: ModelTree
    stage: int
    laps: int = 0

    def __str__(self) -> str:
        return f"stage {self.stage + self.laps}"

    def next(self) -> Now:
        return Now(self.tree, self.stage + 1, self.laps)

    def latest(self, name: str) -> int | None:
        """The last earlier stage that has the name."""
        phases = self.tree.phases
        return next((at for at in range(self.stage - 1, 0, -1) if name in phases[at - 1].definitions), None)

    def shift(self, name: str) -> int:
        """By how many stages later the user counts the values of a name."""
        return self.laps * (name in self.tree.phases[-1].definitions)

    def key(self, slot: Slot, label: str) -> str:
        """What a value of an earlier stage is called in the state."""
        return label if self.latest(slot[0]) == slot[1] else f"{label}@{slot[1] + self.shift(slot[0])}"


def given_values(now: Now, state: object, draws: object) -> dict[Slot, Floats]:
    """[entry] member codes, with NaN for the entries that are not given."""
    found: dict[Slot, Floats] = {}
    for where, values in (("state", state), ("draws", draws)):
        if not hasattr(values, "items"):
            raise fault(f"`{where}` must be a dict from names to values, not {type(values).__name__}")
        for key, given in values.items():
            if where == "draws" and _follows_decision(now, str(key)):
                continue
            label, slot = (_earlier if where == "state" else _drawn)(now, str(key))
            definition = now.tree.definition(slot) if slot[1] else _first_definition(now.tree, slot[0])
            group = group_of(definition)
            codes = found.setdefault(slot, np.full(len(group), np.nan))
            places = {tight(group.label(entry)): entry for entry in range(len(group))}
            whole = group.keys is not None and label == group.name
            for own, value in entries_given(group, given) if whole else [(label, given)]:
                if (entry := places.get(tight(own))) is None:
                    hint = did_you_mean(own, list(places)[:10_000]) or f"it has {_listing(places)}"
                    raise fault(f"`{group.name}` has no entry `{own}`", hint=hint)
                code = _code(now.tree, definition, own, value)
                if not math.isnan(codes[entry]) and codes[entry] != code:
                    raise fault(f"`{own}` is given two values in `{where}`")
                if not slot[1]:
                    _require_initial(now, definition, entry, code, own)
                codes[entry] = code
    return {slot: codes for slot, codes in found.items() if slot[1]}


def _first_definition(tree: ModelTree, name: str) -> Definition:
    return next(phase.definitions[name] for phase in tree.phases if name in phase.definitions)


def _require_initial(now: Now, definition: Definition, entry: int, code: float, label: str) -> None:
    domain = definition.index.domain
    initial = float(entries_of(now.tree.initials[definition.name], domain)[entry, 0, 0])
    if not (
        code == initial
        or (not definition.symbolic and abs(code - initial) <= typed_error(np.array([initial])))
    ):
        message = f"`{label}` has no value before {now}, other than its `initial` one"
        raise fault(
            f"{message}, {show(now.tree.symbols.decode(initial))}", hint=_start_hint(now, definition.name)
        )


def outside_its_set(tree: ModelTree, given: Mapping[Slot, Floats]) -> ModelError | None:
    """For a given value that the model uses as an index into a set that lacks it."""
    for core in (core for phase in dict.fromkeys(tree.phases) for core in phase.walk()):
        for members, index in zip(core.domain.sets, core.args, strict=True) if isinstance(core, Read) else ():
            while isinstance(index, Require):
                index = index.args[0]
            for slot, codes in given.items():
                if isinstance(index, Read) and index.name == slot[0]:
                    for label, value in named(
                        tree, slot, np.where(members.positions(codes) < 0, codes, np.nan)
                    ):
                        return _not_among(label, value, members)
    return None


def _not_among(label: str, value: object, members: IndexSet) -> ModelError:
    options = [show(member) for member in members.members]
    message = f"`{label}` cannot be {value!r}: it is one of {_listing(options)}"
    return fault(message, hint=did_you_mean(str(value), options))


def _follows_decision(now: Now, key: str) -> bool:
    """Whether it is a `let` of variables, which a node's data shows beside its draws."""
    return any(helper.shown == _name_in(now.tree, key) for helper in now.tree.layout(now.stage).helpers)


def _name_in(tree: ModelTree, label: str) -> str:
    """The name of a `total(...)` may have brackets of its own."""
    known = {name for phase in dict.fromkeys(tree.phases) for name in phase.definitions}
    stems = [label, *(label[: found.start()] for found in re.finditer(r"\[", label))]
    return next((stem for stem in stems if stem in known), label.partition("[")[0])


def _earlier(now: Now, key: str) -> tuple[str, Slot]:
    """Stage 0 stands for the `initial` value."""
    dated = _AT_STAGE.fullmatch(key)
    label = (dated[1] if dated else key).strip()
    name = _name_in(now.tree, label)
    if (at := now.latest(name)) is None:
        if dated or name not in now.tree.initials or not any(name in p.definitions for p in now.tree.phases):
            raise _not_in_state(now, name)
        return label, (name, 0)
    if dated:
        at = int(dated[2]) - now.shift(name)
        if not (1 <= at < now.stage and name in now.tree.phases[at - 1].definitions):
            raise fault(f"the state of {now} holds no earlier value at stage {dated[2]} for `{name}`")
    return label, (name, at)


def _start_hint(now: Now, name: str) -> str:
    if any(draw.name == name for draw in now.tree.phases[now.stage - 1].draws):
        return "this stage's own value goes in `draws`"
    return "to start from another `initial` value, make it a param and solve with that"


def _not_in_state(now: Now, name: str) -> ModelError:
    *before, phase = now.tree.phases[: now.stage]
    if name in phase.definitions:
        hint = _start_hint(now, name)
        return fault(f"`{name}` has no value before {now}, other than its `initial` one", hint=hint)
    known = dict.fromkeys(each for earlier in dict.fromkeys(before) for each in earlier.definitions)
    hint = did_you_mean(name, known) or f"they have {_listing(known)}"
    if lagged := re.fullmatch(r"prev\((.*)\)", name):
        hint = f"the state holds earlier values under their own names: write `{lagged[1]}`"
    return fault(f"the stages before {now} have nothing called `{name}`", hint=hint)


def _drawn(now: Now, key: str) -> tuple[str, Slot]:
    phase, name = now.tree.phases[now.stage - 1], _name_in(now.tree, key.strip())
    known = [definition.name for definition in phase.draws + phase.derived]
    if name in known:
        return key.strip(), (name, now.stage)
    hint = did_you_mean(name, known) or f"it draws {_listing(draw.name for draw in phase.draws)}"
    if now.latest(name) is not None:
        hint = "an earlier value goes in `state`"
    raise fault(f"{now} draws nothing called `{name}`", hint=hint)


def _code(tree: ModelTree, definition: Definition, label: str, value: object) -> float:
    members = definition.members
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Real):
        code = float(value)
        endless = math.isinf(code) and definition.flags & VARIABLE
        if math.isnan(code) or endless or is_symbol(np.array([code]))[0]:
            raise fault(f"`{label}` needs a finite number, not {value!r}")
        if definition.symbolic and members is None:
            raise fault(f"`{label}` needs a label, not the number {value!r}")
    elif not definition.symbolic:
        raise fault(f"`{label}` needs a number, not {value!r}")
    elif isinstance(value, str | tuple) and tree.symbols.knows(value):
        code = float(tree.symbols.encode([value])[0])
    elif members is None:
        raise fault(f"`{label}` cannot be {value!r}: the model has no such label")
    else:
        code = math.nan
    if members is not None and members.positions(np.array([code]))[0] < 0:
        raise _not_among(label, value, members)
    return code


def named(tree: ModelTree, slot: Slot, codes: Floats) -> Iterator[tuple[str, Member]]:
    """The label and value of each entry that has one."""
    definition = tree.definition(slot)
    group, is_amount = group_of(definition), definition.flags & VARIABLE
    for entry, code in enumerate(codes.tolist()):
        if not math.isnan(code):
            yield group.label(entry), code + 0.0 if is_amount else tree.symbols.decode(code)


def _listing(names: Iterable[str]) -> str:
    return shortlist([f"`{name}`" for name in names], _SHOWN) or "nothing"


def missing(state: Mapping[str, None], draws: Mapping[str, None], now: Now) -> ModelError:
    parts = [
        f"{_listing(names)} in `{where}`" for where, names in (("state", state), ("draws", draws)) if names
    ]
    hint = "`state` has values of earlier stages; a name stands for its latest, and `name@3` for stage 3's"
    return fault(f"to decide at {now}, give {', and '.join(parts)}", hint=hint if state else None)
