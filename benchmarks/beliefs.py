"""Hidden values at size: posteriors that never close, and draws that decisions reveal."""

from __future__ import annotations

import subprocess

from benchmarks.measure import ROOT, mdsl, module
from benchmarks.suites import Bench, Ratios, faster

OWN = ROOT / "benchmarks/models/revealed"
_SARSOP_SECONDS = 30


def pomdps(bench: Bench) -> Ratios:
    """Hallway and network: the gap of mdsl after 15 s, and of SARSOP after 30 s."""
    if not (bench.sarsop and bench.pomdps):
        print("  skipped: it needs --sarsop and --pomdps")
        return
    files = {file.stem.lower(): file for file in bench.pomdps.iterdir()}
    for file in (files["hallway"], files["network"]):
        options = "--timeout", _SARSOP_SECONDS, "-p", 1e-9, "-o", bench.scratch / "sarsop"
        printed = subprocess.check_output([bench.sarsop, file, *map(str, options)], text=True)
        rows = [words for words in map(str.split, printed.splitlines()) if len(words) == 8]
        low, high = map(float, rows[-1][3:5])
        print(f"  SARSOP, {file.stem}: from {low} to {high}")
        ours = bench.run(f"mdsl, {file.stem}", mdsl(file, "--workers", 1, "--gap", 1e-9, "--time-limit", 15))
        least, most = ours.answer["objective"], ours.answer["bound"]
        if max(low, least) > min(high, most) + 1e-5 * abs(high):
            bench.disagreements.append(f"the bounds on {file.stem} do not overlap")
        yield f"gap of mdsl / SARSOP, {file.stem}", (most - least) / (high - low)


def revealed(bench: Bench) -> Ratios:
    """Two models beside programs written by hand for HiGHS, and three more alone."""
    for name in ("sizes", "gas_fields"):
        ours, peer = bench.in_turn(
            {
                f"mdsl, {name}": mdsl(OWN / f"{name}.mdsl", "--workers", 1),
                "by hand": module("peers.tied_scenarios", name),
            }
        )
        bench.agree(ours, peer)
        yield faster(peer, ours)
    for name in ("drugs", "pit", "van"):
        bench.run(f"mdsl, {name}", mdsl(OWN / f"{name}.mdsl", "--workers", 1))
