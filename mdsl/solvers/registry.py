"""The back ends by name, and where and how each runs a program."""

from __future__ import annotations

from functools import partial
from importlib.util import find_spec
from typing import Literal, TypeAlias

from mdsl.errors import did_you_mean, fault
from mdsl.ir.linear import LinearProgram
from mdsl.solvers.engine import Style
from mdsl.solvers.engines import Engines
from mdsl.solvers.remote import Hosts, RemoteEngine, open_engine
from mdsl.solvers.session import SolverSession

Work: TypeAlias = Literal["lp", "small_mip", "large_mip"]

_SOLVERS = {  # the label, the package to install, and the class of the engine
    "highs": ("HiGHS", "highspy", "HighsEngine"),
    "cbc": ("CBC", "mip", "CbcEngine"),
    "gurobi": ("Gurobi", "gurobipy", "GurobiEngine"),
}
_SMALL_LP, _SMALL_MIP = 100_000, 5_000  # columns, rows and coefficients


def backend(name: str, work: Work) -> Backend:
    """Keep the result: its sessions share a child process, which ends when it is dropped."""
    if name == "auto":
        name = "highs"  # the faster free solver on each kind of work: see benchmarks/solvers.py
    if name not in _SOLVERS:
        hint = did_you_mean(name, ["auto", *_SOLVERS])
        raise fault(f"unknown solver `{name}`; choose auto, highs, cbc or gurobi", hint=hint)
    label, package, engine = _SOLVERS[name]
    if find_spec(package) is None:
        raise fault(f"{label} is not installed; get it with `pip install {package}`")
    return Backend(name, label, f"mdsl.solvers.{name}:{engine}", work)


class Backend:
    """One solver, for one kind of work. `engine` names its class, as `module:class`."""

    def __init__(self, name: str, label: str, engine: str, work: Work) -> None:
        self.name, self._label, self._engine, self._work = name, label, engine, work
        self._hosts = Hosts()

    def __reduce__(self) -> tuple[object, ...]:
        return Backend, (self.name, self._label, self._engine, self._work)

    def load(self, program: LinearProgram, *, verbose: bool = False, safe: bool = False) -> SolverSession:
        """`safe` trades speed for care: no presolve, tighter tolerances."""
        integer = program.integer.any()
        small = program.size <= (_SMALL_MIP if integer else _SMALL_LP)
        # Only HiGHS is quiet and steady enough for this process, and only if it is not to print.
        here = small and self.name == "highs" and not verbose
        quick = small and integer and self._work == "small_mip" and not safe
        style: Style = "safe" if safe else "normal"
        remote = partial(RemoteEngine, self._hosts, self._engine, self._label, verbose=verbose)
        near = partial(open_engine, self._engine, verbose=False) if here else remote
        engines = Engines(
            self._label,
            trial=partial(near, "quick" if quick else style) if here or quick else None,
            main=partial(remote, style),
            safe_trial=partial(near, "safe") if here else None,
            safe=partial(remote, "safe"),
        )
        return SolverSession(program, engines)
