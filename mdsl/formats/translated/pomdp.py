"""Cassandra's `.pomdp` format. Line breaks mean nothing, and a later entry replaces an earlier one."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mdsl.errors import ModelError, Span, did_you_mean, fault, shortlist
from mdsl.formats.translated.translation import Translation, members
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import show
from mdsl.limits import Limits

_TOKEN = re.compile(r"#.*|[:*]|[^\s:*#]+")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NAME = re.compile(r"[^\W\d][\w.-]*")
_SETS = ("states", "actions", "observations")
_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}
_SET_OF = {"act": "Actions", "here": "States", "there": "States", "seen": "Signals"}
_ROUNDED = 1e-4  # by which the probabilities of a row may miss 1


class _Token(NamedTuple):
    text: str
    line: int
    column: int


def translate(text: str, file: str, stem: str, limits: Limits) -> Translation:
    return _Reader(text, file, limits).translation(stem)


class _Reader:
    def __init__(self, text: str, file: str, limits: Limits) -> None:
        self.text, self.file, self.limits, self.at = text, file, limits, 0
        self.tokens = [
            _Token(found[0], line, found.start() + 1)
            for line, own in enumerate(text.split("\n"), 1)
            for found in _TOKEN.finditer(own)
            if found[0][0] != "#"
        ]
        self.said: dict[str, _Token] = {}  # the statements of the preamble
        self.sets: dict[str, dict[str, int] | range] = {}
        self.discount, self.sense = 1.0, "reward"
        self.start: Floats | None = None
        self.laws: dict[str, tuple[Floats, Ints]] = {}  # with the token that last wrote to each row
        self.rewards: list[tuple[tuple[int | slice, ...], Floats]] = []

    def span(self, token: _Token) -> Span:
        return Span(self.file, token.line, token.column, len(token.text), self.text)

    def error(self, message: str, hint: str | None = None, token: _Token | None = None) -> ModelError:
        own = token or (self.tokens[min(self.at, len(self.tokens) - 1)] if self.tokens else None)
        return fault(message, self.span(own) if own else Span(self.file), hint)

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead].text if self.at + ahead < len(self.tokens) else ""

    def takes(self, *words: str) -> str:
        found = self.peek() if self.peek() in words else ""
        self.at += bool(found)
        return found

    @property
    def is_done(self) -> bool:
        """Whether the statement is."""
        is_start = self.peek() == "start" and self.peek(1) in ("include", "exclude")
        return not self.peek() or self.peek(1) == ":" or is_start

    def read(self) -> None:
        words = "discount", "values", *_SETS, "start", *_AXES
        while word := self.peek():
            head = self.tokens[self.at]
            if not self.takes(*words):
                if _NUMBER.fullmatch(word):
                    raise self.error("this number is one more than the statement before it takes")
                hint = did_you_mean(word, words) or f"it is one of {', '.join(words)}"
                raise self.error(f"a statement cannot begin with `{word[:40]}`", hint)
            kind = self.takes("include", "exclude") if word == "start" else ""
            if not self.takes(":"):
                raise self.error(f"`:` is missing after `{word}`", token=head)
            if word in self.said:
                raise self.error(f"`{word}` is already given on line {self.said[word].line}", token=head)
            if word in _AXES:
                self.entry(head)
                continue
            self.said[word] = head
            if word in _SETS:
                self.sets[word] = self.declared(head)
            elif word == "start":
                self.start = self.first_law(head, kind)
            elif word == "discount":
                self.discount = float(self.numbers(head, (), is_share=True))
            elif sense := self.takes("reward", "cost"):
                self.sense = sense
            else:
                raise self.error("`values` is `reward` or `cost`", token=head)
        self.require(None, "discount", *_SETS)

    def require(self, head: _Token | None, *words: str) -> None:
        for word in (word for word in words if word not in self.said):
            if head is None:
                raise fault(f"the file has no `{word}:`", Span(self.file, 1))
            raise self.error(f"`{word}:` must come before this", token=head)

    def declared(self, head: _Token) -> dict[str, int] | range:
        if (word := self.peek()).isdecimal() and 0 < len(word) < 19 and int(word):
            self.limits.require("set_size", int(word), f"there are {{}} {head.text}", self.span(head))
            self.at += 1
            return range(int(word))
        found: dict[str, int] = {}
        while not self.is_done:
            if not _NAME.fullmatch(word := self.peek()) or word in found:
                raise self.error(f"`{word[:40]}` is {'given twice' if word in found else 'no name'}")
            found[word], self.at = len(found), self.at + 1
        if not found:
            raise self.error(f"`{head.text}` needs a count or some names", token=head)
        return found

    def member(self, axis: str) -> int | slice:
        own, word = self.sets[axis], self.peek()
        if word == "*":
            found: int | slice = slice(None)
        elif word.isdecimal() and len(word) < 19 and int(word) < len(own):
            found = int(word)
        elif isinstance(own, dict) and word in own:
            found = own[word]
        else:
            names = list(map(str, islice(own, 1000)))
            hint = did_you_mean(word, names) or f"they are {shortlist(names, 8)}, counted from 0"
            raise self.error(
                f"`{word[:40]}` is none of the {axis}" if word else "the file ends too early", hint
            )
        self.at += 1
        return found

    def numbers(self, head: _Token, shape: Sequence[int], is_share: bool) -> Floats:
        found, count = list[float](), math.prod(shape)
        while len(found) < count:
            if self.is_done:
                wanted = f"{count:,} number{'s' * (count > 1)}"
                raise self.error(f"this `{head.text}` needs {wanted}, but has {len(found):,}", token=head)
            if not _NUMBER.fullmatch(word := self.peek()) or math.isinf(float(word)):
                raise self.error(
                    f"`{word[:40]}` is not a finite number", "the decimal mark is a point" * ("," in word)
                )
            if is_share and not 0 <= float(word) <= 1 + _ROUNDED * (head.text != "discount"):
                raise self.error(f"{word} is not between 0 and 1")
            found.append(float(word))
            self.at += 1
        return np.reshape(found, shape)

    def first_law(self, head: _Token, kind: str) -> Floats:
        self.require(head, "states")
        count = len(self.sets["states"])
        if not kind and self.takes("uniform"):
            return np.full(count, 1 / count)
        is_alone = not _NUMBER.fullmatch(self.peek(1)) and self.peek().isdecimal() and count > 1
        if not kind and _NUMBER.fullmatch(self.peek()) and not is_alone:
            law = self.numbers(head, [count], is_share=True)
            if abs(law.sum() - 1) > _ROUNDED:
                raise self.error(f"the probabilities of `start` add up to {law.sum():.6g}, not 1", token=head)
            return np.asarray(law / law.sum())
        named = np.zeros(count)
        while not self.is_done:
            named[self.member("states")] = 1
        if not (law := 1 - named if kind == "exclude" else named).any():
            raise self.error("`start` leaves no state", token=head)
        return np.asarray(law / law.sum())

    def entry(self, head: _Token) -> None:
        self.require(head, *_SETS)
        axes, first = _AXES[head.text], self.at - 2
        shape, place = [len(self.sets[axis]) for axis in axes], [self.member(axes[0])]
        self.limits.require(
            "entries", math.prod(shape[:3]), f"`{head.text}` has {{}} entries", self.span(head)
        )
        while len(place) < len(axes) and self.takes(":"):
            place.append(self.member(axes[len(place)]))
        rest = shape[len(place) :]
        if head.text == "R":
            if len(rest) > 2:
                raise self.error("`R` names an action and a state, at least", token=head)
            self.rewards.append((tuple(place), self.numbers(head, rest, is_share=False)))
            return
        if rest and self.takes("uniform"):
            values = np.full(rest, 1 / rest[-1])
        elif len(rest) == 2 and rest[0] == rest[1] and self.takes("identity"):
            values = np.eye(rest[0])
        elif len(rest) == 1 and head.text == "T" and self.takes("reset"):
            values = self.prior
        else:
            values = self.numbers(head, rest, is_share=True)
        if head.text not in self.laws:
            self.laws[head.text] = np.zeros(shape), np.full(shape[:2], -1)
        law, source = self.laws[head.text]
        is_matrix = len(rest) == 2 and self.at - first > law[0].size
        law[tuple(place)] = values
        source[tuple(place[:2])] = self.at - rest[1] * np.arange(rest[0], 0, -1) if is_matrix else first

    @property
    def prior(self) -> Floats:
        count = len(self.sets["states"])
        return np.full(count, 1 / count) if self.start is None else self.start

    def law(self, word: str) -> Floats:
        if word not in self.laws:
            raise fault(f"the file has no `{word}:`", Span(self.file, 1))
        (law, source), sums = self.laws[word], self.laws[word][0].sum(axis=2)
        for action, state in np.argwhere(np.abs(sums - 1) > _ROUNDED)[:1].tolist():
            names = list(self.sets["actions"])[action], list(self.sets["states"])[state]
            row = f"the action {names[0]} and the state {names[1]}"
            token = self.tokens[source[action, state]] if source[action, state] >= 0 else self.said["states"]
            message = f"the probabilities of `{word}` for {row} add up to {sums[action, state]:.6g}, not 1"
            raise self.error(message, token=token)
        return np.asarray(law / sums[:, :, None])

    def mean_rewards(self, move: Floats, sense: Floats) -> Floats:
        """[action, state] over the next state and the observation."""
        found, every = np.zeros(move.shape[:2]), slice(None)
        entries: dict[tuple[int | None, ...], list[int]] = {}
        for number, (place, _) in enumerate(self.rewards):
            entries.setdefault(tuple(k if isinstance(k, int) else None for k in place[:2]), []).append(number)
        for action, state in np.ndindex(found.shape):
            keys = (action, state), (action, None), (None, state), (None, None)
            if numbers := sorted(number for key in keys for number in entries.get(key, ())):
                table = np.zeros(sense.shape[1:])
                for place, values in map(self.rewards.__getitem__, numbers):
                    table[place[2:] or every] = values
                mean = move[action, state] @ (sense[action] * table).sum(axis=1)
                found[action, state] = float(f"{mean:.15g}")
        return found

    def translation(self, stem: str) -> Translation:
        self.read()
        move, sense, found = self.law("T"), self.law("O"), Translation(stem)
        states, actions, signals = (np.array(list(self.sets[axis])) for axis in _SETS)

        def table(name: str, values: Floats, **axes: Any) -> str:
            index = ", ".join(f"{own} in {_SET_OF[own]}" for own in axes)
            places = np.nonzero(values)
            columns = {key: own[at].tolist() for (key, own), at in zip(axes.items(), places, strict=True)}
            return found.param(name, index, columns | {name: values[places].tolist()})

        found.lines += [
            "# A partly observed Markov decision process.",
            f"param horizon = {'inf' if self.discount else 1}",
        ]
        found.lines += ["stages horizon", f"discount {show(self.discount or 1)}", ""]
        for name, own in zip(("States", "Actions", "Signals"), map(self.sets.get, _SETS), strict=True):
            found.lines.append(
                f"set {name} = {members(own) if isinstance(own, dict) else f'0..{len(own or ()) - 1}'}"
            )
        found.lines += [
            table("start", self.prior, here=states),
            table("move", move, act=actions, here=states, there=states),
            table("sense", sense, act=actions, there=states, seen=signals),
            "# The mean over the next state and its signal.",
            table(self.sense, self.mean_rewards(move, sense), act=actions, here=states),
            "",
            "choice action in Actions",
            "stage 1 { hidden random state in States ~ start }",
            "stage 2..stages {",
            "    hidden random state in States ~ move[prev(action), prev(state)]",
            "    random signal in Signals ~ sense[prev(action), state]",
            "}",
            f"{'maximize' if self.sense == 'reward' else 'minimize'} {self.sense}[action, state]",
        ]
        return found
