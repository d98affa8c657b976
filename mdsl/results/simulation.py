"""Policies side by side, as a user holds the result."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from mdsl.display.notebook import ShownAsText
from mdsl.display.simulation_text import simulation_text
from mdsl.display.subject import Subject
from mdsl.errors import ModelError, fault
from mdsl.files import require_writable
from mdsl.policy.tables.policy_table import PolicyTable
from mdsl.running.trial import QUANTILES, Mean, Score, Trial, tried
from mdsl.runtime.settings import Settings

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_BAND_PATHS = 500  # behind the record in the report of a backtest


class Simulation(ShownAsText):
    """What some policies earn on the same paths, from `simulate`. Print it, or use `to_dict`.

    paths: how many there are.
    totals: by the name of a policy, an array [path] of its totals, with NaN where it is infeasible.
    warnings: why the comparison may not be fair, each with the fields of an error in a `ModelError`.

    >>> found = mdsl.simulate(model, paths=2)  # see help(mdsl)
    >>> found.paths, found.totals["best"].tolist(), found.warnings
    (2, [55.0, -5.0], ())
    """

    def __init__(self, trial: Trial, subject: Subject) -> None:
        self._trial, self._subject, self.paths, self.warnings = (
            trial,
            subject,
            trial.paths,
            tuple(trial.warnings),
        )
        self.totals = {own.name: own.totals for own in trial.scores}

    def to_dict(self) -> dict[str, Any]:
        """As `mdsl simulate --json` prints it.

        >>> mdsl.simulate(model).to_dict()["policies"][0]["quantiles"]["0.5"]
        55.0
        """
        history, policies = self._trial.course.history, list(map(self._policy, self._trial.scores))
        found = {"status": "done", "paths": self.paths, "policies": policies}
        return (
            found
            | ({"labels": history.labels} if history else {})
            | {"warnings": [k.to_dict() for k in self.warnings]}
        )

    def _policy(self, score: Score) -> dict[str, Any]:
        trial, mean, quantiles = self._trial, Mean.of(score.totals), score.quantiles
        difference = trial.difference(score)
        found = {
            "name": score.name,
            "mean": mean.mean,
            "interval": mean.interval and list(mean.interval),
            "quantiles": quantiles and dict(zip(map(str, QUANTILES), quantiles, strict=True)),
            "loss": score.chance_of_loss(trial.course.tree.maximize),
            "infeasible": trial.paths - mean.paths,
            "first_infeasible": score.failure and score.failure.to_dict(),
            "difference": difference
            and asdict(difference) | {"interval": difference.interval and list(difference.interval)},
        }
        if risk := trial.course.tree.layout(1).total_risk:
            found |= score.at_risk(risk)
        return found | (
            {"totals": [x if x == x else None for x in score.totals.tolist()]} if trial.course.history else {}
        )

    def _table(self) -> PolicyTable:
        if self._trial.rows is None:
            raise fault("this simulation has kept only its totals", hint="simulate with `keep=True`")
        return self._trial.rows.table(list(self.totals))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each policy, path and stage, with all that was drawn and decided. It needs `keep`.

        >>> mdsl.simulate(model, paths=2, keep=True).to_pandas()["stage"].tolist()
        [1, 2, 1, 2]
        """
        return self._table().to_pandas()

    def to_polars(self) -> pl.DataFrame:
        """As `to_pandas`. A column that holds any label is text.

        >>> mdsl.simulate(model, paths=2, keep=True).to_polars()["path"].to_list()
        [1, 1, 2, 2]
        """
        return self._table().to_polars()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write an HTML page to `path` that works offline. For a history it simulates some paths too.

        >>> mdsl.simulate(model).report("shop.html")
        """
        from mdsl.display.report.simulation_page import write_simulation

        require_writable(path)
        trial, drawn = self._trial, None
        if trial.course.history is None:
            drawn = trial
        else:
            course = replace(trial.course, history=None)
            policies = [replace(own, recorded=False) for own in trial.contenders if not own.replays]
            with suppress(ModelError):  # the record can be shown without the bands
                drawn = tried(course, policies, _BAND_PATHS, False, Settings())
        write_simulation(trial, drawn, self._subject, path)

    def __str__(self) -> str:
        return simulation_text(self._trial)

    def __repr__(self) -> str:
        return f"<mdsl.Simulation: {', '.join(self.totals)} on {self.paths:,} paths>"
