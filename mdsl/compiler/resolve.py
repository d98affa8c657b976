"""Node-level names: which declaration, at which stage, a name means.

A name under k `prev`s at stage t is its latest definition up to stage t - k, or else its `initial`.
Definitions are made depth first on first use, which orders them and finds cycles.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from mdsl.compiler.constants import own_index
from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.index_sets import axes_of, extended, indexing, require_declarable, set_of, union
from mdsl.compiler.elaborate.scope import Scope, Use, already_reported
from mdsl.compiler.elaborate.shapes import Array, Shaped, conformed, constant_array, elementwise, named
from mdsl.compiler.helpers import Helpers, marked
from mdsl.compiler.hidden import require_listed
from mdsl.compiler.law_reader import LawReader
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.laws import law_cores
from mdsl.core.phase import Definition, Phase
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault, shortlist, warning
from mdsl.ir.arrays import Floats
from mdsl.ir.members import is_symbol, show
from mdsl.syntax import ast as s

_DEEPEST = 4  # definitions begun inside each other on Python's stack


class _Postponed(Exception):
    """Unwinds the stack, so that the definition last opened can be made first."""


@dataclass
class Timeline:
    """The stages at which each node-level name gets a value, and the phases compiled so far."""

    elaborator: Elaborator
    node_data: Callable[[s.Random, Indexing], Floats]
    active: Mapping[s.Statement, Collection[int]]  # the stages of each statement
    maximize: bool
    stages_of: dict[str, list[int]] = field(default_factory=dict)  # sorted
    phases: list[Phase] = field(default_factory=list)  # per stage
    _indices: dict[s.Declaration, Indexing] = field(default_factory=dict)
    _options: dict[s.Declaration, IndexSet] = field(default_factory=dict)
    _initials: dict[str, Shaped | None] = field(default_factory=dict)  # None while it is being worked out
    initial_codes: dict[str, Floats] = field(default_factory=dict)

    def latest(self, name: str, stage: int) -> int:
        """The last stage up to `stage` that gives the name a value, or 0."""
        stages = self.stages_of.get(name, ())
        count = bisect_right(stages, stage)
        return stages[count - 1] if count else 0

    def meaning(self, name: str, lag: int, stage: int) -> Hashable:
        """All that the compiler takes from an earlier value. Stages that agree on this share a phase."""
        source = self.latest(name, stage - lag)
        if not source or source == stage:
            return bool(source), stage > lag
        found = self.phases[source - 1].definitions.get(name)
        kind = found and (found.span, found.flags, found.symbolic, found.members, found.index.domain.shape)
        return None if source == stage - lag else source, kind

    def index(self, declaration: s.Declaration) -> Indexing:
        if declaration not in self._indices:
            self._indices[declaration] = indexing(self.elaborator, declaration.index)
        return self._indices[declaration]

    def options(self, declaration: s.Declaration) -> IndexSet | None:
        """The set that a choice or random is `in`; for a choice, all that any of its entries may be."""
        expr = getattr(declaration, "options" if isinstance(declaration, s.Choice) else "support", None)
        if expr is not None and declaration not in self._options:
            index = self.index(declaration)
            source = set_of(self.elaborator, expr, Scope(loops=index.variables))
            self._options[declaration] = union(self.elaborator.names, source, index.loops).value
        return self._options.get(declaration)

    def idle_comparisons(self) -> Iterator[Diagnostic]:
        """Warnings for `plan == sale` where `sale` is none of the values of `plan`."""
        names = self.elaborator.names
        for span, (name, code) in names.compared.items():
            declared = [self._options.get(declaration) for declaration in names.declared.get(name, ())]
            known = [options for options in declared if options is not None]
            if not known or len(known) < len(declared) or code in self.initial_codes.get(name, ()):
                continue
            value = names.symbols.decode(code)
            numeric = isinstance(value, int | float) and not any(options.symbolic for options in known)
            if not numeric and not any(code in options.codes for options in known):
                members = [show(member) for member in known[0].members[:1000]]
                listed = shortlist(members, 8)
                hint = did_you_mean(show(value), members) or f"it is one of: {listed}"
                yield warning(f"`{name}` is never {show(value)}", span, hint)

    def initial(self, name: s.Name) -> Shaped:
        word, names = name.name, self.elaborator.names
        declarations = names.declared[word]
        given = next((d for d in declarations if getattr(d, "initial", None)), None)
        if given is None:
            message = f"`{word}` has no `initial`, but it is read before it has a value"
            hint = f"add `initial ...` to its declaration on line {declarations[0].span.line}"
            if isinstance(declarations[0], s.Random) and declarations[0].hidden:
                hint = f"give it a prior, in `stage 1 {{ hidden random {word} ~ ... }}`, or {hint}"
            elif isinstance(declarations[0], s.Random) and isinstance(declarations[0].source, s.Expr):
                hint = f"nothing is drawn at the root: {hint}, or use it inside `stage 2..stages {{ }}`"
            sets_ = self.index(declarations[0]).domain.sets
            members = self.options(declarations[0])
            undefined = c.Undefined(name.span, (), message, hint, members=members)
            return Array(name.span, sets_, lambda axes, span: undefined) if sets_ else undefined
        if word not in self._initials:
            self._initials[word] = None
            try:
                self._initials[word] = self._given_initial(given)
            except ModelError as error:
                names.failed[word] = error.errors
                raise
        if (found := self._initials[word]) is None:
            hint = f"give the value alone, as in `initial 1`: it is that of `{word}` before stage 1"
            raise fault(f"the initial value of `{word}` depends on itself", name.span, hint)
        return found.at_span(name.span)

    def _given_initial(self, declaration: s.Declaration) -> Shaped:
        assert isinstance(declaration, s.Choice | s.Random | s.Let | s.Var)
        assert declaration.initial is not None
        elaborator, index, members = self.elaborator, self.index(declaration), self.options(declaration)
        scope = Scope(lambda name, scope: self.initial(name))
        if isinstance(declaration, s.Let) and not declaration.index:
            value = elaborator.value(declaration.initial, scope)
            index = own_index(elaborator.names, declaration, index, value)
        core = elaborator.fit(declaration.initial, index, scope, members)
        core = kinds.number(core) if isinstance(declaration, s.Var) else core
        data = elaborator.names.tabulate(core, index.loops, index.domain)
        self.initial_codes[declaration.name] = data
        return constant_array(declaration.name, declaration.span, index.domain, data, members)


@dataclass
class StageNames:
    """The definitions of one stage, made as they are first needed."""

    timeline: Timeline
    stage: int
    active: Mapping[str, s.Declaration]
    definitions: dict[str, Definition] = field(default_factory=dict)
    lookups: dict[tuple[str, int], Hashable] = field(default_factory=dict)  # (name, lag) to its meaning
    _open: list[str] = field(default_factory=list)  # each needs the next
    _depth: int = 0
    helpers: Helpers = field(init=False)

    def __post_init__(self) -> None:
        self.helpers = Helpers(self.timeline.elaborator.names, self.definitions)

    def stage_number(self, span: Span) -> c.Core:
        """As a constant, so that no other stage can share this phase."""
        self.lookups["stage", 0] = self.stage
        return c.constant(span, self.stage)

    def scope(self, use: Use | None = None) -> Scope:
        return Scope(self._value, self.stage, use=use)

    def _value(self, name: s.Name, scope: Scope) -> Shaped:
        word, timeline = name.name, self.timeline
        self.lookups[word, scope.lag] = timeline.meaning(word, scope.lag, self.stage)
        source = timeline.latest(word, self.stage - scope.lag)
        if not source:
            return timeline.initial(name)
        own = source == self.stage
        if own and scope.use is not None:
            self._require_drawn(name, scope.use, self._rank(self.active[word]))
        found = self.definition(word, name) if own else timeline.phases[source - 1].definitions.get(word)
        if found is None:
            raise already_reported()
        flags = found.flags & ~c.EARLIER_CHOICE | c.STAGE
        if not own:
            flags = flags & ~c.CHOICE | (c.NODE if flags & c.CHOICE else 0)
            flags |= c.EARLIER_VARIABLE if flags & c.VARIABLE else 0
            flags |= c.EARLIER_CHOICE if found.kind == "choice" else 0
        if scope.use is not None:
            self._require_known(name, scope.use, found, flags, own)
        reference = (
            c.Reference(word, scope.lag) if source == self.stage - scope.lag else c.Reference(word, 0, source)
        )
        like = c.Core(name.span, (), flags=flags, symbolic=found.symbolic, members=found.members)
        value = named(word, name.span, found.index.domain, reference, like)
        if found.curve is None:
            return value
        return elementwise(name.span, [value], lambda entry: marked(found, entry[0]))

    def _require_known(self, name: s.Name, use: Use, found: Definition, flags: int, own: bool) -> None:
        word = name.name
        if flags & c.VARIABLE:
            hint = "write it as a constraint: `subject to name: ...`"
            if not use.what.startswith("the bound"):
                hint = "to make it follow a variable, tie a choice to that variable with a constraint"
            is_declared = isinstance(self.timeline.elaborator.names.declared[word][0], s.Var)
            what = "the variable" if is_declared else "a variable, through"
            raise fault(
                f"{use.what} uses {what} `{word}`, but it may use data and choices only", name.span, hint
            )
        if flags & c.CHOICE and use.before_choices:
            when = "after the draw" if use.draw else "at the node itself"
            raise fault(
                f"{use.what} uses `{word}`, which is decided {when}",
                name.span,
                f"write prev({word}) for the choice made at the parent node",
            )
        if own:
            self._require_drawn(name, use, found.draw)

    def _require_drawn(self, name: s.Name, use: Use, draw: int) -> None:
        if use.draw is not None and draw >= use.draw:
            hint = f"values are drawn in the order written; write prev({name.name}) for the parent's"
            raise fault(
                f"{use.what} uses `{name.name}`, which is not known until that draw or later", name.span, hint
            )

    def _rank(self, declaration: s.Declaration) -> int:
        draws = [d for d in self.active.values() if isinstance(d, s.Random)]
        return draws.index(declaration) + 1 if isinstance(declaration, s.Random) else 0

    def definition(self, word: str, use: s.Name | None = None) -> Definition:
        failed = self.timeline.elaborator.names.failed
        if word not in self.definitions and word not in failed:
            self._begin(word, use)
            if self._depth:
                self._finish()
            while self._open and not self._depth:  # a chain of lets may be too long for recursion
                with suppress(_Postponed):
                    self._finish()
        if word not in self.definitions:
            raise ModelError(failed[word])
        return self.definitions[word]

    def _begin(self, word: str, use: s.Name | None) -> None:
        if word in self._open:
            steps = [*self._open[self._open.index(word) :], word]
            circle = " -> ".join(steps if len(steps) < 10 else [*steps[:4], "...", *steps[-4:]])
            hint = f"write prev({word}) for its value at the parent node"
            raise fault(f"`{word}` is defined in terms of itself: {circle}", use.span if use else None, hint)
        self._open.append(word)
        if self._depth >= _DEEPEST:
            raise _Postponed

    def _finish(self) -> None:
        """Make the definition last begun, or record why not. It stays open if it is postponed."""
        word, failed = self._open[-1], self.timeline.elaborator.names.failed
        self._depth += 1
        try:
            self.definitions[word] = self._define(self.active[word])
        except ModelError as error:
            failed[word] = error.errors
        except RecursionError:
            failed[word] = (c.too_deep(self.active[word].span),)
        finally:
            self._depth -= 1
        self._open.pop()

    def _define(self, declaration: s.Declaration) -> Definition:
        name, span = declaration.name, declaration.span
        index, members = self.timeline.index(declaration), self.timeline.options(declaration)
        if not isinstance(declaration, s.Let):
            require_declarable(self.timeline.elaborator.names, declaration, index)
        if isinstance(declaration, s.Var):
            return Definition("var", name, span, index, c.VARIABLE)
        if isinstance(declaration, s.Let):
            return self._let(declaration, index)
        if isinstance(declaration, s.Random):
            return self._random(declaration, index, members)
        assert members is not None
        return Definition("choice", name, span, index, c.CHOICE, members.symbolic, members)

    def _let(self, declaration: s.Let, index: Indexing) -> Definition:
        elaborator = self.timeline.elaborator
        if isinstance(declaration, s.Total):
            value, outer = elaborator.value(declaration.value, self.scope().binding(index.variables)), index
            index = extended(elaborator.names, index, value) if isinstance(value, Array) else index
            body = kinds.number(conformed(value, axes_of(index)[len(outer.loops) :]))
        elif declaration.index:
            body = elaborator.fit(declaration.value, index, self.scope())
        else:
            value = elaborator.value(declaration.value, self.scope())
            index = own_index(elaborator.names, declaration, index, value)
            body = kinds.scalar(conformed(value, axes_of(index)))
        if isinstance(linear := self.helpers.let(declaration, index, body), Definition):
            return linear
        body = linear
        found = Definition(
            "let", declaration.name, declaration.span, index, body.flags, body.symbolic, body.members, body
        )
        own = [self.definitions[r.name].draw for r in found.reads if r.slot(self.stage)[1] == self.stage]
        return replace(found, draw=max(own, default=0))

    def _random(self, declaration: s.Random, index: Indexing, members: IndexSet | None) -> Definition:
        name, span, elaborator = declaration.name, declaration.span, self.timeline.elaborator
        draw = Definition("random", name, span, index, c.NODE, members=members, draw=self._rank(declaration))
        if isinstance(declaration.source, s.TableRef):
            data = self.timeline.node_data(declaration, index)
            return replace(draw, flags=c.NODE | c.NOISY, symbolic=bool(is_symbol(data).any()), table=data)
        scope = self.scope(Use(f"the distribution of `{name}`", before_choices=True, draw=draw.draw))
        reader = LawReader(elaborator, name, index, members, scope, self.timeline.active[declaration])
        draw = replace(draw, law=reader.read(declaration.source))
        require_listed(name, declaration.hidden, draw.law)
        elaborator.names.require_room(law_cores(draw.law))
        size = len(index.domain.entries) * sum(form.count for form in draw.listed)
        elaborator.names.limits.require("entries", size, f"the law of `{name}` lists {{}} values", span)
        symbolic = any(form.value.symbolic for form in draw.listed)
        hidden = c.HIDDEN if declaration.revealed else c.HIDDEN | c.SECRET
        is_noisy = any(not form.listed for form in draw.continuous)
        return replace(
            draw,
            flags=c.NODE | c.NOISY * is_noisy | hidden * declaration.hidden,
            symbolic=symbolic,
        )
