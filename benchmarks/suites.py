"""Each suite runs mdsl and its peers on one piece of work, and gives the ratios that matter."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.measure import ROOT, Run, mdsl, measure, measure_in_turn, module

MODELS = ROOT / "models"


@dataclass
class Bench:
    clubs: Path | None
    smps: Path | None
    scratch: Path
    limit: float  # seconds for any one run
    plot: Path | None  # where the study draws its times
    trials: Path | None = None
    storm: Path = Path(sys.executable)  # a Python that may have stormpy
    brazil: Path | None = None
    novomodelo: Path | None = None  # a Python that has novomodelo-python
    compiled_sddp: Path | None = None  # a script
    priced_parts: Path | None = None  # likewise
    sarsop: Path | None = None  # its program
    pomdps: Path | None = None
    release: Path | None = None  # a checkout of an earlier release
    disagreements: list[str] = field(default_factory=list)

    def club(self, name: str) -> Path:
        """Without the real clubs, the invented one of the examples stands in."""
        return self.clubs / name if self.clubs else MODELS / "football"

    def run(self, label: str, command: list[str], limit: float | None = None) -> Run:
        return self._shown(measure(label, command, limit or self.limit))

    def in_turn(self, commands: dict[str, list[str]]) -> list[Run]:
        return [self._shown(run) for run in measure_in_turn(commands, self.limit)]

    def by_workers(self, label: str, *words: object) -> list[Run]:
        """mdsl on one worker and on two."""
        commands = {
            f"{label}, {text}": mdsl(*words, "--workers", n)
            for n, text in ((1, "one worker"), (2, "two workers"))
        }
        return self.in_turn(commands)

    def _shown(self, found: Run) -> Run:
        label = found.label
        objective = "" if found.objective is None else f"{found.objective:.10g}"
        print(
            f"  {label:<46}{found.seconds:9.2f} s{found.megabytes:8.0f} MB  {found.status:<8} {objective}",
            flush=True,
        )
        if found.status not in ("optimal", "estimated", "built", "done", "limit"):
            self.disagreements.append(f"{label} ended as {found.status}")
        return found

    def agree(self, *runs: Run, tolerance: float = 2e-6) -> None:
        solved = [run for run in runs if run.status == "optimal" and run.objective is not None]
        for run in solved[1:]:
            if abs(run.objective - solved[0].objective) > tolerance * abs(solved[0].objective):
                self.disagreements.append(
                    f"{run.label} has {run.objective}, but {solved[0].label} has {solved[0].objective}"
                )

    def football(self, club: str, squads: int, samples: int, stages: int) -> list[object]:
        sizes = (f"squads={squads}", f"draws={samples}", f"seasons={stages}")
        return [
            MODELS / "football/football.mdsl",
            "--data",
            self.club(club),
            *(w for s in sizes for w in ("--set", s)),
        ]

    def table(self, club: str, squads: int, samples: int, stages: int) -> list[object]:
        """The same tree, written out as tables."""
        folder = self.scratch / f"{club}-{squads}-{samples}-{stages}"
        if not folder.exists():
            subprocess.run(
                module("peers.football", self.club(club), squads, samples, stages, "--write", folder),
                check=True,
                cwd=ROOT,
                stdout=subprocess.DEVNULL,
            )
        return [MODELS / "football/football_table.mdsl", "--data", folder, "--set", f"squads={squads}"]


Ratios = Iterator[tuple[str, float]]


def faster(run: Run, peer: Run) -> tuple[str, float]:
    return f"time of {peer.label} / {run.label}", peer.seconds / run.seconds


def paper(bench: Bench) -> Ratios:
    """Football ARS 5x5x4: the paper's largest size."""
    size = bench.club("ARS"), 5, 5, 4
    ours = bench.run("mdsl", mdsl(*bench.football("ARS", 5, 5, 4)))
    algorithm = bench.run("the paper's algorithm on CBC", module("peers.paper_algorithm", *size))
    numpy = bench.run("numpy, on the same tree", module("peers.football", *size))
    bench.agree(ours, algorithm, numpy)
    yield from (faster(ours, algorithm), faster(ours, numpy))


def scale(bench: Bench) -> Ratios:
    """Football 5x5x5 and 5x5x6: 406,901 and 10,172,526 nodes. ARS's budget rules out most, MAU's few."""
    for club in ("ARS", "MAU"):
        yield from _scale(bench, club)


def _scale(bench: Bench, club: str) -> Ratios:
    size = bench.club(club), 5, 5, 5
    five = bench.run(f"mdsl {club} 5x5x5, one worker", mdsl(*bench.football(club, 5, 5, 5), "--workers", 1))
    numpy = bench.run("numpy, with its own generator", module("peers.football", *size, "--own-stream"))
    same = bench.run("numpy, on the same tree", module("peers.football", *size))
    one, two = bench.by_workers(f"mdsl {club} 5x5x6", *bench.football(club, 5, 5, 6))
    bench.agree(five, same)
    bench.agree(one, two, tolerance=1e-12)
    yield from (faster(five, numpy), faster(five, same), faster(two, one))
    yield "time per node, 5x5x6 / 5x5x5", (one.seconds / 10_172_526) / (five.seconds / 406_901)


