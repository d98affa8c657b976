"""Faults that depend on data: their cause, their index, and the path to their node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.compiler.sets import Indexing
from mdsl.compiler.stages import group_of
from mdsl.core import expressions as c
from mdsl.errors import Diagnostic, ModelError
from mdsl.evaluation.evaluate import Values
from mdsl.evaluation.program import Frame, Program, entries_of, scattered
from mdsl.evaluation.undefined import at_point, cause, index_text, is_spoiled
from mdsl.ir import paths
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member
from mdsl.ir.tree import SHOWN, Block, Tree


@dataclass(frozen=True)
class Site:
    """One node under one combination; or, with `drawn`, a child of theirs that has these draws so far."""

    tree: Tree
    program: Program
    block: Block
    node: int
    combination: int
    drawn: Mapping[c.Slot, Floats] | None = None

    def fault(
        self,
        cores: Sequence[c.Core],
        otherwise: Diagnostic,
        index: Indexing | None = None,
        entry: int = 0,
    ) -> ModelError:
        """Blame the first of `cores` that is spoiled at this entry of `index`, or report `otherwise`."""
        route = paths.route_of(self.block, self.node)
        if len(route) != self.block.stage - 1:  # a worker's block has no ancestors: its caller asks again
            return ModelError([otherwise])
        frames = self._frames(route)
        loops: Sequence[c.Loop] = ()
        codes = []
        if index is not None and index.loops:
            places = np.unravel_index(index.domain.entries[entry], index.domain.shape)
            loops, codes = index.loops, [s.codes[k] for s, k in zip(index.domain.sets, places, strict=True)]
        env = at_point(frames[-1].env, loops, codes)

        def opener(slot: c.Slot) -> tuple[Sequence[c.Loop], c.Core, Values] | None:
            found = self.program.definition(slot)
            return None if found.body is None else (found.index.loops, found.body, frames[slot[1] - 1])

        symbols = self.program.symbols
        culprit = next((core for core in cores if core.free <= set(loops) and is_spoiled(core, env)), None)
        if culprit is None:
            found = replace(otherwise, message=otherwise.message + index_text(env, symbols))
        else:
            found = cause(culprit, env, symbols, opener)
        reads_choice = any(core.flags & c.CHOICE for core in cores)
        return ModelError([replace(found, message=f"{found.message}, {self._where(route, reads_choice)}")])

    def _frames(self, route: paths.Route) -> list[Frame]:
        """The nodes along the route, one at a time, with every value kept."""
        frames: list[Frame] = []

        def add(values: Mapping[c.Slot, Floats], combination: int | None) -> None:
            frame = Frame(
                self.program, len(frames) + 1, dict(values), lambda slot: frames[slot[1] - 1].get(slot)
            )
            frames.append(frame)
            if combination is not None:
                frame.combinations = frame.phase.layout.combinations[combination][:, None, None]
                for name in frame.phase.definitions:
                    frame.get((name, frame.stage))

        chosen = [*(combination for combination, _ in route), self.combination]
        for block, combination in zip(paths.follow(self.tree, route), chosen, strict=True):
            phase = self.program.phases[block.stage - 1]
            shown, starts = block.data[SHOWN][:, :, None], phase.layout.draws.starts
            add(
                {
                    (draw.name, block.stage): scattered(shown[start:end], draw.index.domain)
                    for draw, start, end in zip(phase.draws, starts, starts[1:], strict=False)
                },
                combination,
            )
        if self.drawn is not None:
            add(self.drawn, None)
        return frames

    def _where(self, route: paths.Route, reads_choice: bool) -> str:
        steps = paths.steps(self.tree, route)
        choices = paths.chosen(self.tree, self.block.stage, self.combination)
        if self.drawn is None:
            own = f", with {paths.assignments(choices)}" if reads_choice and choices else ""
            return paths.describe(steps) + own
        draws: dict[str, Member] = {}
        for slot, value in self.drawn.items():
            found = self.program.definition(slot)
            group = group_of(found.name, found.declaration.span, found.index.domain)
            codes = entries_of(value, found.index.domain).ravel().tolist()
            draws |= {group.label(k): self.program.symbols.decode(code) for k, code in enumerate(codes)}
        return paths.describe([*steps, paths.Step(self.block.stage + 1, choices, draws, None)])
