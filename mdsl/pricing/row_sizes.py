"""How large the shared rows and the items' stakes are, which sets the scale of their prices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.pricing.fleet import Fleet
from mdsl.pricing.item_options import between
from mdsl.pricing.sharing import SharedRows
from mdsl.pricing.values import ItemValues


def shared_rows(fleet: Fleet, values: Sequence[ItemValues]) -> SharedRows:
    """With their sizes before any price."""
    rows, regrets = len(fleet.split.rows), [np.zeros(0)]
    sums, counts = np.zeros((2, rows))
    for own in (own for own in values if not own.family.is_rest):
        valued = own.backward(np.zeros((*fleet.weathers.weight.shape, rows)))
        for table, stage in dict(zip(own.tables, valued, strict=True)).items():
            slots = table.slots[table.item].ravel()
            sums += np.bincount(slots, np.abs(table.usage).ravel(), rows)
            counts += np.bincount(slots, table.usage.ravel() != 0, rows)
            scores = table.reward + between(stage.worth, table.exits, table.mix)
            lost = stage.value.ravel().repeat(table.fans) - scores
            regrets.append(lost[(lost > 1e-9 * np.abs(scores)) & (scores > own.dead / 1e3)])
    lost, unit = np.concatenate(regrets), np.where(counts > 0, sums / np.maximum(counts, 1), 1.0)
    return SharedRows(
        np.array(fleet.split.equations, np.bool_), unit, float(np.median(lost)) if len(lost) else 1.0
    )
