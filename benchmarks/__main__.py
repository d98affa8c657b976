"""Run mdsl and its peers side by side, check that their objectives agree, and print times, memory and
ratios.
"""

from __future__ import annotations

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

from benchmarks.auto import auto
from benchmarks.beliefs import pomdps, revealed
from benchmarks.choices import choices
from benchmarks.cuts import anytime, brazil, campaign, risk, stocks
from benchmarks.fleets import fleets
from benchmarks.markov import hidden, markov, storm
from benchmarks.measure import ROOT
from benchmarks.running import running
from benchmarks.study import study
from benchmarks.suites import SUITES, Bench


def main() -> int:
    by_cuts = campaign, stocks, anytime, risk, brazil
    more = *by_cuts, storm, markov, hidden, pomdps, revealed, choices, fleets, running, auto, study
    suites = SUITES | {suite.__name__: suite for suite in more}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(suites)}; by default all"
    )
    parser.add_argument(
        "--clubs", type=Path, help="a folder with a folder per club; by default the invented club"
    )
    parser.add_argument("--smps", type=Path, help="a folder with a folder per SMPS problem")
    parser.add_argument("--trials", type=Path, help="a folder with the tables of the clinical trials")
    parser.add_argument("--storm", type=Path, default=sys.executable, help="a Python that has stormpy")
    parser.add_argument("--brazil", type=Path, help="a folder with the tables of the Brazilian hydro system")
    parser.add_argument("--novomodelo", type=Path, help="a Python that has novomodelo-python")
    parser.add_argument("--compiled-sddp", type=Path, help="a script of compiled SDDP for Brazil alone")
    parser.add_argument("--priced-parts", type=Path, help="a script for the models `fleet` and `store` alone")
    parser.add_argument("--sarsop", type=Path, help="SARSOP's program, pomdpsol")
    parser.add_argument("--pomdps", type=Path, help="a folder with the .pomdp files Hallway and network")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release of mdsl")
    parser.add_argument("--time-limit", type=float, default=600, help="seconds for one run (default: 600)")
    parser.add_argument("--plot", type=Path, help="an image file for the study's times")
    given = parser.parse_args()
    if unknown := set(given.suites) - suites.keys():
        parser.error(f"unknown suite {unknown.pop()}")
    compileall.compile_dir(
        ROOT / "mdsl", quiet=1
    )  # as an installed package is, and as the peers' libraries are
    with tempfile.TemporaryDirectory() as scratch:
        clubs, smps, trials = (own and own.resolve() for own in (given.clubs, given.smps, given.trials))
        bench = Bench(
            clubs, smps, Path(scratch), given.time_limit, given.plot, trials, given.storm.absolute()
        )
        for name in ("brazil", "novomodelo", "compiled_sddp", "priced_parts", "sarsop", "pomdps", "release"):
            setattr(bench, name, getattr(given, name) and getattr(given, name).absolute())
        for name in given.suites or suites:
            print(f"\n{name}: {suites[name].__doc__}", flush=True)
            for meaning, ratio in list(suites[name](bench)):
                print(f"  = {ratio:.3g}  {meaning}", flush=True)
    print(
        "\n" + ("\n".join(f"DISAGREEMENT: {line}" for line in bench.disagreements) or "All objectives agree.")
    )
    return int(bool(bench.disagreements))


if __name__ == "__main__":
    sys.exit(main())
