"""Markov models, beside the model checker Storm where it is installed."""

from __future__ import annotations

import subprocess

from benchmarks.measure import ROOT, mdsl
from benchmarks.suites import MODELS, Bench, Ratios, faster

OWN = ROOT / "benchmarks/models"
_BESIDE_STORM = {
    "inventory, 104 weeks": ((MODELS / "inventory.mdsl",), ("inventory", 104)),
    "parts, n = 5": ((OWN / "parts.mdsl", "--set", "n=5"), ("maintenance", 5, 52)),
    "parts, n = 6": ((OWN / "parts.mdsl", "--set", "n=6"), ("maintenance", 6, 52)),
    "bandit, 100 pulls": ((OWN / "bandit.mdsl", "--set", "pulls=100"), ("bandit", 100)),
}


def storm(bench: Bench) -> Ratios:
    """Three Markov models. Storm solves them with a policy, from models that are shaped for it."""
    installed = not subprocess.run([bench.storm, "-c", "import stormpy"], capture_output=True).returncode
    if not installed:
        print("  stormpy is not installed, so only mdsl runs; see --storm")
    for label, (words, peer_words) in _BESIDE_STORM.items():
        command = [str(bench.storm), "-m", "benchmarks.peers.storm", *map(str, peer_words), "--policy"]
        ours, *peers = bench.in_turn(
            {f"mdsl {label}": mdsl(*words)} | ({"Storm": command} if installed else {})
        )
        for peer in peers:
            bench.agree(ours, peer)
            yield faster(ours, peer)
            yield f"memory of Storm / mdsl {label}", peer.megabytes / ours.megabytes


def markov(bench: Bench) -> Ratios:
    """Larger Markov models, the inventory in integer variables, and a model with no end."""
    bench.run("parts, n = 7", mdsl(OWN / "parts.mdsl", "--set", "n=7"))
    if bench.trials is not None:
        sizes = "--set", "periods=6", "--set", "have=[4,3]"
        bench.run("trials, six drugs", mdsl(OWN / "trials.mdsl", "--data", bench.trials, *sizes))
    for weeks in (12, 104):
        choice, integer = (
            bench.run(f"{path.name}, {weeks} weeks", mdsl(path, "--set", f"weeks={weeks}"))
            for path in (MODELS / "inventory.mdsl", OWN / "inventory_integer.mdsl")
        )
        bench.agree(choice, integer)
        yield faster(choice, integer)
    bench.run("forest.mdsl, with no end", mdsl(MODELS / "forest.mdsl"))


def hidden(bench: Bench) -> Ratios:
    """tiger.mdsl: a hidden state, whose posteriors merge."""
    short, long, _ = (
        bench.run(f"tiger.mdsl, {rounds} rounds", mdsl(MODELS / "tiger.mdsl", "--set", f"rounds={rounds}"))
        for rounds in (10, 300, "inf")
    )
    yield faster(short, long)
