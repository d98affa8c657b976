"""What can be said of a model from its statements alone, before any data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from mdsl.compiler.elaborate.scope import hides_function, parts_of, words_in
from mdsl.data.entry_names import param_of
from mdsl.errors import Diagnostic, did_you_mean, warning
from mdsl.syntax import ast as s

_Kind = TypeVar("_Kind", bound=s.Statement)
_ONCE = {
    s.Stages: "stages",
    s.Samples: "samples",
    s.Seed: "seed",
    s.TreeFrom: "tree",
    s.DecimalMark: "decimal",
}


@dataclass(frozen=True)
class Outline:
    statements: list[s.Statement]  # those in stage blocks too, in the order written
    blocks: dict[s.Statement, s.StageBlock]
    declared: dict[str, list[s.Declaration]]  # constraints have names of their own

    @staticmethod
    def of(module: s.Module) -> Outline:
        statements: list[s.Statement] = []
        blocks: dict[s.Statement, s.StageBlock] = {}
        for statement in module.statements:
            statements.append(statement)
            if isinstance(statement, s.StageBlock):
                statements += statement.body
                blocks |= dict.fromkeys(statement.body, statement)
        declared: dict[str, list[s.Declaration]] = {}
        for statement in statements:
            if isinstance(statement, s.Declaration) and not isinstance(statement, s.Constraint):
                declared.setdefault(statement.name, []).append(statement)
        return Outline(statements, blocks, declared)

    def all(self, kind: type[_Kind]) -> list[_Kind]:
        return [statement for statement in self.statements if isinstance(statement, kind)]

    def first(self, kind: type[_Kind]) -> _Kind | None:
        return next(iter(self.all(kind)), None)

    def is_constant(self, name: str) -> bool:
        return isinstance(self.declared.get(name, [None])[0], s.Set | s.Param)

    def hides(self, function: str) -> bool:
        return hides_function(self.declared.get(function, ()))

    def labels(self, given: Mapping[str, object]) -> set[str]:
        """The bare words of the set literals that declare labels."""
        sources = [*(d.value for d in self.all(s.Set)), *(d.options for d in self.all(s.Choice))]
        sources += [
            *(d.support for d in self.all(s.Random)),
            *(v for v in given.values() if isinstance(v, s.Expr)),
        ]
        items = [
            item for part in parts_of(tuple(sources)) if isinstance(part, s.SetLiteral) for item in part.items
        ]
        items += [key for value in given.values() if isinstance(value, s.MapLiteral) for key in value.keys]
        words = {word for item in items for word in _bare_words(item)}
        return {word for word in words - {"stage", "stages", "inf"} if not self.is_constant(word)}

    def errors(self, given: Mapping[str, object]) -> Iterator[Diagnostic]:
        for kind, keyword in _ONCE.items():
            given_once: list[s.Statement] = self.all(kind)
            for again in given_once[1:]:
                yield Diagnostic(
                    f"`{keyword}` is already given on line {given_once[0].span.line}", again.span
                )
        for name, (first, *others) in self.declared.items():
            for again in others:
                if isinstance(first, s.Set | s.Param) or isinstance(again, s.Set | s.Param):
                    yield Diagnostic(f"`{name}` is already declared on line {first.span.line}", again.span)
        yield from self._tree_errors()
        constants = [name for name in self.declared if self.is_constant(name)]
        node_data = [draw.name for draw in self.all(s.Random) if isinstance(draw.source, s.TableRef)]
        unknown = given.keys() - {*constants, *node_data}
        for key in sorted(unknown - set(self.tables()) if unknown else (), key=str):
            name = param_of(key) or key
            if name in (*constants, *node_data):
                if not isinstance(self.declared[name][0], s.Param):
                    message = f"a value is given for `{key}`, but only a param can be replaced entry by entry"
                    yield Diagnostic(message, None, f"give the whole of `{name}`")
                continue
            message = f"a value is given for `{name}`, which is no set or param of the model"
            yield Diagnostic(message, None, self._what_can_be_given(str(name), constants + node_data))

    def tables(self) -> list[str]:
        """The paths that the model names."""
        parts = parts_of(tuple(self.statements))
        return sorted({part.path for part in parts if isinstance(part, s.TableRef)})

    def _what_can_be_given(self, name: str, names: list[str]) -> str | None:
        if name in ("stages", "samples", "seed"):
            return f"to let the caller set it, write `param n = 3` and `{name} n`, and give `n`"
        tables = self.tables()
        known = [f"the model has: {', '.join(names[:12])}"] * bool(names)
        known += [f"a table is replaced under its path: {', '.join(tables[:12])}"] * bool(tables)
        return did_you_mean(name, [*names, *tables]) or "; ".join(known) or None

    def sense_errors(self) -> Iterator[Diagnostic]:
        rewards = self.all(s.Reward)
        if other := next((reward for reward in rewards if reward.sense != rewards[0].sense), None):
            line, sense = rewards[0].span.line, rewards[0].sense
            message = f"a model has one sense, but this is `{other.sense}` and line {line} has `{sense}`"
            yield Diagnostic(message, other.span, f"write {sense} -(...)")
        if not rewards and (terminal := self.first(s.Terminal)):
            yield Diagnostic(
                "`terminal` needs the model to have a sense",
                terminal.span,
                "add `maximize 0` or `minimize 0`",
            )

    def _tree_errors(self) -> Iterator[Diagnostic]:
        tree = self.first(s.TreeFrom)
        if tree is not None and (stages := self.first(s.Stages)):
            yield Diagnostic(
                "a model has `stages` or `tree from`, not both", stages.span, "the tree's depth sets `stages`"
            )
        for draw in self.all(s.Random):
            if draw.hidden and (tree is not None or isinstance(draw.source, s.TableRef)):
                hint = "the nodes of an explicit tree are what is seen; write `stages`, and a law after `~`"
                yield Diagnostic(
                    f"`{draw.name}` is hidden, which only a draw from a law can be", draw.span, hint
                )
            elif tree is not None and not isinstance(draw.source, s.TableRef):
                hint = f'read its value at each node: random {draw.name} from "file.csv"'
                yield Diagnostic(f"`{draw.name}` has a law, but the tree is explicit", draw.span, hint)
            elif tree is None and isinstance(draw.source, s.TableRef):
                hint = 'add `tree from "nodes.csv"`, or give it a law with `~`'
                yield Diagnostic(
                    f"`{draw.name}` comes from a table of nodes, but the model has no tree", draw.span, hint
                )

    def warnings(self, used: set[str]) -> Iterator[Diagnostic]:
        """`used` has the node-level names that reach a row, a reward or a law."""
        mentioned = words_in(tuple(self.statements))
        for name, (first, *_) in self.declared.items():
            if isinstance(first, s.Choice):
                if name not in used and self.first(s.TreeFrom) is None:
                    hint = f"use it in a reward or a constraint, or as prev({name}) in a law"
                    yield warning(f"the choice `{name}` changes nothing", first.span, hint)
            elif name not in mentioned:
                yield from self._unread(name)

    def _unread(self, name: str) -> Iterator[Diagnostic]:
        first = self.declared[name][0]
        is_seen = isinstance(first, s.Random) and not first.hidden
        causes = self._draws_behind(name) if is_seen else []
        if not causes:
            yield warning(f"`{name}` is never used", first.span)
        elif not any(draw.hidden for draw in causes):
            cause = causes[0].name
            message = f"`{name}` looks like a test of `{cause}`, but decisions see `{cause}` itself"
            hint = f"if they must not, write `hidden random {cause}` on line {causes[0].span.line}"
            yield warning(message, first.span, hint)

    def _draws_behind(self, name: str) -> list[s.Random]:
        """The other draws that the laws of a name read, directly or through lets."""
        words, waiting = {name}, [name]
        while waiting:
            word = waiting.pop()
            own = (each for each in self.declared.get(word, ()) if word == name or isinstance(each, s.Let))
            more = words_in(
                tuple(getattr(each, "source", None) or getattr(each, "value", None) for each in own)
            )
            waiting += more - words
            words |= more
        return [draw for draw in self.all(s.Random) if draw.name in words - {name}]


def _bare_words(item: s.Expr) -> set[str]:
    if isinstance(item, s.Tuple):
        return {word for part in item.items for word in _bare_words(part)}
    return {item.name} if isinstance(item, s.Name) else set()
