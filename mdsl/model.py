"""A compiled model, and all that can be asked of it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdsl.compiler.outline import Outline
from mdsl.cuts.saved import SavedCuts
from mdsl.data.declared import ByName, Declared, ParamArray
from mdsl.data.table import table_file
from mdsl.errors import Diagnostic, fault
from mdsl.inputs import Inputs
from mdsl.ir.members import Member
from mdsl.ir.nodes.fixing import fixed
from mdsl.ir.nodes.growth import memory_refused
from mdsl.ir.nodes.tree import Tree, horizon_of
from mdsl.limits import Limits
from mdsl.methods.auto import solve_part
from mdsl.methods.catalog import CUT_METHOD, WITHOUT_CUTS
from mdsl.methods.protocol import Instance
from mdsl.methods.solve_record import ModelSource, Request
from mdsl.options import OPTIONS, checked
from mdsl.results.solution import Solution
from mdsl.runtime.settings import Progress, Settings, settings_of
from mdsl.syntax.ast import Expr, PolicyBlock

if TYPE_CHECKING:
    import mip

    from mdsl.analysis.compare.comparison import Comparison
    from mdsl.analysis.replications import Replications
    from mdsl.analysis.sensitivity.result import Sensitivity
    from mdsl.analysis.sweep import Sweep
    from mdsl.inspection.model_statistics import ModelStatistics
    from mdsl.inspection.node_view import NodeView
    from mdsl.results.policy import Policy


class Model:
    """A model with its data, from `load` or `compile`. It never changes, so threads may share it.

    name: its file, or the name given to `compile`.
    warnings: what the compiler found odd, each with the fields of an error in a `ModelError`.

    >>> model.stages, model.coupled, model.warnings  # see help(mdsl)
    (2, True, ())
    """

    def __init__(
        self,
        name: str,
        tree: Tree,
        warnings: list[Diagnostic],
        limits: Limits,
        source: Inputs | None,
        smps_files: Sequence[Path] = (),
    ) -> None:
        self.name = name
        self.warnings = tuple(warnings)
        self._tree, self._limits, self._source = tree, limits, source
        self._smps_files = smps_files

    @property
    def stages(self) -> float:
        """The horizon: the whole number of stages, or `math.inf`."""
        return horizon_of(self._tree)

    @cached_property
    def coupled(self) -> bool:
        """Whether a variable carries over between stages: a later node has a coefficient, not 0, on it."""
        with memory_refused(self._tree):
            instance = Instance(self._tree, Settings(limits=self._limits), solve_part=solve_part)
            return instance.coupling is not None

    @property
    def sets(self) -> Mapping[str, list[Member]]:
        """The members of each set, by its name, however they were given. SMPS has none.

        >>> mdsl.compile("stages 1  set Sizes = {small, large}").sets
        {'Sizes': ['small', 'large']}
        """
        return ByName("set", self._source.declared.sets if self._source else {}, lambda own: [*own.members])

    @property
    def params(self) -> Mapping[str, Member | dict[Member, Member]]:
        """The value of each param, by its name, with defaults filled in. An indexed one is a dict.

        >>> model.params["price"]
        3
        >>> mdsl.compile("stages 1  param p[1..2, {3}] = {1: 0.5} default 0").params
        {'p': {(1, 3): 0.5, (2, 3): 0}}
        """
        return ByName("param", self._source.declared.params if self._source else {}, ParamArray.plain)

    def with_data(self, data: Mapping[str, object] | None = None, /, **values: object) -> Model:
        """A new model with the sets, params or tables in `data` and `values` replaced, as in `load`.

        >>> model.with_data(price=1).solve().choices
        {'advertise': 'no'}
        """
        if self._source is None:
            raise fault(f"{self.name} is in SMPS, which has no sets or params to replace")
        return Model(self.name, *self._source.with_data(data, values).compiled(self._limits))

    def check(self) -> ModelStatistics:
        """What `mdsl check` finds: how large the job is, and which method a solve would take.

        Print it, or use `to_dict()`. A fault in the data of a later stage raises `ModelError`.

        >>> found = model.check()
        >>> found.nodes, found.binaries, found.coupled, found.warnings
        (5, 2, True, [])
        """
        from mdsl.inspection.model_statistics import statistics_of

        with memory_refused(self._tree):
            if self._source and Outline.of(self._source.module).first(PolicyBlock):
                from mdsl.running.runnable import Runnable

                _ = Runnable.of(self._portable(), self._tree).plain().blocks  # for their faults
            return statistics_of(self._tree, self._limits, self.warnings)

    def explain(self, node: str = "root") -> NodeView:
        """What `mdsl explain` shows: one node's reward, constraints and matrices, with its data filled in.

        node: "root", a name in the tree's table, or a path such as "c2o1": combination 2, then outcome 1.

        Print it, or use `to_dict()`.

        >>> model.explain("c2o1").to_dict()["combinations"][0]["algebra"]
        ['maximize 3 sold', 'stock: sold - prev(order) <= 0', 'sold <= 10']
        """
        from mdsl.inspection.node_view import NodeView, route_to

        if not isinstance(node, str):
            raise fault(f'`node` must be a text such as "root" or "c2o1", not {type(node).__name__}')
        with memory_refused(self._tree):
            return NodeView.of(self._tree, route_to(self._tree, node, self._limits))

    def solve(
        self,
        method: str = "auto",
        solver: str = "auto",
        time_limit: float | None = None,
        *,
        gap: float | None = None,
        formulation: str = "hull",
        big_m: str = "lp",
        fix: Mapping[str, object] | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        verbose: bool = False,
        progress: Callable[[Progress], None] | None = None,
        interrupt: threading.Event | None = None,
        start: Policy | str | os.PathLike[str] | None = None,
    ) -> Solution:
        """Find the best policy. Infeasible and unbounded are statuses of the `Solution`, not exceptions.

        method: "auto", "staged", "monolithic", "search", "bundles", "lagrangian", "points", "scenarios",
            or "benders", which "sddp" also names.
        solver: "auto", "highs", "cbc" or "gurobi".
        time_limit: seconds, after which the result is the best checked policy and a bound.
        gap: stop once the bound is within this share of the objective: by default 1e-6, and 0.01 where
            the objective can only be estimated.
        formulation: "hull", or "bigm", which implies the monolithic method.
        big_m: how "bigm" finds each M: by linear programs ("lp") or from the variables' "bounds".
        fix: values for choices and variables of the root, by name, such as {"acres[wheat]": 100}.
        workers, scheduler: a number of local processes, or else the address of a Dask cluster.
        verbose: show the solver's log on standard error.
        progress: a function that is called, often, with a `Progress`.
        interrupt: an event that, once set, stops the solve as the time limit would.
        start: a policy of this same model that has cuts, or its file. The method "benders" goes on from them.

        >>> model.solve(time_limit=60, fix={"advertise": "no"}).objective
        20.0
        """
        arguments = locals()
        request = self._request(**{name: arguments[name] for name in OPTIONS})
        return Solution(**vars(request.solve(self._tree)))

    def compare(self, *, replications: int | None = None, **options: Any) -> Comparison:
        """A `Comparison`: the worth of each first choice, of adapting and of information.

        `options` are those of `solve`; a time limit is for all solves together. `replications` adds
        the result of `replicate`.

        >>> [(each.choices, each.margin) for each in model.compare().alternatives]
        [({'advertise': 'yes'}, 0.0), ({'advertise': 'no'}, 20.0)]
        """
        from mdsl.analysis.compare.comparison import compare

        with memory_refused(self._tree):
            return compare(self._tree, self._request(**options), replications)

    def replicate(self, replications: int, **options: Any) -> Replications:
        """Solve a sampled model under `replications` seeds, from its own on, with `options` as in `compare`.

        >>> sampled = mdsl.compile("stages 2  samples 9  seed 5  stage 2 { random d ~ normal(0, 1) }")
        >>> sampled.replicate(3).seeds
        [5, 6, 7]
        """
        from mdsl.analysis.replications import replicate

        return replicate(self._tree, self._request(**options), replications)

    def sweep(self, name: str, values: Iterable[object], **options: Any) -> Sweep:
        """A `Sweep`: one solve for each of `values` of the set or param `name`. `options` as in `compare`.

        >>> [row.objective for row in model.sweep("price", [3, 4]).rows]
        [40.0, 65.0]
        """
        return self.grid({name: values}, **options)

    def grid(self, over: Mapping[str, Iterable[object]], **options: Any) -> Sweep:
        """A `Sweep` of each combination of the values that `over` lists by name. `options` as in `compare`.

        >>> [row.values for row in model.grid({"price": [3, 4]}).rows]
        [{'price': 3}, {'price': 4}]
        """
        from mdsl.analysis.sweep import sweep
        from mdsl.display.subject import Subject

        request = self._request_for_variants(options)
        found = sweep(over, self._tree_with, request)
        kept = {name: value for name, value in request.data.items() if name not in over}
        return found._about(Subject.of(replace(request, data=kept), self._tree.maximize))

    def sensitivity(
        self,
        by: float = 0.1,
        params: Iterable[str] | None = None,
        *,
        entries: int = 4,
        steps: int = 10,
        **options: Any,
    ) -> Sensitivity:
        """A `Sensitivity`: each param is moved down and up `by` a share. `options` as in `compare`.

        params: the params or entries to move; by default all that measure something.
        entries: a param with at most so many entries other than 0 is also moved entry by entry.
        steps: how often to halve a move that changes the first decision, to find where it does.

        >>> [(row.name, round(row.effect, 6)) for row in model.sensitivity(0.2).rows]
        [('price', 15.0)]
        """
        from mdsl.analysis.sensitivity.study import Asked, sensitivity
        from mdsl.display.subject import Subject

        if (source := self._source) is None:
            raise fault(f"{self.name} is in SMPS, which has no params to move")
        asked, request = Asked(by, params, entries, steps), self._request_for_variants(options)
        found = sensitivity(
            asked, Outline.of(source.module), source.declared.params, self._tree_with, request
        )
        return found._about(Subject.of(request, self._tree.maximize))

    def _tree_with(self, data: Mapping[str, object]) -> Tree:
        return self.with_data(data)._tree if data else self._tree

    def _request_for_variants(self, options: Mapping[str, Any]) -> Request:
        if options.get("start") is not None:
            raise fault("a sweep or a sensitivity solves other models, so it cannot start from a policy")
        return self._request(**options)

    def export(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the monolithic model, one program for the whole tree, to a `path` in `.lp` or `.mps`.

        Of the `options` of `solve`, `formulation`, `big_m` and `fix` shape it.

        >>> model.export("shop.lp", fix={"advertise": "yes"})
        """
        from mdsl.formats.export import export

        request = self._request(**options)
        with memory_refused(self._tree):
            export(fixed(self._tree, request.fix), self.name, path, request.settings)

    def to_mip(self, **options: Any) -> mip.Model:
        """The monolithic model as a python-mip `Model`, with `options` as in `export`.

        `var_by_name("stock@root")` finds a variable at a node, and `var_by_name("plan=sale@c1o2")` a choice.

        >>> model.to_mip().var_by_name("advertise=yes@root").ub
        1.0
        """
        from mdsl.formats.export import as_mip

        request = self._request(**options)
        with memory_refused(self._tree):
            return as_mip(fixed(self._tree, request.fix), request.settings)

    def _files(self) -> Iterator[Path]:
        """Those that the model is read from."""
        yield from (Path(self.name), *self._smps_files)
        if source := self._source:
            yield from (table_file(path, source.folder) for path in Outline.of(source.module).tables())

    def _request(self, **given: Any) -> Request:
        options, source = checked(given), self._source
        fix, start, method, time_limit = (options[name] for name in ("fix", "start", "method", "time_limit"))
        if fix is not None and not isinstance(fix, Mapping):
            raise fault(f"`fix` must be a dict from names to values, not {type(fix).__name__}")
        settings = settings_of(self._limits, self._tree.maximize, options)
        data, folder = (source.data, str(source.folder)) if source else ({}, None)
        cuts = None if start is None else _cuts_of(start, method, settings.formulation)
        how = method, time_limit, settings, cuts, source.declared if source else Declared()
        return Request(self._portable(), data, folder, dict(fix or {}), *how)

    def _portable(self) -> ModelSource:
        if (source := self._source) is None:
            return ModelSource(self.name, None, smps=[path.absolute() for path in self._smps_files])
        given = source.data.items()
        written = {key: value for key, value in given if isinstance(value, Expr) and key not in source.loaded}
        return ModelSource(self.name, source.module.text, {**written, **source.loaded})

    def _repr_html_(self) -> str:
        from mdsl.display.notebook import model_html

        text = self._source.module.text if self._source else None
        return model_html(self.name, self.stages, self._tree.maximize, text)

    def __repr__(self) -> str:
        return f"<mdsl.Model {self.name}: {self.stages} stage{'s' * (self.stages > 1)}>"


def _cuts_of(start: object, method: str, formulation: str) -> SavedCuts:
    from mdsl.results.policy import Policy, read_policy

    if method in WITHOUT_CUTS or formulation != "hull":
        other = method if formulation == "hull" else "monolithic"
        raise fault(f"a start is made of cuts, so it belongs to the method `{CUT_METHOD}`, not to `{other}`")
    policy = read_policy(start) if isinstance(start, str | os.PathLike) else start
    if not isinstance(policy, Policy):
        hint = "give its `policy`" if isinstance(start, Solution) else None
        raise fault(f"`start` must be a policy or the path of one, not {type(start).__name__}", hint=hint)
    return policy._as_start()
