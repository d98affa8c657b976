"""StochOptFormat (Dowson, 2020) as a model.

A stage has the nodes that paths of its length reach. Where those are several, `node` is a Markov chain. The
chance that a path ends is a discount, and a path that surely ends goes on in an empty node. Stages whose
nodes have the same rows share a block, and a number in which those nodes differ is read from a table.
"""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import groupby
from typing import Any

from mdsl.errors import Span
from mdsl.formats.translated.located_json import Json
from mdsl.formats.translated.sof_graph import Node, read_graph
from mdsl.formats.translated.sof_programs import Program, Sum, Words
from mdsl.formats.translated.translation import Translation
from mdsl.limits import Limits


def translate(text: str, file: str, stem: str, limits: Limits) -> Translation:
    words = Words()
    root, first = read_graph(Json.parse(text, file), words)
    levels, is_endless = _levels(root, limits, Span(file, 1))
    (node, *others), start = levels[1], Program({word: (value, value) for word, value in first.items()})
    root.program = start
    if not others and len(node.outcomes) == 1 and root.goes_on == 1 and len(levels) > 1 + is_endless:
        levels = levels[1:]  # nothing is drawn before the first decision
    return _Writer(levels, is_endless, first, words, Translation(stem)).write()


def _levels(root: Node, limits: Limits, span: Span) -> tuple[list[list[Node]], bool]:
    """From the root on. With a cycle, the last has all the nodes of every later stage too."""
    nodes, end = _reached([root]), Node("the end")
    try:
        TopologicalSorter({node: node.successors for node in nodes}).prepare()
        is_endless = False
    except CycleError:
        is_endless = True
    levels, size = [[root]], 0
    while any(node.successors for node in levels[-1] if node is not end):
        below = list(dict.fromkeys(own for node in levels[-1] for own in node.successors or [end]))
        if not is_endless or (len(levels) == 1 and len(below) == 1):
            limits.require("entries", size := size + len(below), "the stages have {} nodes in all", span)
            levels.append(below)
            continue
        below = _reached(below)
        levels.append(below + [end] * (end not in below and any(not own.successors for own in below)))
        break
    for node in {
        node for level in levels[: None if is_endless else -1] for node in level if not node.successors
    }:
        node.successors[end] = 0.5 if node is end and is_endless else 1.0
    return levels, is_endless


def _reached(first: list[Node]) -> list[Node]:
    found, seen = list(first), set(first)
    for node in found:
        found += (new := [own for own in node.successors if own not in seen])
        seen.update(new)
    return found


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


