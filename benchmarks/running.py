"""Policies of one's own on many paths, and a decision from a saved policy."""

from __future__ import annotations

import subprocess

from benchmarks.measure import ROOT, mdsl
from benchmarks.suites import MODELS, Bench, Ratios, faster

_ROASTER, _FLEET = MODELS / "roaster/roaster.mdsl", ROOT / "benchmarks/models/fleet.mdsl"


def running(bench: Bench) -> Ratios:
    """`simulate` with a block over 52 stages, and `decide` after 52 rows beside the command's start-up."""
    for label, path, block in ("roaster", _ROASTER, "today"), ("fleet of 40", _FLEET, "in_order"):
        runs = {n: mdsl(path, "--only", block, "--paths", n, command="simulate") for n in (10_000, 100_000)}
        few, many = (bench.run(f"{label}, {n:,} paths", own) for n, own in runs.items())
        yield faster(few, many)
        yield "memory of the same", many.megabytes / few.megabytes
    wide = mdsl(_FLEET, "--set", "n=400", "--only", "in_order", "--paths", 10_000, command="simulate")
    bench.run("fleet of 400, 10,000 paths", wide)
    plan, history = bench.scratch / "plan.json", _ROASTER.with_name("held_out.csv")
    subprocess.run(mdsl(_ROASTER, "--gap", 0.002, "--cuts", plan), check=True, stdout=subprocess.DEVNULL)
    start, decided = bench.in_turn(
        {
            "start-up: solving used_car.mdsl": mdsl(MODELS / "used_car.mdsl"),
            "decide at week 52, from a file": mdsl(plan, "--history", history, command="decide"),
        }
    )
    yield faster(start, decided)
