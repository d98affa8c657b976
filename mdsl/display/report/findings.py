"""What a report says beyond the solution itself, as plain data. Finding it takes further solves."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from mdsl.display.report.distribution import Totals
from mdsl.ir.members import Member
from mdsl.methods.solve_record import Alternative


@dataclass(frozen=True)
class RankedChoices:
    listed: list[Alternative] = field(default_factory=list)  # best first
    remark: str = ""
    totals: dict[int, Totals] = field(
        default_factory=dict
    )  # of the leading ones but the solution's, by place
    why_infeasible: str = ""


class Seeds(Protocol):
    """What a report reads of `Replications`."""

    @property
    def status(self) -> str: ...
    @property
    def seeds(self) -> list[int]: ...
    @property
    def objectives(self) -> list[float | None]: ...
    @property
    def choices(self) -> list[dict[str, Member]]: ...
    @property
    def mean(self) -> float | None: ...
    @property
    def interval(self) -> tuple[float, float] | None: ...
    @property
    def wins(self) -> list[tuple[dict[str, Member], int]]: ...
    @property
    def note(self) -> str | None: ...
