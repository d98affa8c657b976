"""What `mdsl check` reports: sizes, the method, what carries over, and the ranges of the numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from mdsl.display.plain_text import counted, printable, table_text
from mdsl.errors import Diagnostic, ModelError, Span, TooLarge, warning
from mdsl.evaluation.hidden.revealing import for_a_look, needs_scenarios
from mdsl.evaluation.wide_roots.first_choices import coupling_of, first_choices, in_parts
from mdsl.inspection.outlook import Outlook, outlook_of, outlook_of_items
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.graph.coupling import Coupling, couplings
from mdsl.ir.graph.merging import expand, scan
from mdsl.ir.nodes.problems import Layout, Problems, matters
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.limits import Limits, format_count
from mdsl.memory import format_bytes
from mdsl.methods.catalog import ITEM_METHOD, ITEM_REASON
from mdsl.methods.forecast import Forecast, forecast
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.reach import fleet_for
from mdsl.runtime.clock import Clock, Stopped

_MOST_NUMBERS = 50_000_000  # evaluated for the ranges
_SECONDS = 5.0  # for evaluating them
_NOTABLE_BYTES = 100e6
_LINKS_SHOWN = 20
_LEAST_WIDTH = 50  # making a node costs as much as so many numbers
_ANY_SIZE = 10**1000
_MOST_EDGES = 2_000_000  # made for counting
_MOST_NODES = 10**300  # a reader of JSON has floats at best
# Solvers work to about 1e-7, so a wider spread leaves the small numbers below their tolerances.
_DANGEROUS = {"coefficients": 1e7, "rewards": 1e9, "bounds": 1e10, "right-hand sides": 1e10}


@dataclass(frozen=True, order=True)
class Extreme:
    size: float
    name: str = field(compare=False)
    span: Span | None = field(compare=False)

    def __str__(self) -> str:
        return f"{self.size:g} in {self.name}" + (f" (line {self.span.line})" if self.span else "")

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.size, "name": self.name, "line": self.span.line if self.span else None}


@dataclass
class Survey:
    """What evaluating the different nodes has shown, as far as that went."""

    nodes: int = 0
    problems: int = 0  # one for each node and combination that it allows
    links: dict[tuple[str | None, Span | None], Coupling] = field(default_factory=dict)
    ranges: dict[str, tuple[Extreme, Extreme]] = field(default_factory=dict)
    allowed: dict[Layout, Ints] = field(default_factory=dict)  # the combinations that its first nodes allow
    is_complete: bool = False

    def add(self, tree: Tree, stage: int, problems: Problems) -> None:
        self.problems += int(problems.allowed.sum())
        for link in couplings(tree, stage, problems):
            self.links.setdefault((link.constraint, link.span), link)
        for kind, least, most in _extremes(tree, stage, problems):
            before = self.ranges.get(kind, (least, most))
            self.ranges[kind] = min(before[0], least), max(before[1], most)


@dataclass(frozen=True, repr=False)
class ModelStatistics:
    stages: int | None  # None if they have no end
    nodes: int | None
    binaries: int | None
    largest: dict[str, int]  # the most variables, constraints and combinations that a node has
    coupled: bool | None  # None if that is not known
    _survey: Survey
    _forecast: Forecast
    _outlook: Outlook
    _compiler_warnings: Sequence[Diagnostic]

    @property
    def method(self) -> str | None:
        return self._forecast.method

    @property
    def warnings(self) -> list[Diagnostic]:
        found = list(self._compiler_warnings)
        for kind, (least, most) in self._survey.ranges.items():
            if most.size > _DANGEROUS[kind] * least.size:
                orders = np.log10(most.size / least.size)
                message = f"the {kind} span {orders:.0f} orders of magnitude, from {least} to {most}"
                hint = "a solver may lose the small ones; change units, or tighten a large constant"
                found.append(warning(message, most.span, hint))
        if error := self._forecast.refusal:
            found.append(warning(f"a solve would be refused: {error.message}", error.span, error.hint))
        return found

    def to_dict(self) -> dict[str, Any]:
        survey, ahead = self._survey, self._forecast
        return {
            "status": "done",
            "stages": self.stages,
            "nodes": self.nodes,
            "binaries": self.binaries,
            "different_nodes": survey.nodes,
            "node_problems": survey.problems,
            "largest": self.largest,
            "method": ahead.method,
            "reason": ahead.reason,
            "other_methods": list(ahead.others),
            "coupled": self.coupled,
            "couplings": [
                {"constraint": k.constraint, "line": k.span.line if k.span else None, "variable": k.variable}
                for k in survey.links.values()
            ],
            "ranges": {
                kind: {"least": a.to_dict(), "greatest": b.to_dict()}
                for kind, (a, b) in survey.ranges.items()
            },
            "complete": survey.is_complete,
            "warnings": [each.to_dict() for each in self.warnings],
        }

    def __str__(self) -> str:
        survey = self._survey
        counts = [("stages", self.stages), ("nodes", self.nodes), ("binaries", self.binaries)]
        uncounted = "infinitely many" if self.stages is None else "too many to count"
        parts = {name: [uncounted if count is None else format_count(count)] for name, count in counts}
        job = f"{counted(survey.problems, 'node problem')} at {counted(survey.nodes, 'different node')}"
        largest = (counted(count, name.removesuffix("s")) for name, count in self.largest.items())
        parts["job"] = [job if survey.is_complete else "too large to count in a few seconds"]
        parts["job"].append("a node has up to {}, {} and {} of choices".format(*largest))
        parts["method"] = list(_method_lines(self._forecast))
        expect, cause, remedy = self._outlook
        parts |= {"expect": [expect], "because": list(cause), "may help": [remedy] if remedy else []}
        parts["carried over"] = [str(link) for link in islice(survey.links.values(), _LINKS_SHOWN)] or [
            "no variable" + " at the nodes that were evaluated" * (self.coupled is None)
        ]
        if len(survey.links) > _LINKS_SHOWN:
            parts["carried over"].append(f"and {len(survey.links) - _LINKS_SHOWN:,} more")
        parts |= {kind: [_range_text(*survey.ranges[kind])] for kind in _DANGEROUS if kind in survey.ranges}
        rows = [["" if k else name, printable(line)] for name in parts for k, line in enumerate(parts[name])]
        text = table_text(rows, "<<")
        if not survey.is_complete:
            text += f"\nThe tree is large, so check evaluated only {counted(survey.nodes, 'node')}."
        return text

    __repr__ = __str__


def _method_lines(ahead: Forecast) -> Iterator[str]:
    if ahead.method is None:
        yield f"{'none' if ahead.refusal else 'not known'}: {ahead.reason}"
        return
    yield f"{ahead.method} ({ahead.reason})"
    others = " or ".join(ahead.others)
    if not ahead.is_settled:
        yield "only a solve can tell whether it will finish" + f"; if not, {others}" * bool(others)
    elif others:
        yield f"if it fails or is slow, {others}"
    if ahead.bytes > _NOTABLE_BYTES:
        yield f"it may need about {format_bytes(ahead.bytes)} of memory"


def _range_text(least: Extreme, most: Extreme) -> str:
    return f"all {least.size:g}" if least == most else f"from {least} to {most}"


def statistics_of(tree: Tree, limits: Limits, warnings: Sequence[Diagnostic]) -> ModelStatistics:
    """`warnings` are the compiler's."""
    fleet, asked = fleet_for(tree, limits, Clock()), tree
    if needs_scenarios(tree):
        tree = for_a_look(tree)
    survey = _surveyed(tree, limits) if fleet is None else _items_surveyed(fleet)
    coupled = bool(survey.links) if survey.links or survey.is_complete or not tree.may_couple else None
    if coupled is None:
        with suppress(Stopped, MemoryError, TooLarge), Clock().within(_SECONDS).in_force() as clock:
            if later := coupling_of(tree, limits, clock):
                survey.links[later.constraint, later.span] = later
            coupled = later is not None
    layouts = [tree.layout(stage) for stage in range(1, tree.stages + 1)]
    largest = {
        "variables": max(len(layout.columns) for layout in layouts),
        "constraints": max(len(layout.rows) for layout in layouts),
        "combinations": min(max(layout.listing.count for layout in layouts), _MOST_NODES),
    }
    nodes = binaries = None
    if tree.cycle is None and (counts := _counts(tree)) and sum(counts) <= _MOST_NODES:
        nodes = sum(counts)
        binaries = sum(count * _binaries(layout) for count, layout in zip(counts, layouts, strict=True))
    stages = tree.stages if tree.cycle is None else None
    if fleet is None:
        ahead, allowed = forecast(asked, limits), None if survey.is_complete else survey.allowed
        outlook = outlook_of(tree, limits, ahead, survey.links.values(), allowed)
    else:
        ahead, outlook = Forecast(ITEM_METHOD, ITEM_REASON), outlook_of_items(fleet)
    return ModelStatistics(stages, nodes, binaries, largest, coupled, survey, ahead, outlook, warnings)


