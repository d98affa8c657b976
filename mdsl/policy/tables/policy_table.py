"""A policy as columns, and columns as data frames."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import Member, Symbols, is_symbol, show
from mdsl.limits import PATHS_ADVICE, POLICY_ADVICE, Limits
from mdsl.policy.tables.hidden_paths import HiddenPaths
from mdsl.policy.tables.policy_graph import KINDS, PolicyGraph, ValueName

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

FIGURES = ("probability", "discount", "reward", "value")
STAGE_NAME = "stage:name"  # no name of a model has a colon
_OWN = {"node", "stage", "label", "parent", "path", *FIGURES}
_ESTIMATES = {"probability": "share_of_paths", "value": "value_bound"}
_PREFIXES = tuple(f"{kind}:" for kind in KINDS)


@dataclass(frozen=True)
class PolicyTable:
    """Columns of counts (-1 for none), of member codes (NaN for none), or of Python objects."""

    columns: dict[str, NDArray[Any]]
    symbols: Symbols

    @property
    def height(self) -> int:
        return len(next(iter(self.columns.values())))

    def cells(self, name: str, rows: slice, form: Callable[[Member], object]) -> list[Any]:
        """`form` of each member in these rows of a column, and None where there is none."""
        column = self.columns[name][rows]
        if column.dtype.kind == "O":
            return [None if label is None else form(label) for label in column]
        codes = np.where(column < 0, np.nan, column) if column.dtype.kind == "i" else column
        return list(decoded(codes, self.symbols, form))

    def to_pandas(self) -> pd.DataFrame:
        import pandas as pd

        def series(column: NDArray[Any]) -> Any:
            if column.dtype.kind == "i" and (column < 0).any():
                return pd.arrays.IntegerArray(column, column < 0)
            return decoded(column, self.symbols, lambda member: member) if has_symbols(column) else column

        return pd.DataFrame({name: series(column) for name, column in self.columns.items()})

    def to_polars(self, text: Callable[[Member], str] = show) -> pl.DataFrame:
        """A column that holds any label or tuple holds `text` of all its members."""
        import polars as pl

        def series(column: NDArray[Any]) -> pl.Series:
            if column.dtype.kind == "i":
                return pl.Series(np.where(column < 0, np.nan, column), nan_to_null=True).cast(pl.Int64)
            if has_symbols(column):
                column = decoded(column, self.symbols, text)
            if column.dtype.kind == "O":
                cells = column.tolist()
                is_flag = isinstance(next((cell for cell in cells if cell is not None), None), bool)
                return pl.Series(cells, dtype=pl.Boolean if is_flag else pl.String)
            return pl.Series(column, nan_to_null=True)

        return pl.DataFrame({name: series(column) for name, column in self.columns.items()})


def has_symbols(column: NDArray[Any]) -> bool:
    return column.dtype.kind == "f" and bool(is_symbol(column).any())


def decoded(codes: Floats, symbols: Symbols, form: Callable[[Member], object]) -> NDArray[Any]:
    """`form` of each member, and None for NaN."""
    different, position = np.unique(codes, return_inverse=True)
    forms = (form(symbols.decode(code)) if code == code else None for code in different.tolist())
    return np.fromiter(forms, object, len(different))[position]


def own_columns(graph: PolicyGraph) -> dict[str, NDArray[Any]]:
    """[node] what every policy has."""
    levels = graph.levels
    columns: dict[str, NDArray[Any]] = {
        "node": np.arange(graph.first_ids[-1]),
        "stage": np.repeat(np.arange(1, len(levels) + 1), np.diff(graph.first_ids)),
    }
    if names := graph.calendar.names:
        columns[STAGE_NAME] = np.array(names, object)[columns["stage"] - 1]
    if labels := [level.labels for level in levels if level.labels is not None]:
        columns["label"] = np.concatenate(labels).astype(object)
    columns |= {name: np.concatenate([getattr(level, name) for level in levels]) for name in FIGURES}
    return _estimates_named(columns, graph)


def _estimates_named(columns: dict[str, NDArray[Any]], graph: PolicyGraph) -> dict[str, NDArray[Any]]:
    """Drawn paths give shares and not probabilities, and cuts give bounds and not values."""
    return (
        columns if graph.paths is None else {_ESTIMATES.get(name, name): own for name, own in columns.items()}
    )


def named_columns(graph: PolicyGraph, limits: Limits) -> dict[ValueName, Floats]:
    """[node] the model's own names, by kind."""
    shared = {id(level.names): level.names for level in graph.levels}
    names = sorted(dict.fromkeys(name for each in shared.values() for name in each), key=_kind_order)
    row_of, size = {name: row for row, name in enumerate(names)}, int(graph.first_ids[-1])
    limits.require(
        "entries", len(names) * size, "the table of this policy would have {} cells", advice=POLICY_ADVICE
    )
    rows = {key: [row_of[name] for name in each] for key, each in shared.items()}
    codes = np.full((len(names), size), np.nan)
    for level, first in zip(graph.levels, graph.first_ids.tolist(), strict=False):
        codes[rows[id(level.names)], first : first + level.size] = level.codes
    return dict(zip(names, codes, strict=True))


