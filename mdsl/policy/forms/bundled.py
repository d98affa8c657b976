"""A policy of two stages that lists bundles: sets of outcomes that share a decision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.checking.bundled_plans import verify_bundles
from mdsl.core.expressions import VARIABLE
from mdsl.errors import ModelError, Unforeseen, fault
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.formulas.affine import as_affine
from mdsl.evaluation.formulas.store import entries_of, store_of
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.ir.nodes.tree import SHOWN, Tree
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.bundles import BundledPlan
from mdsl.ir.plans.plan import PlanStage
from mdsl.limits import PATHS_ADVICE, Limits, format_count
from mdsl.policy.files.file_format import BUNDLES
from mdsl.policy.forms.bundle_record import BundleRecord, bundle_record, root_of
from mdsl.policy.forms.bundle_table import bundle_table
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, keeps_to_fixed, visit_of
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.policy.tables.policy_table import PolicyTable
from mdsl.policy.walk import Step, TreeDraws
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

_TYPICAL_PATHS, _TYPICAL_NUMBERS = 10_000, 5_000_000


@dataclass(frozen=True)
class _Reached:
    """The root, or some different leaves. Their variables are made only for a table."""

    reward: Floats
    goes_on: Bools
    outcomes: Ints | None = None  # [draw, leaf]


class BundlePolicy(Decides):
    exact = True

    def __init__(self, tree: Tree | None, settings: Settings, bundles: BundledPlan | BundleRecord) -> None:
        super().__init__(tree, settings)
        self._bundles = bundles

    @staticmethod
    def stored(record: BundleRecord, limits: Limits) -> BundlePolicy:
        return BundlePolicy(None, Settings(limits=limits), record)

    @property
    def plan(self) -> BundledPlan:
        assert isinstance(self._bundles, BundledPlan)
        return self._bundles

    @cached_property
    def record(self) -> BundleRecord:
        return (
            self._bundles if isinstance(self._bundles, BundleRecord) else bundle_record(self.tree, self.plan)
        )

    @property
    def stages(self) -> float:
        return 2

    @property
    def root(self) -> PlanStage:
        return self.plan.root

    def checked_value(self, clock: Clock) -> tuple[float, float]:
        return verify_bundles(self.tree, self.plan, clock)

    def decide(self, situations: Situations) -> Decisions:
        tree, plan, block = self.tree, self.plan, situations.block
        if block.stage == 1:
            if not keeps_to_fixed(tree, block, plan.root.combination, plan.root.x).all():
                raise Unforeseen
            return Decisions.of(tree, situations, root_of(tree, plan), "plan", exact=True)
        draws, shown = plan.draws, block.data.get(SHOWN)
        drawn = self._given_draws(situations) if shown is None else shown[draws.factor]
        # A draw that need not be given is read by nothing, so any value will do.
        fits, values = np.isnan(drawn) | (drawn == draws.codes[:, None]), np.arange(len(draws.codes))[:, None]
        outcomes = np.minimum.reduceat(np.where(fits, values, len(values)), draws.starts[:-1])
        if (outcomes == len(values)).any():
            raise Unforeseen
        which = plan.containing(outcomes)
        x, reward = plan.decisions(which, len(tree.layout(2).columns)), plan.rewards(which)
        none = np.zeros(block.size, np.int64)
        return Decisions.of(tree, situations, visit_of(block, none, x, reward, reward), "plan", True, none)

    def _given_draws(self, situations: Situations) -> Floats:
        """[value, 1] the draw that was given for its factor. The state must be the policy's own."""
        tree = unviewed(self.tree)
        assert isinstance(tree, ModelTree)
        root, starts = store_of(tree, 1, tree.root().data), tree.layout(2).draws.start_of
        drawn = np.full(len(self.plan.draws), np.nan)
        for (name, stage), codes in (situations.given or {}).items():
            definition = tree.definition((name, stage))
            if stage == 2 and name not in starts:  # a let, which may stand in for the draws
                raise Unforeseen
            if stage == 2:
                drawn[starts[name] : starts[name] + len(codes)] = codes
            elif not definition.flags & VARIABLE:
                with np.errstate(all="ignore"):
                    own = entries_of(as_affine(root.get((name, 1))).offset, definition.index.domain).ravel()
                if ((own != codes) & ~np.isnan(codes)).any():
                    raise Unforeseen
        return drawn[self.plan.draws.factor, None]

    def first(self) -> _Reached:
        return _Reached(self.record.root.reward, np.ones(1, np.bool_))

    def follow(self, step: Step[_Reached], draws: TreeDraws[_Reached]) -> Step[_Reached]:
        """The draws are independent, so each has a random number of its own."""
        bundles, count = self.record.bundles, len(step.path)
        self.limits.require(
            "entries", count * len(bundles.draws), "these paths would have {} draws", advice=PATHS_ADVICE
        )
        outcomes = bundles.drawn(sampling.uniforms(draws.keys(step.path, 2), len(bundles.draws)))
        first, point = distinct(count, [outcomes])
        reward = bundles.rewards(bundles.containing(outcomes[:, first]))
        return step.after(
            _Reached(reward, np.zeros(len(first), np.bool_), outcomes[:, first]), point, bundles.discount
        )

    def graph_along(self, steps: Sequence[Step[_Reached]]) -> PolicyGraph:
        record, last = self.record, steps[-1] if len(steps) > 1 else self.follow(steps[0], TreeDraws())
        cells = len(steps) * len(last.path) * len(record.draws + record.variables)
        self.limits.require(
            "entries", cells, "the table of these paths would have {} cells", advice=PATHS_ADVICE
        )
        assert last.decisions.outcomes is not None
        return record.graph(last.decisions.outcomes, np.bincount(last.point) / len(last.path))

    @cached_property
    def graph(self) -> PolicyGraph:
        width = 1 + len(self.record.draws + self.record.variables)
        return self.drawn_graph(min(_TYPICAL_PATHS, 100 + _TYPICAL_NUMBERS // width))

    def table(self, edges: bool) -> PolicyTable:
        if edges:
            raise too_many(self.record)
        return bundle_table(self.record, self.limits, for_file=False)

    def file_table(self) -> tuple[PolicyTable, int]:
        return bundle_table(self.record, self.limits, for_file=True), BUNDLES

    def by_cuts(self, purpose: str) -> Decides:
        raise fault(f"{purpose}: this policy lists bundles, and has no cuts")

    def portable(self) -> Decides:
        return BundlePolicy.stored(self.record, self.limits)


def too_many(record: BundleRecord) -> ModelError:
    return fault(
        f"this policy lists bundles, not the {format_count(record.bundles.outcomes)} outcomes of its root",
        hint="`after` finds one by its draws, `to_pandas()` has the bundles, and `simulate` draws paths",
    )
