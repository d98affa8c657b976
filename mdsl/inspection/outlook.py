"""What a solve is likely to end with, what makes the job large, and what may help.

Where the different nodes were too many to make, their number is guessed from some random paths.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdsl.errors import ModelError, Span, shortlist
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Ints, distinct
from mdsl.ir.graph.coupling import Coupling
from mdsl.ir.nodes.problems import Group, Layout
from mdsl.ir.nodes.tree import Block, Held, Tree, full_nodes
from mdsl.limits import Limits, format_count
from mdsl.methods.catalog import BELIEF_METHOD, CUT_METHOD
from mdsl.methods.forecast import Forecast
from mdsl.pricing.fleet import Fleet
from mdsl.runtime.clock import Clock, Stopped

_PATHS, _STAGES, _SECONDS = 1000, 40, 1.0  # of the random paths
_MOST_PAIRS = 10**8  # of their nodes and all combinations
_HOPELESS = 2 * 10**10  # node problems and edges
_IF_IT_ENDS = "a proven optimum if the search ends, and else the best policy so far"


class Outlook(NamedTuple):
    expect: str
    cause: tuple[str, ...] = ()
    remedy: str | None = None


@dataclass(frozen=True)
class _Spread:
    """A value of the model that keeps nodes apart."""

    count: float  # a guess at the different ones in one stage; infinite if each path has its own
    held: Held
    entries: int

    @property
    def cause(self) -> str:
        name = f"`{self.held.name}` (line {self.held.line})"
        if self.count == math.inf:
            return f"{name} differs on every path that check tried, so few nodes merge"
        if self.entries == 1:
            return f"{name} may have {_roughly(self.count)} values at one stage"
        return f"the {self.entries:,} entries of {name} may have {_roughly(self.count)} joint values"

    @property
    def remedy(self) -> str:
        if self.count == math.inf or self.entries == 1:
            return f"round `{self.held.name}` so that it takes few values"
        return f"give `{self.held.name}` fewer entries, or keep only how many have each value"


def outlook_of(
    tree: Tree,
    limits: Limits,
    ahead: Forecast,
    links: Iterable[Coupling],
    allowed: Mapping[Layout, Ints] | None,
) -> Outlook:
    """`allowed` is None if all nodes were seen, and else has the combinations that those seen allow."""
    if ahead.refusal:
        return Outlook("nothing, as a solve would be refused")
    if ahead.method in ("search", "bundles"):
        return Outlook(_IF_IT_ENDS)
    if ahead.method == BELIEF_METHOD:
        return Outlook("a policy and a true bound at any time, and a proven optimum if they meet")
    links = list(links)
    if ahead.method is None or (allowed is not None and not links):
        return _of_many_nodes(tree, limits, allowed or {})
    if ahead.method == CUT_METHOD:
        return _of_cuts(tree, limits, links)
    if not ahead.is_settled:
        names = shortlist(list(dict.fromkeys(f"`{link.variable}`" for link in links)), 3)
        return Outlook(
            f"a proven optimum if the values of {names} are few enough to list, and else perhaps an estimate"
        )
    layouts = map(tree.layout, range(1, tree.stages + 1))
    searches = any(own.integer.any() or own.listing.count > 1 or own.across for own in layouts)
    return Outlook(
        _IF_IT_ENDS if ahead.method == "monolithic" and searches else "a proven optimum, if the model has one"
    )


def outlook_of_items(fleet: Fleet) -> Outlook:
    split = fleet.split
    kinds = (sets for kind, sets in split.sets.items() if sets and kind.names)
    items = [
        f"{format_count(math.prod(map(len, sets)))} of {' by '.join(own.name for own in sets)}"
        for sets in kinds
    ]
    rows = [
        _named(own.name, own.span)
        for own, row in zip(split.rows.groups, split.rows.starts, strict=False)
        if len(own) and split.is_resource(row)
    ]
    shared = f"they share {shortlist(rows, 6)}" if rows else "they share no constraint"
    cause = (
        f"the items are {shortlist(list(dict.fromkeys(items)), 4)}",
        shared,
        _branching(split.model, choices=True),
    )
    return Outlook("a policy with an estimated value, and a true bound", tuple(filter(None, cause)))


def _of_cuts(tree: Tree, limits: Limits, links: list[Coupling]) -> Outlook:
    """The value of a policy is exact only if all the nodes and states that it reaches are listed."""
    paths = math.prod(max(1, tree.fan(stage)) for stage in range(1, tree.stages))
    if tree.cycle is None and paths <= limits.listed_nodes:
        return Outlook("a policy with its exact value and a bound, and a proven optimum if those meet")
    if tree.cycle is None:
        cause = [f"a policy may meet {format_count(paths)} paths: {_branching(tree, choices=False)}"]
    else:
        cause = ["the paths have no end"]
    layouts = {tree.layout(stage) for stage in range(1, tree.stages + 1)}
    continuous = {own.columns.group(k).name for own in layouts for k in np.flatnonzero(~own.integer).tolist()}
    if link := next((own for own in links if own.variable in continuous), next(iter(links), None)):
        kind = "is continuous" if link.variable in continuous else "may take many values"
        cause.append(f"{link.in_brief} and {kind}, so paths need not meet again")
    expect = "perhaps only an estimate, with a true bound"
    proof = f"a proof by cuts needs a policy that reaches at most {format_count(limits.listed_nodes)} states"
    remedy = "carry over only a few small integers" + ", or use fewer stages or outcomes" * (
        tree.cycle is None
    )
    return Outlook(expect, (*cause, proof), remedy)


def _of_many_nodes(tree: Tree, limits: Limits, allowed: Mapping[Layout, Ints]) -> Outlook:
    """Every method starts from the different nodes, so none has a policy until it has made them."""
    expect = "not known: the nodes are too many to count here, and there may be no policy until all are made"
    cause, remedy = "", "use fewer stages, options or outcomes"
    if isinstance(tree, BeliefTree):
        hidden = {
            own.name: own.span for slots in tree.truth.hidden_slots for own in map(tree.definition, slots)
        }
        names = shortlist([_named(*each) for each in hidden.items()], 3)
        cause = f"each history may give other chances of the hidden {names}, and so a node of its own"
        if tree.cycle is not None:
            expect = "probably nothing: new nodes were still coming when check stopped"
            remedy = "use a small number of stages in place of `stages inf`"
    elif isinstance(tree, ModelTree) and tree.explicit is None:
        if not all(map(tree.may_merge, range(2, tree.stages))):
            cause = "each node has samples of its own, so none merge"
            remedy = f"write `samples n per stage`, or {remedy}"
        elif widest := max(_spreads(tree, allowed), key=lambda own: own.count, default=None):
            cause, remedy = widest.cause, f"{widest.remedy}; or {remedy}"
            if _is_hopeless(tree, limits, allowed, widest.count):
                expect = "probably nothing: the model looks too large to solve"
    return Outlook(expect, tuple(filter(None, [cause, _branching(tree, choices=True)])), remedy)


def _is_hopeless(tree: Tree, limits: Limits, allowed: Mapping[Layout, Ints], nodes: float) -> bool:
    """If a stage has up to so many different nodes."""
    work = 0.0
    for stage, most in enumerate(full_nodes(tree), 1):
        layout = tree.layout(stage)
        options = len(allowed[layout]) if layout in allowed else layout.listing.count
        work += min(most, nodes, _HOPELESS) * min(options + tree.fan(stage), _HOPELESS)
    return work >= _HOPELESS or (tree.cycle is not None and nodes > limits.graph_nodes)


def _spreads(tree: ModelTree, allowed: Mapping[Layout, Ints]) -> list[_Spread]:
    """At each stage of some paths, on which the choices are random too."""
    found: list[_Spread] = []
    block, luck = tree.root(), np.random.default_rng(0)
    # A fault is for the survey to report: no policy need come to these nodes.
    with suppress(Stopped, MemoryError, ModelError), Clock().within(_SECONDS).in_force():
        for _ in range(min(_STAGES, tree.stages - 1) if tree.cycle is None else _STAGES):
            layout = tree.layout(block.stage)
            size = max(1, min(_PATHS, _MOST_PAIRS // layout.listing.count))
            taken = luck.choice(allowed.get(layout, layout.listing.count), size)
            block = block.take(np.arange(size) % block.size).detached()
            kept = np.flatnonzero(tree.problems(replace(block, only=taken)).allowed[np.arange(size), taken])
            if not len(kept):
                break
            chance = luck.integers(2**64, size=len(kept), dtype=np.uint64)
            block = tree.path_branches(block.take(kept), taken[kept], chance, detail=False).children
            found += _spreads_in(block)
    return found


def _spreads_in(block: Block) -> Iterator[_Spread]:
    for held, array in block.data.items():
        if isinstance(held, Held) and array.size and array.shape[-1] > 1:
            entries = array.reshape(-1, block.size)
            counts, together = [len(np.unique(row)) for row in entries], len(distinct(block.size, [array])[0])
            if 4 * together < block.size:  # they come again and again, so most of them have been seen
                yield _Spread(together, held, len(entries))
            elif 2 * max(counts) > block.size >= _PATHS / 10:  # as in the birthday problem
                twins = block.size - together
                yield _Spread(block.size**2 / (2 * twins) if twins else math.inf, held, len(entries))
            else:
                yield _Spread(min(math.prod(counts), 10**100), held, len(entries))


def _branching(tree: Tree, choices: bool) -> str:
    """At the stage that has the most ways on."""

    def ways(stage: int) -> tuple[int, int]:
        return tree.layout(stage).listing.count if choices else 1, tree.fan(stage)

    if tree.stages < 2:
        return ""
    stage = max(range(1, tree.stages), key=lambda own: math.prod(ways(own)))
    (options, outcomes), told = ways(stage), []
    if options > 1:
        told.append(f"{format_count(options)} combinations{_of(tree.layout(stage).choices.groups)}")
    if outcomes > 1:
        told.append(f"{format_count(outcomes)} outcomes{_of(tree.layout(stage + 1).draws.groups)}")
    return f"a node has up to {' times '.join(told)}" if told else ""


def _of(groups: tuple[Group, ...]) -> str:
    return f" of {shortlist([_named(group.name, group.span) for group in groups], 3)}" if groups else ""


def _named(name: str, span: Span | None) -> str:
    return f"`{name}`" + (f" (line {span.line})" if span and span.line else "")


def _roughly(count: float) -> str:
    if count >= 1e12:
        return f"about 10^{round(math.log10(count))}"
    size, word = next((each for each in ((1e9, " billion"), (1e6, " million")) if count >= each[0]), (1, ""))
    return f"about {float(f'{count / size:.2g}'):,g}{word}"
