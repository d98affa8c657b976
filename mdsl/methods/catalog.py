"""The table of methods. It imports none of them, as start-up is a large share of a small solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from mdsl.methods.protocol import Instance

ITEM_METHOD, BELIEF_METHOD, SCENARIO_METHOD = "lagrangian", "points", "scenarios"
ITEM_REASON = "item by item, with prices on what they share, as they are too many to plan together"
_WIDE = 200  # children of the root


class MethodEntry(NamedTuple):
    name: str
    help: str
    folders: tuple[str, ...]  # each has a module `method`
    aliases: tuple[str, ...] = ()
    makes_cuts: bool = False  # and so has a policy and a bound early, but may end with an estimate
    # For a method for wide nodes: whether "auto" asks it. It then goes first if it pays, or not at all.
    if_wide: Callable[[Instance], bool] | None = None
    reason: str = ""  # for one that "auto" asks only where the exact methods are out of reach


def _may_need_bundles(instance: Instance) -> bool:
    """They take time to find, and give another form of policy. A longer tree is only told why it has none."""
    if instance.tree.stages == 2:
        return instance.is_past_listing
    return instance.tree.stages > 2 and not instance.is_held


def _may_need_search(instance: Instance) -> bool:
    return instance.is_past_listing or instance.first_children >= _WIDE


# In the order in which "auto" asks them.
METHODS = (
    MethodEntry(
        SCENARIO_METHOD,
        "one program for all scenarios",
        ("scenarios",),
        if_wide=lambda own: own.needs_scenarios,
        reason="one program for all scenarios, as decisions reveal hidden values",
    ),
    MethodEntry(
        ITEM_METHOD,
        "item by item, with prices",
        ("lagrangian",),
        if_wide=lambda own: bool(own.fleet),
        reason=ITEM_REASON,
    ),
    MethodEntry(
        BELIEF_METHOD,
        "from some of the posteriors",
        ("points",),
        if_wide=lambda own: own.has_many_beliefs,
        reason="from some of the posteriors, as they are too many to list",
    ),
    MethodEntry("bundles", "outcomes that share a decision as one", ("bundles",), if_wide=_may_need_bundles),
    MethodEntry("search", "some first choices at a time", ("search",), if_wide=_may_need_search),
    MethodEntry("staged", "node by node", ("staged", "finite_state")),
    MethodEntry("benders", "stage by stage, with cuts", ("benders",), aliases=("sddp",), makes_cuts=True),
    MethodEntry("monolithic", "one program for the whole tree", ("monolithic",)),
)
BY_NAME = {name: method for method in METHODS for name in (method.name, *method.aliases)}
CUT_METHOD = next(method.name for method in METHODS if method.makes_cuts)  # which saved cuts imply
WITHOUT_CUTS = tuple(name for name, method in BY_NAME.items() if not method.makes_cuts)
