"""What a result of many solves keeps of its model, for its report."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Self

from mdsl.display.plain_text import given_text
from mdsl.methods.solve_record import Request

_GIVEN = 100  # values that are listed


@dataclass(frozen=True)
class Subject:
    name: str = "<model>"
    text: str = ""
    objective: str = "objective"  # what to call it
    given: tuple[tuple[str, str], ...] = ()  # what the caller set or fixed

    @staticmethod
    def of(request: Request, maximize: bool) -> Subject:
        given = tuple(
            (verb, f"{name} = {given_text(value, 200)}")
            for verb, values in (("Set", request.data), ("Fixed", request.fix))
            for name, value in islice(values.items(), _GIVEN)
        )
        objective = f"objective ({'higher' if maximize else 'lower'} is better)"
        return Subject(request.source.name, request.source.text or "", objective, given)


class HasSubject:
    """The subject is no field, so it takes no part in a result's equality or its JSON."""

    _subject = Subject()

    def _about(self, subject: Subject) -> Self:
        vars(self)["_subject"] = subject
        return self
