"""The merged graph as the methods take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import Units
from mdsl.kernels.stages import Stage, stages_of
from mdsl.kernels.threshold import with_threshold_bounds
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings


@dataclass(frozen=True)
class Graph:
    """A tree with its stages, in units that suit absolute tolerances."""

    tree: Tree
    stages: list[Stage]
    units: Units

    @staticmethod
    def of(tree: Tree, settings: Settings, as_written: bool = False) -> Graph:
        stages = with_threshold_bounds(stages_of(tree, settings.limits, settings.clock))
        return Graph.fitted(tree, stages, settings.clock, as_written, shift=not settings.safe)

    @staticmethod
    def fitted(
        tree: Tree, stages: Sequence[Stage], clock: Clock, as_written: bool = False, shift: bool = True
    ) -> Graph:
        blocks = [] if as_written else [(stage.block.stage, stage.problems) for stage in stages]
        units = Units.fitted(tree, blocks, clock, shift)
        return Graph(tree, [stage.restated(units) for stage in stages], units)
