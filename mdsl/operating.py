"""Running a plan: the next decision from what has happened, and policies side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from mdsl.compiler.plain import BEST, RECORD
from mdsl.display.subject import Subject
from mdsl.errors import NoPolicy, did_you_mean, fault, require_count, warn, warning
from mdsl.ir.nodes.growth import memory_refused
from mdsl.methods.catalog import CUT_METHOD
from mdsl.model import Model
from mdsl.options import checked
from mdsl.policy.protocol import LONGEST_PATH, Decides
from mdsl.results.decision import Decision, decision_at
from mdsl.results.policy import Policy
from mdsl.results.simulation import Simulation
from mdsl.results.solution import Solution
from mdsl.running.contenders import Contender
from mdsl.running.course import Course
from mdsl.running.latest import latest, require_one_path
from mdsl.running.own_policies import Function
from mdsl.running.runnable import Runnable
from mdsl.running.trial import tried
from mdsl.runtime.settings import Settings, settings_of

_OF_A_RUN = ("progress", "interrupt")  # the options that apply without a solve


def decide(source: Model | Solution | Policy, history: object, **options: Any) -> Decision:
    """The `Decision` at the last row of a `history`, which has a row for each stage so far.

    source: a model, which is solved first with the `options` of `solve`; a solution; or a policy.
    history: the path of a table, or a pandas or polars frame. Its columns are named for draws and decisions.

    >>> import pandas as pd
    >>> so_far = pd.DataFrame({"demand": [None, 26], "order": [20, None]})
    >>> mdsl.decide(model, so_far).variables  # see help(mdsl)
    {'sold': 20.0}
    """
    runnable, _ = _runnable(source, options)
    course = runnable.recorded(history)  # first, so that a fault in it costs no solve
    require_one_path(course)
    policy = _best(source, options)
    with memory_refused(runnable.tree):
        return decision_at(policy.tree, *latest(course, policy))


def simulate(
    source: Model | Solution | Policy,
    policies: Mapping[str, Function] | None = None,
    *,
    only: str | Sequence[str] | None = None,
    paths: int | None = None,
    seed: int = 0,
    fresh: bool = False,
    stages: int | None = None,
    history: object = None,
    keep: bool = False,
    **options: Any,
) -> Simulation:
    """A `Simulation` of the best policy, of each `policy` block and of the `policies`, on the same paths.

    source, history, options: as in `decide`. With a history, the paths are its own.
    policies: functions by name. Each gets what is `seen` at a stage, and returns a dict of decisions.
        `seen["prev(stock)"]` is the value of any expression of the language, and a dict if that has an index.
    only: the names of the policies to run. Without "best" nothing is solved.
    paths, seed: how many paths to draw, by default 1,000; and which.
    fresh: draw from the laws themselves, and not from the model's samples of them.
    stages: end the paths early. With no end, they otherwise go on until the discount has faded.
    keep: keep all values, for `to_pandas`. Those of a history are always kept.

    >>> def twenty(seen):
    ...     return {"advertise": "no", "order": 20}
    >>> mdsl.simulate(model, {"twenty": twenty}, only="twenty", paths=2).totals  # see help(mdsl)
    {'twenty': array([10., 10.])}
    """
    runnable, settings = _runnable(source, options)
    course = _course(runnable, paths, seed, fresh, stages, history)
    rules = _rules(course, policies or {}, [only] if isinstance(only, str) else only)
    contenders = []
    with memory_refused(course.tree), settings.clock.in_force():
        for name, rule in rules.items():
            if rule is None:
                best = _best(
                    source, options, needs_cuts=fresh and course.tree.sampled and course.tree.stages > 2
                )
                contenders.append(Contender(name, best, recorded=history is not None))
            else:
                contenders.append(
                    Contender.own(name, rule, course.plain, course.tree, settings, course.knows_hidden)
                )
        if course.history and any(name in course.plain.decisions for name, _ in course.history.values):
            base = (
                contenders[0]
                if BEST in rules
                else Contender.own(RECORD, dict, course.plain, course.tree, settings, False)
            )
            contenders.append(replace(base, name=RECORD, fixes=None, replays=True))
        trial = tried(course, contenders, paths or 1000, keep or history is not None, settings)
    request = source._request(**options) if isinstance(source, Model) else getattr(source, "_request", None)
    text = Subject(runnable.source.name, runnable.source.text or "")
    return Simulation(trial, Subject.of(request, course.tree.maximize) if request else text)


def _runnable(source: object, options: Mapping[str, Any]) -> tuple[Runnable, Settings]:
    """With the settings of a run, which has no time limit."""
    own = checked(options) | {"time_limit": None}
    if isinstance(source, Model):
        found = Runnable.of(source._portable(), source._tree)
    else:
        if not isinstance(source, Solution | Policy):
            raise fault(
                f"give a model, a solution or a policy, not {type(source).__name__}",
                hint="`load` takes a path",
            )
        if idle := [
            name
            for name, value in checked({}).items()
            if checked(options)[name] not in (value, {}) and name not in _OF_A_RUN
        ]:
            raise fault(f"`{idle[0]}` belongs to a solve, and this policy is solved already")
        policy = _policy_of(source)
        if policy._source is None:
            hint = "give the model itself, or a file from `mdsl solve --cuts FILE`, which holds it"
            raise fault(
                "this policy has only its own nodes, and not the model that it needs to be run", hint=hint
            )
        found = Runnable.of(policy._source, policy._form.model)
    return found, settings_of(found.tree.limits, found.tree.maximize, own)


def _policy_of(source: Solution | Policy) -> Policy:
    if isinstance(source, Policy):
        return source
    if source.policy is None:
        why = "the time limit came first" if source.status == "limit" else f"the model is {source.status}"
        error = NoPolicy(fault(f"there is no policy to run, as {why}", hint="`mdsl solve` tells more").errors)
        error.status = source.status
        raise error
    return source.policy


def _best(source: Model | Solution | Policy, options: Mapping[str, Any], needs_cuts: bool = False) -> Decides:
    if not isinstance(source, Model):
        return _policy_of(source)._form
    solution = source.solve(**options)
    if (
        needs_cuts
        and solution._claim.policy is None
        and solution._plan
        and options.get("method", "auto") == "auto"
    ):
        solution = source.solve(**{**options, "method": CUT_METHOD})  # a list of nodes has no fresh one
    if solution.status == "limit" and solution.policy is not None:
        warn(warning("the solve was stopped early, so `best` is only the best policy that it had found"))
    return _policy_of(solution)._form


def _course(
    runnable: Runnable, paths: int | None, seed: int, fresh: bool, stages: int | None, history: object
) -> Course:
    tree = runnable.tree
    for count, what in (paths, "paths"), (stages, "stages"):
        if count is not None:
            require_count(count, what, 1)
    if not isinstance(seed, Integral):
        raise fault(f"the seed must be a whole number, not {seed!r}")
    if history is not None:
        if paths or seed or fresh or stages:
            raise fault("a history brings its own paths, so it takes no `paths`, `seed`, `fresh` or `stages`")
        return runnable.recorded(history)
    length = min(stages or tree.stages, tree.stages) if tree.cycle is None else stages or LONGEST_PATH
    tree.limits.require("stages", length, "these paths would have {} stages")
    return Course(
        runnable.plain(length), tree, length, None, int(seed), fresh, tree.cycle is not None and not stages
    )


def _rules(course: Course, functions: Mapping[str, Function], only: Sequence[str] | None) -> dict[str, Any]:
    """By name, with None for the best policy."""
    found: dict[str, Any] = {BEST: None, **course.plain.blocks}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise fault('`policies` must be a dict from names to functions, as in {"thumb": thumb}')
    for name, function in functions.items():
        if name in (*found, RECORD):
            raise fault(f"there is already a policy called `{name}`")
        found[str(name)] = function
    for name in only or ():
        if name not in found:
            raise fault(
                f"there is no policy `{name}`",
                hint=did_you_mean(name, found) or f"there are: {', '.join(found)}",
            )
    return {name: own for name, own in found.items() if not only or name in only}
