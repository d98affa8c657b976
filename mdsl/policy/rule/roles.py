"""What a model says of its variables: which are stocks, which bear on later stages, and what moves each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.nodes.tree import Block, Tree, variable_of

_CHOICES = ""  # stands for the choices among the labels of variables


@dataclass
class Roles:
    """By label. Variables are *linked* if a chain of one stage's rows joins them."""

    stocks: set[str] = field(default_factory=set)  # a row ties each to its own earlier value
    carried: set[str] = field(default_factory=set)  # a later stage reads them
    results: set[str] = field(default_factory=set)  # the lets that are functions of the stage's variables
    _link: dict[str, str] = field(default_factory=dict)  # towards one that stands for all that are linked
    _swayed: set[str] = field(default_factory=set)  # a choice changes their bounds, gains or rows

    def lasting(self, labels: Iterable[str]) -> list[str]:
        """Those that a later stage reads, or that are linked to such a one.

        Stocks are results, and so is what moves them, such as sales, if anything else is decided for later.
        """
        groups, of_stocks = set(map(self._group, self.carried)), set(map(self._group, self.stocks))
        found = [label for label in labels if self._group(label) in groups and label not in self.stocks]
        if any(label in self.carried for label in found):
            return [label for label in found if label in self.carried or self._group(label) not in of_stocks]
        return found

    def known_to(self, variable: str = _CHOICES) -> set[str]:
        """The stocks of the same stage that are settled apart from a variable, or else from the choices.

        An order may depend on what is left after this week's sales, but the sales may not.
        """
        swayed = set(map(self._group, self._swayed))
        if variable != _CHOICES and self._group(variable) in map(self._group, self.stocks):
            return set()
        return {stock for stock in self.stocks if self._group(stock) not in swayed}

    def _group(self, label: str) -> str:
        while (above := self._link.get(label, label)) != label:
            self._link[label] = self._link.get(above, above)
            label = above
        return label


def roles_of(tree: Tree, examples: Iterable[Block]) -> Roles:
    """`examples` has a node of each kind of stage."""
    roles = Roles()
    for block in examples:
        layout = tree.layout(block.stage)
        if not len(layout.columns) and not tree.may_couple:
            continue
        labels, problems = layout.columns.labels, tree.problems(block)
        A, C = problems.A, problems.C
        earlier = {}
        for variable in {*C.columns.tolist(), *problems.r_earlier.columns.tolist()}:
            stage, column = variable_of(tree, variable)
            earlier[variable] = tree.layout(stage).columns.labels[column]
        roles.carried.update(earlier.values())
        roles.results.update(helper.shown for helper in layout.helpers if helper.shown)
        own = [(row, labels[column]) for row, column in zip(A.rows.tolist(), A.columns.tolist(), strict=True)]
        read = zip(C.rows.tolist(), map(earlier.__getitem__, C.columns.tolist()), strict=True)
        roles.stocks.update(label for _, label in set(own).intersection(read))
        first: dict[int, str] = {}
        for row, label in own:
            roles._link[roles._group(label)] = roles._group(first.setdefault(row, label))
        rows = _differs(problems.row_lower) | _differs(problems.row_upper)
        rows[np.append(A.rows[_differs(A.values)], C.rows[_differs(C.values)])] = True
        columns = _differs(problems.lower) | _differs(problems.upper) | _differs(problems.r)
        columns[A.columns[rows[A.rows]]] = True
        roles._swayed.update(labels[column] for column in np.flatnonzero(columns))
    return roles


def _differs(numbers: Floats) -> Bools:
    """[entry] whether `numbers` [node, combination, entry] depend on the combination."""
    return np.asarray((numbers != numbers[:, :1]).any(axis=(0, 1)))
