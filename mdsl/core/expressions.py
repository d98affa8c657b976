"""The core language: scalar expressions under loops, with every name resolved.

Whole arrays, lists, maps, `@` and `prev` are gone by this point, so the evaluator is small.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Diagnostic, ModelError, Span
from mdsl.ir.arrays import Floats

# What a value depends on. With none of these it is constant, and is evaluated once.
STAGE = 1
NODE = 2
CHOICE = 4  # made at this node
VARIABLE = 8
EARLIER_VARIABLE = 16
EARLIER_CHOICE = 32  # read directly, not through a `let`
NOISY = 64  # sampled, or from a node table: its last bit decides nothing
RELATION = 128  # compares variables, so only a constraint can hold it
CURVED = 256  # holds `abs`, `max` or `min` of variables
HIDDEN = 512  # no decision may see it
SECRET = 1024  # hidden, and no decision can reveal it

GUESSED_SIZE = 16  # of a set that varies; it only steers the size of blocks
_DEEPEST = 200  # evaluation takes up to four Python frames a level

Slot: TypeAlias = tuple[str, int]  # a name, and the stage that gave it its value


@dataclass(eq=False)
class Core:
    span: Span
    args: tuple[Core, ...]
    flags: int = field(default=0, kw_only=True)
    symbolic: bool = field(default=False, kw_only=True)  # it may be a label or tuple
    members: IndexSet | None = field(default=None, kw_only=True)  # the set it was picked from
    free: frozenset[Loop] = field(init=False, repr=False)
    depth: int = field(init=False, repr=False)
    cache: dict[Hashable, Any] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.free = frozenset().union(*(arg.free for arg in self.args))
        self.depth = 1 + max((arg.depth for arg in self.args), default=0)
        if self.depth > _DEEPEST:
            raise ModelError([too_deep(self.span)])
        for arg in self.args:
            self.flags |= arg.flags

    @property
    def closed(self) -> bool:
        """It has one value, known once the data is."""
        return not self.flags and not self.free

    def at_span(self, span: Span) -> Core:
        """The value of a name, where the name is used."""
        return replace(self, span=span)


@dataclass(eq=False)
class Const(Core):
    value: float


@dataclass(eq=False)
class StageNumber(Core):
    lag: int


@dataclass(eq=False)
class Undefined(Core):
    """An error, if anything needs its value. `{}` in the message stands for the arguments' values."""

    message: str
    hint: str | None = None


@dataclass(eq=False)
class Require(Core):
    """`args[0]` where `args[1]`, a test on `subject`, holds for it. `{}` in the message is its value."""

    subject: Loop
    message: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self.free -= {self.subject}


@dataclass(eq=False)
class Loop(Core):
    """A variable that runs over the set `args[0]`. Each use is this same object."""

    name: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self.free |= {self}

    @property
    def size(self) -> int:
        return GUESSED_SIZE if self.members is None else len(self.members)

    @property
    def clause(self) -> Clause:
        return Clause(self, self.args[0])


@dataclass(frozen=True)
class Reference:
    """A node-level name, at a fixed stage or at a fixed distance back."""

    name: str
    lag: int = 0
    stage: int | None = None

    def slot(self, stage: int) -> Slot:
        return self.name, stage - self.lag if self.stage is None else self.stage


@dataclass(eq=False)
class Read(Core):
    """The entry of an array whose index is `args`, one member per set."""

    name: str
    domain: Domain
    source: Floats | Reference  # constant data is [*domain.shape, 1, 1]


@dataclass(eq=False)
class Add(Core):
    signs: tuple[int, ...]


@dataclass(eq=False)
class Multiply(Core):
    divides: tuple[bool, ...]


@dataclass(eq=False)
class Apply(Core):
    function: str  # in `operations.FUNCTIONS`


@dataclass(eq=False)
class Marked(Core):
    """A helper variable that stands for a convex function (`sense` 1) or a concave one (-1)."""

    sense: int


@dataclass(eq=False)
class Carried(Core):
    """The helper variable `args[0]`, which equals `args[1]` and so curves as that does."""

    loops: tuple[Loop, ...]  # all that stand around it


@dataclass(eq=False)
class Logic(Core):
    operator: str  # and, or


@dataclass(eq=False)
class Branch(Core):
    """`args` are the test, the value if it holds, and the value if not. Also between sets."""


