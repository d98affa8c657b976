"""Models with very many first choices: how the time grows, beside a method that lists them all."""

from __future__ import annotations

from benchmarks.measure import ROOT, mdsl
from benchmarks.suites import Bench, Ratios, faster

OWN = ROOT / "benchmarks/models"
_ONE_PER_CENT = "--gap", 0.01


def _family(bench: Bench, name: str, sizes: list[dict[str, int]], listing: str, *flags: object) -> Ratios:
    """The first size is also solved by the method `listing`."""
    for size in sizes:
        label = f"{name}, " + ", ".join(f"{key} = {value}" for key, value in size.items())
        words = [OWN / f"{name}.mdsl", *flags, *(f"--set={key}={value}" for key, value in size.items())]
        ours = bench.run(label, mdsl(*words))
        if size is sizes[0]:
            listed = bench.run(f"the same by {listing}", mdsl(*words, "--method", listing))
            bench.agree(ours, listed, tolerance=0.0101 if flags else 2e-6)
            yield faster(ours, listed)


def choices(bench: Bench) -> Ratios:
    """Roads, facilities, yields and monitors; and many stocks with few choices, where bounds help least."""
    yield from _family(bench, "network", [{"n": n} for n in (12, 18, 30, 42)], "staged")
    zones = (10, 50, 5), (25, 100, 10), (36, 100, 12)
    sizes = [dict(zip(("sites", "clients", "zones"), size, strict=True)) for size in zones]
    yield from _family(bench, "facility", sizes, "benders", *_ONE_PER_CENT)
    sizes = [{"products": products, "plants": plants} for products, plants in ((3, 3), (4, 4), (6, 3))]
    yield from _family(bench, "yield", sizes, "benders", *_ONE_PER_CENT)
    yield from _family(bench, "monitors", [{"n": n} for n in (7, 8, 9)], "staged")
    yield from _family(bench, "transfers", [{"shops": 100}], "monolithic")
