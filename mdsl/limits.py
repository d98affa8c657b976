"""Sizes past which mdsl refuses, before it allocates."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass

from mdsl import memory
from mdsl.errors import Diagnostic, Span, TooLarge

TABLE_ADVICE = "leave out the rows and columns that are not read"
POLICY_ADVICE = "solve fewer stages or samples, or walk the policy from `root` in Python"
PATHS_ADVICE = "draw fewer paths at a time"
DRAWS_ADVICE = "use fewer samples or options, or index the draws and the lets that read them by smaller sets"
SMPS_ADVICE = "use a stoch file with fewer outcomes, such as a sample of this one's"
# What helps against each limit, where the caller knows nothing better.
_ADVICE = {
    "model_bytes": "keep the data in tables, and read it with `from`",
    "table_bytes": TABLE_ADVICE,
    "smps_bytes": "INDEP and BLOCKS state a law far more briefly than SCENARIOS",
    "foreign_bytes": "state the problem as a model, which reads its data from tables",
    "nesting": "name the inner parts with `let`",
    "stages": "let each stage stand for a longer period",
    "set_size": "use fewer members; to decide a whole number in a wide range, declare an `integer` variable",
    "entries": "use smaller sets, or one set of the tuples that occur in place of a product of sets",
    "declared": "use smaller sets, or one set of the tuples that occur in place of a product of sets",
    "combinations": "use a `binary` or `integer` variable where no law reads the decision, or fewer items",
    "bundles": "use fewer draws, or let them move only the bounds of variables and the sides of inequalities",
    "outcomes": "listed draws multiply out: write `sampled` before their laws, with few `samples`, such as "
    "`samples 20 per stage`, or draw a count with `binomial`",
}
# Bytes per item at the peak of making them: the growth of resident memory on a model with millions of that
# item and little else. Of several such models the least counts, since an estimate too high refuses wrongly.
_BYTES = {"table_bytes": 1, "set_size": 25, "entries": 16, "declared": 100, "outcomes": 100}


@dataclass(frozen=True)
class Limits:
    """Each field is raised with `--limit NAME=VALUE`, or `limits={NAME: VALUE}` in Python."""

    model_bytes: int = 10_000_000
    table_bytes: int = 4_000_000_000
    smps_bytes: int = 200_000_000  # of each file
    nesting: int = 100
    stages: int = 100_000
    set_size: int = 5_000_000
    entries: int = 100_000_000  # of one array at one node
    declared: int = 10_000_000  # variables, rows, choices or draws of one statement at one node
    combinations: int = 2_000_000  # per node
    outcomes: int = 5_000_000  # per node, over all its combinations
    staged_nodes: int = 10_000_000_000
    graph_nodes: int = 5_000_000  # different nodes held in memory at once
    growing_stages: int = 10_000  # that bring new nodes, with `stages inf`
    listed_nodes: int = 300_000  # of a policy by cuts; past it, its value is estimated
    bundles: int = 200_000  # sets of outcomes that share a decision, over all blocks of a last stage
    monolithic_size: int = 50_000_000  # columns, rows and coefficients of the one model
    foreign_bytes: int = 50_000_000  # of a file that is translated, once it is unpacked

    def require(
        self,
        name: str,
        size: float,
        cause: str,
        span: Span | None = None,
        *,
        needs: float | None = None,
        advice: str | Callable[[float], str] | None = None,
    ) -> None:
        """Refuse a size past the limit `name`, or one that `needs` more bytes than are left.

        `cause` holds `{}` where the size goes. `advice` says what would help; as a function, it is told by
        what factor the size is too large.
        """
        limit = getattr(self, name)
        if size > limit:
            excess, beyond = min(size, 1e300) / limit, f"the limit is {format_count(limit)}"
            last_resort = f"; or raise the limit with --limit {name}=N"
        elif left := memory.lacking(needs := size * _BYTES.get(name, 0) if needs is None else needs):
            excess, last_resort = needs / max(left.bytes, 1), ""
            beyond = (
                f"that takes about {memory.format_bytes(needs)} of memory, "
                f"and {memory.format_bytes(left.bytes)} is left {left.within}"
            )
        else:
            return
        hint = advice(excess) if callable(advice) else advice or _ADVICE[name]
        message = f"{cause.replace('{}', format_count(size))}; {beyond}"
        raise TooLarge([Diagnostic(message, span, hint + last_resort)])

    def require_cells(self, count: int, subject: str, span: Span) -> None:
        """Of a table that is read. `subject` starts the message, as in "the table has"."""
        self.require("entries", count, f"{subject} {{}} cells", span, advice=TABLE_ADVICE)


def out_of_memory(
    error: MemoryError, span: Span | None = None, advice: str = "use smaller sets, or fewer samples or stages"
) -> TooLarge:
    """The refusal to raise in its place. The arrays that its traceback holds are let go."""
    traceback.clear_frames(error.__traceback__)
    detail = f": {error}" if isinstance(error, memory.Shortage) else ""
    return TooLarge([Diagnostic(f"out of memory{detail}", span, advice)])


def format_count(size: float) -> str:
    """A count with separators, or as a power of ten where that is easier to read."""
    if size == math.inf:
        return "infinitely many"
    if size < 10**15:
        return f"{int(size):,}"
    return f"about 10^{round(math.log10(size))}"
