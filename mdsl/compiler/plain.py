"""A model once more, with its decisions as plain numbers. A policy of one's own is written in that form.

Each choice and variable is a name that is given from outside. So any function may be applied to it, and a
`let` of variables is a number too. The laws and rewards are kept, and the constraints are left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.compiler.constants import Faults
from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.index_sets import indexing
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.elaborate.shapes import Shaped
from mdsl.compiler.given_data import GivenData
from mdsl.compiler.hidden import require_seen
from mdsl.compiler.pipeline import Compilation
from mdsl.compiler.resolve import StageNames
from mdsl.compiler.statements import compile_phase
from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.indexing import Indexing
from mdsl.core.phase import Definition, Phase
from mdsl.errors import Span, did_you_mean, fault
from mdsl.ir.arrays import Ints
from mdsl.ir.members import show
from mdsl.syntax import ast as s

BEST, RECORD = "best", "record"  # the names of policies that are no blocks
_CHECKED_STAGES = 500


@dataclass(frozen=True)
class Line:
    """A line of a block, at one stage."""

    span: Span
    name: str
    index: Indexing
    body: c.Core
    entries: Ints  # [entry of `index`] that of the decision


class _PlainNames(StageNames):
    def _define(self, declaration: s.Declaration) -> Definition:
        found = super()._define(declaration)
        return (
            replace(found, kind="let", flags=c.NODE) if isinstance(declaration, s.Var | s.Choice) else found
        )


def is_decision(definition: Definition) -> bool:
    """For a definition of a `PlainModel`."""
    return definition.kind == "let" and definition.body is None


class PlainModel(Compilation):
    """`model` has the phases of the first `stages` stages, also where the `tree` has no end."""

    NAMES, WITH_POLICIES = _PlainNames, True

    def __init__(self, module: s.Module, inputs: GivenData, tree: CompiledModel, stages: int) -> None:
        super().__init__(module, inputs)
        with np.errstate(all="ignore"):
            self.compile()
        phases = self.timeline.phases
        phases += phases[-1:] * (stages - len(phases))
        self.model, self._lines = replace(tree, phases=phases), dict[tuple[str, int], list[Line]]()

    def _phase(self, names: StageNames, statements: Sequence[s.Statement], horizon: Span) -> Phase:
        for name in names.active:
            with self.faults.collecting(horizon):
                names.definition(name)
        kept = [own for own in statements if isinstance(own, s.Reward | s.Terminal)]
        return compile_phase(names, kept, self.faults, horizon)

    @cached_property
    def blocks(self) -> Mapping[str, s.PolicyBlock]:
        """Raises the faults of all."""
        found, faults, last = dict[str, s.PolicyBlock](), Faults(), len(self.model.phases)
        for block in self.outline.all(s.PolicyBlock):
            with faults.collecting(block.span):
                if block.name in (BEST, RECORD, *found):
                    raise fault(f"there is already a policy called `{block.name}`", block.span, "rename it")
                found[block.name] = block
                for stage in {*range(1, min(last, _CHECKED_STAGES)), last}:
                    self.lines(block, stage)
        faults.raise_any(self.file)
        return found

    @cached_property
    def decisions(self) -> set[str]:
        return {own.name for own in self.outline.statements if isinstance(own, s.Var | s.Choice)}

    def _scope(self, stage: int) -> Scope:
        stage, definitions = min(stage, self.stages or stage), self.model.phases[stage - 1].definitions
        active = {name: self.outline.declared[name][0] for name in definitions}
        return _PlainNames(self.timeline, stage, active, definitions).scope()

    def value(self, expr: s.Expr, stage: int) -> Shaped:
        with np.errstate(all="ignore"):
            return self.elaborator.value(expr, self._scope(stage))

    def lines(self, block: s.PolicyBlock, stage: int) -> list[Line]:
        """Those whose decision exists at the stage."""
        if (block.name, stage) not in self._lines:
            found: list[Line] = []
            for setting in block.body:
                if setting.name not in self.decisions:
                    message = f"a policy sets choices and variables, and `{setting.name}` is neither"
                    raise fault(message, setting.span, did_you_mean(setting.name, self.decisions))
                if target := self.model.phases[stage - 1].definitions.get(setting.name):
                    with np.errstate(all="ignore"):
                        found.append(self._line(setting, target, stage, found))
            self._lines[block.name, stage] = found
        return self._lines[block.name, stage]

    def _line(self, setting: s.Setting, target: Definition, stage: int, above: Sequence[Line]) -> Line:
        index = target.index
        if setting.index:
            index = indexing(self.elaborator, tuple(self._clauses(setting)))
        body = self.elaborator.fit(setting.value, index, self._scope(stage), target.members)
        body = body if target.symbolic else kinds.number(body)
        line = Line(setting.span, setting.name, index, body, _entries(setting, index, target))
        for other in above:
            if other.name == line.name and np.isin(line.entries, other.entries).any():
                raise fault(f"`{line.name}` is already set on line {other.span.line}", line.span)
        self.require_known(body, stage, {own.name for own in above})
        return line

    def _clauses(self, setting: s.Setting) -> Iterator[s.For | s.If]:
        """`[p]` runs over the set that is declared in its place, and `[north]` names one member."""
        declared = (
            own.over for own in self.outline.declared[setting.name][0].index if isinstance(own, s.For)
        )
        for clause in setting.index:
            whole = next(declared, None) if isinstance(clause, s.For) else None
            if isinstance(clause, s.For) and not clause.targets:
                over = clause.over
                is_new = isinstance(over, s.Name) and over.name not in {
                    *self.names.declared,
                    *self.names.labels,
                }
                if is_new and whole and isinstance(over, s.Name) and not self.names.symbols.knows(over.name):
                    clause = s.For(clause.span, (over,), whole)
                elif not isinstance(self.elaborator.member(over, Scope()), c.FixedSet):
                    clause = replace(clause, over=s.SetLiteral(over.span, (over,)))
            yield clause

    def require_known(self, core: c.Core, stage: int, decided: set[str]) -> None:
        """It may read no hidden value, and of this stage's decisions only those that are made."""
        require_seen("this policy", [core])
        definitions, waiting, met = self.model.phases[stage - 1].definitions, [core], set(decided)
        while waiting:
            for name in {
                own.name for own in c.references([waiting.pop()]) if own.slot(stage)[1] == stage
            } - met:
                met.add(name)
                if is_decision(definitions[name]):
                    hint = f"set it first, or write prev({name}) for its value at the stage before"
                    raise fault(
                        f"this reads `{name}`, which is not yet decided at its stage", core.span, hint
                    )
                waiting += filter(None, [definitions[name].body])


def _entries(setting: s.Setting, index: Indexing, target: Definition) -> Ints:
    if index is target.index:
        return np.arange(len(index.domain.entries))
    place = {show(key): entry for entry, key in enumerate(target.index.group("", target.span).keys or ())}
    keys = [show(key) for key in index.group("", setting.span).keys or ()]
    if (stray := next((key for key in keys if key not in place), None)) is not None:
        raise fault(f"`{target.name}` has no entry [{stray}]", setting.span, did_you_mean(stray, place))
    return np.array([place[key] for key in keys], np.int64)
