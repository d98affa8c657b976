"""The index of a declaration, and the names of its entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

from mdsl.core import expressions as c
from mdsl.data.sets import Domain
from mdsl.errors import Span
from mdsl.ir.members import Member
from mdsl.ir.nodes.problems import Group


@dataclass(frozen=True)
class Indexing:
    domain: Domain
    loops: tuple[c.Loop, ...]  # one per set
    variables: dict[str, c.Core]

    @staticmethod
    def over(loops: Sequence[c.Loop]) -> Indexing:
        """For loops over fixed sets."""
        sets = tuple(loop.members for loop in loops if loop.members is not None)
        return Indexing(Domain(sets, ((),) * len(sets)), tuple(loops), {})

    def group(self, name: str, span: Span) -> Group:
        return Group(name, span, _Keys(self.domain) if self.domain.sets else None)


@dataclass(frozen=True)
class _Keys(Sequence[Member]):
    """The index of each entry, decoded only when somebody asks."""

    domain: Domain

    def __len__(self) -> int:
        return len(self.domain.entries)

    @overload
    def __getitem__(self, entry: int) -> Member: ...
    @overload
    def __getitem__(self, entry: slice) -> Sequence[Member]: ...
    def __getitem__(self, entry: int | slice) -> Member | Sequence[Member]:
        if isinstance(entry, slice):
            return [self[k] for k in range(len(self))[entry]]
        return self.domain.key(int(self.domain.entries[entry]))
