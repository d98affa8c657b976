"""The syntax tree. Chains of operators are flat, so a long sum is not a deep tree."""

from __future__ import annotations

from dataclasses import dataclass, field

from mdsl.errors import Span

REDUCTIONS = ("sum", "prod", "min", "max", "any", "all")


@dataclass(frozen=True, eq=False)
class Expr:
    span: Span  # of the whole expression, cut at the end of its first line


@dataclass(frozen=True, eq=False)
class Number(Expr):
    value: float


@dataclass(frozen=True, eq=False)
class Text(Expr):
    value: str


@dataclass(frozen=True, eq=False)
class Name(Expr):
    name: str


@dataclass(frozen=True, eq=False)
class For:
    """`i in S`, `(a, b) in S`, or in an index just `S`."""

    span: Span
    targets: tuple[Name, ...]  # several take a tuple apart
    over: Expr


@dataclass(frozen=True, eq=False)
class If:
    span: Span
    test: Expr


Clauses = tuple[For | If, ...]


@dataclass(frozen=True, eq=False)
class Tuple(Expr):
    items: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class List(Expr):
    items: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class SetLiteral(Expr):
    items: tuple[Expr, ...]  # `{}` is an empty set


@dataclass(frozen=True, eq=False)
class SetBuilder(Expr):
    item: Expr
    clauses: Clauses


@dataclass(frozen=True, eq=False)
class MapLiteral(Expr):
    keys: tuple[Expr, ...]
    values: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class MapBuilder(Expr):
    key: Expr
    value: Expr
    clauses: Clauses


@dataclass(frozen=True, eq=False)
class Range(Expr):
    low: Expr
    high: Expr


@dataclass(frozen=True, eq=False)
class Index(Expr):
    base: Expr
    indices: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Call(Expr):
    """Any `name(a, b)`, with `prev` and the laws."""

    function: Name
    arguments: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Reduction(Expr):
    """`name(body for ...)`."""

    function: Name
    body: Expr
    clauses: Clauses


@dataclass(frozen=True, eq=False)
class Unary(Expr):
    operator: str  # - + not
    operand: Expr


@dataclass(frozen=True, eq=False)
class Chain(Expr):
    operands: tuple[Expr, ...]
    operators: tuple[str, ...]  # one between each two operands


class Sum(Chain):
    """`+` and `-`."""


class Product(Chain):
    """`*`, `/`, `%` and `@`, from left to right."""


class RelationChain(Chain):
    """`<`, `<=`, `>`, `>=`, `==`, `!=`, `in` and `not in`."""


class Connective(Chain):
    """All `and`, or all `or`."""


@dataclass(frozen=True, eq=False)
class Power(Expr):
    base: Expr
    exponent: Expr


@dataclass(frozen=True, eq=False)
class Conditional(Expr):
    test: Expr
    then: Expr
    otherwise: Expr


@dataclass(frozen=True, eq=False)
class TableRef:
    """`from "path" column "a", "b"`."""

    span: Span  # of the path
    path: str
    columns: tuple[str, ...] = ()


class TableRows(TableRef):
    """`from "path" rows`."""


class TableHeader(TableRef):
    """`from "path" header`."""


@dataclass(frozen=True, eq=False)
class Statement:
    span: Span  # of the declared name, or else of the keyword


@dataclass(frozen=True, eq=False)
class Stages(Statement):
    value: Expr


@dataclass(frozen=True, eq=False)
class Samples(Statement):
    value: Expr
    per_stage: bool
    stratified: bool


@dataclass(frozen=True, eq=False)
class Seed(Statement):
    value: Expr


@dataclass(frozen=True, eq=False)
class DecimalMark(Statement):
    mark: str  # "." or ","


@dataclass(frozen=True, eq=False)
class TreeFrom(Statement):
    table: TableRef
    absolute: bool


@dataclass(frozen=True, eq=False)
class Declaration(Statement):
    name: str
    index: Clauses  # empty for a name with no index


@dataclass(frozen=True, eq=False)
class Set(Declaration):
    value: Expr | TableRef | None


@dataclass(frozen=True, eq=False)
class Param(Declaration):
    value: Expr | TableRef | None
    default: Expr | None


@dataclass(frozen=True, eq=False)
class Choice(Declaration):
    options: Expr
    initial: Expr | None


@dataclass(frozen=True, eq=False)
class Random(Declaration):
    support: Expr | None
    source: Expr | TableRef  # a law, or node data of an explicit tree
    default: Expr | None
    initial: Expr | None
    hidden: bool = False
    revealed: Expr | None = None  # the test


@dataclass(frozen=True, eq=False)
class Let(Declaration):
    value: Expr
    initial: Expr | None


class Total(Let):
    """What the compiler makes of `total(e)`."""


@dataclass(frozen=True, eq=False)
class Var(Declaration):
    kind: str  # continuous, integer or binary
    lower: Expr | None
    upper: Expr | None
    initial: Expr | None


@dataclass(frozen=True, eq=False)
class Constraint(Declaration):
    body: Expr
    probability: Expr | None = None
    on_average: bool = False

    @property
    def is_across(self) -> bool:
        """It binds the nodes of a stage together."""
        return self.on_average or self.probability is not None


@dataclass(frozen=True, eq=False)
class Reward(Statement):
    sense: str  # maximize or minimize
    value: Expr


@dataclass(frozen=True, eq=False)
class Terminal(Statement):
    value: Expr


@dataclass(frozen=True, eq=False)
class Discount(Statement):
    value: Expr


@dataclass(frozen=True, eq=False)
class RiskStatement(Statement):
    measure: Expr  # `cvar(tail, weight)`
    of_total: bool = False


@dataclass(frozen=True, eq=False)
class Reveal(Statement):
    """What the compiler makes of `revealed when`."""

    draw: str
    index: Clauses
    test: Expr


AT_NODES = Choice | Random | Let | Var | Constraint | Reveal | Reward | Terminal | Discount | RiskStatement


@dataclass(frozen=True, eq=False)
class StageBlock(Statement):
    stages: Expr
    body: tuple[Statement, ...]  # only statements that apply at nodes, and no blocks


@dataclass(frozen=True, eq=False)
class Setting(Declaration):
    """A line of a `PolicyBlock`."""

    value: Expr


@dataclass(frozen=True, eq=False)
class PolicyBlock(Statement):
    name: str
    body: tuple[Setting, ...]


@dataclass(frozen=True, eq=False)
class Module:
    file: str
    statements: tuple[Statement, ...]
    text: str = field(default="", repr=False)
