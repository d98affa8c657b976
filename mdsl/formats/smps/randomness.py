"""The stoch file as tables: what each period draws, independently of the other tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.errors import fault
from mdsl.formats.smps.core_file import CoreProgram, Entry
from mdsl.formats.smps.records import Notes
from mdsl.formats.smps.stoch_file import RandomElement, Realization, Scenario, Stoch
from mdsl.formats.smps.time_file import Periods
from mdsl.ir.arrays import Floats, Ints, distinct, runs, starts_of
from mdsl.limits import SMPS_ADVICE, Limits

_SUM_TOLERANCE = 0.02  # how far from 1 the probabilities may add up
_DIGITS = 13  # conditional probabilities that agree to so many digits differ only by the division


@dataclass(frozen=True)
class OutcomeTable:
    """The outcomes of some entries. A scenario tree has one list of outcomes for each different future."""

    period: int
    mode: str
    entries: list[Entry]
    values: Floats  # [entry, outcome]
    probability: Floats  # [outcome]
    starts: Ints  # [future + 1] where each list starts
    future: Ints | None = None  # [outcome] its list in the next period; None outside a scenario tree


@dataclass(frozen=True)
class Randomness:
    laws: list[OutcomeTable]  # in the order in which they apply
    used_in: dict[Entry, int]  # the period whose problem reads each random entry
    nodes: list[int]  # per period


def tabulate(core: CoreProgram, periods: Periods, stoch: Stoch, limits: Limits, notes: Notes) -> Randomness:
    used_in = {entry: periods.of(entry) for entry in stoch.spans}
    laws: list[OutcomeTable] = []
    nodes = [1] * len(periods.index.names)
    if stoch.scenarios:
        laws, nodes = _scenario_laws(core, periods, stoch, used_in, limits, notes)
    blocks = [(_block_law(core, periods, source, limits, notes), source) for source in stoch.sources.values()]
    in_scenarios = {entry for law in laws for entry in law.entries}
    changed: set[Entry] = set()
    for law, source in sorted(blocks, key=lambda block: block[0].period):
        for entry in law.entries:
            if entry in in_scenarios or (law.mode == "REPLACE" and entry in changed):
                message = f"{source.name} sets {core.label(entry)}, which is already random"
                raise source.outcomes[0].record.fault(message, hint="only ADD and MULTIPLY combine blocks")
            used_in[entry] = max(used_in[entry], law.period)
        changed.update(law.entries)
        laws.append(law)
    paths = 1
    for period in range(len(nodes)):
        paths *= math.prod(len(law.probability) for law, _ in blocks if law.period == period)
        nodes[period] *= paths
    return Randomness(laws, used_in, nodes)


def _probabilities(outcomes: Sequence[Realization], name: str, notes: Notes) -> Floats:
    given = np.array([outcome.probability for outcome in outcomes])
    total = math.fsum(given)
    message = f"the probabilities of {name} add up to {total:.9g}"
    if abs(total - 1) > _SUM_TOLERANCE + 1e-12:
        raise outcomes[0].record.fault(f"{message}, not 1")
    if abs(total - 1) > 1e-6:
        notes.warn("total", f"{message}; they are scaled to 1", outcomes[0].record.span())
    return np.asarray(given / total)


def _block_law(
    core: CoreProgram, periods: Periods, source: RandomElement, limits: Limits, notes: Notes
) -> OutcomeTable:
    outcomes, head = source.outcomes, source.outcomes[0]
    entries = list({entry: None for outcome in outcomes for entry in outcome.values})
    limits.require(
        "entries",
        len(entries) * len(outcomes),
        f"{source.name} has {{}} values",
        head.record.span(),
        advice=SMPS_ADVICE,
    )
    neutral = {"ADD": 0.0, "MULTIPLY": 1.0}
    base = {entry: head.values.get(entry, neutral.get(source.mode, core.value(entry))) for entry in entries}
    if len(head.values) < len(entries):
        left_out = core.label(entries[len(head.values)])
        message = f"the first outcome of {source.name} leaves out {left_out}; the core's value is used"
        notes.warn("base", message, head.record.span())
    probability = _probabilities(outcomes, source.name, notes)
    possible = np.flatnonzero(probability)
    values = np.array([list((base | outcomes[k].values).values()) for k in possible.tolist()]).T
    period = _drawn_in(core, periods, source, entries, len(possible), notes)
    return OutcomeTable(
        period, source.mode, entries, values, probability[possible], np.array([0, len(possible)])
    )


def _drawn_in(
    core: CoreProgram,
    periods: Periods,
    source: RandomElement,
    entries: list[Entry],
    outcomes: int,
    notes: Notes,
) -> int:
    """A draw may come before the period that uses it. Only the objective can wait for a later one."""
    names, record = periods.index.names, source.outcomes[0].record
    binding = [entry for entry in entries if entry.row != core.objective]
    period = source.period
    if period is None or (period == 0 and outcomes > 1):
        period = min(
            (periods.of(entry) for entry in entries if periods.of(entry)), default=min(1, len(names) - 1)
        )
        if source.period == 0:
            message = f"the first period cannot be random; {source.name} is drawn in `{names[period]}`"
            notes.warn("first", message, record.span())
    if outcomes == 1:
        return min([period, *map(periods.of, binding)])
    if period == 0:
        raise record.fault(f"{source.name} is random, but the problem has only one period")
    for entry in binding:
        if periods.of(entry) < period:
            raise record.fault(
                f"{core.label(entry)} is needed in period `{names[periods.of(entry)]}`, "
                f"but drawn in the later period `{names[period]}`"
            )
    return period


def _scenario_laws(
    core: CoreProgram, periods: Periods, stoch: Stoch, used_in: dict[Entry, int], limits: Limits, notes: Notes
) -> tuple[list[OutcomeTable], list[int]]:
    """One law per period, and the count of nodes. Costs that are drawn late move in `used_in`."""
    scenarios, horizon = stoch.scenarios, len(periods.index.names)
    entries = list({entry: None for scenario in scenarios for entry in scenario.outcome.values})
    size = (len(entries) + horizon) * len(scenarios)
    limits.require(
        "entries",
        size,
        "the scenarios have {} values",
        scenarios[0].outcome.record.span(),
        advice=SMPS_ADVICE,
    )
    probability = _probabilities([scenario.outcome for scenario in scenarios], "the scenarios", notes)
    values, owner = _paths(core, scenarios, entries, horizon)
    possible = np.flatnonzero(probability)
    owner[:, 0] = possible[0]  # there is one root, even if several scenarios claim to start there
    for at, entry in enumerate(entries):
        while (differs := values[possible, at] != values[owner[possible, used_in[entry]], at]).any():
            if entry.row != core.objective or used_in[entry] == horizon - 1:
                name = periods.index.names[used_in[entry]]
                raise fault(
                    f"{core.label(entry)} differs between scenarios that share their node of period `{name}`",
                    scenarios[possible[differs][0]].outcome.record.span(1),
                    "a scenario may differ only from the period in which it branches, and never in the first",
                )
            used_in[entry] += 1
    laws, nodes = [], []
    future = np.zeros(len(possible), np.int64)  # [scenario] in the period at hand
    for period, node, parent in _backward(owner[possible]):
        here = [at for at, entry in enumerate(entries) if used_in[entry] == period]
        table = values[:, here][possible].T
        law, future = _level(
            period, [entries[at] for at in here], table, probability[possible], node, parent, future
        )
        laws.append(law)
        nodes.append(int(node.max()) + 1)
    return laws[::-1], nodes[::-1]


def _paths(
    core: CoreProgram, scenarios: list[Scenario], entries: list[Entry], horizon: int
) -> tuple[Floats, Ints]:
    """Each scenario's values, and per period the scenario whose node it shares. The core comes last."""
    position = {entry: at for at, entry in enumerate(entries)}
    values = np.tile([core.value(entry) for entry in entries], (len(scenarios) + 1, 1))
    owner = np.full((len(scenarios) + 1, horizon), len(scenarios))
    for at, scenario in enumerate(scenarios):
        parent = -1 if scenario.parent is None else scenario.parent
        values[at], owner[at] = values[parent], owner[parent]
        values[at, [position[entry] for entry in scenario.outcome.values]] = list(
            scenario.outcome.values.values()
        )
        owner[at, scenario.period :] = at
    return values, owner


