"""Random linear trees, and their extensive form written plainly."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Entries, Group, Layout, Names, Problems
from mdsl.ir.nodes.tree import Block, Branches, Origin, Size

INF = math.inf


@dataclass
class Node:
    """One node under one combination. The columns of `matrix` and `reward` are all variables so far."""

    allowed: bool
    constant: float
    reward: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    children: list  # of (node of the next stage, probability, discount)


class ListedTree:
    """`nodes[0]` holds the root's combinations, and `nodes[t]` the nodes of stage t + 1."""

    span = None

    def __init__(self, nodes, integer):
        self.nodes, self.integer, self.stages = nodes, integer, len(nodes)
        self.first_ids = [0, *accumulate(len(stage[0].lower) for stage in nodes)]

    def size(self):
        return Size((10**6,) * self.stages, exact=False)

    def may_merge(self, stage):
        return True

    cycle = None

    def handed_on(self, block, node, combination):
        return None

    def kind(self, stage):
        return None

    def fan(self, stage):
        return max(len(node.children) for node in self.nodes[stage - 1])

    def width(self, stage):
        return 1

    def root(self):
        return Block(1, 1, {"node": np.zeros(1, np.int64)})

    def layout(self, stage):
        rows, columns = len(self.nodes[stage - 1][0].matrix), len(self.nodes[stage - 1][0].lower)
        integer = self.integer if stage == 1 else np.zeros(columns, bool)
        names = [Names((Group(name, keys=range(size)),)) for name, size in (("x", columns), ("row", rows))]
        listing = Combinations(listed=np.zeros((len(self.nodes[0]) if stage == 1 else 1, 0)))
        return Layout(
            names[0], integer, integer & False, names[1], Names(), Names(), listing, Names(), Names()
        )

    def pairs(self, block):
        return (
            [self.nodes[0]]
            if block.stage == 1
            else [[self.nodes[block.stage - 1][n]] for n in block.data["node"]]
        )

    def problems(self, block):
        pairs, first = self.pairs(block), self.first_ids[block.stage - 1]

        def field(name):
            return np.array([[getattr(node, name) for node in row] for row in pairs])

        def entries(dense):
            rows, columns = np.nonzero(np.ones(dense.shape[2:]))
            return Entries(rows, columns, dense[:, :, rows, columns])

        matrix, reward = field("matrix"), field("reward")
        return Problems(
            allowed=field("allowed"),
            holds=np.ones((1, 1, 0), bool),
            leaf=np.array([not any(node.children for node in row) for row in pairs]),
            q=field("constant"),
            r=reward[..., first:],
            r_earlier=entries(reward[:, :, None, :first]),
            lower=field("lower"),
            upper=field("upper"),
            A=entries(matrix[..., first:]),
            C=entries(matrix[..., :first]),
            row_lower=field("row_lower"),
            row_upper=field("row_upper"),
        )

    def branches(self, block, wanted, detail=False):
        pairs = self.pairs(block)
        edges = [
            (n, d, k, *edge) for n, d in np.argwhere(wanted) for k, edge in enumerate(pairs[n][d].children)
        ]
        parent, combination, outcome, child, probability, discount = map(np.array, zip(*edges, strict=True))
        children = Block(
            block.stage + 1, len(edges), {"node": child}, Origin(block, parent, combination, outcome)
        )
        return Branches(parent, combination, outcome, probability, discount, np.arange(len(edges)), children)