@dataclass(eq=False)
class Pick(Core):
    """`args[1:]` has an item per key, and `args[0]` is the key of the one wanted."""

    keys: IndexSet


@dataclass(eq=False)
class Contains(Core):
    """`args[0] in args[1]`."""


@dataclass(eq=False)
class Enclosing(Core):
    """The member of the set `args[1]` that is next below `args[0]` (`sense` -1) or next above it (1).

    With `sense` 0, the share of the way from the one to the other. Outside the set, both are its nearer end.
    """

    sense: int


@dataclass(frozen=True, eq=False)
class Clause:
    """A `for`, or with `loop` None an `if`."""

    loop: Loop | None
    core: Core  # the set or the test


@dataclass(eq=False)
class Comprehension(Core):
    """`args` are the body, then the core of each clause."""

    clauses: tuple[Clause, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.free -= {clause.loop for clause in self.clauses}


@dataclass(eq=False)
class Reduce(Comprehension):
    operator: str  # sum, prod, min, max, any, all


@dataclass(eq=False)
class BuiltSet(Comprehension):
    pass


@dataclass(eq=False)
class FixedSet(Core):
    value: IndexSet


@dataclass(eq=False)
class RangeSet(Core):
    pass


@dataclass(eq=False)
class ListedSet(Core):
    pass


def too_deep(span: Span) -> Diagnostic:
    return Diagnostic("this is nested too deeply", span, "name some of its parts with `let` or `param`")


def is_set(core: Core) -> bool:
    if isinstance(core, Branch):
        return is_set(core.args[1])
    return isinstance(core, FixedSet | RangeSet | ListedSet | BuiltSet)


def constant(span: Span, value: float) -> Const:
    return Const(span, (), float(value))


def fixed(span: Span, value: IndexSet) -> FixedSet:
    return FixedSet(span, (), value, symbolic=value.symbolic)


def loop_over(source: Core, name: str = "") -> Loop:
    members = source.value if isinstance(source, FixedSet) else None
    return Loop(source.span, (source,), name, symbolic=source.symbolic, members=members)


def branch(span: Span, test: Core, then: Core, otherwise: Core) -> Branch:
    members = then.members if then.members is otherwise.members else None
    return Branch(
        span, (test, then, otherwise), symbolic=then.symbolic or otherwise.symbolic, members=members
    )


def reduce(span: Span, operator: str, body: Core, clauses: Iterable[Clause]) -> Reduce:
    clauses = tuple(clauses)
    return Reduce(span, (body, *(clause.core for clause in clauses)), clauses, operator)


def cardinality(span: Span, source: Core) -> Reduce:
    return reduce(span, "sum", constant(span, 1), [loop_over(source).clause])


def require(value: Core, test: Callable[[Core], Core], message: str) -> Require:
    subject = Loop(value.span, (), "", flags=value.flags | STAGE)
    checked = Require(value.span, (value, test(subject)), subject, message, symbolic=value.symbolic)
    checked.flags = value.flags
    return checked


def require_between(value: Core, low: float, high: float, message: str) -> Require:
    return require(value, lambda subject: between(subject, low, high), message)


def between(value: Core, low: float, high: float) -> Core:
    span = value.span
    tests = (
        Apply(span, (value, constant(span, low)), ">="),
        Apply(span, (value, constant(span, high)), "<="),
    )
    return Logic(span, tests, "and")


def walk(roots: Iterable[Core]) -> Iterator[Core]:
    """Every expression in `roots`, once, each before its parts."""
    seen, stack = set(), list(roots)[::-1]
    while stack:
        if (core := stack.pop()) not in seen:
            seen.add(core)
            yield core
            stack.extend(reversed(core.args))


def references(roots: Iterable[Core]) -> frozenset[Reference]:
    return frozenset(c.source for c in walk(roots) if isinstance(c, Read) and isinstance(c.source, Reference))


def extent(core: Core, combinations: int) -> int:
    """How many values it has at one node."""
    return math.prod(loop.size for loop in core.free) * (combinations if core.flags & CHOICE else 1)


def is_contraction(core: Core) -> bool:
    """A sum of products that may be a matrix product, whose last bit varies with the block's shape."""
    return (
        isinstance(core, Reduce)
        and core.operator == "sum"
        and isinstance(body := core.args[0], Multiply)
        and not any(body.divides)
        and not body.flags & VARIABLE
        and bool(body.flags & NOISY)
    )
