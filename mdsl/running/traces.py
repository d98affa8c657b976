"""What is kept of a run besides its totals: some series to plot, and on request all its values as a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.plain import PlainModel, is_decision
from mdsl.core.expressions import HIDDEN
from mdsl.core.phase import Definition
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import show
from mdsl.policy.tables.policy_table import STAGE_NAME, PolicyTable
from mdsl.running.course import Course
from mdsl.running.runs import Run

_SERIES, _OPTIONS = 12, 4
_OWN = ("policy", "path", "stage", STAGE_NAME, "reward", "discounted_reward")


class Series(NamedTuple):
    """The sum over a name's entries, or with an `option` the count of those that are it."""

    title: str
    name: str
    option: float | None = None


def series_of(plain: PlainModel) -> list[Series]:
    """Decisions come first, then the lets that later stages read, and then the draws."""
    every = [own for phase in dict.fromkeys(plain.model.phases) for own in phase.definitions.values()]
    carried = {read.name for own in every if own.body for read in own.reads if read.lag}
    carried |= {own.name for own in every if own.body and any(read.lag for read in own.reads)}
    kept = {
        own.name: own for own in every if (not own.body or own.name in carried) and not own.flags & HIDDEN
    }
    found = []
    for own in sorted(kept.values(), key=lambda own: (not is_decision(own), own.kind == "random")):
        is_many = bool(own.index.loops)
        if not own.symbolic:
            found.append(Series(f"{own.name}, summed" if is_many else own.name, own.name))
        elif own.members is not None:
            for code, member in list(zip(own.members.codes.tolist(), own.members.members, strict=True))[
                :_OPTIONS
            ]:
                found.append(Series(f"{own.name} = {show(member)}" + ", how many" * is_many, own.name, code))
    return found[:_SERIES]


def traced(run: Run, series: Sequence[Series], stages: int) -> Floats:
    """[series, stage, path], and as a last series the total so far. NaN where a path has no value."""
    ledger = run.ledger
    found = np.full((len(series) + 1, stages, len(run.totals)), np.nan)
    total = np.zeros(len(run.totals))
    for stage, (_, reward) in enumerate(run.rewards[:stages], 1):
        paths, known = ledger.paths[stage], ledger.plain.model.phases[stage - 1].definitions
        total[paths] += reward
        for row, own in zip(found, series, strict=False):
            if own.name in known:
                values = ledger.values((own.name, stage))
                row[stage - 1, paths] = (values if own.option is None else values == own.option).sum(axis=0)
        found[-1, stage - 1, paths] = total[paths]
        found[:, stage - 1, paths[np.isnan(reward)]] = np.nan
    return found


@dataclass
class Rows:
    """A row for each policy, path and stage. The reward is empty at an infeasible node."""

    course: Course
    _heads: list[Floats] = field(default_factory=list)  # [policy, path, stage and both rewards; row]
    _values: list[dict[Definition, Floats]] = field(default_factory=list)

    def add(self, policy: int, paths: Ints, run: Run) -> None:
        for stage, rewards in enumerate(run.rewards, 1):
            own = paths[run.ledger.paths[stage]]
            self._heads.append(np.array([0 * own + policy, own, 0 * own + stage, *rewards]))
            self._values.append(
                {k: run.ledger.values((k.name, stage)) for k in run.ledger.definitions(stage)}
            )

    def table(self, names: Sequence[str]) -> PolicyTable:
        heads, history, calendar = np.hstack(self._heads), self.course.history, self.course.tree.calendar
        order = np.lexsort(heads[2::-1])
        policy, path, stage = heads[:3, order].astype(np.int64)
        columns: dict[str, NDArray[Any]] = {"policy": np.array(names, object)[policy]}
        columns |= {
            "path": path + 1 if history is None else np.array(history.labels, object)[path],
            "stage": stage,
        }
        if calendar.names:
            columns[STAGE_NAME] = np.array(calendar.names, object)[stage - 1]
        columns |= dict(zip(_OWN[-2:], heads[3:, order], strict=True))
        place, first, labels = np.argsort(order), 0, dict[Definition, list[str]]()
        for head, values in zip(self._heads, self._values, strict=True):
            rows, first = place[first : first + head.shape[1]], first + head.shape[1]
            for own, codes in values.items():
                if own not in labels:
                    group = own.index.group("value:" * (own.name in _OWN) + own.name, own.span)
                    labels[own] = [group.label(entry) for entry in range(len(group))]
                    columns |= {k: np.full(len(order), np.nan) for k in labels[own] if k not in columns}
                for label, row in zip(labels[own], codes, strict=True):
                    columns[label][rows] = row
        known = {name: own for name, own in columns.items() if name in _OWN or not np.isnan(own).all()}
        return PolicyTable(known, self.course.plain.names.symbols)
