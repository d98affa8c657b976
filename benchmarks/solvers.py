"""Time each back end on the three kinds of work that `--solver auto` chooses for.

Run `python benchmarks/solvers.py`. Times are wall-clock, and include starting a child where one is used.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mdsl.errors import ModelError
from mdsl.ir.arrays import Floats
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.runtime.clock import Clock
from mdsl.solvers.protocol import Answer
from mdsl.solvers.registry import Backend, Work, backend

LIMIT = 30  # seconds for one run


def packing(gains: Floats, most: Floats, integer: np.ndarray, matrix: object, room: Floats) -> LinearProgram:
    """Maximise `gains . x` with `matrix x <= room` and `0 <= x <= most`."""
    packed = sparse.csr_array(matrix)
    rows = Rows(packed.indptr, packed.indices, packed.data, np.full(len(room), -np.inf), room)
    return LinearProgram(gains, np.zeros(len(gains)), most, integer, rows)


def node_lps(solver: Backend, clock: Clock) -> Iterator[Answer]:
    """5,000 small linear programs that differ in their right-hand side."""
    random = np.random.default_rng(0)
    matrix = random.integers(0, 9, (10, 20)).astype(float)
    session = solver.load(
        packing(1 + random.random(20), np.full(20, 9.0), np.zeros(20, bool), matrix, np.ones(10))
    )
    for room in random.uniform(80, 100, (5000, 10)):
        session.change(row_upper=room)
        yield session.solve(clock)


def node_knapsacks(solver: Backend, clock: Clock) -> Iterator[Answer]:
    """500 knapsacks of 30 items and two rows."""
    random = np.random.default_rng(0)
    session = solver.load(
        packing(np.ones(30), np.ones(30), np.ones(30, bool), np.ones((2, 30)), np.full(2, 120.0))
    )
    for _ in range(500):
        session.change(objective=random.integers(8, 39, 30) * 1.0, values=random.integers(5, 28, 60) * 1.0)
        yield session.solve(clock)


def warehouses(solver: Backend, clock: Clock) -> Iterator[Answer]:
    """Open some of 15 sites, then serve 20 customers in each of 12 scenarios."""
    random = np.random.default_rng(0)
    sites, customers, scenarios = 15, 20, 12
    flows = scenarios * sites * customers
    capacity = sparse.kron(np.ones((scenarios, 1)), sparse.diags(-random.uniform(60, 120, sites)))
    shipped = sparse.kron(sparse.eye(scenarios * sites), np.ones((1, customers)))
    served = sparse.kron(sparse.eye(scenarios), sparse.kron(np.ones((1, sites)), sparse.eye(customers)))
    matrix = sparse.bmat([[capacity, shipped], [None, served]])
    room = np.append(np.zeros(scenarios * sites), random.uniform(5, 35, scenarios * customers))
    margins = np.tile(random.uniform(1, 10, sites * customers), scenarios) / scenarios
    gains = np.append(-random.uniform(200, 300, sites), margins)
    integer = np.arange(sites + flows) < sites
    yield solver.load(packing(gains, np.where(integer, 1, np.inf), integer, matrix, room)).solve(
        clock, gap=1e-6
    )


def main() -> None:
    works: dict[Work, object] = {"lp": node_lps, "small_mip": node_knapsacks, "large_mip": warehouses}
    for work, run in works.items():
        for name in ("highs", "cbc", "gurobi"):
            began = time.perf_counter()
            try:
                answers = list(run(backend(name, work), Clock().within(LIMIT)))
            except ModelError as error:
                print(f"{work:10} {name:7} {error}")
                continue
            seconds, total = time.perf_counter() - began, sum(answer.objective for answer in answers)
            print(f"{work:10} {name:7} {seconds:7.2f} s  {answers[-1].status:8} total {total:.4f}")


if __name__ == "__main__":
    main()