def _surveyed(tree: Tree, limits: Limits) -> Survey:
    survey, numbers = Survey(), 0
    # Outcomes that are too many to list may yet be bundled, which the forecast tells.
    unlisted = [TooLarge] * (tree.stages == 2 and tree.fan(1) > limits.outcomes)
    with suppress(Stopped, MemoryError, *unlisted), Clock().within(_SECONDS).in_force() as clock:
        # The scan ends by itself, so the size of the tree is no reason to refuse it.
        for block, problems, width in _scanned(tree, replace(limits, staged_nodes=_ANY_SIZE), clock):
            if numbers > _MOST_NUMBERS:
                return survey
            survey.add(tree, block.stage, problems)
            if (layout := tree.layout(block.stage)) not in survey.allowed and problems.allowed.any():
                survey.allowed[layout] = np.flatnonzero(problems.allowed.any(axis=0))
            survey.nodes += block.size if block.stage > 1 else survey.nodes == 0
            numbers += block.size * max(_LEAST_WIDTH, width)
        survey.is_complete = True
    return survey


def _items_surveyed(fleet: Fleet) -> Survey:
    survey = Survey(is_complete=True)
    for level in (own for levels in fleet.graphs for own in levels):
        problems, is_own = level.stage.problems, np.arange(len(level.stage.layout.rows)) < level.own_rows
        survey.add(
            level.family.tree,
            level.number,
            replace(problems, row_upper=np.where(is_own, problems.row_upper, 0)),
        )
        survey.nodes += level.stage.block.size
    return survey


