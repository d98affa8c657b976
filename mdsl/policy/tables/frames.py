"""Results that have rows, as data frames. They go by the same table as a policy does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.members import Member, Symbols
from mdsl.policy.tables.policy_table import PolicyTable

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


@dataclass(frozen=True)
class FrameRow:
    """`figures` have fixed headings. The others are named by the model, and give way if they clash."""

    figures: Mapping[str, Member | None]
    choices: Mapping[str, Member] = field(default_factory=dict)
    variables: Mapping[str, float] = field(default_factory=dict)
    params: Mapping[str, Member] = field(default_factory=dict)  # they come first


class HasRows:
    """A result that goes into a data frame."""

    def _frame_rows(self) -> Iterable[FrameRow]:
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """The rows as a pandas frame, with a column for each figure and each part of the first decision.

        >>> model.sweep("price", [1, 3]).to_pandas()["advertise"].tolist()  # see help(mdsl)
        ['no', 'yes']
        """
        return _table(list(self._frame_rows())).to_pandas()

    def to_polars(self) -> pl.DataFrame:
        """The same as a polars frame.

        >>> model.compare().to_polars()["margin"].to_list()
        [0.0, 20.0]
        """
        return _table(list(self._frame_rows())).to_polars()


def ends(name: str, pair: Sequence[float] | None) -> dict[str, float | None]:
    """A range as two columns."""
    low, high = pair or (None, None)
    return {f"{name}_low": low, f"{name}_high": high}


def _table(rows: Sequence[FrameRow]) -> PolicyTable:
    symbols = Symbols()
    columns: dict[str, NDArray[Any]] = {}
    own = {name for row in rows for name in row.figures}
    for prefix, part in (
        ("param:", "params"),
        ("", "figures"),
        ("choice:", "choices"),
        ("var:", "variables"),
    ):
        cells = [getattr(row, part) for row in rows]
        for name in dict.fromkeys(name for each in cells for name in each):
            heading = prefix + name if name in own or name in columns else name
            columns[heading] = _column([each.get(name) for each in cells], symbols)
    return PolicyTable(columns, symbols)


def _column(cells: Sequence[Member | None], symbols: Symbols) -> NDArray[Any]:
    if all(isinstance(cell, bool) for cell in cells):
        return np.array(cells, np.bool_)
    if all(isinstance(cell, int) and 0 <= cell < 2**53 for cell in cells):
        return np.array(cells, np.int64)
    if any(isinstance(cell, bool) for cell in cells):
        return np.array(cells, object)
    return symbols.encode(np.nan if cell is None else cell for cell in cells)
