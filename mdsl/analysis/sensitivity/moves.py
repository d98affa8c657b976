"""What a sensitivity moves, and the ways to move it where the model does not take the plain one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mdsl.data.declared import ParamArray
from mdsl.data.entry_names import entry_key, param_of, place_of
from mdsl.errors import did_you_mean, fault
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import is_symbol

_ADDS_UP = 1e-6


@dataclass(frozen=True, eq=False)
class Target:
    """A param, or the entries of one at a `place` in its first sets."""

    param: str
    array: ParamArray
    place: tuple[int, ...] = ()
    counts: bool = False  # it moves by whole numbers only

    @cached_property
    def whole(self) -> Floats:
        """[*sets] the param, with NaN where its index has no entry."""
        domain = self.array.domain
        values = np.broadcast_to(self.array.codes[..., 0, 0], domain.shape)
        return values if domain.present is None else np.where(domain.present, values, np.nan)

    @property
    def values(self) -> Floats:
        return np.asarray(self.whole[self.place])

    @property
    def value(self) -> float | None:
        """None if it has several."""
        return None if self.values.ndim else float(self.values)

    @property
    def name(self) -> str:
        members = tuple(own.members[at] for own, at in zip(self.array.domain.sets, self.place, strict=False))
        return entry_key(self.param, members) if members else self.param

    @property
    def movable(self) -> Bools:
        return np.asarray(np.isfinite(self.values) & (self.values != 0))

    @property
    def are_whole(self) -> bool:
        return not (self.values[self.movable] % 1).any()

    @property
    def are_chances(self) -> bool:
        return not ((self.values < 0) | (self.values > 1)).any()

    @cached_property
    def law_axes(self) -> tuple[int, ...] | None:
        """The sets over which the param's entries add up to 1, if there are any."""
        every = tuple(range(self.whole.ndim))
        for axes in [*((axis,) for axis in every[::-1]), every] if every else []:
            sums = np.nansum(self.whole, axes)
            if not (self.whole < 0).any() and ((abs(sums - 1) < _ADDS_UP) | (sums == 0)).all():
                return axes
        return None

    def entries(self, which: Bools) -> list[Target]:
        return [replace(self, place=(*self.place, *place)) for place in np.argwhere(which).tolist()]


@dataclass(frozen=True)
class Move:
    target: Target
    share: float  # with its sign
    way: Literal["plain", "whole", "capped", "balanced"] = "plain"

    def values(self, part: float = 1.0) -> Floats:
        """After that `part` of the move."""
        old, movable = self.target.values, self.target.movable
        start = np.where(movable, old, 0.0)
        step = start * self.share
        if self.way == "whole":
            least = 1 if self.target.counts or not old.ndim else 0  # in a table, small entries stay
            step = np.round(part * np.sign(step) * np.maximum(least, np.floor(np.abs(step) + 0.5)))
            return np.where(movable, start + step, old)
        new = start + part * (step if self.way == "plain" else np.minimum(step, 1 - start))
        return np.where(movable, _cleaned(new), old)

    def value(self, part: float = 1.0) -> float:
        """Of the one entry; or of several, the factor."""
        found = self.values(part)
        return float(_cleaned(np.array(1 + part * self.share)) if found.ndim else found)

    def data(self, part: float = 1.0) -> Mapping[str, object]:
        target = self.target
        if not target.whole.ndim:
            return {target.param: float(self.values(part))}
        whole = target.whole.copy()
        if self.way == "balanced":
            axes = target.law_axes or ()
            law = tuple(slice(None) if axis in axes else at for axis, at in enumerate(target.place))
            whole[law] *= (1 - self.values(part)) / (1 - target.values)
        whole[target.place] = self.values(part)
        return {f"{target.param}[]": whole}  # with no index given, the key names every entry

    def others(self, is_fault: bool) -> Iterator[Move]:
        """What to try after a fault in the model; or else after this made integer variables infeasible."""
        target = self.target
        if self.way != "plain":
            return
        if is_fault and target.are_chances and (target.values[target.movable] < 1).any():
            if (self.values() > 1).any():
                yield replace(self, way="capped")
            if target.value is not None and target.law_axes is not None:
                yield replace(self, way="balanced")
        whole = replace(self, way="whole")
        known = target.values, self.values()
        if target.are_whole and all((whole.values() != each)[target.movable].any() for each in known):
            yield whole


def _cleaned(values: Floats) -> Floats:
    """To 14 digits, so that 100 * 1.1 is 110."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** (13 - np.floor(np.log10(np.abs(values))))
        return np.where((scale >= 1) & (scale < 1e23), np.round(values * scale) / scale, values)


@dataclass
class Selection:
    targets: list[Target] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # by name, why


def selected(
    params: Mapping[str, ParamArray], roles: Mapping[str, str], names: Sequence[str] | None, entries: int
) -> Selection:
    """Those named, or else all that measure something. With at most so many `entries`, each of those too."""
    found = Selection()
    for name in params if names is None else names:
        target = _named(params, name)
        role = roles.get(target.param) if target.are_whole else None
        is_flags = set(np.unique(target.whole[~np.isnan(target.whole)]).tolist()) == {0, 1}
        if is_symbol(target.values).any():
            found.left_out[target.name] = "holds labels"
        elif not target.movable.any():
            found.left_out[target.name] = "is infinite" if np.isinf(target.values).any() else "is 0"
        elif names is None and (role or is_flags):
            found.left_out[target.name] = role or "holds only 0 and 1"
        else:
            found.targets.append(replace(target, counts=role is not None))
    wholes, found.targets, parts = found.targets, [], []
    for target in wholes:
        count = int(target.movable.sum()) if target.value is None else 0
        found.targets += target.entries(target.movable) if count == 1 else [target]
        parts += target.entries(target.movable) if 1 < count <= entries else []
    found.targets = list({target.name: target for target in found.targets + parts}.values())
    return found


def _named(params: Mapping[str, ParamArray], name: str) -> Target:
    if (param := param_of(name) or name) not in params:
        hint = did_you_mean(str(param), params) or f"the model has: {', '.join(list(params)[:12]) or 'none'}"
        raise fault(f"cannot move `{param}`, which is no param of the model", hint=hint)
    return Target(param, params[param], () if param == name else place_of(name, params[param].domain, None))
