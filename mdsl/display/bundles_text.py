"""A policy of bundles as text: the root, and the likeliest bundles of the first blocks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mdsl.display.plain_text import (
    amount,
    assignments_text,
    counted,
    decision,
    member_text,
    percent,
    printable,
)
from mdsl.display.policy_text import node_text
from mdsl.errors import shortlist
from mdsl.ir.plans.bundles import BundledBlock
from mdsl.limits import format_count
from mdsl.policy.forms.bundle_record import BundleRecord
from mdsl.policy.tables.policy_graph import PolicyGraph

_BLOCKS, _BUNDLES, _WIDTH, _VALUES = 3, 3, 48, 5


def bundles_text(policy: BundleRecord, most_blocks: int = _BLOCKS, most_bundles: int = _BUNDLES) -> str:
    blocks, done = policy.bundles.blocks, node_text(PolicyGraph([policy.root], policy.symbols), 0, 0, 80)[1]
    lines = [
        f"{printable(policy.calendar.told(1))}: {done or 'nothing to decide'}",
        f"`- {printable(policy.calendar.told(2))}, over its {format_count(policy.bundles.outcomes)} "
        f"outcomes: {size_text(policy)}",
    ]
    for place, block in enumerate(blocks[:most_blocks]):
        mean = amount(float(policy.bundles.probability(block.boxes) @ block.reward))
        what = counted(len(block.columns), "variable") if len(block.columns) else "a term of the objective"
        lines.append(f"   block {place}: {what}, {counted(len(block.boxes), 'bundle')}, mean {mean}")
        lines += _likeliest(policy, block, most_bundles)
    if len(blocks) > most_blocks:
        lines.append(f"   and {counted(len(blocks) - most_blocks, 'more block')}")
    return "\n".join(lines)


def size_text(policy: BundleRecord) -> str:
    blocks = policy.bundles.blocks
    return (
        f"{counted(sum(len(block.boxes) for block in blocks), 'bundle')} in {counted(len(blocks), 'block')}"
    )


def _likeliest(policy: BundleRecord, block: BundledBlock, most: int) -> Iterator[str]:
    chances = policy.bundles.probability(block.boxes)
    order = np.argsort(-chances.round(12), kind="stable").tolist()
    for bundle in order[:most]:
        held = {
            label: values[0]
            if len(values) == 1
            else f"{{{shortlist(list(map(member_text, values)), _VALUES)}}}"
            for label, values in policy.restrictions(block, bundle).items()
        }
        names = (policy.variables[column].label for column in block.columns.tolist())
        x = dict(zip(names, block.x[bundle].tolist(), strict=True))
        done = decision({}, x, _WIDTH).removesuffix("; the rest 0") if x else amount(block.reward[bundle])
        happened = assignments_text(held, _WIDTH, joined=True) or "always"
        yield f"   {percent(chances[bundle]):>8} {happened} -> {done}"
    if rest := order[most:]:
        yield f"   {percent(chances[rest].sum()):>8} {counted(len(rest), 'other bundle')}"
