"""One node of a policy, and the way on from it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from mdsl.errors import ModelError, did_you_mean, fault, shortlist
from mdsl.ir.arrays import Bools, Floats, Ints, typed_error
from mdsl.ir.members import Member, is_symbol, show
from mdsl.ir.nodes.fixing import entries_given
from mdsl.ir.nodes.problems import Group
from mdsl.policy.tables.policy_graph import PolicyGraph, PolicyStage

_LISTED = 10


@dataclass(frozen=True)
class Outcome:
    """One thing that may happen after a node's decisions: its `probability` given that node, the
    `discount` factor of the step, and the `node` that it leads to.

    >>> [(each.probability, each.node.data) for each in policy.root.outcomes]  # see help(mdsl)
    [(0.25, {'demand': 10}), (0.75, {'demand': 30})]
    """

    probability: float
    discount: float
    node: Node


class Node:
    """What is known and what is done at one node. Get one from `Policy.root`.

    >>> node = policy.root.after(demand=10)  # see help(mdsl)
    >>> node.stage, node.data, node.variables, node.probability, node.reward
    (2, {'demand': 10}, {'sold': 10.0}, 0.25, 30.0)
    """

    __slots__ = ("_depth", "_graph", "_index", "_stage")

    def __init__(self, graph: PolicyGraph, stage: int, index: int) -> None:
        self._graph, self._stage, self._depth, self._index = graph, stage, graph.depth_of(stage), index

    @property
    def _level(self) -> PolicyStage:
        return self._graph.levels[self._depth]

    @property
    def _name(self) -> str:
        return "this node" if self.id is None else f"node {self.id}"

    @property
    def id(self) -> int | None:
        """The node's number in frames and files. The root is 0. None unless the policy is listed."""
        return int(self._graph.first_ids[self._depth]) + self._index

    @property
    def stage(self) -> int:
        """The root is at stage 1. Where a policy has no end, it counts the steps that led here."""
        return self._stage

    @property
    def label(self) -> str | None:
        """The node's name in an explicit tree, or else None."""
        return None if self._level.labels is None else str(self._level.labels[self._index])

    @property
    def data(self) -> dict[str, Member]:
        """The random values, and the `let` values that follow from them."""
        return self._graph.members(self._depth, self._index, "random", "let")

    @property
    def choices(self) -> dict[str, Member]:
        """The option to take for each choice, by name."""
        return self._graph.members(self._depth, self._index, "choice")

    @property
    def variables(self) -> dict[str, float]:
        """The value to give each variable, by a name such as `acres[wheat]`."""
        level = self._level
        return {level.names[row].label: float(level.codes[row, self._index]) for row in level.rows("var")}

    @property
    def reward(self) -> float:
        """This node's own term of the objective, not discounted; at a leaf, with the terminal value."""
        return float(self._level.reward[self._index])

    @property
    def value(self) -> float:
        """The objective from this node on; unless the policy is listed, a bound on it from the cuts."""
        return float(self._level.value[self._index])

    @property
    def probability(self) -> float:
        """The probability of arriving here from the root, by any path; unless listed, by this one."""
        return float(self._level.probability[self._index])

    @property
    def discount(self) -> float:
        """What a unit of reward here is worth at the root: the mean over the paths that arrive."""
        return float(self._level.discount[self._index])

    @property
    def outcomes(self) -> list[Outcome]:
        """Each `Outcome` that may happen next. A leaf has none."""
        edges, own = self._level.edges, self._edges
        found = zip(
            edges.probability[own].tolist(), edges.discount[own].tolist(), edges.child[own], strict=True
        )
        return [Outcome(chance, discount, self._child(child)) for chance, discount, child in found]

    def after(self, outcome: int | str | Mapping[str, object] | None = None, /, **data: object) -> Node:
        """The next `Node`, by its `data`. Name as many values as tell it from the others.

        `outcome` is a position in `outcomes`, a label in an explicit tree, or a dict of data whose names
        have an index, such as {"demand[north]": 150}. An indexed name also takes a dict or a list of its
        entries. Unless just one node fits, it raises `ModelError`.

        >>> policy.root.after(demand=30) == policy.root.after(1)
        True
        """
        children = self._level.edges.child[self._edges]
        if not len(children):
            raise fault(f"{self._name} is a leaf, at stage {self.stage}: nothing comes after it")
        if isinstance(outcome, Mapping):
            data = {**outcome, **data}
        elif isinstance(outcome, str):
            children = children[self._labelled(children, outcome)]
        elif outcome is not None:
            if not isinstance(outcome, Integral) or not -len(children) <= outcome < len(children):
                raise fault(
                    f"{self._name} has no outcome {outcome!r}: positions run from 0 to {len(children) - 1}",
                    hint="to go by a drawn value, name it, as in after(demand=150)",
                )
            children = children[[outcome]]
        labels = [self._next.names[row].label for row in self._next.rows("random", "let")]
        for name, value in self._by_entry(data, labels).items():
            children = children[self._matching(children, name, value)]
        if (children != children[0]).any():
            raise self._ambiguous(children)
        return self._child(children[0])

    @staticmethod
    def _by_entry(data: Mapping[str, object], labels: list[str]) -> dict[str, object]:
        """An indexed name may have a dict or a list for its entries, or one value for all."""
        found: dict[str, object] = {}
        for name, given in data.items():
            keys = [label[len(str(name)) + 1 : -1] for label in labels if label.startswith(f"{name}[")]
            found.update(entries_given(Group(name, None, keys), given) if keys else [(name, given)])
        return found

    @property
    def _edges(self) -> slice:
        return slice(*self._level.edges.starts[self._index : self._index + 2])

    @property
    def _next(self) -> PolicyStage:
        return self._graph.levels[self._graph.depth_of(self._stage + 1)]

    def _child(self, index: int) -> Node:
        return Node(self._graph, self._stage + 1, int(index))

    def _labelled(self, children: Ints, label: str) -> Bools:
        if self._next.labels is None:
            hint = "to go by a drawn value, name it, as in after(demand=150)"
            raise fault("only the nodes of an explicit tree have labels", hint=hint)
        labels = self._next.labels[children].tolist()
        if label not in labels:
            message = f"{self._name} has no outcome labelled `{label}`; it has {_listing(labels)}"
            raise fault(message, hint=did_you_mean(label, labels))
        return np.array([each == label for each in labels])

    def _matching(self, children: Ints, name: str, value: object) -> Bools:
        rows = {self._next.names[row].label: row for row in self._next.rows("random", "let")}
        if name not in rows:
            message = f"stage {self.stage + 1} has no data called `{name}`; it has {_listing(list(rows))}"
            raise fault(message, hint=did_you_mean(str(name), rows))
        codes, decode = self._next.codes[rows[name], children], self._graph.symbols.decode
        found = self._equal(codes, value)
        if not found.any():
            options = [show(decode(code)) for code in dict.fromkeys(codes[~np.isnan(codes)].tolist())]
            raise fault(f"no outcome of {self._name} has {name} = {value!r}; it can be {_listing(options)}")
        return found

    def _equal(self, codes: Floats, value: object) -> Bools:
        if isinstance(value, Real):
            if (exact := np.asarray(codes == float(value))).any() or not math.isfinite(value):
                return exact
            return np.asarray(np.abs(codes - float(value)) <= typed_error(np.array([float(value)])))
        symbols = np.unique(codes[is_symbol(codes)]).tolist() if isinstance(value, str | tuple) else []
        return np.isin(codes, [code for code in symbols if self._graph.symbols.decode(code) == value])

    def _ambiguous(self, children: Ints) -> ModelError:
        level = self._next
        codes = np.nan_to_num(level.codes[:, children])
        names = [
            level.names[row].label for row in level.rows("random") if (codes[row] != codes[row, 0]).any()
        ]
        hint = f"they differ in {_listing(names)}" if names else "give a label or a position"
        return fault(f"{len(children):,} outcomes of {self._name} fit", hint=hint)

    @property
    def _key(self) -> tuple[int, Hashable]:
        """Which policy it belongs to, and its place there."""
        return id(self._graph), self.id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])

    def __repr__(self) -> str:
        number = "" if self.id is None else f" {self.id}"
        return f"<mdsl.Node{number}: stage {self.stage}, value {self.value:.6g}>"


def _listing(items: list[str]) -> str:
    return shortlist(items, _LISTED) or "none"
