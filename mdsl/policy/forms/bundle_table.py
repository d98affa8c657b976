"""A policy of bundles as one table, and back.

It has a row for the root and one for each bundle. That of a file also has a row for each value of each draw,
with its probability. A draw's cell is empty where a bundle holds all its values.
"""

from __future__ import annotations

import json
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.ir.factors import FactorValues
from mdsl.ir.members import Member, Symbols
from mdsl.ir.plans.bundles import BundledBlock, Bundles, is_partition
from mdsl.limits import POLICY_ADVICE, Limits
from mdsl.policy.files import file_format
from mdsl.policy.files.file_format import BUNDLE_COLUMNS, COUNT, ROWS
from mdsl.policy.forms.bundle_record import BundleRecord
from mdsl.policy.tables.policy_graph import PolicyStage, ValueName, no_edges
from mdsl.policy.tables.policy_table import FIGURES, PolicyTable

if TYPE_CHECKING:
    from mdsl.policy.files.read import PolicyFile

_SEVERAL = "one of "
_TOLERANCE = 1e-6


def bundle_table(policy: BundleRecord, limits: Limits, for_file: bool) -> PolicyTable:
    bundles, root, symbols = policy.bundles, policy.root, policy.symbols
    starts = 1 + starts_of(np.array([len(block.boxes) for block in bundles.blocks]))
    size = int(starts[-1]) + len(bundles.chances) * for_file
    names = list(dict.fromkeys(policy.draws + root.names + policy.variables))
    cause = "the table of this policy would have {} cells"
    limits.require("entries", size * (len(names) + len(BUNDLE_COLUMNS)), cause, advice=POLICY_ADVICE)
    kinds = np.repeat(["root", "bundle", "law"], np.diff([0, 1, starts[-1], size])).astype(object)
    own: dict[str, NDArray[Any]] = {"row": kinds, "stage": np.minimum(np.arange(size), 1) + 1}
    own |= {name: np.full(size, -1) for name in ("block", "bundle")}
    own |= {name: np.append(getattr(root, name), np.full(size - 1, np.nan)) for name in FIGURES}
    named = {name: np.full(size, np.nan) for name in names}
    for name, code in zip(root.names, root.codes[:, 0], strict=True):
        named[name][0] = code
    by_label = {name.label: named[name] for name in policy.draws}
    for place, block in enumerate(bundles.blocks):
        rows = slice(*starts[place : place + 2])
        own["block"][rows], own["bundle"][rows] = place, np.arange(len(block.boxes))
        own["probability"][rows], own["discount"][rows] = bundles.probability(block.boxes), bundles.discount
        own["reward"][rows] = own["value"][rows] = block.reward
        for column, x in zip(block.columns.tolist(), block.x.T, strict=True):
            named[policy.variables[column]][rows] = x
        for bundle in range(len(block.boxes)):
            for label, values in policy.restrictions(block, bundle).items():
                cell = values[0] if len(values) == 1 else _SEVERAL + file_format.json_text(tuple(values))
                by_label[label][rows.start + bundle] = symbols.encode([cell])[0]
    if not for_file:
        uses = Counter([*BUNDLE_COLUMNS, *(name.label for name in names)])
        plain = {
            name.label if uses[name.label] == 1 else file_format.heading(name): named[name] for name in names
        }
        return PolicyTable(own | plain, symbols)
    own["probability"][starts[-1] :] = bundles.chances
    for value, (draw, code) in enumerate(zip(bundles.draws.factor, bundles.draws.codes, strict=True)):
        named[policy.draws[draw]][starts[-1] + value] = code
    counts = {
        name: np.append(count, np.full(size - 1, -1)) for name, count in ((COUNT, len(names)), (ROWS, size))
    }
    return PolicyTable(
        own | {file_format.heading(name): column for name, column in named.items()} | counts, symbols
    )


def record_of(file: PolicyFile) -> BundleRecord:
    """From the member codes in the table of a file."""
    columns, named, symbols = file.columns, file.named, file.symbols
    file.require_columns(*BUNDLE_COLUMNS, COUNT, ROWS)
    top, listed, laws = (
        np.flatnonzero(columns["row"] == code) for code in symbols.encode(["root", "bundle", "law"])
    )
    file.require(len(top) == 1, "its root is missing or there twice")
    file.require(
        len(listed) > 0 and 1 + len(listed) + len(laws) == file.numbers(ROWS, top)[0],
        "a row is missing or there twice",
    )
    file.require(
        sum(not np.isnan(own).all() for own in named.values()) >= file.numbers(COUNT, top)[0],
        "it has lost a column",
    )

    def filled(rows: Ints, *kinds: str) -> tuple[ValueName, ...]:
        return tuple(name for name in named if name.kind in kinds and not np.isnan(named[name][rows]).all())

    draws = filled(laws, "random")
    variables = filled(listed, "var")
    at_root = filled(top, "let", "choice", "var")
    file.require(set(filled(listed, "random")) <= set(draws), "a draw has no law")
    file.require_no_labels(filled(np.append(top, listed), "var"), slice(None))
    ways = [laws[~np.isnan(named[name][laws])] for name in draws]
    ways = [own[np.argsort(named[name][own])] for name, own in zip(draws, ways, strict=True)]
    codes = np.concatenate([np.zeros(0), *(named[name][own] for name, own in zip(draws, ways, strict=True))])
    values = FactorValues(starts_of(np.array([len(own) for own in ways], np.int64)), codes)
    chances = file.numbers("probability", np.concatenate([laws[:0], *ways]))
    sound = (chances > 0).all() and (np.abs(values.totals(chances) - 1) <= _TOLERANCE).all()
    file.require(bool(sound) and len(codes) == len(laws), "the probabilities of a draw do not add up to 1")
    listed = listed[np.lexsort((file.numbers("bundle", listed), file.numbers("block", listed)))]
    blocks = []
    for rows in np.split(listed, np.flatnonzero(np.diff(columns["block"][listed])) + 1):
        parts = [_held(named[name][rows], codes[values.of(k)], symbols) for k, name in enumerate(draws)]
        boxes = np.hstack([np.zeros((len(rows), 0), np.bool_), *parts])
        file.require(is_partition(values, boxes), "the bundles of a block do not cover each outcome once")
        x = file.values(variables, rows).T
        own = np.flatnonzero(~np.isnan(x).all(axis=0))
        file.require(np.isfinite(x[:, own]), "a decision is missing at stage 2")
        blocks.append(BundledBlock(own, boxes, x[:, own], file.numbers("reward", rows)))
    file.require(sum(len(block.columns) for block in blocks) == len(variables), "a variable is in two blocks")
    probability, discount, reward, value = (file.numbers(name, top) for name in FIGURES)
    root = PolicyStage(
        at_root, file.values(at_root, top), None, probability, discount, reward, value, no_edges(1)
    )
    bundles = Bundles(values, chances, float(file.numbers("discount", listed)[0]), blocks)
    return BundleRecord(root, draws, variables, bundles, symbols)


def _held(cells: Floats, codes: Floats, symbols: Symbols) -> Bools:
    """[bundle, value] of one draw. A cell that spells none of its values holds none."""
    found: Bools = np.isnan(cells)[:, None] | (cells[:, None] == codes)
    for row in np.flatnonzero(~found.any(axis=1)).tolist():
        text: Member = symbols.decode(cells[row])
        with suppress(ValueError, OverflowError, RecursionError):
            if isinstance(text, str) and text.startswith(_SEVERAL + "["):
                several = json.loads(text.removeprefix(_SEVERAL))
                found[row] = np.isin(codes, symbols.encode(map(file_format.member_of_json, several)))
    return found
