"""A subproblem of StochOptFormat, which is in MathOptFormat, in the words of a model."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, count
from typing import TypeAlias

from mdsl.formats.translated.located_json import Json
from mdsl.syntax.lalr import literals

Sum: TypeAlias = dict[tuple[str, ...], float]  # coefficients, by the names that they multiply
RowKey: TypeAlias = tuple[
    str, tuple[tuple[str, ...], ...], int
]  # relation, terms, and how many such came before

_RESERVED = "stages inf prev total node outcome chance drawn given follows goes_on Nodes Outcomes"
_SIDES = {
    "GreaterThan": {">=": "lower"},
    "LessThan": {"<=": "upper"},
    "EqualTo": {"==": "value"},
    "Parameter": {"==": "value"},
    "Interval": {">=": "lower", "<=": "upper"},
}
_CONES = {"Nonnegatives": ">=", "Nonpositives": "<=", "Zeros": "=="}
_LINEAR = "mdsl takes linear and integer programs, in which a random number may multiply a variable"


class Words:
    """A name of the language for each of the file's, and no two alike."""

    def __init__(self) -> None:
        self._given: dict[tuple[str, str], str] = {}
        self._taken = {*literals(), *_RESERVED.split()}

    def of(self, kind: str, name: str) -> str:
        if (kind, name) not in self._given:
            spelt = "".join(own if own.isascii() else _spelt(own) for own in name[:60])
            stem = re.sub(r"[\W_]+", "_", spelt.removeprefix("_SDDPjl_"), flags=re.ASCII).strip("_")
            stem = stem if stem[:1].isalpha() else f"{kind}_{stem}"
            numbered = (f"{stem}_{k}" for k in count(len(self._taken)))
            word = next(own for own in chain([stem, f"{stem}_"], numbered) if own not in self._taken)
            self._taken.add(word)
            self._given[kind, name] = word
        return self._given[kind, name]


def _spelt(letter: str) -> str:
    name = unicodedata.name(letter, "").lower()
    return (
        name.split()[-1]
        if name.startswith("greek") or name == "prime"
        else unicodedata.normalize("NFKD", letter)
    )


@dataclass
class Program:
    """With no variable and no row, it stands for the end of a path."""

    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of every variable
    integers: set[str] = field(default_factory=set)
    rows: dict[RowKey, tuple[str, Sum]] = field(default_factory=dict)  # a name, and what is compared with 0
    objective: Sum = field(default_factory=dict)
    sense: Json | None = None
    randoms: dict[str, str] = field(default_factory=dict)  # their words, by the file's names
    _alike: Counter[tuple[str, tuple[tuple[str, ...], ...]]] = field(default_factory=Counter)

    def add_row(self, name: str, body: Sum, relation: str) -> None:
        kind = relation, tuple(sorted(filter(None, body)))
        self.rows[*kind, self._alike[kind]] = name, body
        self._alike[kind] += 1

    def whole_by_a_row(self, term: str, words: Words) -> None:
        """For what cannot be declared integer."""
        self.bounds[twin := words.of("whole", f"{term} whole")] = -math.inf, math.inf
        self.integers = self.integers - {term} | {twin}
        self.add_row(twin, {(term,): 1, (twin,): -1}, "==")


