"""The table of a solve's options, and their checks. `mdsl --help` reads it, so it imports little."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

from mdsl.errors import did_you_mean, fault
from mdsl.limits import Limits
from mdsl.methods.catalog import BY_NAME, METHODS

_MOST_WORKERS = 1024
_SOLVING = ("solve", "compare", "sweep", "sensitivity", "decide", "simulate")
_BUILDING = (*_SOLVING, "export")
_ALL = (*_BUILDING, "check", "explain")


class Option(NamedTuple):
    """An argument of `Model.solve`, and its flag. It sets the field of `Settings` with its name, if any."""

    help: str = ""
    metavar: str | None = None
    type: type | None = None  # of the flag's value; `bool` makes a switch, and `list` a repeatable flag
    commands: tuple[str, ...] = _SOLVING  # those that have the flag
    may_idle: bool = True  # whether the other commands only warn of it
    choices: tuple[str, ...] = ()  # the first is the default
    noun: str | None = None  # in messages, if its name will not do
    accepts: Callable[[Any], bool] | None = None
    must_be: str = ""  # what `accepts` asks, in words
    hint: str | None = None

    @property
    def default(self) -> object:
        return self.choices[0] if self.choices else False if self.type is bool else None


OPTIONS = {
    "fix": Option("fix a choice or variable of the root", "NAME=VALUE", list, _BUILDING, may_idle=False),
    "start": Option(
        "go on from the cuts in a policy file of this model",
        "FILE",
        None,
        ("solve", "compare", "decide", "simulate"),
    ),
    "method": Option(
        "; ".join(f"{' or '.join((each.name, *each.aliases))}: {each.help}" for each in METHODS),
        choices=("auto", *BY_NAME),
    ),
    "solver": Option("of the programs", commands=_BUILDING, choices=("auto", "highs", "cbc", "gurobi")),
    "formulation": Option("of the monolithic model", commands=_BUILDING, choices=("hull", "bigm")),
    "big_m": Option("how bigm finds M", commands=_BUILDING, choices=("lp", "bounds"), noun="way to find M"),
    "gap": Option(
        "relative (default: 1e-6, and 0.01 for an estimate)",
        "G",
        float,
        accepts=lambda gap: isinstance(gap, Real) and 0 <= float(gap) < math.inf,
        must_be="a number of at least 0",
        hint="0.01 is one per cent",
    ),
    "time_limit": Option(
        "then report the best checked policy and a bound",
        "SECONDS",
        float,
        accepts=lambda seconds: isinstance(seconds, Real) and float(seconds) >= 0,
        must_be="a number of seconds",
    ),
    "workers": Option(
        "local processes (default: as many as save time)",
        "N",
        int,
        accepts=lambda count: isinstance(count, Integral) and 1 <= int(count) <= _MOST_WORKERS,
        noun="number of workers",
        must_be=f"a whole number from 1 to {_MOST_WORKERS}",
    ),
    "scheduler": Option("a Dask cluster to share the work with", "ADDRESS", may_idle=False),
    "verbose": Option("show the solver's own log on standard error", None, bool, _ALL),
    "progress": Option(commands=(), accepts=callable, must_be="a function that takes a `Progress`"),
    "interrupt": Option(commands=()),
}


def limits_of(given: Mapping[str, float] | None) -> Limits:
    known = [field.name for field in dataclasses.fields(Limits)]
    for name, value in (given or {}).items():
        one_of("limit", name, known)
        if not isinstance(value, Real) or not 1 <= value < math.inf:
            raise fault(f"the limit `{name}` must be a finite number of at least 1, not {value!r}")
    return Limits(**{name: int(value) for name, value in (given or {}).items()})


def one_of(what: str, value: object, known: Sequence[str]) -> None:
    if value not in known:
        hint = did_you_mean(str(value), known)
        raise fault(f"unknown {what} `{value}`; choose one of {', '.join(known)}", hint=hint)


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, with its default if it is not given."""
    if unknown := [name for name in given if name not in OPTIONS]:
        raise TypeError(f"got an unexpected keyword argument '{unknown[0]}'")
    options = {name: given.get(name, option.default) for name, option in OPTIONS.items()}
    for name, option in OPTIONS.items():
        value, noun = options[name], option.noun or name.replace("_", " ")
        if option.choices:
            one_of(noun, value, option.choices)
        elif option.accepts and value is not None and not option.accepts(value):
            subject = f"the {noun}" if option.commands else f"`{name}`"
            raise fault(f"{subject} must be {option.must_be}, not {value!r}", hint=option.hint)
    method, formulation = options["method"], options["formulation"]
    if formulation != "hull" and method not in ("auto", "monolithic"):
        raise fault(f"the formulation `{formulation}` belongs to the monolithic method, not to `{method}`")
    if options["workers"] is not None and options["scheduler"] is not None:
        raise fault("give workers or a scheduler, not both", hint="a cluster brings its own workers")
    return options
