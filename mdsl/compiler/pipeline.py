"""A parsed model and its data to a tree of the IR: constants first, then each stage in turn.

A stage shares the phase of the one before if the same statements apply and each name that they
read has the same `Timeline.meaning`, so a long horizon is compiled only a few times.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from mdsl.compiler import constants
from mdsl.compiler.constants import Faults, whole_number
from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.index_sets import constant_set
from mdsl.compiler.elaborate.scope import Namespace, Scope, already_reported
from mdsl.compiler.endless import LOOK_BACK, folded, require_repeatable, window
from mdsl.compiler.explicit_tree import TreeReader, explicit_edges
from mdsl.compiler.given_data import GivenData
from mdsl.compiler.liveness import kept_slots
from mdsl.compiler.outline import Outline
from mdsl.compiler.resolve import StageNames, Timeline
from mdsl.compiler.revealed import with_reveals
from mdsl.compiler.slips import slips, stale_totals
from mdsl.compiler.statements import compile_phase
from mdsl.compiler.thousands import split_numbers, with_cause
from mdsl.compiler.total_risk import stated_total_risk, with_leaves
from mdsl.compiler.totals import with_totals
from mdsl.core.expressions import HIDDEN, FixedSet
from mdsl.core.indexing import Indexing
from mdsl.core.phase import Phase
from mdsl.data.declared import Declared
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, ModelError, Span, TooLarge, fault, warning
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.hidden.revealing import untied
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats
from mdsl.ir.calendar import Calendar
from mdsl.ir.members import show
from mdsl.limits import Limits
from mdsl.syntax import ast as s


def compile_model(
    module: s.Module,
    values: Mapping[str, object],
    folder: Path,
    limits: Limits,
    loaded: dict[str, object] | None = None,
    declared: Declared | None = None,
) -> tuple[ModelTree, list[Diagnostic]]:
    """The tree and the warnings. `values` replace sets and params by name, and tables by path.

    `loaded` is filled with all that is read from tables and from `values` other than expressions. Given
    again, it stands in for those. `declared` is filled with every set and param.
    """
    inputs = GivenData(
        values, folder, limits, loaded={} if loaded is None else loaded, declared=declared or Declared()
    )
    split = list(split_numbers((module.statements, *values.values())))
    try:
        with np.errstate(all="ignore"):
            tree, warnings = Compilation(module, inputs).run()
    except ModelError as error:
        raise ModelError(with_cause(each, split) for each in error.errors) from None
    return tree, sorted(warnings + split, key=lambda found: found.line or 0)


class Compilation:
    NAMES, WITH_POLICIES = StageNames, False

    def __init__(self, module: s.Module, inputs: GivenData) -> None:
        module, self.readers_of_totals = with_totals(with_leaves(with_reveals(module)), self.WITH_POLICIES)
        self.file, self.inputs, self.outline, self.faults = module.file, inputs, Outline.of(module), Faults()
        if declared := self.outline.first(s.DecimalMark):
            inputs.reading.decimal = declared.mark
        labels = self.outline.labels(inputs.values)
        self.names = Namespace(inputs.limits, self.outline.declared, labels, self._stage_count, self._options)
        self.elaborator = Elaborator(self.names)
        self.active: dict[s.Statement, frozenset[int] | range] = {}
        reward = self.outline.first(s.Reward)
        maximize = reward is None or reward.sense == "maximize"
        self.timeline = Timeline(self.elaborator, self._node_data, self.active, maximize)
        self.horizon = self.outline.first(s.Stages) or self.outline.first(s.TreeFrom)
        self.stages: int | None = None  # 0 while it is being worked out, and if that fails
        self.settled: int | None = None  # with `stages inf`, the first stage after which no statement changes
        self.named_stages: IndexSet | None = None
        self.samples, self.per_stage, self.stratified, self.seed = 1, False, False, 0
        self.explicit: TreeReader | None = None
        self.node_data: dict[s.Random, Floats] = {}

    def compile(self) -> None:
        """Fill the `timeline` with phases."""
        self.faults.found += self.outline.errors(self.inputs.values)
        if self.horizon is None:
            hint = 'begin with `stages 2`, or with `tree from "nodes.csv"`'
            self.faults.found.append(
                Diagnostic("the model does not say how many stages it has", Span(self.file, 1), hint)
            )
        self.faults.raise_any(self.file)
        assert self.horizon is not None
        self.faults.found += self.outline.sense_errors()
        self._constants()
        with self.faults.collecting(self.horizon.span):
            stages = self._stage_count(self.horizon.span)
            if (risk := stated_total_risk(self.outline)) and stages == math.inf:
                hint = "give `stages` a number, or leave out `of total` for the nested measure"
                raise fault("`of total` needs a model with an end", risk.span, hint)
            self._compile_stages(self.horizon.span)
        self._require_samples()
        self.faults.raise_any(self.file)

    def run(self) -> tuple[ModelTree, list[Diagnostic]]:
        self.compile()
        assert self.horizon is not None
        phases = self.timeline.phases
        if self.settled is None:
            (kept, used), cycle = kept_slots(phases), None
        else:
            if across := next((each.group for phase in phases for each in phase.layout.across), None):
                message = f"`{across.name}` binds scenarios together, which needs a model with an end"
                raise fault(message, across.span, "give `stages` a number, or put a cost on a shortfall")
            require_repeatable(phases[-1], self.per_stage)
            phases, kept, used, cycle = folded(phases, self.settled, self.horizon.span)
        layouts = [phase.layout for phase in phases]
        is_hidden = any(draw.flags & HIDDEN for phase in set(phases) for draw in phase.draws)
        tree = (BeliefTree if is_hidden else ModelTree)(
            phases=phases,
            kept=kept,
            first_ids=[0, *accumulate(len(layout.columns) for layout in layouts)],
            explicit=explicit_edges(self.explicit.tree, layouts) if self.explicit else None,
            maximize=self.timeline.maximize,
            samples=self.samples,
            per_stage=self.per_stage,
            stratified=self.stratified,
            seed=self.seed,
            symbols=self.names.symbols,
            limits=self.names.limits,
            span=self.horizon.span,
            cycle=cycle,
            same_samples_from=self.settled,
            initials=self.timeline.initial_codes,
            calendar=Calendar(tuple(map(show, self.named_stages.members if self.named_stages else ()))),
        )
        try:
            (untied(tree) if tree.revealed else tree).require_listable()
        except TooLarge as refusal:
            from mdsl.compiler.items.split import require_items

            require_items(tree, refusal)
        never_active = {name for name in self.outline.declared if not self.timeline.stages_of.get(name)}
        warnings = [*self.outline.warnings(used | never_active), *self.timeline.idle_comparisons()]
        warnings += [*self._idle_terminals(), *self.inputs.reading.warnings, *self.names.warnings.values()]
        warnings += [*slips(self.outline), *stale_totals(self.outline, self.active)]
        return tree, warnings

    def _options(self, declaration: s.Declaration) -> IndexSet | None:
        return self.timeline.options(declaration)

    def _constants(self) -> None:
        for statement in self.outline.statements:
            with self.faults.collecting(statement.span):
                match statement:
                    case s.Set():
                        constants.declare_set(self.elaborator, statement, self.inputs, self.outline)
                    case s.Param():
                        constants.declare_param(self.elaborator, statement, self.inputs)
                    case s.Stages():
                        self._stage_count(statement.span)
                    case s.Seed():
                        self.seed = whole_number(self.elaborator, statement.value, "seed", None)
                    case s.Samples(value=value):
                        self.samples = whole_number(self.elaborator, value, "samples", 1)
                        self.per_stage, self.stratified = statement.per_stage, statement.stratified
                        cause = "a node would have {} children"
                        self.names.limits.require("outcomes", self.samples, cause, value.span)
            if isinstance(statement, s.Set | s.Param) and statement.name not in self.names.constants:
                self.names.failed[statement.name] = ()

    def _stage_count(self, use: Span) -> float:
        if self.stages == 0:
            if self.faults.found:
                raise already_reported()
            raise fault("the number of stages is needed here to work out the number of stages", use)
        if self.stages is None:
            self.stages = 0
            if isinstance(self.horizon, s.Stages):
                count = self._stated_stages(self.horizon.value)
                self.names.limits.require("stages", count, "the model has {} stages", self.horizon.value.span)
            else:
                assert self.horizon is not None
                self.explicit = TreeReader(
                    self.timeline, self.inputs, self.horizon, self.outline.all(s.Choice)
                )
                count = len(self.explicit.tree.stage_starts) - 1
            self.stages = count
        return self.stages if self.settled is None else math.inf

    def _stated_stages(self, expr: s.Expr) -> int:
        if isinstance(value := self.elaborator.value(expr, Scope()), FixedSet):
            if not len(value.value):
                raise fault("the set of stages is empty", expr.span)
            is_counted = np.array_equal(value.value.codes, np.arange(len(value.value)) + 1)
            self.named_stages = None if is_counted else value.value
            return len(value.value)
        if self._is_infinite(expr):
            self.settled = 2  # until the blocks are known
            return 1
        return whole_number(self.elaborator, expr, "stages", 1)

    def _is_infinite(self, expr: s.Expr) -> bool:
        return bool(
            self.names.tabulate(kinds.number(self.elaborator.value(expr, Scope()))).item() == math.inf
        )

    def _node_data(self, draw: s.Random, index: Indexing) -> Floats:
        assert self.explicit is not None
        if draw not in self.node_data:
            self.node_data[draw] = self.explicit.node_data(draw, index, self.active[draw])
        return self.node_data[draw]

    def _compile_stages(self, horizon: Span) -> None:
        assert self.stages
        statements = [statement for statement in self.outline.statements if isinstance(statement, s.AT_NODES)]
        blocks = {}
        for block in self.outline.all(s.StageBlock):
            with self.faults.collecting(block.span):
                blocks[block] = self._stages_in(block)
        if len(blocks) < len(self.outline.all(s.StageBlock)):
            return
        if self.settled is not None:
            self.settled, self.stages, blocks = window(blocks, self.names.limits, horizon)
        for statement in statements:
            inside = self.outline.blocks.get(statement)
            self.active[statement] = self._narrowed(
                statement, range(1, self.stages + 1) if inside is None else blocks[inside]
            )
        for total, readers in self.readers_of_totals.items():
            last = max(max(self.active.get(reader, [self.stages]), default=0) for reader in readers)
            self.active[total] = range(1, last + 1)
        if not self._claim_names(statements):
            return
        for declarations in self.outline.declared.values():  # the earliest gives a name its `initial`
            declarations.sort(key=lambda d: min(self.active.get(d, ()), default=math.inf))
        previous: StageNames | None = None
        before: list[s.Statement] = []
        alike = 0  # stages in a row with the phase of the one before
        for stage in range(1, self.stages + 1):
            now: list[s.Statement] = [
                statement for statement in statements if stage in self.active[statement]
            ]
            may_share = stage > 2 or (stage == 2 and self.timeline.phases[0].layout.listing.is_held)
            if previous is not None and may_share and now == before and self._means_the_same(previous, stage):
                self.timeline.phases.append(self.timeline.phases[-1])
                alike += stage >= (self.settled or math.inf)
                if alike > 1 + max((lag for _, lag in previous.lookups), default=0):
                    return
                continue
            active = {
                d.name: d for d in now if isinstance(d, s.Declaration) and not isinstance(d, s.Constraint)
            }
            previous, before, alike = self.NAMES(self.timeline, stage, active), now, 0
            self.timeline.phases.append(self._phase(previous, now, horizon))
        if self.settled is not None:
            raise fault(f"with `stages inf`, a stage may read at most {LOOK_BACK:,} stages back", horizon)

    def _phase(self, names: StageNames, statements: Sequence[s.Statement], horizon: Span) -> Phase:
        return compile_phase(names, statements, self.faults, horizon)

    def _means_the_same(self, names: StageNames, stage: int) -> bool:
        return all(
            self.timeline.meaning(*lookup, stage) == meaning for lookup, meaning in names.lookups.items()
        )

    def _stages_in(self, block: s.StageBlock) -> frozenset[int] | range:
        """A range stands for a block that never ends."""
        assert self.stages
        if self.settled and isinstance(block.stages, s.Range) and self._is_infinite(block.stages.high):
            if self._is_infinite(block.stages.low):
                return frozenset()
            return range(max(1, whole_number(self.elaborator, block.stages.low, "stage", None)), sys.maxsize)
        value = self.elaborator.value(block.stages, Scope())
        is_set = isinstance(value, FixedSet)
        listed = block.stages if is_set else s.SetLiteral(block.stages.span, (block.stages,))
        stages = set()
        for member in constant_set(self.elaborator, listed).members:
            if self.settled and member == math.inf:  # the last stage, which never comes
                continue
            if not isinstance(member, int):
                raise fault(f"a stage is a whole number, but this has {show(member)}", block.stages.span)
            if 1 <= member <= self.stages or (self.settled and member >= 1):
                stages.add(member)
        return frozenset(stages)

    def _narrowed(self, statement: s.Statement, stages: frozenset[int] | range) -> frozenset[int] | range:
        """The root has no discount. Without an explicit tree it draws only priors, and leaves come last."""
        if isinstance(statement, s.Random) and statement.hidden and statement.initial is None:
            return stages
        if isinstance(statement, s.Discount) or (isinstance(statement, s.Random) and self.explicit is None):
            return stages[1 in stages :] if isinstance(stages, range) else stages - {1}
        if isinstance(statement, s.Terminal) and self.explicit is None:
            return frozenset(stage for stage in [self.stages or 0] if stage in stages and not self.settled)
        return stages

    def _claim_names(self, statements: Sequence[s.Statement]) -> bool:
        """Record the stages of each name. False if two declarations meet at one stage."""
        owners: dict[tuple[bool, str], dict[int, s.Statement]] = {}
        faults = len(self.faults.found)
        for statement in statements:
            if isinstance(statement, s.Declaration):
                taken = owners.setdefault((isinstance(statement, s.Constraint), statement.name), {})
                if shared := taken.keys() & self.active[statement]:
                    line = taken[min(shared)].span.line
                    message = f"`{statement.name}` is already declared for stage {min(shared)} on line {line}"
                    hint = "rename it, or put them in stages that do not overlap"
                    self.faults.found.append(Diagnostic(message, statement.span, hint))
                taken |= dict.fromkeys(self.active[statement], statement)
        self.timeline.stages_of |= {
            name: sorted(taken) for (is_constraint, name), taken in owners.items() if not is_constraint
        }
        return len(self.faults.found) == faults

    def _idle_terminals(self) -> Iterator[Diagnostic]:
        for terminal in self.outline.all(s.Terminal):
            if self.settled or (not self.active[terminal] and self._stages_in(self.outline.blocks[terminal])):
                hint = "`stages inf` has no last stage" if self.settled else "move it out of the stage block"
                yield warning("this `terminal` is never added: its stages have no leaf", terminal.span, hint)

    def _require_samples(self) -> None:
        if self.outline.first(s.Samples) is not None:
            return
        draws = (draw for phase in dict.fromkeys(self.timeline.phases) for draw in phase.draws)
        if draw := next((draw for draw in draws if draw.continuous), None):
            name, form = draw.name, draw.continuous[0]
            law = "sampled" if form.listed else "continuous"
            message = f"`{name}` has a {law} law, but the model does not say how many `samples` to draw"
            self.faults.found.append(Diagnostic(message, form.span, "add a line such as `samples 10`"))
