"""What a policy keeps of its solve, so that it can decide at nodes that it does not list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdsl.checking.plans import check
from mdsl.cuts.saved import SavedCuts
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Plan, Trace
from mdsl.kernels.cells import Cells
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

if TYPE_CHECKING:
    from mdsl.cuts.trained import Trained
    from mdsl.ir.plans.bundles import BundledPlan


@dataclass(frozen=True)
class ModelSource:
    """Enough to compile a model again, with no table at hand."""

    name: str
    text: str | None  # None for SMPS
    data: Mapping[str, object] = field(default_factory=dict)  # as it was loaded, or as an expression
    smps: Sequence[Path | str] = ()  # the core, time and stoch files: where they are, or their text


@dataclass(frozen=True, eq=False)
class Decider:
    tree: Tree
    source: ModelSource
    solver: str
    gap: float
    limits: Limits
    combination: int  # of the root
    x: Floats  # [column] of the root
    plan: Plan | None  # if the policy is listed
    cuts: Cells | SavedCuts | None
    start: SavedCuts | None = None  # what the solve started from
    bundles: BundledPlan | None = None  # if the policy lists those

    def settings(self) -> Settings:
        return Settings(self.solver, self.gap, workers=1, limits=self.limits)

    @cached_property
    def trained(self) -> Trained:
        from mdsl.cuts.trained import Trained

        assert self.cuts is not None
        return Trained(self.tree, self.settings(), self.cuts, self.start)

    @cached_property
    def trace(self) -> Trace:
        assert self.plan is not None
        return check(self.tree, self.plan, Clock(), detail=True)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