class _Writer:
    def __init__(
        self,
        levels: list[list[Node]],
        is_endless: bool,
        first: dict[str, float],
        words: Words,
        found: Translation,
    ) -> None:
        self.levels, self.is_endless, self.first = levels, is_endless, first
        self.words, self.found = words, found
        self.number = {
            node: k for k, node in enumerate(dict.fromkeys(own for level in levels for own in level), 1)
        }
        self.is_chain = is_endless or any(len(level) > 1 for level in levels)
        self.at = "node" if self.is_chain else "stage"
        self.given: list[tuple[int, int, float]] = []  # node, place and value
        self.randoms: dict[str, int] = {}
        senses = [node.program.sense for node in self.number if node.program.sense]
        for other in (own for own in senses if own.text != senses[0].text):
            raise other.error("one subproblem minimises and another maximises")
        self.sense = "maximize" if senses and senses[0].text == "max" else "minimize"

    def write(self) -> Translation:
        def form(stage: int) -> object:
            programs = [node.program for node in self.levels[stage - 1]]
            return stage == 1, {key for own in programs for key in (*own.bounds, *own.rows)}

        blocks = []
        for _, group in groupby(range(1, len(self.levels) + 1), form):
            first, last = (stages := list(group))[0], stages[-1]
            nodes = list(dict.fromkeys(node for level in self.levels[first - 1 : last] for node in level))
            end = "..inf" if self.is_endless and last == len(self.levels) else f"..{last}" * (last > first)
            lines = [*self._draws(nodes, first), *self._block(nodes, first)]
            blocks += ["", f"stage {first}{end} {{", *(_wrapped(line) for line in lines), "}"]
        self.found.lines = [*self._head(), *blocks]
        return self.found

    def _head(self) -> Iterator[str]:
        def table(name: str, index: str, columns: str, rows: Sequence[tuple[Any, ...]]) -> str:
            titles = [*columns.split(), name]
            return self.found.param(
                name, index, {own: [row[k] for row in rows] for k, own in enumerate(titles)}
            )

        nodes, at = self.number, f"1..{len(self.number)}"
        yield "# A policy graph from StochOptFormat."
        yield f"stages {'inf' if self.is_endless else len(self.levels)}"
        if self.is_chain:
            names = ", ".join(f"{k} is {json.dumps(node.name[:40])}" for node, k in nodes.items())
            yield textwrap.fill(f"The nodes: {names}.", 110, initial_indent="# ", subsequent_indent="# ")
            total = {node: sum(node.successors.values()) for node in nodes}
            rows = [(nodes[a], nodes[b], p / total[a]) for a in nodes for b, p in a.successors.items()]
            yield table("follows", f"here in {at}, there in {at}", "here there", rows)
            yield f"random node in {at} ~ follows[prev(node)] initial 1"
        if any(0 < node.goes_on < 1 for node in nodes):
            yield table("goes_on", f"here in {at}", "here", [(k, node.goes_on) for node, k in nodes.items()])
            yield f"discount goes_on[{'prev(node)' if self.is_chain else 'stage - 1'}]"
        if self.randoms:
            outcomes = [(k, n, own) for node, k in nodes.items() for n, own in enumerate(node.outcomes, 1)]
            yield f"set Outcomes = 1..{max(len(node.outcomes) for node in nodes)}"
            index = f"here in {at}, way in Outcomes"
            yield table("chance", index, "here way", [(k, n, chance) for k, n, (chance, _) in outcomes])
            drawn = [
                (k, n, self.randoms[w], v)
                for k, n, (_, own) in outcomes
                for w, v in own.items()
                if w in self.randoms
            ]
            yield table("drawn", f"{index}, place in 1..{len(self.randoms)}", "here way place", drawn)
        if self.given:
            yield "# The numbers in which the nodes of a block differ."
            yield table("given", f"here in {at}, place in 1..{self.given[-1][1]}", "here place", self.given)

    def _draws(self, nodes: list[Node], stage: int) -> Iterator[str]:
        sums = [
            own
            for node in nodes
            for own in (node.program.objective, *(b for _, b in node.program.rows.values()))
        ]
        read = {word for own in sums for term in own for word in term}
        words = dict.fromkeys(
            word for node in nodes for word in node.program.randoms.values() if word in read
        )
        if words and stage > 1:
            yield f"random outcome in Outcomes ~ chance[{self.at}]"
        for word in words:
            place = self.randoms.setdefault(word, len(self.randoms) + 1)
            yield f"let {word} = drawn[{self.at}, {'outcome' if stage > 1 else 1}, {place}]"

    def _block(self, nodes: list[Node], stage: int) -> Iterator[str]:
        programs = [node.program for node in nodes]
        for word in sorted({word for own in programs for word in own.integers}):
            if any(word in own.bounds and word not in own.integers for own in programs):
                for own in (own for own in programs if word in own.integers):
                    own.whole_by_a_row(word, self.words)
        for word in dict.fromkeys(word for own in programs for word in own.bounds):
            lows, highs = zip(*(own.bounds.get(word, (0.0, 0.0)) for own in programs), strict=True)
            sides = {">=": self._value(nodes, lows), "<=": self._value(nodes, highs)}
            text = "".join(f" {sign} {side}" for sign, side in sides.items() if side not in ("inf", "-inf"))
            if any(word in own.integers for own in programs):
                text = " binary" if text == " >= 0 <= 1" else f" integer{text}"
            is_first = stage == 1 and word in self.first
            yield f"var {word}{text}" + (f" initial {_number(self.first[word])}" if is_first else "")
        names = Words()
        for k, (key, (name, _)) in enumerate(
            {k: row for own in programs for k, row in own.rows.items()}.items(), 1
        ):
            bodies = [own.rows.get(key, ("", {}))[1] for own in programs]
            left = self._sum(nodes, [{term: own[term] for term in own if term} for own in bodies])
            right = self._value(nodes, [-own.get((), 0.0) for own in bodies])
            word = names.of(f"row {k}", name if name[:1].isalpha() else f"row {k}")
            yield f"subject to {word}: {left} {key[0]} {right}"
        yield f"{self.sense} {self._sum(nodes, [own.objective for own in programs])}"

    def _sum(self, nodes: list[Node], sums: list[Sum]) -> str:
        text = ""
        for term in dict.fromkeys(term for own in sums for term in own):
            factor = self._value(nodes, [own.get(term, 0.0) for own in sums])
            size = factor.removeprefix("-")
            text += f" {'+' if size == factor else '-'} " + " * ".join(
                [size] * (size != "1" or not term) + [*term]
            )
        return (text[3:] if text[1:2] == "+" else "-" + text[3:]) if text else "0"

    def _value(self, nodes: list[Node], values: Sequence[float]) -> str:
        if len(set(values)) == 1:
            return _number(values[0])
        place = self.given[-1][1] + 1 if self.given else 1
        self.given += [
            (self.number[node], place, value + 0.0) for node, value in zip(nodes, values, strict=True)
        ]
        return f"given[{self.at}, {place}]"


def _wrapped(line: str) -> str:
    return textwrap.fill(
        line,
        110,
        initial_indent=" " * 4,
        subsequent_indent=" " * 8,
        break_long_words=False,
        break_on_hyphens=False,
    )
