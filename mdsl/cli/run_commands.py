"""`decide` and `simulate`, which take a model or a policy file."""

from __future__ import annotations

import sys
from argparse import Namespace
from functools import partial
from typing import Any

from mdsl.cli.outputs import Outputs
from mdsl.display.items_text import decision_lines, decision_table
from mdsl.display.plain_text import amount, assignments_text
from mdsl.display.solution_text import aligned
from mdsl.ir.nodes.problems import Layout
from mdsl.model import Model
from mdsl.operating import decide, simulate
from mdsl.policy.files.write import write_plain
from mdsl.policy.tables.policy_graph import ValueName
from mdsl.results.decision import Decision
from mdsl.results.policy import Policy

_BY = {
    "plan": "the solved policy has this very node",
    "cuts": "the policy's cuts",
    "prices": "the policy's prices",
    "vectors": "the policy's vectors",
    "solve": "a solve from here on",
}


def answer(source: Model | Policy, arguments: Namespace, options: dict[str, Any]) -> Any:
    if arguments.command == "decide":
        return decide(source, arguments.history, **options)
    own = {name: getattr(arguments, name) for name in ("only", "paths", "seed", "fresh", "stages", "history")}
    return simulate(source, **own, keep=bool(arguments.output), **options)


def show(source: Model | Policy, found: Any, arguments: Namespace, out: Outputs) -> int:
    if isinstance(found, Decision):
        tree = source._tree if isinstance(source, Model) else source._form.tree
        layout = tree.layout(min(found.stage, tree.stages))
        out.show(_decision_text(found, layout), gap="")
        table = partial(
            decision_table, layout, {**found.choices, **found.variables}, found.stage_name or found.stage
        )
    else:
        for each in found.warnings:
            print(each, file=sys.stderr)
        out.show(found, gap="")
        table = found._table
    if path := arguments.output:
        out.extra("output", lambda: write_plain(table(), path), file=path)
    if path := getattr(arguments, "report", None):
        out.extra("report", partial(found.report, path), file=path)
    return out.finish("done", found.to_dict)


def _decision_text(found: Decision, layout: Layout) -> str:
    lines = [
        ("Stage", f"{found.stage_name} (number {found.stage})" if found.stage_name else str(found.stage))
    ]
    if beliefs := {k: own for k, own in found.state.items() if ValueName("let", k).is_posterior}:
        lines.append(("Belief", assignments_text(beliefs, 100)))
    done = decision_lines(layout, {**found.choices, **found.variables}) or ["nothing to decide"]
    lines += [("" if k else "Do now", each) for k, each in enumerate(done)]
    if found.value is not None:
        lines.append(("Value", f"{'about ' * (not found.exact)}{amount(found.value)} from here on"))
    return aligned([*lines, ("By", _BY[found.by])])
