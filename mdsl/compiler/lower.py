"""A parsed model and its data to a tree of the IR."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, islice
from pathlib import Path

import numpy as np

from mdsl.compiler import constants, sets
from mdsl.compiler.constants import Faults, Inputs, whole_number
from mdsl.compiler.elaborate import Elaborator
from mdsl.compiler.explicit import node_table
from mdsl.compiler.laws import Sampled
from mdsl.compiler.liveness import kept_slots
from mdsl.compiler.outline import Outline
from mdsl.compiler.resolve import StageNames, Timeline
from mdsl.compiler.scope import Namespace, Scope, already_reported
from mdsl.compiler.stages import group_of, lower_stage
from mdsl.core.expressions import FixedSet
from mdsl.data.explicit import ExplicitTree, read_tree
from mdsl.data.load import read_array
from mdsl.data.python import array_from_python
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Diagnostic, Span, fault, warning
from mdsl.evaluation.model_tree import ModelTree
from mdsl.evaluation.program import Program, Sampling
from mdsl.ir.arrays import Floats
from mdsl.ir.members import show
from mdsl.limits import Limits
from mdsl.syntax import ast as s

_AT_NODES = s.Choice | s.Random | s.Let | s.Var | s.Constraint | s.Reward | s.Terminal | s.Discount | s.Risk


def lower(
    module: s.Module, values: Mapping[str, object], folder: Path, limits: Limits
) -> tuple[ModelTree, list[Diagnostic]]:
    """The tree and the warnings. `values` replace sets and params by name, and tables by path."""
    with np.errstate(all="ignore"):
        return _Lowering(module, Inputs(values, folder, limits)).run()


class _Lowering:
    def __init__(self, module: s.Module, inputs: Inputs) -> None:
        self.file, self.inputs, self.outline, self.faults = module.file, inputs, Outline.of(module), Faults()
        labels = self.outline.labels(inputs.values)
        self.names = Namespace(inputs.limits, self.outline.declared, labels, self._horizon, self._options)
        self.elaborator = Elaborator(self.names)
        self.stages_of: dict[str, list[int]] = {}
        self.timeline = Timeline(self.elaborator, self.stages_of, self._node_data)
        self.anchor = self.outline.first(s.Stages) or self.outline.first(s.TreeFrom)
        self.stages: int | None = None  # 0 while it is being worked out, and if that fails
        self.explicit: ExplicitTree | None = None
        self.node_data: dict[s.Random, Floats] = {}
        self.active: dict[s.Statement, frozenset[int] | range] = {}

    def run(self) -> tuple[ModelTree, list[Diagnostic]]:
        self.faults.found += self.outline.errors(self.inputs.values)
        if self.anchor is None:
            hint = 'begin with `stages 2`, or with `tree from "nodes.csv"`'
            self.faults.found.append(
                Diagnostic("the model does not say how many stages it has", Span(self.file, 1), hint)
            )
        self.faults.raise_any(self.file)
        assert self.anchor is not None
        self.faults.found += self.outline.sense_errors()
        sampling = self._constants()
        with self.faults.collecting(self.anchor.span):
            self._horizon(self.anchor.span)
            self._lower_stages(self.anchor.span)
        self._require_samples()
        self.faults.raise_any(self.file)

        phases, reward = self.timeline.phases, self.outline.first(s.Reward)
        kept, used = kept_slots(phases)
        first_ids = [0, *accumulate(len(phase.layout.columns) for phase in phases)]
        maximize = reward is None or reward.sense == "maximize"
        program = Program(
            phases,
            kept,
            first_ids,
            maximize,
            sampling,
            self.names.symbols,
            self.names.limits,
            self.anchor.span,
        )
        table = node_table(self.explicit, [phase.layout for phase in phases]) if self.explicit else None
        never_active = {name for name in self.outline.declared if not self.stages_of.get(name)}
        warnings = [*self.outline.warnings(used | never_active), *self.timeline.idle_comparisons()]
        warnings += [*self._idle_terminals(), *self.inputs.warnings]
        return ModelTree(program, table), sorted(warnings, key=lambda found: found.line or 0)

    def _options(self, declaration: s.Declaration) -> IndexSet | None:
        return self.timeline.options(declaration)

    def _constants(self) -> Sampling:
        sampling = Sampling(1, False, 0)
        for statement in self.outline.statements:
            with self.faults.collecting(statement.span):
                match statement:
                    case s.Set():
                        constants.declare_set(self.elaborator, statement, self.inputs)
                    case s.Param():
                        constants.declare_param(self.elaborator, statement, self.inputs)
                    case s.Stages():
                        self._horizon(statement.span)
                    case s.Seed():
                        sampling = replace(
                            sampling, seed=whole_number(self.elaborator, statement.value, "seed", None)
                        )
                    case s.Samples():
                        count = whole_number(self.elaborator, statement.value, "samples", 1)
                        self.names.limits.require(
                            "outcomes", count, "a node would have {} children", statement.value.span
                        )
                        sampling = replace(sampling, count=count, per_stage=statement.per_stage)
            if isinstance(statement, s.Set | s.Param) and statement.name not in self.names.constants:
                self.names.failed[statement.name] = ()
        return sampling

    def _horizon(self, use: Span) -> int:
        if self.stages == 0:
            if self.faults.found:
                raise already_reported()
            raise fault("the number of stages is needed here to work out the number of stages", use)
        if self.stages is None:
            self.stages = 0
            if isinstance(self.anchor, s.Stages):
                count = whole_number(self.elaborator, self.anchor.value, "stages", 1)
                self.names.limits.require("stages", count, "the model has {} stages", self.anchor.value.span)
            else:
                assert self.anchor is not None
                self.explicit = self._read_tree(self.anchor)
                count = len(self.explicit.stage_starts) - 1
            self.stages = count
        return self.stages

    def _read_tree(self, statement: s.TreeFrom) -> ExplicitTree:
        choices: dict[str, IndexSet] = {}
        for choice in self.outline.all(s.Choice):
            options = self.timeline.options(choice)
            assert options is not None
            group = group_of(choice.name, choice.span, self.timeline.index(choice).domain)
            self.names.limits.require(
                "combinations", len(group), f"`{choice.name}` has {{}} entries", choice.span
            )
            for label in map(group.label, range(len(group))):
                if label in choices:  # declared again, perhaps with other options
                    options = replace(options, codes=np.union1d(options.codes, choices[label].codes))
                choices[label] = options
        table = self.inputs.table(statement.table)
        return read_tree(table, choices, statement.absolute, self.names.symbols, statement.table.span)

    def _node_data(self, draw: s.Random, index: sets.Indexing) -> Floats:
        if draw not in self.node_data:
            self.node_data[draw] = self._read_node_data(draw, index)
        return self.node_data[draw]

    def _read_node_data(self, draw: s.Random, index: sets.Indexing) -> Floats:
        tree, own, symbols, ref = self.explicit, index.domain, self.names.symbols, draw.source
        assert tree is not None
        assert isinstance(ref, s.TableRef)
        shape = (len(tree.nodes), *own.shape)
        present = None if own.present is None else np.broadcast_to(own.present, shape)
        domain = Domain((tree.nodes, *own.sets), (("node",), *own.variables), present)
        optional = np.ones(len(tree.nodes), np.bool_)
        for stage in self.active[draw]:
            optional[tree.stage_starts[stage - 1] : tree.stage_starts[stage]] = False
        has_default = draw.default is not None
        if draw.name in self.inputs.values:
            value = self.inputs.values[draw.name]
            data = array_from_python(
                value,
                draw.name,
                domain,
                has_default,
                symbols,
                draw.span,
                optional=optional,
                limits=self.names.limits,
            )
        else:
            column = constants.value_column(ref)
            data = read_array(
                self.inputs.table(ref),
                draw.name,
                domain,
                column,
                has_default,
                symbols,
                ref.span,
                optional=optional,
            )
        default = self.elaborator.fit(draw.default, index, Scope()) if draw.default else None
        data = constants.with_default(self.elaborator, data[..., None, None], default, index)[..., 0, 0]
        support = self.timeline.options(draw)
        if support is not None and (outside := (support.positions(data) < 0) & ~np.isnan(data)).any():
            key, value = (
                show(domain.key(int(outside.argmax()))[0]),
                show(symbols.decode(data.flat[outside.argmax()])),
            )
            raise fault(f"`{draw.name}` is {value} at node {key}, which is not in `{support.name}`", ref.span)
        return data

    def _lower_stages(self, anchor: Span) -> None:
        assert self.stages
        statements = [statement for statement in self.outline.statements if isinstance(statement, _AT_NODES)]
        blocks = {}
        for block in self.outline.all(s.StageBlock):
            with self.faults.collecting(block.span):
                blocks[block] = self._stages_in(block)
        if len(blocks) < len(self.outline.all(s.StageBlock)):
            return
        for statement in statements:
            inside = self.outline.blocks.get(statement)
            self.active[statement] = self._narrowed(
                statement, range(1, self.stages + 1) if inside is None else blocks[inside]
            )
        if not self._claim_names(statements):
            return
        for declarations in self.outline.declared.values():  # the earliest gives a name its `initial`
            declarations.sort(key=lambda d: min(self.active.get(d, ()), default=math.inf))
        previous: StageNames | None = None
        before: list[s.Statement] = []
        for stage in range(1, self.stages + 1):
            now: list[s.Statement] = [
                statement for statement in statements if stage in self.active[statement]
            ]
            if previous is not None and now == before and self._means_the_same(previous, stage):
                self.timeline.phases.append(self.timeline.phases[-1])
                continue
            active = {
                d.name: d for d in now if isinstance(d, s.Declaration) and not isinstance(d, s.Constraint)
            }
            previous, before = StageNames(self.timeline, stage, active), now
            self.timeline.phases.append(lower_stage(previous, now, self.faults, anchor))

    def _means_the_same(self, names: StageNames, stage: int) -> bool:
        return all(
            self.timeline.meaning(*lookup, stage) == meaning for lookup, meaning in names.lookups.items()
        )

    def _stages_in(self, block: s.StageBlock) -> frozenset[int]:
        assert self.stages
        value = self.elaborator.value(block.stages, Scope())
        is_set = isinstance(value, FixedSet)
        listed = block.stages if is_set else s.SetLiteral(block.stages.span, (block.stages,))
        members = sets.constant_set(self.elaborator, listed).members
        for member in members:
            if not isinstance(member, int):
                raise fault(f"a stage is a whole number, but this has {show(member)}", block.stages.span)
        return frozenset(
            member for member in members if isinstance(member, int) and 1 <= member <= self.stages
        )

    def _narrowed(self, statement: s.Statement, stages: frozenset[int] | range) -> frozenset[int] | range:
        """The root has no discount. Without an explicit tree it has no draw, and leaves come last."""
        if isinstance(statement, s.Discount) or (isinstance(statement, s.Random) and self.explicit is None):
            return stages[1:] if isinstance(stages, range) else stages - {1}
        if isinstance(statement, s.Terminal) and self.explicit is None:
            return frozenset(stage for stage in [self.stages or 0] if stage in stages)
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
        self.stages_of |= {
            name: sorted(taken) for (is_constraint, name), taken in owners.items() if not is_constraint
        }
        return len(self.faults.found) == faults

    def _idle_terminals(self) -> Iterator[Diagnostic]:
        for terminal in self.outline.all(s.Terminal):
            if not self.active[terminal] and self._stages_in(self.outline.blocks[terminal]):
                hint = "move it out of the stage block"
                yield warning("this `terminal` is never added: its stages have no leaf", terminal.span, hint)

    def _require_samples(self) -> None:
        if self.outline.first(s.Samples) is not None:
            return
        draws = (draw for phase in dict.fromkeys(self.timeline.phases) for draw in phase.draws)
        sampled = ((d.name, case.form) for d in draws for case in d.law if isinstance(case.form, Sampled))
        for name, form in islice(sampled, 1):
            message = f"`{name}` has a continuous law, but the model does not say how many `samples` to draw"
            self.faults.found.append(Diagnostic(message, form.span, "add a line such as `samples 10`"))
