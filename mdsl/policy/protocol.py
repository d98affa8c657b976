"""What stands for a policy of any form."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.liveness import live_slots
from mdsl.core.expressions import VARIABLE, Slot
from mdsl.errors import Diagnostic, ModelError, SolverError, fault
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree
from mdsl.ir.arrays import Ints
from mdsl.ir.graph.merging import expand
from mdsl.ir.nodes.tree import Branches, Tree, horizon_of
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.plan import PlanStage, Visited, lone_point
from mdsl.policy.files.records import Record
from mdsl.policy.situations import Decisions, Situations, drawn_branches, listed_branch
from mdsl.policy.tables.policy_graph import PolicyGraph, graph_of
from mdsl.policy.tables.policy_table import PolicyTable, edge_table, node_table
from mdsl.policy.walk import Step, TreeDraws, walk
from mdsl.runtime.clock import Clock, checkpoint, now, seconds_left
from mdsl.runtime.settings import Settings

_FEWEST_PATHS, _MOST_PATHS = 100, 1000  # for tables and charts
_WORK = 20.0  # seconds for those, as a `Budget` counts them
LONGEST_PATH = 1000  # stages of a path with no end


class DeadEnd(ModelError):
    """The policy has led to a node at which nothing is feasible."""


class Decides(ABC):
    """A policy. A form must have `decide`, from which all else follows, and overrides what it knows better.

    Threads may share one. What it caches is left behind when it is pickled.
    """

    HOW: ClassVar[str] = ""  # it decides, in a few words
    listed: ClassVar[bool] = False  # its `graph` has every node that it reaches
    exact: ClassVar[bool] = False  # its values are, so a solve may stand in where it has no decision
    is_floor: ClassVar[bool] = False  # it earns at least its values, and perhaps more

    def __init__(self, tree: Tree | None, settings: Settings) -> None:
        """There is no `tree` if the policy is from a file that does not hold its model."""
        self._tree, self.has_model, self.limits = tree, tree is not None, settings.limits
        self._solver, self._gap = settings.solver, settings.gap

    @abstractmethod
    def decide(self, situations: Situations) -> Decisions:
        """Raises `Unforeseen` if it has no decision for one of them."""

    @property
    def tree(self) -> Tree:
        if self._tree is None:
            hint = "walk it from `root`; or write it with `cuts=True` or --cuts, which saves the model too"
            raise fault("this copy of a policy has only its nodes, and no model to decide by", hint=hint)
        return self._tree

    @property
    def model(self) -> Tree:
        """As it was compiled."""
        return unviewed(self.tree)

    def settings(self) -> Settings:
        """For its own solves."""
        return Settings(self._solver, self._gap, workers=1, limits=self.limits)

    @property
    def stages(self) -> float:
        """The last that it reaches."""
        return horizon_of(self.tree)

    @property
    def path_length(self) -> int:
        """The same, or with no end, how far to follow a path."""
        return LONGEST_PATH if self.stages == math.inf else int(self.stages)

    @property
    def work(self) -> float:
        """Of its decisions so far, in the seconds that a `Budget` counts."""
        return 0.0

    @property
    def items(self) -> tuple[frozenset[str], ...]:
        """If it plans items apart: for each, the labels of all that it sees and decides."""
        return ()

    @property
    def resource_prices(self) -> dict[str, list[float | None]]:
        """As in a `Solution`."""
        return {}

    @property
    def root(self) -> PlanStage:
        with Clock().in_force():  # no time limit may keep back the decision that is at hand
            first = self.decide(Situations.root(self.tree))
        return lone_point(int(first.combination[0]), first.x[0])

    def checked_value(self, clock: Clock) -> tuple[float, float]:
        """By the final check: its exact value, to be maximised, and the same with no term negative."""
        raise SolverError("a policy of this form needs an estimate, as nothing checks its exact value")

    def reads(self, stage: int) -> Ints:
        """The ids of the earlier variables that it needs at this stage or a later one."""
        tree = unviewed(self.tree)
        if not isinstance(tree, ModelTree) or tree.cycle is not None:
            return np.arange(tree.first_ids[stage - 1])
        live = [(tree.definition(slot), slot[1]) for slot in self._live[stage - 1]]
        if any(own.body and own.flags & VARIABLE for own, _ in live):
            return np.arange(tree.first_ids[stage - 1])
        stages = sorted({at for own, at in live if at < stage and own.kind == "var"})
        return np.concatenate([np.arange(0), *(np.arange(*tree.first_ids[at - 1 : at + 1]) for at in stages)])

    @cached_property
    def _live(self) -> list[tuple[Slot, ...]]:
        tree = unviewed(self.tree)
        assert isinstance(tree, ModelTree)
        return live_slots(tree)

    def handed_down(self, parents: Decisions, ways: Branches) -> dict[Hashable, NDArray[Any]]:
        """What it adds to the data of the children, to know them again."""
        return {}

    def obstacle(self, node: Situations) -> Diagnostic | None:
        """The statement that no decision at one node can meet, if it knows of one."""
        return None

    def children(self, parents: Decisions, ways: Branches) -> Situations:
        """Those that the ways lead to, one for each."""
        tree, above, stage = self.tree, parents.situations, parents.situations.block.stage
        kept = np.isin(above.ids, self.reads(stage))
        ids = np.append(above.ids[kept], np.arange(*tree.first_ids[stage - 1 : stage + 1]))
        block = replace(ways.children, data={**ways.children.data, **self.handed_down(parents, ways)})
        found = Situations(block, ids, np.hstack([above.history[:, kept], parents.x])[ways.parent])
        if tree.cycle is None or stage < tree.stages:
            return found
        return Situations(block, self.reads(stage), found.earlier(tree.cycle.ahead(self.reads(stage))))

    def decide_after(self, parents: Decisions, ways: Branches) -> Decisions:
        """At children on the tree, each with one way into it."""
        found, tree = self._after(parents, ways), self.tree
        if not found.feasible.all():
            stage = ways.children.stage
            later = " or later" * (tree.cycle is not None and stage == tree.stages)
            message = f"the policy comes to a node of stage {stage}{later} where no decision is feasible"
            hint = (
                "no path of the solve met it; solve again with a smaller gap, or allow a shortfall at a cost"
            )
            raise DeadEnd([Diagnostic(message, hint=hint)])
        return found

    def _after(self, parents: Decisions, ways: Branches) -> Decisions:
        return self.decide(self.children(parents, ways))

    def every_outcome(self, parents: Decisions) -> Branches:
        """For showing a few nodes. A walk never asks for this."""
        block = parents.situations.block
        chosen = np.arange(len(self.tree.layout(block.stage).combinations)) == parents.combination[:, None]
        found = expand(self.tree, block, chosen & parents.goes_on[:, None], Clock(), detail=True)
        return found.take(np.arange(len(found.child)))

    def first(self) -> Any:
        """As in `OnTree`. A form that holds its own nodes may follow them by points of its own kind."""
        return self.decide(Situations.root(self.tree))

    def follow(self, step: Step[Any], draws: TreeDraws[Any]) -> Step[Any]:
        parents: Decisions = step.decisions.take(step.point)
        block, keys = parents.situations.block, draws.keys(step.path, step.stage)
        draw = listed_branch if KEY in block.data else drawn_branches  # a sample of its own goes by its rank
        ways = draw(unviewed(self.tree), block, parents.combination, keys, True)
        ways = replace(ways, parent=step.point, children=ways.children.detached())
        return step.after(self.decide_after(step.decisions, ways), ways.child, ways.discount, ways=ways)

    def graph_along(self, steps: Sequence[Step[Any]]) -> PolicyGraph:
        """The points of a walk on the tree. An edge's probability is its share of the paths."""
        trace = []
        for step, below in zip(steps, [*steps[1:], None], strict=True):
            ways = None
            if below is not None and below.ways is not None:
                shares = np.bincount(below.point) / np.bincount(step.point)[below.ways.parent]
                ways = replace(below.ways, probability=shares)
            trace.append(step.decisions.visited(self.tree, ways))
        return replace(graph_of(self.tree, trace), paths=len(steps[0].path))

    def drawn_graph(self, paths: int) -> PolicyGraph:
        steps: list[Step[Any]] = []
        for step in walk(self, TreeDraws[Any](), paths, self.path_length):
            checkpoint()
            steps.append(step)
        return replace(self.graph_along(steps), paths=paths)

    @cached_property
    def graph(self) -> PolicyGraph:
        """For tables, rules and charts: as many paths as a few seconds of counted work buy.

        Under a time limit they take about half of what is left at most.
        """
        work, began, graph = self.work, now(), self.drawn_graph(_FEWEST_PATHS)
        in_time = seconds_left() / 2 / max(now() - began, 1e-9)
        times = int(min(_WORK / max(self.work - work, 1e-9), in_time, _MOST_PATHS // _FEWEST_PATHS))
        return self.drawn_graph(times * _FEWEST_PATHS) if times > 1 else graph

    def top(self, stages: int, nodes: int) -> PolicyGraph:
        """At most so many first stages, up to one that would bring the nodes past `nodes`. The second may."""
        decisions, trace = self.decide(Situations.root(self.tree)), list[Visited]()
        while (count := int(decisions.fan.sum())) and len(trace) + 1 < stages:
            if (nodes := nodes - count) < 0 and trace:
                break
            ways = self.every_outcome(decisions)
            try:
                following = self.decide_after(decisions, ways)
            except (DeadEnd, SolverError):  # the stages above can still be shown
                break
            trace.append(decisions.visited(self.tree, ways))
            decisions = following
        return graph_of(self.tree, [*trace, decisions.visited(self.tree)])

    def table(self, edges: bool) -> PolicyTable:
        return edge_table(self.graph) if edges else node_table(self.graph, self.limits)

    def file_table(self) -> tuple[PolicyTable, int] | None:
        """With its format version, if one table holds the policy without its model."""
        return None

    def records(self) -> tuple[list[Record], int]:
        """Otherwise what its file has beside the model and the first decision; and the format version."""
        raise fault("a policy of this form cannot be written to a file")

    def by_cuts(self, purpose: str) -> Decides:
        """The policy by cuts that it is, or has."""
        raise fault(f"{purpose}: this policy was not found by cuts", hint="solve with the method `benders`")

    def portable(self) -> Decides:
        """What a user's copy of it keeps."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        cached = (name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property))
        return {name: vars(self)[name] for name in vars(self).keys() - set(cached)}
