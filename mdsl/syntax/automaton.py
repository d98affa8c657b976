"""Runs the LALR(1) tables over tokens, and builds the syntax tree as rules complete."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mdsl.errors import Diagnostic, ModelError
from mdsl.limits import Limits
from mdsl.syntax.ast import Expr, For, If
from mdsl.syntax.build import Builder
from mdsl.syntax.tables import END, NAME, Rule, tables
from mdsl.syntax.tokens import Source


@dataclass(frozen=True)
class Stuck:
    """Where a parse stopped, and why."""

    position: int  # of the token that was not taken
    states: list[int]
    starts: list[int]  # the position of the first token of each symbol on the stack
    refusal: Diagnostic | None = None  # if the grammar allows the text, but a builder does not

    def expected(self) -> set[str]:
        """The kinds of token that could have come here."""
        return {kind for kind in tables().actions[self.states[-1]] if self._takes(kind)}

    def _takes(self, kind: str) -> bool:
        # A row of an LALR table serves several contexts, so it may offer a reduction that leads nowhere.
        actions, gotos, rules, _, ends = tables()
        states = self.states.copy()
        while (action := actions[states[-1]].get(kind)) is not None and action < 0:
            rule = rules[~action]
            del states[len(states) - rule.size :]
            states.append(gotos[states[-1]][rule.symbol])
            if kind == END and states[-1] in ends.values():
                return True
        return action is not None


def run(source: Source, symbol: str, limits: Limits, first: int = 0, stop: int | None = None) -> Any:
    """What the tokens from `first` on make as the start symbol `symbol`, or else a `Stuck`."""
    actions, gotos, rules, first_states, last_states = tables()
    tokens, builder = source.tokens, Builder(source)
    states, last_state = [first_states[symbol]], last_states[symbol]
    values: list[Any] = []
    starts: list[int] = []
    depths: list[int] = []  # of the tree in each value
    position = first
    while position != stop:
        token = tokens[position]
        kind = token.text if token.kind == NAME and token.text in actions[states[-1]] else token.kind
        while (action := actions[states[-1]].get(kind)) is not None and action < 0:
            rule = rules[~action]
            if rule.size == 1 and rule.transparent:
                states[-1] = gotos[states[-2]][rule.symbol]
            else:
                cut = len(values) - rule.size
                start = starts[cut] if rule.size else position
                depth = max(depths[cut:], default=0)
                value: Any = _children(rule, values[cut:])
                if rule.transparent and len(value) == 1:
                    value = value[0]
                elif rule.builder:
                    span = source.span(tokens[start], tokens[position - 1])
                    try:
                        value = builder.method(rule.builder)(span, *value)
                    except ModelError as error:
                        return Stuck(position, states, starts, error.errors[0])
                    depth += isinstance(value, Expr | For | If)
                    if depth > limits.nesting:
                        limits.require("nesting", depth, "this expression is nested at least {} deep", span)
                values[cut:], starts[cut:], depths[cut:] = [value], [start], [depth]
                states[cut + 1 :] = [gotos[states[cut]][rule.symbol]]
            if kind == END and states[-1] == last_state:
                return values[0]
        if action is None:
            # Reductions made for a token that is then refused erase its context; go again and stop before it.
            return run(source, symbol, limits, first, stop=position)
        states.append(action)
        values.append(token)
        starts.append(position)
        depths.append(0)
        position += 1
    return Stuck(position, states, starts)


def _children(rule: Rule, parts: list[Any]) -> list[Any]:
    children: list[Any] = []
    for place in rule.kept:
        part = None if place is None else parts[place]
        if not isinstance(part, list):
            children.append(part)
        elif children:
            children += part
        else:
            children = part  # a repetition grows in place, which keeps a long sum linear
    return children
