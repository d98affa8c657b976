"""What a result keeps of its model for its text and its report, and what its objective is called."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Self

from mdsl.display.plain_text import given_text
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import unviewed
from mdsl.methods.solve_record import Request

_GIVEN = 100  # values that are listed


def states_risk(tree: Tree) -> bool:
    """Whether the objective may be other than the mean."""
    own = unviewed(tree)
    return isinstance(own, ModelTree) and own.risk_span is not None


def objective_name(tree: Tree) -> str:
    return "risk-adjusted value" if states_risk(tree) else "objective"


@dataclass(frozen=True)
class Subject:
    name: str = "<model>"
    text: str = ""
    sense: str = ""  # which way is better
    given: tuple[tuple[str, str], ...] = ()  # what the caller set or fixed

    @staticmethod
    def of(request: Request, maximize: bool) -> Subject:
        given = tuple(
            (verb, f"{name} = {given_text(value, 200)}")
            for verb, values in (("Set", request.data), ("Fixed", request.fix))
            for name, value in islice(values.items(), _GIVEN)
        )
        sense = f" ({'higher' if maximize else 'lower'} is better)"
        return Subject(request.source.name, request.source.text or "", sense, given)


class HasSubject:
    """The subject is no field, so it takes no part in a result's equality or its JSON."""

    _subject = Subject()
    _objective = "objective"  # what to call it

    def _measuring(self, objective: str) -> Self:
        vars(self)["_objective"] = objective
        return self

    def _about(self, subject: Subject) -> Self:
        vars(self)["_subject"] = subject
        return self
