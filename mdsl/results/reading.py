"""A policy of any kind, from its file."""

from __future__ import annotations

import os

from mdsl.limits import Limits
from mdsl.policy.files.read import PolicyFile, read_policy_file
from mdsl.policy.forms.bundle_table import record_of
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.forms.listed import ListedPolicy
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.results.policy import Policy


def read_policy(path: str | os.PathLike[str]) -> Policy:
    """The `Policy` that `Policy.write` put at `path`. It needs no other file. Damage raises `ModelError`.

    >>> policy.write("shop.json")  # see help(mdsl)
    >>> mdsl.read_policy("shop.json").root.variables
    {'order': 30.0}
    """
    if isinstance(content := read_policy_file(path, Limits()), PolicyGraph):
        return Policy(ListedPolicy.stored(content, Limits()))
    if isinstance(content, PolicyFile):
        return Policy(BundlePolicy.stored(record_of(content), Limits()))
    from mdsl.results.model_file import read_with_model

    return Policy(*read_with_model(content, str(path)))