def horizon(bench: Bench) -> Ratios:
    """maintenance.mdsl: stages that repeat share their work."""
    short, long = (mdsl(MODELS / "maintenance.mdsl", "--set", f"weeks={n}") for n in (52, 5200))
    yield faster(bench.run("52 weeks", short), bench.run("5,200 weeks", long))
    bench.run("5,200 weeks, with the report", [*long, "--report", str(bench.scratch / "report.html")])


def tables(bench: Bench) -> Ratios:
    """Football ARS from tables: 16,276 nodes, and ten times as many."""
    sampled = bench.run("sampled 5x5x4", mdsl(*bench.football("ARS", 5, 5, 4)))
    small, large = (bench.run(f"table 5x{n}x4", mdsl(*bench.table("ARS", 5, n, 4))) for n in (5, 11))
    bench.agree(sampled, small)
    yield from (faster(sampled, small), faster(small, large))
    yield "memory of table 5x11x4 / table 5x5x4", large.megabytes / small.megabytes


def dispatch(bench: Bench) -> Ratios:
    """dispatch.mdsl, horizon 6: 271,453 linear programs."""
    ours = bench.run("mdsl", mdsl(MODELS / "dispatch.mdsl", "--set", "horizon=6"))
    loop = bench.run("a warm HiGHS loop", module("peers.dispatch_highs", 6))
    bench.agree(ours, loop)
    yield faster(ours, loop)


def knapsacks(bench: Bench) -> Ratios:
    """knapsacks.mdsl, horizon 4: 5,655 integer programs."""
    one, two = bench.by_workers("mdsl", MODELS / "knapsacks.mdsl", "--set", "horizon=4")
    loop = bench.run("a plain CBC loop", module("peers.knapsacks_cbc", 4))
    bench.agree(one, two, loop)
    yield from (faster(two, loop), faster(two, one))


def building(bench: Bench) -> Ratios:
    """The monolithic model of football 5x5x4, built and then solved."""
    for club in ("ARS", "MAU"):
        pyomo = bench.run(
            f"Pyomo, {club} built", module("peers.pyomo_big_m", bench.club(club), 5, 5, 4, "--build-only")
        )
        forms = {
            f"{club} sampled": bench.football(club, 5, 5, 4),
            f"{club} from tables": bench.table(club, 5, 5, 4),
        }
        for name, words in forms.items():
            yield faster(bench.run(f"{name}, built", module("extensive", *words, "--build-only")), pyomo)
        bench.agree(
            *(
                bench.run(f"{name}, solved", mdsl(*words, "--method", "monolithic"))
                for name, words in forms.items()
            )
        )


def formulations(bench: Bench) -> Ratios:
    """hull against bigm."""
    models = {
        "football MAU 3x4x4": bench.football("MAU", 3, 4, 4),
        "the same from tables": bench.table("MAU", 3, 4, 4),
        "campaign, 5 seasons": [MODELS / "campaign.mdsl", "--set", "seasons=5"],
    }
    plain = bench.run(
        "the paper's big-M in Pyomo: MAU 3x4x4", module("peers.pyomo_big_m", bench.club("MAU"), 3, 4, 4)
    )
    for name, words in models.items():
        flags = "--method", "monolithic", "--formulation"
        hull, big_m = (bench.run(f"{form}: {name}", mdsl(*words, *flags, form)) for form in ("hull", "bigm"))
        bench.agree(hull, big_m)
        yield faster(hull, big_m)
        if "tables" in name:
            bench.agree(hull, plain)
            yield faster(hull, plain)
        yield (
            "the same, without start-up and loading",
            big_m.answer.get("seconds", big_m.seconds) / hull.answer["seconds"],
        )


def benders(bench: Bench) -> Ratios:
    """Benders against the extensive form. It needs --smps."""
    for name in ("storm1000", "pltexpa6_6") if bench.smps else ():
        core = bench.smps / name / f"{name}.cor"
        ours = bench.run(f"Benders on {name}", mdsl(core, "--method", "benders"))
        whole = bench.run(f"HiGHS on {name}", module("extensive", core))
        bench.agree(ours, whole, tolerance=1e-5)
        yield faster(ours, whole)


def states(bench: Bench) -> Ratios:
    """Integer models with long horizons, by the staged method with finite state."""
    bench.run(
        "matrices.mdsl, 24 stages", mdsl(MODELS / "matrices.mdsl", "--set", "carry=1", "--set", "horizon=24")
    )
    bench.run(
        "air_conditioners.mdsl, 52 stages", mdsl(MODELS / "air_conditioners.mdsl", "--set", "months=52")
    )
    yield from ()


SUITES: dict[str, Callable[[Bench], Ratios]] = {
    suite.__name__: suite
    for suite in (
        paper,
        scale,
        horizon,
        tables,
        dispatch,
        knapsacks,
        building,
        formulations,
        benders,
        states,
    )
}
