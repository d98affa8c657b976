"""A policy file that holds its model: the text, the data, the first decision, and the records of its form."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path, PurePath
from typing import cast

import numpy as np

from mdsl.compiler.pipeline import compile_model
from mdsl.cuts.saving import fingerprint
from mdsl.errors import ModelError, Span, fault
from mdsl.formats.smps.input_files import InputFile, read_file
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Relisted, Tree
from mdsl.ir.nodes.views import FixedRoot
from mdsl.ir.plans.plan import lone_point
from mdsl.kernels.graph import Graph
from mdsl.limits import Limits
from mdsl.methods.solve_record import ModelSource
from mdsl.policy.files.data_records import data_record, data_value
from mdsl.policy.files.records import Record
from mdsl.policy.files.write import write_records
from mdsl.policy.forms.cut_records import column_labels
from mdsl.policy.protocol import Decides
from mdsl.policy.tables.policy_table import PolicyTable
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend
from mdsl.syntax.parser import parse
from mdsl.version import __version__

# By the kind of its records, the module and class of each form. Some are slow to import.
FORMS = {
    "stage": ("by_cuts", "CutPolicy"),
    "prices": ("by_prices", "PricedPolicy"),
    "vectors": ("by_vectors", "VectorPolicy"),
    "grid": ("by_grid", "GridPolicy"),
}
_SMPS_FILES = ("core", "time", "stoch")


def write_with_model(
    policy: Decides,
    source: ModelSource,
    path: str | os.PathLike[str],
    sample: Callable[[], PolicyTable] | None,
) -> None:
    records, version = policy.records()
    texts = [
        each if isinstance(each, str) else "\n".join(read_file(each, policy.limits).lines)
        for each in source.smps
    ]
    if source.smps:  # its files are read only now
        again = _fixed_as(policy.tree, _compiled(replace(source, smps=texts), policy.limits))
        if len({fingerprint(Graph.of(tree, policy.settings())) for tree in (again, policy.tree)}) > 1:
            raise fault(
                f"cannot write {path}: the files of {source.name} have changed since they were loaded"
            )
    write_records([*_model_records(policy, source, texts), *records], version, path, sample)


def _fixed_as(tree: Tree, other: Tree) -> Tree:
    return replace(tree, base=other) if isinstance(tree, FixedRoot) else other


def _model_records(policy: Decides, source: ModelSource, smps: Sequence[str]) -> Iterator[Record]:
    tree, settings, usual = policy.tree, policy.settings(), asdict(Limits())
    combination, x = int(policy.root.combination[0]), policy.root.x[0]
    text = {"smps": dict(zip(_SMPS_FILES, smps, strict=True))} if smps else {"text": source.text}
    limits = {name: size for name, size in asdict(policy.limits).items() if size > usual[name]}
    how = {"version": __version__, "solver": settings.solver, "gap": settings.gap, "limits": limits}
    yield {"record": "model", "name": PurePath(source.name).name, **text, **how}
    yield from (data_record(name, value) for name, value in source.data.items())
    labels = list(column_labels(tree.layout(1)))
    fixed: Record | None = None
    if isinstance(tree, FixedRoot):
        values = {label: x for label, x in zip(labels, tree.values.tolist(), strict=True) if x == x}
        fixed = {"combinations": np.flatnonzero(tree.combinations).tolist(), "variables": values}
        if (listing := tree.layout(1).listing).numbers is not None:
            places = listing.places(listing.require_held())
            fixed["part"] = {"options": places.tolist(), "numbers": listing.numbers.tolist()}
    yield {
        "record": "root",
        "combination": combination,
        "choices": paths.chosen(tree, 1, combination),
        "variables": dict(zip(labels, x.tolist(), strict=True)),
        "fixed": fixed,
    }


def _compiled(source: ModelSource, limits: Limits) -> Tree:
    if source.text is None:
        from mdsl.formats.smps.reader import smps_tree

        return smps_tree([InputFile(source.name, str(text).split("\n")) for text in source.smps], limits)[0]
    module = parse(source.text, source.name, limits)
    return compile_model(module, source.written, Path(os.devnull), limits, source.loaded)[0]


def read_with_model(records: Sequence[Record], file: str) -> tuple[Decides, ModelSource]:
    """From records that have passed their checksum."""
    try:
        policy, source = _policy(records)
        policy.first()
    except (LookupError, TypeError, ValueError, AttributeError, ModelError) as error:
        cause = (
            error.errors[0].message if isinstance(error, ModelError) else "its records do not fit each other"
        )
        raise fault(
            f"cannot open this policy: {cause}", Span(file), "solve the model and write it again"
        ) from None
    return policy, source


def _policy(records: Sequence[Record]) -> tuple[Decides, ModelSource]:
    def of_kind(kind: str) -> list[Record]:
        return [record for record in records if record.get("record") == kind]

    (model,), (root,) = of_kind("model"), of_kind("root")
    limits = Limits(**{name: int(size) for name, size in model["limits"].items() if hasattr(Limits, name)})
    data = {record["name"]: data_value(record, limits) for record in of_kind("data")}
    smps = [model["smps"][kind] for kind in _SMPS_FILES] if "smps" in model else []
    source = ModelSource(model["name"], model.get("text"), data, smps)
    tree = _compiled(source, limits)
    if part := (root["fixed"] or {}).get("part"):
        listing, places = tree.layout(1).listing, np.array(part["options"])
        tree = cast(Relisted, tree).with_first(listing.part(listing.codes(places), np.array(part["numbers"])))
    labels = column_labels(tree.layout(1))
    if fixed := root["fixed"]:
        combinations = np.arange(len(tree.layout(1).combinations))
        values = np.array([fixed["variables"].get(label, np.nan) for label in labels], np.float64)
        tree = FixedRoot(tree, np.isin(combinations, fixed["combinations"]), values)
    first = lone_point(
        int(root["combination"]), np.array([root["variables"][label] for label in labels], np.float64)
    )
    settings = Settings(_at_hand(model["solver"]), float(model["gap"]), limits=limits)
    (kind,) = filter(of_kind, FORMS)
    form = getattr(import_module(f"mdsl.policy.forms.{FORMS[kind][0]}"), FORMS[kind][1])
    return form.from_records(tree, settings, first, of_kind(kind)), source


def _at_hand(solver: str) -> str:
    """The file may be opened where that solver is not installed."""
    try:
        backend(solver, "lp")
    except ModelError:
        return "auto"
    return solver