class ProgramReader:
    def __init__(self, entry: Json, states: dict[str, str], words: Words) -> None:
        """`states` has their words, by the file's names."""
        self.found, self.words, self.source = Program(), words, entry["subproblem"]
        self.terms: dict[str, str] = {}  # by the names of the file's variables
        for variable in self.source["variables"].items():
            if (name := variable["name"].text) in self.terms:
                raise variable.error(f"the variable `{name[:40]}` is declared twice")
            self.terms[name] = ""
        for random in entry.items("random_variables"):
            self.found.randoms[random.text] = self._bind(random, words.of("random", random.text))
        entry["state_variables"].fields(states)
        for state, word in states.items():
            self.found.bounds[word] = -math.inf, math.inf
            self._bind(entry["state_variables"][state]["out"], word)
            self._bind(entry["state_variables"][state]["in"], f"prev({word})")
        for name in (name for name, term in self.terms.items() if not term):
            self.terms[name] = words.of("variable", name)
            self.found.bounds[self.terms[name]] = -math.inf, math.inf

    def read(self) -> Program:
        self.source.fields(
            ("name", "version", "author", "description", "variables", "objective", "constraints")
        )
        if (sense := self.source["objective"]["sense"]).text != "feasibility":
            if sense.text not in ("min", "max"):
                raise sense.error("the sense is `min`, `max` or `feasibility`")
            self.found.sense = sense
            self.found.objective = self._sum(self.source["objective"]["function"], "cost")
        for constraint in self.source.items("constraints"):
            self._constraint(constraint)
        return self.found

    def _bind(self, name: Json, term: str) -> str:
        if earlier := self._term(name):
            self.found.add_row("same", {(earlier,): 1, (term,): -1} if earlier != term else {}, "==")
        self.terms[name.text] = earlier or term
        return term

    def _term(self, name: Json) -> str:
        if name.text not in self.terms:
            raise name.error(f"the subproblem has no variable `{name.text[:40]}`")
        return self.terms[name.text]

    def _constraint(self, constraint: Json) -> None:
        function, within = constraint["function"], constraint["set"]
        name, kind = constraint["name"].text if "name" in constraint else "", within["type"].text
        if kind in _CONES:
            for body in self._vector(function):
                self._compared(name, body, _CONES[kind], 0.0)
        elif kind in _SIDES:
            for relation, side in _SIDES[kind].items():
                limits = {">=": (-math.inf, 1e300), "<=": (-1e300, math.inf)}.get(relation, ())
                self._compared(
                    name, self._sum(function, "constraint"), relation, within[side].number(*limits)
                )
        elif kind in ("Integer", "ZeroOne") and function["type"].text in ("Variable", "SingleVariable"):
            [(term,)] = body = self._sum(function, "constraint")
            for relation, value in ((">=", 0.0), ("<=", 1.0)) if kind == "ZeroOne" else ():
                self._compared(name, body, relation, value)
            if term in self.found.bounds:
                self.found.integers.add(term)
            else:
                self.found.whole_by_a_row(term, self.words)
        else:
            raise within.error(
                f"a constraint `{function['type'].text[:40]}` in `{kind[:40]}` cannot be solved", _LINEAR
            )

    def _compared(self, name: str, body: Sum, relation: str, value: float) -> None:
        term = (next(iter(body), ()) or ("",))[0]
        if body == {(term,): 1} and term in self.found.bounds:
            low, high = self.found.bounds[term]
            self.found.bounds[term] = (
                low if relation == "<=" else max(low, value),
                high if relation == ">=" else min(high, value),
            )
        elif math.isfinite(value):
            self.found.add_row(name, body | {(): body.get((), 0.0) - value}, relation)

    def _vector(self, function: Json) -> list[Sum]:
        if (kind := function["type"].text) == "VectorOfVariables":
            return [{(self._term(name),): 1.0} for name in function["variables"].items()]
        if kind != "VectorAffineFunction":
            raise function.error(f"a constraint `{kind[:40]}` cannot be solved", _LINEAR)
        found: list[Sum] = [{(): constant.number()} for constant in function["constants"].items()]
        for term in function["terms"].items():
            body, own = found[int(term["output_index"].number(1, len(found))) - 1], term["scalar_term"]
            key = (self._term(own["variable"]),)
            body[key] = body.get(key, 0.0) + own["coefficient"].number()
        return found

    def _sum(self, function: Json, what: str) -> Sum:
        found: Sum = {}
        for key, value in self._terms(function, what):
            found[key] = found.get(key, 0.0) + value
        return {key: value for key, value in found.items() if value}

    def _terms(self, function: Json, what: str) -> Iterator[tuple[tuple[str, ...], float]]:
        if (kind := function["type"].text) in ("Variable", "SingleVariable"):
            yield (self._term(function["name" if kind == "Variable" else "variable"]),), 1.0
            return
        if kind not in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
            raise function.error(f"a {what} `{kind[:40]}` cannot be solved", _LINEAR)
        is_linear = kind == "ScalarAffineFunction"
        for term in function["terms" if is_linear else "affine_terms"].items():
            yield (self._term(term["variable"]),), term["coefficient"].number()
        for term in () if is_linear else function["quadratic_terms"].items():
            one, other = sorted(self._term(term[key]) for key in ("variable_1", "variable_2"))
            if (value := term["coefficient"].number()) and {one, other}.isdisjoint(
                self.found.randoms.values()
            ):
                raise term.error(f"a quadratic {what} cannot be solved: `{one} * {other}`", _LINEAR)
            yield (one, other), value / 2 if one == other else value  # the format stores twice a square
        yield (), function["constant"].number()
