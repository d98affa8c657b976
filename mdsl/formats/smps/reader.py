"""Read a stochastic program in SMPS."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from mdsl.errors import Diagnostic
from mdsl.formats.smps import core_file, stoch_file, time_file
from mdsl.formats.smps.chance_rows import Relaxation
from mdsl.formats.smps.input_files import InputFile, read_files
from mdsl.formats.smps.period_problems import period_problems
from mdsl.formats.smps.randomness import tabulate
from mdsl.formats.smps.records import Notes, parse
from mdsl.formats.smps.smps_tree import SmpsTree
from mdsl.ir.nodes.tree import Tree
from mdsl.limits import SMPS_ADVICE, Limits


def read_smps(
    path: Path, limits: Limits, time: Path | None = None, stoch: Path | None = None
) -> tuple[Tree, list[Diagnostic]]:
    """The problem and its warnings. `path` is a `.smps` list or any one of the three files."""
    return smps_tree(read_files(path, time, stoch, limits), limits)


def smps_tree(files: list[InputFile], limits: Limits) -> tuple[Tree, list[Diagnostic]]:
    """From the core, time and stoch files."""
    warnings: list[Diagnostic] = []
    core = parse(files[0], core_file.SECTIONS, core_file.parse_core, warnings)
    periods = parse(
        files[1], time_file.SECTIONS, partial(time_file.parse_periods, files[1].name, core), warnings
    )
    names, spans = periods.index.names, periods.index.spans
    limits.require("stages", len(names), "the problem has {} periods", spans[-1])
    written = parse(files[2], stoch_file.SECTIONS, partial(stoch_file.parse_stoch, core, periods), warnings)
    notes = Notes()
    random = tabulate(core, periods, written, limits, notes)
    relaxation = Relaxation(core, periods)
    values = {e: own for law in random.laws for e, own in zip(law.entries, law.values, strict=True)}
    for demand in written.demands:
        relaxation.add(demand, values)
    parts = period_problems(core, periods, random, written.spans)
    parts = [replace(part, layout=relaxation.placed(part.layout)) for part in parts]
    tree = SmpsTree(parts, tuple(random.nodes), core.maximize, spans[-1])
    for period, part in enumerate(parts[1:], 1):
        draws, fan = part.layout.draws.groups, tree.fan(period)
        span = draws[0].span if draws else spans[period]
        limits.require(
            "outcomes", fan, f"period `{names[period]}` has {{}} outcomes", span, advice=SMPS_ADVICE
        )
        cause = f"the outcomes of period `{names[period]}` need an array of {{}} numbers"
        limits.require("entries", fan * part.width, cause, span, advice=SMPS_ADVICE)
    return tree, [*warnings, *notes.by_kind.values()]
