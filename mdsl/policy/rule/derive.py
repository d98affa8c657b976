"""Which decisions get a table, and what each may depend on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from mdsl.errors import did_you_mean, fault, shortlist
from mdsl.evaluation.nodes.model_tree import sampled_tree
from mdsl.ir.arrays import distinct
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import Tree
from mdsl.policy.rule.fitting import ExactSearch, factors_of, summary
from mdsl.policy.rule.formulas import Cases
from mdsl.policy.rule.node_columns import STAGE, Factor, NodeColumns, grain
from mdsl.policy.rule.roles import Roles, roles_of
from mdsl.policy.rule.splitting import unordered
from mdsl.policy.rule.tables import Linear, Row, RuleRecord, RuleTable, Wording, table_of
from mdsl.policy.tables.policy_graph import PolicyGraph, ValueName

_VARIABLES, _RECOURSE = 6, 4  # that get a table unasked: of those that bear on later stages, or else of all
_FACTORS, _NUMBERS = 40, 20_000_000  # for one decision; and over all nodes, unless that leaves under four
_LONG_LIST = 6  # entries of one name
_ALONE = 6  # factors that are each tried alone
_CHOICE_ROWS, _VARIABLE_ROWS = 40, 20  # of an exact table
_NODES_A_ROW = 10  # in a sample, where any sampled number tells all nodes apart
_PLAIN = 6  # rows, with which a table by one factor is not worth bettering


def rule_of(
    graph: PolicyGraph, tree: Tree | None, asked: Sequence[str] = (), items: int | None = None
) -> RuleRecord:
    """`tree` is the model, if that is at hand. `asked` names the decisions, in place of the usual ones.

    Items that are planned apart each get tables by their own values: all, or the first so many `items`.
    """
    nodes = NodeColumns(graph, tree.stages if tree and tree.cycle else None)
    roles = None if tree is None else roles_of(tree, graph.examples)
    decisions, sampled = _decisions(nodes), tree is not None and sampled_tree(tree) is not None
    named, tables, taken = set(_named(decisions, asked)), list[RuleTable](), set[ValueName]()
    for part in map(NodeColumns, islice(graph.by_item(), items)) if graph.items else [nodes]:
        own = _decisions(part)
        chosen = [name for name in own if name in named] if asked else _usual(own, part, roles)
        groups: dict[tuple[str, str], list[ValueName]] = {}
        for name in sorted(chosen, key=lambda name: (name in nodes.later, name.kind)):
            key = name.kind, _stem(name) if name.kind == "choice" else name.label
            groups.setdefault(key if name in nodes.later else ("now", ""), []).append(name)
        tables += _joined([_table(part, names, roles or Roles(), sampled) for names in groups.values()])
        taken.update(chosen)
    left_out = (_stem(name) for name in decisions if name not in taken)
    draws = {name.label: _stem(name) for name in nodes.names if name.kind == "random"}
    read = {factor for table in tables for factor in _factors_read(table)}
    found = RuleRecord(
        tables,
        left_out=list(dict.fromkeys(left_out)),
        idle=[],
        nodes=len(nodes.stage),
        paths=graph.paths,
        sampled=sampled and bool(read) and graph.paths is None,
        calendar=graph.calendar,
    )
    if found.exact and tables and read <= set(draws):  # anything else may follow from the other draws
        used = set(map(draws.get, read))
        return replace(found, idle=[stem for stem in dict.fromkeys(draws.values()) if stem not in used])
    return found


def _decisions(nodes: NodeColumns) -> list[ValueName]:
    return [name for name in nodes.names if name.kind in ("choice", "var")]


def _stem(name: ValueName) -> str:
    return name.label.partition("[")[0]


def _named(decisions: list[ValueName], asked: Sequence[str]) -> list[ValueName]:
    stems = list(dict.fromkeys(map(_stem, decisions)))
    for word in asked:
        if word not in stems and all(word != name.label for name in decisions):
            hint = did_you_mean(str(word), stems) or f"its decisions are: {shortlist(stems, 12) or 'none'}"
            raise fault(f"the policy has no choice or variable `{word}`", hint=hint)
    return [name for name in decisions if name.label in asked or _stem(name) in asked]


def _usual(decisions: list[ValueName], nodes: NodeColumns, roles: Roles | None) -> list[ValueName]:
    """The choices, and the variables that bear on later stages. If no later stage has any, any variables."""
    kept = [name for name in decisions if name.kind == "choice" or name not in nodes.later]
    variances = nodes.variances()
    variables = sorted(variances, key=lambda name: -variances[name])
    if roles is None:
        lasting = [name for name in variables[: 4 * _VARIABLES] if not nodes.follows_from_draws(name)]
    else:
        lasting = [ValueName("var", label) for label in roles.lasting(name.label for name in variables)]
        lasting.sort(key=lambda name: name.label not in roles.carried)
    if not lasting and nodes.later.isdisjoint(kept):
        lasting = variables[:_RECOURSE]
    taken = set(lasting[:_VARIABLES])
    return kept + [name for name in decisions if name in taken]


def _varies(nodes: NodeColumns, factor: Factor) -> bool:
    values = nodes[factor]
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def _varies_in_a_stage(nodes: NodeColumns, factor: Factor) -> bool:
    values, starts = nodes[factor], nodes.graph.first_ids[:-1]
    return bool((np.fmin.reduceat(values, starts) < np.fmax.reduceat(values, starts)).any())


def _candidates(nodes: NodeColumns, names: list[ValueName], roles: Roles, sampled: bool) -> list[Factor]:
    """The likeliest first: a node's own values before earlier ones, and single ones before long lists."""
    stocks = roles.known_to(names[0].label) if names[0].kind == "var" else roles.known_to()
    sizes, ranked = Counter(map(_stem, nodes.names)), []
    for name in nodes.names:
        is_stock = name.kind == "var" and name.label in roles.stocks
        is_data = name.kind in ("random", "let")
        size = 0 if is_stock or name.is_posterior else sizes[_stem(name)] // _LONG_LIST
        if sampled and size and name.kind == "random":  # of so many, some would fit by chance
            continue
        if (is_data and _stem(name) not in roles.results) or (is_stock and name.label in stocks):
            ranked.append(((size, 0, not (is_stock or name.is_posterior)), Factor(name)))
        if name.kind != "var" or name.label in roles.carried or not roles.carried:
            ranked.append(((size + is_data, 1, not is_stock), Factor(name, 1)))
        if name.kind == "choice" or (name.label in roles.carried and not is_stock):
            ranked.append(((size + 1, 2, False), Factor(name, 2)))
    most = int(np.clip(_NUMBERS // len(nodes.stage), 4, _FACTORS))
    return [factor for _, factor in sorted(ranked, key=lambda item: item[0])[:most]]


def _table(nodes: NodeColumns, names: list[ValueName], roles: Roles, sampled: bool) -> RuleTable:
    graph, labels, is_variable = nodes.graph, [name.label for name in names], names[0].kind == "var"
    if names[0] not in nodes.later:
        return _first_decisions(graph, labels)
    columns = np.array([nodes[Factor(name)] for name in names])
    deciding = np.flatnonzero(~np.isnan(columns).all(axis=0))
    done, room, examples = columns[0, deciding], 20 * grain(columns[0]) * is_variable, None
    if len(names) > 1 or unordered(done):
        examples, action = distinct(len(deciding), [np.nan_to_num(columns[:, deciding], nan=np.inf)])
        done = action.astype(np.float64)

    def action_of(value: float) -> dict[str, Member]:
        codes = [value] if examples is None else columns[:, deciding[examples[int(value)]]].tolist()
        decode = float if is_variable else graph.symbols.decode
        return {label: decode(code) for label, code in zip(labels, codes, strict=True) if code == code}

    def cases_by(factors: list[Factor]) -> Cases:
        known = np.array([nodes[factor][deciding] for factor in factors]).reshape(-1, len(deciding))
        return Cases(
            nodes.stage[deciding], known, done, nodes.weight[deciding], room if examples is None else None
        )

    candidates = _candidates(nodes, names, roles, sampled)
    factors = [factor for factor in candidates if not factor.lag and _varies(nodes, factor)]
    most = _VARIABLE_ROWS if is_variable or graph.paths else _CHOICE_ROWS
    search = ExactSearch(min(most, max(4, len(deciding) // _NODES_A_ROW)) if sampled else most)
    cases = cases_by(factors)
    for alone in [[], *([k] for k in range(len(factors[:_ALONE])))]:
        search.attempt(cases, alone)
    if search.best is None or len(search.best) > _PLAIN:
        own = len(factors)
        factors += [factor for factor in candidates if factor.lag and _varies_in_a_stage(nodes, factor)]
        cases = cases_by(factors)
        for some in [list(range(own)), list(range(len(factors))), *([k] for k in range(own, len(factors)))][
            :_ALONE
        ]:
            search.attempt(cases, some)
        for dropped in factors_of(search.best or [])[::-1]:
            search.attempt(cases, [k for k in factors_of(search.best or []) if k != dropped])
    words = Wording(labels, factors, graph.symbols, action_of, nodes.repeating)
    if search.best is not None:
        return table_of(search.best, cases, cases.factors, words, graph.paths is None)
    cases = cases_by(factors := [*factors, STAGE])
    lines, coarse = summary(cases, [k for k, factor in enumerate(factors) if not factor.lag], is_variable)
    return table_of(lines, cases, coarse, replace(words, factors=factors), False)


def _first_decisions(graph: PolicyGraph, labels: list[str]) -> RuleTable:
    """Of those that only the root makes."""
    values = graph.members(0, 0, "choice", "var")
    row = Row(1, 1, {}, {label: values[label] for label in labels}, 1.0)
    return RuleTable(labels, [row], graph.paths is None, 1.0, None, None)


def _joined(tables: list[RuleTable]) -> list[RuleTable]:
    """Tables that are always right, and have the same conditions, become one."""
    joined: dict[object, RuleTable] = {}
    for table in tables:
        same = table.right == 1 and table.scatter is None
        key = (
            repr([table.exact, *((row.first, row.last, row.when) for row in table.rows)])
            if same
            else id(table)
        )
        if (before := joined.setdefault(key, table)) is not table:
            rows = [
                replace(one, do=one.do | other.do) for one, other in zip(before.rows, table.rows, strict=True)
            ]
            joined[key] = replace(before, decisions=before.decisions + table.decisions, rows=rows)
    return list(joined.values())


def _factors_read(table: RuleTable) -> set[str]:
    formulas = (action for row in table.rows for action in row.do.values() if isinstance(action, Linear))
    return {label for row in table.rows for label in row.when} | {each.factor for each in formulas}
