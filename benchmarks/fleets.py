"""Many items that share rows, beside a script that was written for two such models alone."""

from __future__ import annotations

import sys

from benchmarks.measure import ROOT, Run, mdsl
from benchmarks.suites import Bench, Ratios, faster

OWN = ROOT / "benchmarks/models"
_BESIDE_SCRIPT = ("fleet", 400, 52, 0.003), ("store", 20, 26, 0.015)  # items, weeks, and the gap to reach


def _solve(name: str, *sizes: str) -> list[str]:
    return mdsl(OWN / f"{name}.mdsl", "--workers", 1, *(word for own in sizes for word in ("--set", own)))


def _gap(run: Run) -> float:
    return float(1 - run.answer["objective"] / run.answer["bound"])


def fleets(bench: Bench) -> Ratios:
    """Machines that share a crew, and products that share a truck. Pin it to one core, as with taskset."""
    for name, items, weeks, gap in _BESIDE_SCRIPT:
        commands = {f"mdsl {name}, {items} items": _solve(name, f"n={items}")}
        if bench.priced_parts:
            commands["the script"] = [sys.executable, *map(str, (bench.priced_parts, name, items, weeks))]
        ours, *peers = runs = bench.in_turn(commands)
        if _gap(ours) > gap or any(a.answer["objective"] > b.answer["bound"] for a in runs for b in runs):
            bench.disagreements.append(f"{ours.label} misses its gap, or a policy is above a bound")
        yield from ((f"gap of {run.label}, in percent", 100 * _gap(run)) for run in runs)
        yield from (faster(ours, peer) for peer in peers)
    few, many = bench.in_turn(
        {f"{n:,} machines that all differ": _solve("fleet", f"n={n}", "apart=1") for n in (100, 1000)}
    )
    yield faster(few, many)
    yield "the same, without start-up", many.answer["seconds"] / few.answer["seconds"]
    yield "memory of 1,000 / 100 machines", many.megabytes / few.megabytes
