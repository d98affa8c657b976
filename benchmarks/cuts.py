"""Long horizons, by decomposition with cuts."""

from __future__ import annotations

import json
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.measure import ROOT, Run, mdsl, module
from benchmarks.suites import MODELS, Bench, Ratios, faster

OWN = ROOT / "benchmarks/models"
_PEER_SECONDS, _GAP_SECONDS = 120, 60


def campaign(bench: Bench) -> Ratios:
    """campaign.mdsl by cuts and by the hull, and how its time grows with the horizon."""

    def seasons(count: int, *words: object) -> list[str]:
        return mdsl(MODELS / "campaign.mdsl", "--set", f"seasons={count}", *words)

    cuts = bench.run("7 seasons", seasons(7))
    hull = bench.run("7 seasons, hull", seasons(7, "--method", "monolithic"))
    bench.agree(cuts, hull)
    yield faster(cuts, hull)
    for count in (12, 52):
        bench.run(f"{count} seasons", seasons(count))
    yield faster(
        *(bench.run(f"{count} seasons, gap 1%", seasons(count, "--gap", 0.01)) for count in (52, 520))
    )


def stocks(bench: Bench) -> Ratios:
    """Stocks with choices, without start-up. With --release, beside that release."""
    shop = bench.scratch / "shop.mdsl"
    shop.write_text(re.findall(r'"shop.mdsl"\n(.*?)```', (ROOT / "README.md").read_text(), re.DOTALL)[0])
    work = {
        "the README's shop": (shop, {}, None),
        "posted prices, 52 periods": (OWN / "posted_prices.mdsl", {"periods": 52}, None),
        "promotions, 3 products": (OWN / "promotions.mdsl", {"products": 3}, 0.008),
        "promotions, 5 products": (OWN / "promotions.mdsl", {"products": 5}, 0.016),
        "endless shop": (OWN / "endless_shop.mdsl", {}, None),
        "seasons": (OWN / "seasons.mdsl", {}, None),
    }
    for label, (path, sizes, gap) in work.items():
        words = path, json.dumps(sizes), json.dumps(gap)
        checkouts = {label: ROOT, f"{label}, the release": bench.release}
        ours, *releases = bench.in_turn(
            {name: module("warm", own, *words) for name, own in checkouts.items() if own}
        )
        yield f"seconds of {label}", _own_seconds(ours)
        for earlier in releases:
            bench.agree(ours, earlier, tolerance=gap or 2e-6)
            yield f"time of the release / {label}", _own_seconds(earlier) / _own_seconds(ours)


def _own_seconds(run: Run) -> float:
    return float(run.answer.get("seconds", run.seconds))


def anytime(bench: Bench) -> Ratios:
    """How the time to a gap of 1% grows with the horizon, and the gaps that a minute leaves."""
    short, long = (
        bench.run(f"tank, {n} months", mdsl(OWN / "tank.mdsl", "--set", f"months={n}", "--workers", 1))
        for n in (520, 5200)
    )
    yield faster(short, long)
    yield "memory of 5,200 months / 520", long.megabytes / short.megabytes
    hard: dict[str, list[object]] = {"long lead": [OWN / "long_lead.mdsl"]}
    if bench.brazil:
        hard["Brazil, 120 months"] = [OWN / "brazil.mdsl", "--data", bench.brazil, "--set", "T=120"]
    for label, words in hard.items():
        answer = bench.run(label, mdsl(*words, "--workers", 1, "--time-limit", _GAP_SECONDS)).answer
        print(f"  its bound is {answer['bound']:.6g}, and its interval {answer['interval']}")
        yield f"gap of {label}, in %", 100 * (1 - answer["bound"] / answer["objective"])


def brazil(bench: Bench) -> Ratios:
    """The time to reach the bounds of other SDDP codes over 120 months, with a policy. It needs --brazil."""
    if not bench.brazil:
        return

    bounds = list(_peer_bounds(bench))
    for peer, seconds, bound in bounds:
        workers = {"one worker": 1} | ({"two workers": 2} if bound == bounds[-1][2] else {})
        alone, *others = bench.in_turn(
            {
                f"to {bound:.5g}, on {text}": module("reaching", bench.brazil, 120, bound, n)
                for text, n in workers.items()
            }
        )
        yield f"{seconds} s of {peer} / mdsl", seconds / alone.seconds
        for shared in others:
            if shared.objective != alone.objective:
                bench.disagreements.append("Brazil: one worker and two end with different bounds")
            yield faster(shared, alone)


def _peer_bounds(bench: Bench) -> Iterator[tuple[str, int, float]]:
    """The bound that each peer has after so many seconds. The last is the highest."""
    sizes, peers = (bench.brazil, 120, 82), ROOT / "benchmarks/peers"
    traced = {"plain SDDP": module("peers.plain_sddp", *sizes, _PEER_SECONDS, 0)}
    if bench.novomodelo:
        case = bench.scratch / "novomodelo"
        subprocess.run(module("peers.to_novomodelo", *sizes, case), check=True, cwd=ROOT)
        traced["Novomodelo"] = [bench.novomodelo, peers / "run_novomodelo.py", case, _PEER_SECONDS]
    for peer, command in traced.items():
        within = (bound for seconds, bound in _printed(command)["trace"] if seconds <= _PEER_SECONDS)
        yield peer, _PEER_SECONDS, max(within)
    if bench.compiled_sddp:
        bounds = _printed([sys.executable, bench.compiled_sddp, *sizes, 60])["bound_at"]
        yield from (("compiled SDDP", seconds, bounds[str(seconds)]) for seconds in (20, 60))


def _printed(command: Sequence[object]) -> Any:
    printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True, cwd=ROOT)
    return json.loads(printed.stdout.splitlines()[-1])


def risk(bench: Bench) -> Ratios:
    """A battery that weighs the worst tenth of its total, beside the same with the weight 0."""
    for gap in 0.02, 0.01:
        words = OWN / "battery_total.mdsl", "--workers", 1, "--gap", gap
        neutral = mdsl(*words, "--set", "weight=0")
        yield faster(
            *bench.in_turn({f"neutral, to {gap:.0%}": neutral, f"averse, to {gap:.0%}": mdsl(*words)})
        )