def _backward(owner: Ints) -> Iterator[tuple[int, Ints, Ints]]:
    """From the last period up: each scenario's node and that node's parent, numbered in the file's order."""
    nodes = [distinct(len(owner), [column])[1] for column in owner.T]
    for period in reversed(range(len(nodes))):
        yield period, nodes[period], nodes[max(period - 1, 0)]


def _level(
    period: int, entries: list[Entry], values: Floats, weight: Floats, node: Ints, parent: Ints, future: Ints
) -> tuple[OutcomeTable, Ints]:
    """The law of one period, and each scenario's future a period earlier. All arrays run over scenarios."""
    member = np.unique(node, return_index=True)[1]
    member = member[np.argsort(parent[member], kind="stable")]  # one scenario per node, siblings together
    probability = np.bincount(node, weight)[node[member]] / np.bincount(parent, weight)[parent[member]]
    mantissa, exponent = np.frexp(probability)
    kind = distinct(len(member), [values[:, member], future[member], mantissa.round(_DIGITS), exponent])[1]
    counts = np.bincount(parent[member])
    starts = starts_of(counts)
    known: dict[bytes, int] = {}
    lists = np.split(kind, starts[1:-1])
    earlier = np.array([known.setdefault(outcomes.tobytes(), len(known)) for outcomes in lists])
    first = np.unique(earlier, return_index=True)[1]
    kept = runs(starts[first], counts[first])
    chosen = member[kept]
    law = OutcomeTable(
        period,
        "REPLACE",
        entries,
        values[:, chosen],
        probability[kept],
        starts_of(counts[first]),
        future[chosen],
    )
    return law, earlier[parent]
