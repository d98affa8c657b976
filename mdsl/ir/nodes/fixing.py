"""`--fix`: values for choices and variables of the root, by name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from mdsl.errors import did_you_mean, fault, shortlist
from mdsl.ir.arrays import Bools
from mdsl.ir.members import Member, number, show
from mdsl.ir.nodes.problems import Group
from mdsl.ir.nodes.tree import Relisted, Tree
from mdsl.ir.nodes.views import FixedRoot

_OPTIONS_SHOWN = 10


def fixed(tree: Tree, values: Mapping[str, object]) -> Tree:
    """`values` are by label; an indexed name may also take a dict, a list or one value for all."""
    if not values:
        return tree
    layout = tree.layout(1)
    choices = {tight(label): k for k, label in enumerate(layout.choices.labels)}
    columns = {tight(label): k for k, label in enumerate(layout.variables.labels)}
    groups = {
        group.name: group
        for group in layout.choices.groups + layout.variables.groups
        if group.keys is not None
    }
    listing, x = layout.listing, np.full(len(layout.columns), np.nan)
    kept = [np.ones(len(codes), np.bool_) for codes in listing.options]
    for name, given in values.items():
        for label, value in entries_given(groups[name], given) if name in groups else [(name, given)]:
            if tight(label) in choices:
                kept[choices[tight(label)]] &= _matching(tree, choices[tight(label)], label, value)
            elif tight(label) in columns:
                if not isinstance(value, Real) or not math.isfinite(value):
                    raise fault(f"the variable `{label}` can be fixed at a finite number, not at {value!r}")
                x[columns[tight(label)]] = value
            else:
                known = layout.choices.labels + layout.variables.labels
                hint = did_you_mean(label, known[:10_000]) or "only what is decided at stage 1 can be fixed"
                raise fault(f"cannot fix `{label}`: the root has no such choice or variable", hint=hint)
    if not listing.is_held:
        assert isinstance(tree, Relisted)
        if possible := all(own.any() for own in kept):
            fewer = listing.restricted(kept, tree.limits)
        else:
            fewer = listing.part(np.array([[codes[0] for codes in listing.options]]))
        return FixedRoot(tree.with_first(fewer), np.full(fewer.count if fewer.is_held else 1, possible), x)
    combinations = np.ones(listing.count, np.bool_)
    for codes, own, chosen in zip(listing.options, kept, layout.combinations.T, strict=True):
        if not own.all():
            combinations &= np.isin(chosen, codes[own])
    return FixedRoot(tree, combinations, x)


def tight(label: str) -> str:
    return ",".join(part.strip().replace('"', "") for part in str(label).split(","))


def entries_given(group: Group, given: object) -> Iterator[tuple[str, object]]:
    labels = [group.label(entry) for entry in range(len(group))]
    if hasattr(given, "items"):  # a dict, or a pandas Series
        yield from ((f"{group.name}[{show(key)}]", value) for key, value in given.items())
    elif isinstance(given, list | np.ndarray):
        if np.size(given) != len(labels):
            raise fault(f"`{group.name}` has {len(labels)} entries, but {np.size(given)} values are given")
        yield from zip(labels, np.ravel(np.array(given, object)).tolist(), strict=True)
    else:
        yield from ((label, given) for label in labels)


def _matching(tree: Tree, choice: int, label: str, value: object) -> Bools:
    """[option] of one entry of a choice."""
    codes = tree.layout(1).listing.options[choice]
    options: dict[float, Member] = {code: tree.symbols.decode(code) for code in dict.fromkeys(codes.tolist())}
    wanted = number(float(value)) if isinstance(value, Real) and not math.isnan(value) else value
    for code, option in options.items():
        if option == wanted or (isinstance(wanted, str) and show(option) == wanted):
            return np.asarray(codes == code)
    shown = [show(option) for option in options.values()]
    listing = shortlist(shown, _OPTIONS_SHOWN)
    raise fault(
        f"cannot fix `{label}` at {value}: its options are {listing}", hint=did_you_mean(str(value), shown)
    )
