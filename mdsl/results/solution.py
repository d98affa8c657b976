"""What a solve returns."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mdsl.evaluation.nodes.model_tree import sampled_tree
from mdsl.files import require_writable
from mdsl.ir.nodes.views import unviewed
from mdsl.limits import POLICY_ADVICE
from mdsl.methods.solve_record import SolveRecord
from mdsl.runtime.settings import Progress, Settings

if TYPE_CHECKING:
    from mdsl.analysis.diagnosis.explanation import Explanation
    from mdsl.analysis.prices.shadow_prices import ShadowPrices
    from mdsl.analysis.replications import Replications
    from mdsl.policy.out_of_sample import OutOfSample
    from mdsl.policy.tables.policy_graph import PolicyGraph
    from mdsl.results.policy import Policy
    from mdsl.results.rule import Rule
    from mdsl.runtime.clock import Clock

_GRACE = 2.0  # seconds past the limit for showing a policy. Each way to show it gets at least half of that.
_OWN_COLUMNS = 10  # that every policy file has


@dataclass(frozen=True, eq=False)
class Solution(SolveRecord):
    """The answer to a model, from `Model.solve`. A number that is unknown or infinite is None.

    status: "optimal"; "estimated" for a solve that ended without that proof; "infeasible"; "unbounded"; or
        "limit" after a time limit or an interrupt.
    objective, bound: the value of the checked policy, and a value that no policy beats.
    interval, paths: the 95% interval of an estimated objective, and the simulated paths that it rests on.
    simulated_mean: no simulation gives a nested `risk`. This mean total then has the interval.
    choices, variables: what to do at the root, by name. Both are empty if there is no policy.
    method, reason, solver, seconds: how it was solved, why in that way, and how long that took.
    levels: a dict for each constraint across scenarios, at each stage: what is `reached`, and `required`.
    coupled: as in `Model`; None if time ran out before that was known.

    >>> solution.status, solution.objective, solution.choices, solution.variables  # see help(mdsl)
    ('optimal', 40.0, {'advertise': 'yes'}, {'order': 30.0})
    """

    @cached_property
    def policy(self) -> Policy | None:
        """The `Policy`: what to do at every node that is reached. None if no policy was found."""
        from mdsl.results.policy import Policy

        return None if self._policy is None else Policy(self._policy, self._request.source)

    @cached_property
    def out_of_sample(self) -> OutOfSample | None:
        """The policy's `mean` total on fresh draws, with its `interval`, `paths`, `infeasible` and `note`.

        None unless the model has a sampled law and was solved by cuts.
        """
        if (policy := self._claim.policy) is None or policy.exact or sampled_tree(self._tree) is None:
            return None
        from mdsl.policy.out_of_sample import out_of_sample

        return out_of_sample(policy, self._time_left())

    @cached_property
    def total(self) -> dict[str, float] | None:
        """Under `risk ... of total`, the policy's `mean` total, and as `tail` the mean of its worst `share`.

        Both are real money. They are estimates from so many `paths`, or exact if that is 0.

        >>> coin = "stages 2  random win ~ bernoulli(0.5) initial 0  maximize 8 * win"
        >>> mdsl.compile(coin + "  risk cvar(0.1, 0.5) of total").solve().total
        {'mean': 4.0, 'tail': 0.0, 'share': 0.1, 'paths': 0}
        """
        return self._total_within(self._time_to_show())

    @cached_property
    def shadow_prices(self) -> ShadowPrices:
        """By constraint of the root, the change in the objective per unit added to its right-hand side.

        Each has a `price`, or else a `note` and the rates `below` and `above`. The whole has `constraints`,
        what is `held` as it is, and a `note` if there are none. They take more solves, within the time limit.

        >>> mdsl.load("models/farmer.mdsl").solve().shadow_prices["field"].price
        275.0
        """
        from mdsl.analysis.prices.shadow_prices import shadow_prices

        return shadow_prices(self, self._time_left(), if_cheap=False)

    @property
    def resource_prices(self) -> dict[str, list[float | None]]:
        """By a constraint that items share, an estimate of what one more unit of it is worth at each stage.

        That is the gain in the objective, not discounted, and None at a stage that lacks the constraint.
        It is empty unless the method was "lagrangian".

        >>> solution.resource_prices
        {}
        """
        return {} if self._claim.policy is None else self._claim.policy.resource_prices

    def _quick_prices(self) -> ShadowPrices:
        return self.shadow_prices if "shadow_prices" in vars(self) else self._cheap_prices

    @cached_property
    def _cheap_prices(self) -> ShadowPrices:
        from mdsl.analysis.prices.shadow_prices import shadow_prices

        return shadow_prices(self, self._time_left(), if_cheap=True)

    def _under_one_limit(self, time_limit: float | None) -> Solution:
        """For a command, whose solve and extras share one deadline. `time_limit` is as the user gave it."""
        own = copy(self)
        vars(own).update(_request=replace(self._request, time_limit=time_limit), _has_one_limit=True)
        return own

    def _time_left(self) -> Clock:
        """What the solve left of the time limit. Unless there is one limit for all, it counts from now."""
        clock, limit = self._request.settings.clock, self._request.time_limit
        if limit is None or "_has_one_limit" in vars(self):
            return replace(clock)
        return replace(clock, deadline=math.inf).within(limit - self.seconds)

    def _time_to_show(self) -> Clock:
        left = self._time_left()
        return replace(left, deadline=left.deadline + _GRACE).at_least(_GRACE / 2)

    @cached_property
    def _merged(self) -> PolicyGraph | None:
        from mdsl.policy.tables.merged_graph import merged_graph

        return None if self._plan is None else merged_graph(self._tree, self._plan)

    def _overview(self) -> PolicyGraph:
        """The graph that a rule or a report sums up."""
        assert self._policy is not None
        return self._merged or self._policy.graph

    def _rule(self) -> Rule:
        from mdsl.policy.rule.derive import rule_of
        from mdsl.results.rule import Rule

        return Rule(rule_of(self._overview(), self._tree))

    def _write_policy(self, path: str, cuts: bool) -> None:
        """As `Policy.write`, but a file that is sure to be too large is refused before its rows are made."""
        assert self.policy is not None
        if not cuts and (graph := self._merged) and graph.full_edges:
            cells, told = graph.full_edges * _OWN_COLUMNS, "the file of this policy would have over {} cells"
            self._request.settings.limits.require("entries", cells, told, advice=POLICY_ADVICE)
        self.policy.write(path, cuts=cuts)

    def _write_unvalued(self, path: str) -> None:
        from mdsl.results.model_file import write_with_model

        assert self._claim.unvalued is not None
        write_with_model(self._claim.unvalued, self._request.source, path, None)

    @cached_property
    def explanation(self) -> Explanation | None:
        """Why the model is infeasible or unbounded, or None. It takes more solves; print it or use `to_dict`.

        >>> print(mdsl.compile("stages 1  var x >= 2 <= 1").solve().explanation)
        At the root, this cannot hold:
            line 1  x  2 <= x <= 1
        """
        if self.status not in ("infeasible", "unbounded"):
            return None
        from mdsl.analysis.diagnosis.diagnose import diagnose

        return diagnose(self, self._time_left())

    def report(self, path: str | os.PathLike[str], *, replications: int | Replications | None = None) -> None:
        """Write an HTML page to `path` that works offline. To compare the first choices takes more solves.

        replications: for a sampled model, a number of seeds to solve under, or what `Model.replicate` gave.

        >>> solution.report("shop.html")
        """
        from mdsl.analysis.compare.for_report import first_choices
        from mdsl.display.report import page

        require_writable(path)  # first, so that a bad path costs no solve
        clock = self._time_left()
        shown = None
        if self._policy is not None:  # what is at hand comes before what takes further solves
            shown = page.shown_policy(self, self._policy, self._overview, self._time_to_show())
        seeds = None if replications is None else self._replicated(replications, clock)
        if shown is None:
            body = page.without_policy(self, str(self.explanation or ""))
        else:
            fresh = self.out_of_sample
            body = page.with_policy(self, shown, first_choices(self, clock), fresh, seeds, self.total)
        page.write_report(self, body, path)

    def _replicated(
        self, wanted: int | Replications, clock: Clock, progress: Callable[[Progress], None] | None = None
    ) -> Replications:
        from mdsl.analysis.replications import Replications, replicate

        if isinstance(wanted, Replications):
            return wanted
        settings = replace(self._request.settings, clock=clock, progress=progress or Settings().progress)
        return replicate(unviewed(self._asked), replace(self._request, settings=settings), wanted, self)

    def to_dict(self) -> dict[str, Any]:
        """The fields, the explanation and the value out of sample, as `mdsl solve --json` prints them.

        It has the shadow prices too, if they are at hand or quick to work out.

        >>> solution.to_dict()["choices"]
        {'advertise': 'yes'}
        """
        found = {"explanation": self.explanation, "out_of_sample": self.out_of_sample}
        return self._as_dict({**found, "shadow_prices": self._quick_prices()})

    def _as_dict(self, extras: Mapping[str, Any]) -> dict[str, Any]:
        public = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        told = {key: None if extra is None else extra.to_dict() for key, extra in extras.items()}
        prices = {"resource_prices": self.resource_prices} if self._has_items else {}
        total = {"total": self.total} if self._asked.layout(1).total_risk else {}
        return public | {"interval": self.interval and list(self.interval)} | told | prices | total

    def _repr_html_(self) -> str:
        from mdsl.display.notebook import solution_html

        return solution_html(self, self.out_of_sample, self.total) + (
            "" if self.policy is None else self.policy._repr_html_()
        )

    def __getstate__(self) -> dict[str, Any]:
        """The plan is far smaller than the policy, which is made from it again."""
        return {key: own for key, own in vars(self).items() if key not in ("policy", "_policy", "_merged")}