def _kind_order(name: ValueName) -> int:
    return KINDS.index(name.kind)


def edge_table(graph: PolicyGraph) -> PolicyTable:
    parts = []
    for depth, level in enumerate(graph.levels):
        edges, parent = level.edges, level.edges.owner
        outcome = np.arange(len(parent)) - edges.starts[parent]
        below = graph.first_ids[graph.depth_of(depth + 2)]
        ends = parent + graph.first_ids[depth], outcome, edges.child + below
        parts.append((*ends, edges.probability, edges.discount))
    names = ("parent", "outcome", "node", "probability", "discount")
    columns = map(np.concatenate, zip(*parts, strict=True))
    return PolicyTable(_estimates_named(dict(zip(names, columns, strict=True)), graph), graph.symbols)


def node_table(graph: PolicyGraph, limits: Limits) -> PolicyTable:
    own, edges = own_columns(graph), edge_table(graph).columns
    parent = np.full(len(own["node"]), -1)
    parent[edges["node"]] = edges["parent"]
    parent[edges["node"][parent[edges["node"]] != edges["parent"]]] = -1  # it has several
    head = {name: column for name, column in own.items() if name in ("node", "stage", STAGE_NAME, "label")}
    return PolicyTable(head | {"parent": parent} | own | _headed(graph, limits), graph.symbols)


def path_table(
    graph: PolicyGraph, nodes: Ints, discounts: Floats, hidden: HiddenPaths | None, limits: Limits
) -> PolicyTable:
    """One row per path and stage, from `nodes` and `discounts` [path, stage]."""
    path, stage = np.nonzero(nodes >= 0)
    columns = own_columns(graph) | _headed(graph, limits)
    del columns[
        "probability" if graph.paths is None else _ESTIMATES["probability"]
    ]  # drawn paths are equally likely
    limits.require(
        "entries",
        len(columns) * len(path),
        "the table of these paths would have {} cells",
        advice=PATHS_ADVICE,
    )
    node = nodes[path, stage]
    rows = {name: column[node] for name, column in columns.items()}
    own: dict[str, NDArray[Any]] = {"stage": stage + 1, "discount": discounts[path, stage]}
    if hidden is None or graph.hidden is None:
        return PolicyTable({"path": path} | rows | own, graph.symbols)
    own["reward"] = rows["reward"] + hidden.surprise[path, stage]
    for label, codes in hidden.values.items():
        own[f"hidden:{label}" if label in _OWN or label in rows else label] = codes[path, stage]
    return PolicyTable({"path": path} | rows | own, graph.hidden.tree.symbols)


def _headed(graph: PolicyGraph, limits: Limits) -> dict[str, Floats]:
    """A name stands alone, unless it could be taken for another column."""
    columns = named_columns(graph, limits)
    uses = Counter(name.label for name in columns)
    own = _OWN | set(_ESTIMATES.values() if graph.paths else ())

    def heading(name: ValueName) -> str:
        clashes = name.label in own or uses[name.label] > 1 or name.label.startswith(_PREFIXES)
        return f"{name.kind}:{name.label}" if clashes else name.label

    return {heading(name): column for name, column in columns.items()}