@st.composite
def trees(draw, wide=False):
    """`wide` trees have enough children for sampling and for groups of several."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    stages = rng.integers(2, 4) if wide else rng.choice([1, 2, 2, 3, 3, 3, 4])
    slack, free, fault = rng.choice([0, 0.7, 1, 1]), rng.choice([0, 0.2, 0.6]), rng.choice([0, 0, 0, 0.1])
    sizes = [
        rng.integers(1, 4),
        *(rng.integers(10, 45) if wide else rng.integers(1, 5) for _ in range(stages - 1)),
    ]
    nodes, known = [], 0
    for depth, size in enumerate(sizes):
        columns, rows = rng.choice([0, 1, 2, 2, 3, 3]), rng.integers(0, 4)
        soft = np.eye(rows)[:, rng.random(rows) < slack]  # columns that let a row be missed, at a price
        varying = {part for part in range(5) if rng.random() < (0.2 if wide else 0.4)} | {4}
        shared = _numbers(rng, known, columns, rows, soft, free)
        stage = []
        for _ in range(size):
            own = _numbers(rng, known, columns, rows, soft, free, like=shared)
            reward, earlier, matrix, bounds, sides = (own[k] if k in varying else shared[k] for k in range(5))
            crossed = 9.0 * (rng.random(len(bounds[0])) < fault / 3)
            leaf = depth == stages - 1 or (depth > 0 and rng.random() < 0.15)
            fan = (
                rng.integers(1, 4) if not wide else rng.integers(20, 60) if depth == 0 else rng.integers(1, 4)
            )
            children = [] if leaf else _children(rng, fan, sizes[depth + 1])
            if children and stage and stage[0].children and rng.random() < 0.6:
                children = stage[0].children
            numbers = reward, np.hstack([earlier, matrix]), bounds[0] + crossed, bounds[1], *sides
            stage.append(Node(rng.random() >= fault, float(rng.integers(-5, 6)), *numbers, children))
        nodes.append(stage)
        known += len(stage[0].lower)
    integer = rng.random(len(nodes[0][0].lower)) < rng.choice([0, 0.6])
    for node in nodes[0]:  # a search through unbounded integers need not end
        node.lower = np.where(integer, np.maximum(node.lower, -6), node.lower)
        node.upper = np.where(integer, np.minimum(node.upper, 6), node.upper)
    return ListedTree(nodes, integer)


def _numbers(rng, known, columns, rows, soft, free, like=None):
    def sparse(*shape, share=0.6):
        return rng.integers(-3, 4, shape) * (rng.random(shape) < share) * 1.0

    def interval(size, open_share, pattern):
        lower = rng.integers(-4, 2, size) * 1.0
        upper = lower + rng.integers(0, 9, size)
        no_lower, no_upper = np.isinf(pattern) if pattern else rng.random((2, size)) < open_share
        return np.where(no_lower, -INF, lower), np.where(no_upper, INF, upper)

    extra, same = 2 * soft.shape[1], like and rng.random() < 0.95
    lower, upper = interval(columns, free, same and [side[:columns] for side in like[3]])
    return (
        np.concatenate([sparse(known, share=0.15), sparse(columns, share=0.9), -rng.integers(2, 9, extra)]),
        sparse(rows, known, share=0.35),
        np.hstack([sparse(rows, columns), soft, -soft]),
        (np.append(lower, np.zeros(extra)), np.append(upper, np.full(extra, INF))),
        interval(rows, 0.35, same and like[4]),
    )


def _children(rng, fan, size):
    weights = rng.integers(1, 5, fan) * np.where(rng.random(fan) < 0.1, 1e-3, 1)
    return list(
        zip(
            rng.integers(0, size, fan),
            weights / weights.sum(),
            rng.choice([1, 1, 0.5, 1.25], fan),
            strict=True,
        )
    )


def rescaled(tree, seed, spread):
    """The same problem in other units, and the unit of its objective. Units differ by up to 10^spread."""
    rng = np.random.default_rng(seed)
    money, amount = 10 ** rng.uniform(-4, 6, 2)
    columns = amount * 10 ** rng.uniform(0, spread, tree.first_ids[-1])
    columns[: len(tree.integer)][tree.integer] = 1
    stages = []
    for depth, stage in enumerate(tree.nodes):
        known = columns[: tree.first_ids[depth + 1]]
        own, rows = (
            known[tree.first_ids[depth] :],
            amount * 10 ** rng.uniform(0, spread, len(stage[0].matrix)),
        )
        stages.append(
            [
                Node(
                    n.allowed,
                    n.constant * money,
                    n.reward * money / known,
                    n.matrix * rows[:, None] / known,
                    *(n.lower * own, n.upper * own, n.row_lower * rows, n.row_upper * rows),
                    n.children,
                )
                for n in stage
            ]
        )
    return ListedTree(stages, tree.integer), money


def subtree_optimum(tree, depth, node, earlier=()):
    """The best value from a node on, given its ancestors' variables: -inf if infeasible, inf if unbounded."""
    lower, upper, objective, rows, constants = list(earlier), list(earlier), [0.0] * len(earlier), [], []

    def add(depth, node, ancestors, weight):
        columns = ancestors + list(range(len(lower), len(lower) + len(node.lower)))
        lower.extend(node.lower)
        upper.extend(node.upper)
        objective.extend([0.0] * len(node.lower))
        for column, reward in zip(columns, node.reward, strict=True):
            objective[column] += weight * reward
        rows.extend((columns, *row) for row in zip(node.matrix, node.row_lower, node.row_upper, strict=True))
        constants.append(weight * node.constant if node.allowed else -INF)
        for child, probability, discount in node.children:
            add(depth + 1, tree.nodes[depth + 1][child], columns, weight * probability * discount)

    add(depth, node, list(range(len(earlier))), 1.0)
    if sum(constants) == -INF or (np.array(lower) > upper).any():
        return -INF
    matrix = np.zeros((len(rows) + 1, len(lower) + 1))  # one spare row and column, as none may be empty
    for k, (columns, values, _, _) in enumerate(rows):
        matrix[k, columns] = values
    integer = np.zeros(len(lower) + 1)
    if depth == 0:
        integer[: len(tree.integer)] = tree.integer
    sides = np.array([*(row[2:] for row in rows), (0, 0)]).T
    bounds, cost = np.array([[*lower, 0], [*upper, 0]], float), -1e4 * np.array([*objective, 0])

    def run(cost, sides, bounds, integer):
        rows, options = LinearConstraint(matrix, *sides), {"mip_rel_gap": 0, "presolve": False}
        return milp(cost, constraints=rows, bounds=Bounds(*bounds), integrality=integer, options=options)

    if run(0 * cost, sides, bounds, integer).status == 2:
        return -INF
    cone = np.where(np.isinf(sides), sides, 0), np.where(np.isinf(bounds), np.sign(bounds), 0)
    if run(cost, *cone, 0 * integer).fun < -1e-7:
        return INF
    return sum(constants) - run(cost, sides, bounds, integer).fun / 1e4


def optimum(tree):
    return max(subtree_optimum(tree, 0, node) for node in tree.nodes[0])


def walk(tree, plan, visit=lambda depth, node, earlier, value: None):
    """The value of a plan, after asserting that it is feasible."""

    def value(depth, node, point, earlier):
        decisions = plan[depth]
        x = decisions.x[point]
        known = np.append(earlier, x)
        assert node.allowed
        assert (node.lower - 1e-6 <= x).all() and (x <= node.upper + 1e-6).all()
        assert (node.row_lower - 1e-6 <= node.matrix @ known).all()
        assert (node.matrix @ known <= node.row_upper + 1e-6).all()
        successors = decisions.successor[decisions.starts[point] : decisions.starts[point + 1]]
        total = node.constant + node.reward @ known
        for (child, probability, discount), successor in zip(node.children, successors, strict=True):
            total += probability * discount * value(depth + 1, tree.nodes[depth + 1][child], successor, known)
        visit(depth, node, earlier, total)
        return total

    whole = plan[0].x[0][tree.integer]
    assert (whole == whole.round()).all()
    return value(0, tree.nodes[0][plan[0].combination[0]], 0, np.zeros(0))
