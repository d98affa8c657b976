"""`auto` against each method that accepts a model, in one warm process."""

from __future__ import annotations

import math

import mdsl
from benchmarks.suites import MODELS, Bench, Ratios

_METHODS = ("auto", "staged", "monolithic", "benders", "search")
_MOST_RUNS, _SECONDS = 20, 2.0  # for each method; the quickest run counts


def _solved(model: mdsl.Model, method: str, limit: float) -> mdsl.Solution | None:
    try:
        runs = [model.solve(method, time_limit=limit)]
    except mdsl.ModelError:
        return None
    while runs[0].status == "optimal" and len(runs) < _MOST_RUNS and sum(r.seconds for r in runs) < _SECONDS:
        runs.append(model.solve(method, time_limit=limit))
    return min(runs, key=lambda run: run.seconds)


def auto(bench: Bench) -> Ratios:
    """Seconds by method on every example, and with --smps on every public problem. `-` is a refusal."""
    paths = [*sorted(MODELS.rglob("*.mdsl")), *(sorted(bench.smps.glob("*/*.cor")) if bench.smps else [])]
    print(f"  {'':<26}" + "".join(f"{method:>12}" for method in _METHODS) + "  auto takes")
    worst = 0.0
    for path in paths:
        model = mdsl.load(path)
        first = _solved(model, "auto", bench.limit)
        # A method that takes longer than auto cannot be the best, so it need not finish.
        runs = [first, *(_solved(model, method, 1 + 2 * first.seconds) for method in _METHODS[1:])]
        cells = ["-" if run is None else f"{'>' * (run.status == 'limit')}{run.seconds:.3f}" for run in runs]
        print(
            f"  {path.name:<26}" + "".join(f"{cell:>12}" for cell in cells) + f"  {first.method}", flush=True
        )
        solved = [run for run in runs if run is not None and run.status == "optimal"]
        if not all(math.isclose(run.objective, solved[0].objective, rel_tol=1e-5) for run in solved):
            bench.disagreements.append(
                f"the methods differ on {path.name}: {[run.objective for run in solved]}"
            )
        ended = (run for run in runs if run is not None and run.status == first.status)
        worst = max(worst, first.seconds / min(run.seconds for run in ended))
    yield "time of auto / the best method, at worst", worst
