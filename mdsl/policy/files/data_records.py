"""The data of a model as records of a policy file, so that the model compiles with no table at hand."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdsl.data.explicit import ExplicitTree
from mdsl.data.loaded import Loaded
from mdsl.data.sets import IndexSet
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Symbols, is_symbol
from mdsl.limits import Limits
from mdsl.policy.files.file_format import member_of_json
from mdsl.policy.files.records import Record
from mdsl.syntax.ast import Expr
from mdsl.syntax.parser import parse_expression


def data_record(name: str, value: object) -> Record:
    head = {"record": "data", "name": name}
    if isinstance(value, Expr):
        return head | {"expression": value.span.text}
    if isinstance(value, Loaded):
        return head | {
            "values": _members(value.codes, value.symbols),
            "columns": value.columns,
            "is_range": value.is_range,
        }
    assert isinstance(value, ExplicitTree)
    symbols = value.nodes.symbols
    return head | {
        "nodes": _members(value.nodes.codes, symbols),
        "stage_starts": value.stage_starts.tolist(),
        "parents": value.parent.tolist(),
        "probabilities": value.probability.tolist(),
        "choices": {choice: _members(codes, symbols) for choice, codes in value.choices.items()},
    }


def data_value(record: Record, limits: Limits) -> object:
    symbols = Symbols()
    if "expression" in record:
        return parse_expression(record["expression"], f"--set {record['name']}", limits)
    if "values" in record:
        return Loaded(
            _codes(record["values"], symbols), symbols, tuple(record["columns"]), record["is_range"]
        )
    parent = np.array(record["parents"], np.int64)
    return ExplicitTree(
        IndexSet("node", _codes(record["nodes"], symbols), symbols),
        np.array(record["stage_starts"], np.int64),
        parent,
        np.array(record["probabilities"], np.float64),
        {choice: _codes(members, symbols) for choice, members in record["choices"].items()},
        np.zeros_like(parent),
        record["name"],
    )


def _members(codes: Floats, symbols: Symbols) -> list[Any]:
    found: list[Any] = (codes.ravel() + 0.0).tolist()
    for place in np.flatnonzero(is_symbol(codes)).tolist():
        found[place] = symbols.decode(found[place])
    return found


def _codes(members: list[Any], symbols: Symbols) -> Floats:
    return symbols.encode(math.nan if each is None else member_of_json(each) for each in members)
