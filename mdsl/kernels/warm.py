"""A solver's model that is changed in place, so that each solve starts from the last basis."""

from __future__ import annotations

import weakref

import numpy as np

from mdsl.ir.linear import Rows
from mdsl.kernels.batch import Batch
from mdsl.runtime.settings import Settings
from mdsl.solvers.protocol import Answer
from mdsl.solvers.registry import Backend


class WarmModel:
    """Serves batches that differ only in their numbers, and in rows added at the end."""

    def __init__(self, backend: Backend, batch: Batch, settings: Settings) -> None:
        self.settings = settings
        self.session = backend.load(batch.program(0), verbose=settings.verbose, safe=settings.safe)
        self._held = weakref.ref(batch)  # the session has one of its programs
        self._height, self._entries = batch.height, len(batch.rows)
        self._values = batch.values[0]  # of the entries first loaded: no others can change

    def solve(self, batch: Batch, program: int, gap: float) -> Answer:
        is_new = self._held() is not batch
        if is_new:
            self._add_rows(batch)
        numbers = {name: a[program % len(a)] for name, a in batch.numbers().items() if is_new or len(a) > 1}
        values = numbers.pop("values", self._values)[: len(self._values)]
        if (is_new or len(batch.values) > 1) and not np.array_equal(values, self._values):
            numbers["values"] = self._values = values
        self.session.change(**numbers)
        if not batch.integer.any():
            return self.session.solve(self.settings.clock)
        return self.session.solve(self.settings.clock, gap=gap)

    def _add_rows(self, batch: Batch) -> None:
        if batch.height > self._height:
            rows, row, entry = batch.program(0).rows, self._height, self._entries
            matrix = rows.starts[row:] - entry, rows.columns[entry:], rows.values[entry:]
            self.session.add_rows(Rows(*matrix, rows.lower[row:], rows.upper[row:]))
        self._held, self._height, self._entries = weakref.ref(batch), batch.height, len(batch.rows)
