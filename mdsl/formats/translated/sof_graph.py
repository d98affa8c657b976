"""The policy graph of StochOptFormat. Before version 1, edges are a list and subproblems are inline."""

from __future__ import annotations

from dataclasses import dataclass, field

from mdsl.formats.translated.located_json import Json
from mdsl.formats.translated.sof_programs import Program, ProgramReader, Words

_ROUNDED = 1e-6  # by which probabilities may miss their sum
_UNREAD = "name author date description validation_scenarios test_scenarios historical_scenarios"


@dataclass(eq=False)
class Node:
    name: str
    program: Program = field(default_factory=Program)
    outcomes: list[tuple[float, dict[str, float]]] = field(default_factory=lambda: [(1.0, {})])
    successors: dict[Node, float] = field(default_factory=dict)

    @property
    def goes_on(self) -> float:
        """The probability that a path does."""
        total = sum(self.successors.values())
        return 1.0 if abs(total - 1) <= _ROUNDED else total


def read_graph(top: Json, words: Words) -> tuple[Node, dict[str, float]]:
    """The root, and the first value of each state by its word."""
    top.fields(("version", "root", "nodes", "subproblems", "edges", *_UNREAD.split()))
    if top["version"]["major"].number() not in (0, 1):
        raise top["version"].error("mdsl reads StochOptFormat up to version 1")
    top["root"].fields(("name", "state_variables", "successors"))
    given = top["root"]["state_variables"].fields()
    states = {name: words.of("state", name) for name in given}
    first = {
        states[k]: (own["initial_value"] if isinstance(own.value, dict) else own).number()
        for k, own in given.items()
    }
    root, nodes, programs = Node("the root"), dict[str, Node](), dict[tuple[str | int, ...], Program]()
    for name, node in top["nodes"].fields().items():
        is_inline = isinstance(node["subproblem"].value, dict)
        node.fields(
            ("subproblem", "realizations", "successors", *["state_variables", "random_variables"] * is_inline)
        )
        entry = node if is_inline else _named(top["subproblems"], node["subproblem"], "subproblem")
        if not is_inline:
            entry.fields(("subproblem", "state_variables", "random_variables"))
        if entry.path not in programs:
            programs[entry.path] = ProgramReader(entry, states, words).read()
        nodes[name] = Node(name, programs[entry.path], _outcomes(node, programs[entry.path]))

    def link(source: Node, target: str, probability: Json) -> None:
        if target not in nodes:
            raise probability.error(f"there is no node `{target[:40]}`")
        if chance := probability.number(0, 1 + _ROUNDED):
            source.successors[nodes[target]] = source.successors.get(nodes[target], 0.0) + chance
        if source.goes_on > 1:
            raise probability.error(f"the probabilities of leaving {source.name[:40]} add up to more than 1")

    for source, own in [(root, top["root"]), *((node, top["nodes"][name]) for name, node in nodes.items())]:
        for target, probability in own["successors"].fields().items() if "successors" in own else ():
            link(source, target, probability)
    for edge in top.items("edges"):
        is_first = edge["from"].text == top["root"]["name"].text
        source = root if is_first else nodes[str(_named(top["nodes"], edge["from"], "node").path[-1])]
        link(source, edge["to"].text, edge["probability"])
    if not root.successors:
        raise top["root"].error("the root leads to no node")
    return root, first


def _named(among: Json, name: Json, what: str) -> Json:
    if name.text not in among:
        raise name.error(f"there is no {what} `{name.text[:40]}`")
    return among[name.text]


def _outcomes(node: Json, program: Program) -> list[tuple[float, dict[str, float]]]:
    """Equal ones are added up."""
    found = dict[tuple[float, ...], float]()
    if not (listed := node.items("realizations")) and not program.randoms:
        return [(1.0, {})]
    for outcome in listed:
        outcome["support"].fields(program.randoms)
        values = tuple(outcome["support"][name].number() for name in program.randoms)
        found[values] = found.get(values, 0.0) + outcome["probability"].number(0, 1 + _ROUNDED)
    if abs((total := sum(found.values())) - 1) > _ROUNDED:
        raise node.error(f"the probabilities of the realizations add up to {total:.7g}, not 1")
    words = program.randoms.values()
    return [(chance / total, dict(zip(words, own, strict=True))) for own, chance in found.items() if chance]