def _scanned(tree: Tree, limits: Limits, clock: Clock) -> Iterator[tuple[Block, Problems, int]]:
    """With the width of each block. A root that is too wide to hold comes once for each part of it."""
    choices = first_choices(tree)
    for part in [tree] if choices is None or choices.fit_at_once else in_parts(tree, clock):
        for block, problems in scan(part, limits, clock):
            yield block, problems, part.width(block.stage)


def _binaries(layout: Layout) -> int:
    """Of one node: for its combinations, its own, and for each entry that may fail of a chance constraint."""
    chances = [each.probability for each in layout.across if each.probability is not None]
    may_fail = sum(int(((levels > 0) & (levels < 1)).sum()) for levels in chances)
    return layout.listing.count * bool(len(layout.choices)) + int(layout.binary.sum()) + may_fail


def _counts(tree: Tree) -> list[int] | None:
    """The nodes of each stage of the full tree, from how many each merged node stands for."""
    if tree.size().exact:
        return list(tree.size().nodes)
    if not tree.layout(1).listing.is_held or tree.width(1) > _MOST_NUMBERS:
        return None
    block, copies, counts, edges = tree.root(), np.ones(1, object), [1], 0
    while block.stage < tree.stages:
        shape = block.size, tree.layout(block.stage).listing.count
        edges += shape[0] * shape[1] * tree.fan(block.stage)
        if edges > _MOST_EDGES or counts[-1] > _MOST_NODES:
            return None
        try:
            branches = expand(tree, block, np.ones(shape, np.bool_), Clock())
        except ModelError:  # a law need not make sense under choices that are ruled out
            return None
        block, above, copies = branches.children, copies, np.zeros(branches.children.size, object)
        np.add.at(copies, branches.child, above[branches.parent])
        counts.append(int(copies.sum()))
    return counts


def _extremes(tree: Tree, stage: int, problems: Problems) -> Iterator[tuple[str, Extreme, Extreme]]:
    layout = tree.layout(stage)
    reward = next(iter(layout.reward_spans), None)

    def row(k: int) -> tuple[str, Span | None]:
        return f"`{layout.rows.label(k)}`", layout.rows.group(k).span

    def column(k: int) -> tuple[str, Span | None]:
        return f"`{layout.columns.label(k)}`", layout.columns.group(k).span

    sources: list[tuple[str, Floats, Callable[[int], tuple[str, Span | None]]]] = [
        ("coefficients", problems.A.values, lambda k: row(int(problems.A.rows[k]))),
        ("coefficients", problems.C.values, lambda k: row(int(problems.C.rows[k]))),
        ("rewards", problems.r, lambda k: (f"the reward of {column(k)[0]}", reward)),
        ("rewards", problems.r_earlier.values, lambda k: ("the reward", reward)),
        ("bounds", problems.lower, column),
        ("bounds", problems.upper, column),
        ("right-hand sides", problems.row_lower, row),
        ("right-hand sides", problems.row_upper, row),
    ]
    for kind, values, named in sources:
        sizes = np.abs(values)
        counts = (sizes > 0) & (sizes < np.inf) & matters(problems.allowed, values)
        if counts.any():
            least = np.where(counts, sizes, np.inf).min(axis=(0, 1))
            most = np.where(counts, sizes, 0).max(axis=(0, 1))
            smallest = Extreme(float(least.min()), *named(int(least.argmin())))
            yield kind, smallest, Extreme(float(most.max()), *named(int(most.argmax())))
