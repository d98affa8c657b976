"""A policy of any kind, from its file."""

from __future__ import annotations

import os

from mdsl.limits import Limits
from mdsl.policy.files.read import read_policy_file
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.results.bundled_policy import BundledPolicy
from mdsl.results.policy import Policy


def read_policy(path: str | os.PathLike[str]) -> Policy:
    """The `Policy` that `Policy.write` put at `path`. It needs no other file. Damage raises `ModelError`.

    >>> policy.write("shop.json")  # see help(mdsl)
    >>> mdsl.read_policy("shop.json").root.variables
    {'order': 30.0}
    """
    if isinstance(content := read_policy_file(path, Limits()), PolicyGraph):
        return Policy(content, Limits())
    if isinstance(content, BundlePolicy):
        return BundledPolicy(content, Limits())
    from mdsl.results.cut_file import decider_of

    decider = decider_of(content, str(path))
    return Policy(None, decider.limits, decider)
