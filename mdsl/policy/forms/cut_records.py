"""The cuts of a policy as records of its file. Variables go by stage and label."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from mdsl.cuts.saved import SavedCuts, SavedStage, StateTerms
from mdsl.ir.arrays import Floats, Ints, starts_of
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.nodes.tree import Tree, variable_of
from mdsl.kernels.cells import Cell
from mdsl.policy.files.records import Record


def column_labels(layout: Layout) -> dict[str, int]:
    """Two keys, such as the number 3 and the label "3", may read the same: the second gets a mark."""
    found: dict[str, int] = {}
    for column, label in enumerate(layout.columns.labels):
        while label in found:
            label += "'"
        found[label] = column
    return found


def stage_records(tree: Tree, cuts: SavedCuts) -> Iterator[Record]:
    labels = cache(lambda layout: list(column_labels(layout)))
    for stage, own in enumerate(cuts.stages, 1):
        terms = own.incoming
        state: list[list[Any]] = [[] for _ in range(int(terms.state.max(initial=-1)) + 1)]
        for row, variable, factor in zip(*(array.tolist() for array in vars(terms).values()), strict=True):
            at, column = variable_of(tree, variable)
            state[row].append([at, labels(tree.layout(at))[column], factor])
        futures = [
            {
                "children": own.child[first:end].tolist(),
                "probabilities": own.probability[first:end].tolist(),
                "cells": None if cells is None else [_cell_record(cell) for cell in cells],
            }
            for first, end, cells in zip(own.starts[:-1], own.starts[1:], own.cells, strict=True)
        ]
        yield {
            "record": "stage",
            "stage": stage,
            "state": state,
            "nodes": own.future.tolist(),
            "futures": futures,
        }


def _cell_record(cell: Cell) -> Record:
    arrays = {
        name: getattr(cell, name) for name in ("lower", "upper", "group", "intercept", "slope", "visited")
    }
    return {name: (array + 0).tolist() for name, array in arrays.items()} | {"lasting": int(cell.lasting)}


def saved_cuts(tree: Tree, records: Sequence[Record]) -> SavedCuts:
    columns, stages = cache(column_labels), []
    for record in records:
        terms: list[tuple[Any, ...]] = [
            (row, *term) for row, own in enumerate(record["state"]) for term in own
        ]
        incoming = StateTerms(
            _ints([row for row, *_ in terms]),
            _ints([tree.first_ids[at - 1] + columns(tree.layout(at))[label] for _, at, label, _ in terms]),
            _floats([factor for *_, factor in terms]),
        )
        futures = record["futures"]
        edges = (
            starts_of(_ints([len(each["children"]) for each in futures])),
            _ints([child for each in futures for child in each["children"]]),
            _floats([chance for each in futures for chance in each["probabilities"]]),
        )
        cells = [None if each["cells"] is None else tuple(map(_cell, each["cells"])) for each in futures]
        stages.append(SavedStage(incoming, _ints(record["nodes"]), *edges, cells))
    return SavedCuts(stages)


def _cell(record: Record) -> Cell:
    lower, upper, intercept = (_floats(record[name]) for name in ("lower", "upper", "intercept"))
    slope, visited = (
        _floats(record[name]).reshape(len(record[name]), len(lower)) for name in ("slope", "visited")
    )
    return Cell(lower, upper, _ints(record["group"]), intercept, slope, visited, int(record["lasting"]))


def _ints(values: Any) -> Ints:
    return np.array(values, np.int64)


def _floats(values: Any) -> Floats:
    return np.array(values, np.float64)
