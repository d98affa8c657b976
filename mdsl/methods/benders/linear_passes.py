"""Compiled passes and simulations, for a model that is linear below the root.

The nodes that a path comes to then depend on no decision but the root's, so paths are drawn beforehand. A
*round* solves the root, and lets each lane follow a few paths from there.

An early policy strays, and on a long horizon each new cut outdates the others of its stage. So at first
half the paths go through mixtures of earlier states, which keeps the cuts spread out. Under `risk` of the
total, the cuts are most wrong along the paths with low totals, so later rounds prefer those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.children import Exits
from mdsl.cuts.cut_store import CutStore
from mdsl.cuts.flat_graph import FlatGraph
from mdsl.cuts.subproblems import Subproblems, for_deciding
from mdsl.cuts.value_function import ValueFunction, cleaned
from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.kernels.compiled.loading import simplex
from mdsl.kernels.compiled.records import (
    DRAWN,
    GROUP,
    INTERCEPT,
    SLOPE,
    THETA,
    VALUE,
    WORTH,
    X,
    tableau,
)
from mdsl.kernels.cut_programs import PER_WORK
from mdsl.methods.benders.passes import Visits
from mdsl.methods.benders.sampling import Sample, SampledStage, Simulation, sampled_stage
from mdsl.methods.benders.standing import Standing
from mdsl.methods.benders.tilting import EXTREMES, TiltedDraws
from mdsl.policy.walk import Step, TreeDraws, walk

_ROUND, _MOST_LOTS = 0.03, 2  # the seconds of work of a lane in one round, and its lots of paths
_LOT, _MOST_LOT, _LOT_STAGES = 8, 48, 100  # past so many stages, a lot grows as their square root
_LED, _SEEN = 4, 64  # paths of an early lot that follow the policy; and those whose states are mixed
_MIXING = 4  # paths for each stage, after which the policy leads them all
_PER_STAGE = 4e-4  # seconds, to draw or to keep the paths of one stage
_DRAWN = 32, 4_000_000  # paths that are drawn at first, and the most steps at a time
_POOL = 200  # duals that a selection keeps
_SOLVED, _PATHS_PER_SOLVED = 4, 500  # children of a future at first, and the paths after which one more is
_CANDIDATES, _CHOOSINESS = 2.5, 3  # paths for each that is kept, and the power of its rank that counts
_UNPROVEN = 0.2  # the share of cuts, from which these passes are given up


@dataclass(frozen=True)
class _Reached:
    """Nodes that paths come to, one for each path."""

    stage: Subproblems
    pair: Ints
    edge: Ints  # in the futures of the stage above

    @property
    def reward(self) -> Floats:
        return np.zeros(len(self.pair))

    @property
    def goes_on(self) -> Bools:
        return self.stage.data.futures.fans[self.stage.data.future[self.pair]] > 0


@dataclass(frozen=True)
class _Nodes:
    """For `walk`: it takes the one pair of each node."""

    stages: Sequence[Subproblems]
    root: Ints

    def first(self) -> _Reached:
        return _Reached(self.stages[0], self.root, 0 * self.root)

    def follow(self, step: Step[_Reached], draws: TreeDraws[_Reached]) -> Step[_Reached]:
        data, below = step.decisions.stage.data, self.stages[step.stage]
        edge, ratio = draws.edges(step, data.futures, data.future[step.decisions.pair[step.point]])
        found = _Reached(below, below.data.first_pair[data.futures.child[edge]], edge)
        return step.after(found, np.arange(len(edge)), ratio, data.futures.discount[edge])


class LinearPasses:
    def __init__(self, standing: Standing) -> None:
        self._best, self._graph = standing, FlatGraph(standing.folded)
        self._known: list[ValueFunction] = []  # of each stage, as the store has it
        self._visited: list[Floats] = []  # [block] the states that its cell had when the store took it
        self._ahead: dict[tuple[int, int], Ints] = {}  # paths that are drawn, by the root's future and length
        self._to_draw, self._worst = _DRAWN[0], list[tuple[GreedyDecisions, Ints]]()
        self._lot_work, self._cuts, self._unproven = _ROUND, 0, 0
        self._seen = np.zeros((0, 0, self._graph.axes))  # [stage, path, state]
        self._lot = int(np.clip(_LOT * (len(standing.folded) / _LOT_STAGES) ** 0.5, _LOT, _MOST_LOT))
        self.paths = 0  # that training has followed
        self._weighs_tail = bool((risk := standing.tree.layout(1).total_risk) and risk.is_averse)

    @property
    def has_failed(self) -> bool:
        return self._unproven > _UNPROVEN * self._cuts + 10

    def train(self, length: int, work: float) -> tuple[float, Visits]:
        """For so much work, and at least one round. Returns what a `Pass` does."""
        best, end, violation = self._best, self._best.work + work, 0.0
        self._take_cuts()
        try:
            while self._worst:
                self._round(*self._worst.pop(), is_given=True)
            while True:
                began, root = best.work, best.solve_root(relaxed=not best.estimate)
                lots = np.clip(max(_ROUND, 5 * (best.work - began)) / self._lot_work, 1, _MOST_LOTS)
                count = self._lot * best.lanes(self.paths) * int(lots) if self.paths else _LED
                if self._weighs_tail and self.paths >= _MIXING * len(best.folded):
                    missing, states = self._round(root, *self._worse_paths(root, length, count))
                else:
                    missing, states = self._round(root, self._next_paths(root, length, count))
                violation = max(violation, missing)
                self._give_cuts(1)
                if self.has_failed or best.work >= end or not violation:
                    return violation, [
                        own[:1, : len(stage.data.outgoing)]
                        for own, stage in zip(states, best.stages, strict=False)
                    ]
        finally:
            self._give_cuts(len(best.folded))

    def _next_paths(self, root: GreedyDecisions, length: int, count: int) -> Ints:
        best = self._best
        key = int(best.stages[0].data.future[root.pair[0]]), length
        if key not in self._ahead or self._ahead[key].shape[1] < count:
            drawn, self._to_draw = (
                max(count, self._to_draw),
                min(2 * self._to_draw, _DRAWN[1] // length, 4096),
            )
            draws = TiltedDraws(np.random.default_rng(best.seed()), length + 1, best.pushes, training=True)
            self._ahead = {key: self._drawn(root, length, drawn, draws)[1]}
        found, self._ahead[key] = np.hsplit(self._ahead[key], [count])
        return found

    def _worse_paths(self, root: GreedyDecisions, length: int, count: int) -> tuple[Ints, Floats]:
        """Mostly those with low totals among more, and their states."""
        paths = self._next_paths(root, length, int(_CANDIDATES * count))
        blank, lanes = np.zeros((length, paths.shape[1], self._graph.axes)), self._best.lanes(self.paths)
        _, states, answers = self._follow(root, paths, blank, lanes, solved=0, led=0)
        totals = np.nansum(answers[:, :, VALUE] - answers[:, :, THETA], axis=0)
        luck = np.random.default_rng(self._best.seed()).random(len(totals))
        kept = np.sort(np.argsort((totals.argsort().argsort() + 3.0) ** _CHOOSINESS * luck)[:count])
        return paths[:, kept], states[:, kept]

    def _drawn(
        self, root: GreedyDecisions, length: int, count: int, draws: TiltedDraws
    ) -> tuple[list[Step[_Reached]], Ints]:
        """Also as compiled code takes them."""
        best, places = self._best, self._graph.places
        best.settings.budget.spend(_PER_STAGE * length * (1 + count / 500))
        steps, paths = [], np.full((length - 1, count), -1)
        for step in walk(_Nodes(best.stages, root.pair), draws, count, length):
            best.settings.clock.check()
            steps.append(step)
            if step.stage > 1:
                paths[step.stage - 2, step.path] = places[min(step.stage - 1, len(places)) - 1][
                    step.decisions.edge
                ]
        return steps, paths

    def _round(
        self, root: GreedyDecisions, paths: Ints, known: Floats | None = None, is_given: bool = False
    ) -> tuple[float, Floats]:
        """If the paths are given, the policy leads all. If their states are `known`, it leads hardly any."""
        began, (length, count) = self._best.work, paths.shape
        is_early = len(self._seen) > length and self.paths < _MIXING * len(self._best.folded) and not is_given
        states = (
            self._mixed(length + 1, count) if is_early else np.zeros((length + 1, count, self._graph.axes))
        )
        lanes, led = (
            min(-(-count // self._lot), self._best.lanes(self.paths)),
            _LED if is_early else self._lot,
        )
        states, led = (states, led) if known is None else (known, 1)
        solved = _SOLVED + self.paths // _PATHS_PER_SOLVED
        violation, states, _ = self._follow(root, paths, states, lanes, solved, led)
        self._store.join(lanes)
        earlier = [self._seen[: length + 1, :_SEEN]] * (len(self._seen) > length)
        self._seen = np.concatenate([states[:, np.arange(count) % self._lot < led], *earlier], axis=1)
        self.paths, self._cuts = self.paths + count, self._cuts + int((paths >= 0).sum())
        self._lot_work = max(self._best.work - began, 1e-9) * self._lot / count
        return violation, states

    def _mixed(self, length: int, count: int) -> Floats:
        """[stage, path, state] between two that were seen: half at that stage, the others mostly early."""
        luck, own = np.random.default_rng(self._best.seed()), np.arange(length)[:, None]
        size = np.array([len(stage.data.outgoing) for stage in self._best.stages[:length]])
        other = (luck.random((length, count)) ** 2 * length).astype(np.int64)
        stage = np.where((luck.random(other.shape) < 0.5) & (size[other] == size[own]), other, own)
        ends = self._seen[stage, luck.integers(self._seen.shape[1], size=(2, length, count))]
        return np.asarray(ends[0] + luck.random((length, count, 1)) * (ends[1] - ends[0]))

    def _follow(
        self, root: GreedyDecisions, paths: Ints, given: Floats, lanes: int, solved: int, led: int
    ) -> tuple[float, Floats, Floats]:
        """Returns the violation, and the states and answers [stage, path, ...] from the root on."""
        best, graph, store, follow = self._best, self._graph, self._store, simplex().follow
        each = -(-paths.shape[1] // lanes)
        times = each * max(1, len(paths) + 2 - len(best.folded))  # that a lane may come to one future
        store.prepare(lanes, np.where(graph.is_pool, (2 * solved + 1) * min(times, 4), times * (led > 0)))
        handed, width = root.x[0, best.stages[0].data.outgoing], int(graph.packed.kinds["width"].max())

        def run(lane: tuple[int, slice]) -> tuple[float, float, int, Floats, Floats]:
            own, states = np.ascontiguousarray(paths[:, lane[1]]), np.ascontiguousarray(given[:, lane[1]])
            answers = np.zeros((*states.shape[:2], X + width))
            states[0, :, : len(handed)], answers[0, :, THETA] = handed, root.future_value[0]
            cuts = *graph.packed, store.cuts, store.blocks, graph.edges, graph.features
            planes, stop = np.zeros((graph.most_pairs, 2 + graph.axes)), best.solver.threads.stop
            sizes = lane[0], solved, self._lot if led else each, led
            return *follow(tableau(), *cuts, own, states, answers, planes, stop, *sizes), states, answers

        parts = list(enumerate(slices(paths.shape[1], each), 1))
        work, violation, unproven, states, answers = zip(
            *best.solver.threads.map(run, parts, long=True), strict=True
        )
        self._unproven += sum(unproven)
        best.settings.budget.spend(PER_WORK * sum(work))
        return max(violation), np.concatenate(states, axis=1), np.concatenate(answers, axis=1)

    def _take_cuts(self) -> None:
        """Unless the store has those of the stages."""
        stages, graph = self._best.folded, self._graph
        if self._known and all(
            stage.estimates is own for stage, own in zip(stages, self._known, strict=True)
        ):
            return
        cells = [cell for stage in stages for cell in stage.estimates.cells]
        pools = len(graph.is_pool) - len(cells)
        planes = [cell.planes for cell in cells] + [np.zeros((SLOPE, 0))] * pools
        lasting = np.array([cell.lasting for cell in cells] + [0] * pools)
        most = np.where(graph.is_pool, _POOL, np.iinfo(np.int64).max)
        self._store = CutStore(planes, lasting, most, SLOPE + graph.axes)
        self._known, self._visited = [stage.estimates for stage in stages], [cell.visited for cell in cells]

    def _give_cuts(self, stages: int) -> None:
        """To the first stages."""
        for depth, stage in enumerate(self._best.folded[:stages]):
            cells, size = [], stage.estimates.states
            for block, old in enumerate(stage.estimates.cells, self._graph.first_block[depth]):
                own = self._store.block(block)
                slope, state = own[SLOPE : SLOPE + size].T, own[SLOPE + size : SLOPE + 2 * size].T
                visited = np.vstack([self._visited[block], state[~np.isnan(state).any(axis=1)]])
                cuts = {
                    "group": own[GROUP].astype(np.int64),
                    "intercept": own[INTERCEPT],
                    "slope": cleaned(slope),
                }
                cells.append((replace(old, **cuts, visited=visited, lineage=object()),))
                stage.solver.programs.forget(old.lineage)
            self._known[depth] = stage.estimates = ValueFunction(cells, stage.estimates.groups, size)

    def simulated(self, job: Simulation, worst: int) -> Sample | None:
        """As the job gives it, or None if a decision is unproven. Its `worst` paths are cut next."""
        best, count, length = self._best, job.paths + EXTREMES, len(self._best.stages)
        self._take_cuts()
        root = decide(for_deciding(best.stages[:1])[0], np.zeros(1, np.int64), np.zeros((1, 0)))
        steps, paths = self._drawn(
            root, length, count, TiltedDraws(np.random.default_rng(job.seed), length, job.pushes)
        )
        lanes, states = min(best.lanes(self.paths), count // 8), np.zeros((length, count, self._graph.axes))
        _, states, answers = self._follow(root, paths, states, lanes, job.valued, led=0)
        value, worth, drawn = (answers[1:, :, each] for each in (VALUE, WORTH, DRAWN))
        if not np.isfinite(value[paths >= 0]).all() or (worth == -np.inf).any():
            return None
        answers[0, :, VALUE], weight = root.value[0], np.zeros(answers.shape[:2])
        for step in steps:
            weight[step.stage - 1, step.path] = step.weight
        reward = np.nan_to_num(answers[:, :, VALUE] - answers[:, :, THETA])
        luck = np.where(np.isnan(worth), 0.0, weight[1:] * drawn - weight[:-1] * worth)
        totals = (weight * reward).sum(axis=0) - luck.sum(axis=0) + weight[-1] * answers[-1, :, THETA]
        self._worst = [(root, paths[:, np.argsort(totals, kind="stable")[:worst]])]
        return Sample(self._kept(root, steps, states, answers, reward), totals)

    def _kept(
        self,
        root: GreedyDecisions,
        steps: list[Step[_Reached]],
        states: Floats,
        answers: Floats,
        reward: Floats,
    ) -> list[SampledStage]:
        """Paths that have had the same outcomes share a point."""
        found, point, first = [], np.zeros(states.shape[1], np.int64), np.zeros(1, np.int64)
        for depth, (step, below) in enumerate(zip(steps, [*steps[1:], None], strict=True)):
            data, path = step.decisions.stage.data, step.path[first]
            pair, futures = step.decisions.pair[step.point[first]], data.futures
            x = answers[depth, path, X + data.states :][:, : data.A.shape[1]] if depth else root.x
            exits, of_path = (
                Exits(data.future[pair], states[depth, path, : len(data.outgoing)]),
                point[step.path],
            )
            edge = None
            if below is not None:
                above, fans = point[below.path], futures.fans[exits.future]
                rank = below.decisions.edge - futures.starts[exits.future[above]]
                edge, first, point[below.path] = np.unique(
                    (np.cumsum(fans) - fans)[above] + rank, return_index=True, return_inverse=True
                )
            exit = np.full(len(point), -1)
            exit[step.path] = of_path
            found.append(sampled_stage(data, pair, x, exits, exit, edge, reward[depth, path]))
        return found
