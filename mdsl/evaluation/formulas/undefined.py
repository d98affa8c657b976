"""From a NaN back to its cause, by evaluating one node, combination and index at a time.

Descend into the first selected part that is itself NaN, and from a `let` into its body. An
expression that is NaN though none of its selected parts is, is the cause.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.core import expressions as c
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, did_you_mean
from mdsl.evaluation.formulas.affine import Affine, Value
from mdsl.evaluation.formulas.axes import padded
from mdsl.evaluation.formulas.evaluate import Binding, Env, evaluate, iterate, numbers, set_members
from mdsl.evaluation.formulas.store import Store
from mdsl.ir.arrays import Bools
from mdsl.ir.members import Symbols, show

_UNDEFINED = {
    "%": "the remainder of {} divided by {} is undefined",
    "^": "{} to the power {} is undefined or too large",
    "exp": "exp({}) is too large",
    "log": "log({}) is undefined",
    "sqrt": "sqrt({}) is undefined",
    "sin": "sin({}) is undefined",
    "cos": "cos({}) is undefined",
    "factorial": "factorial({}) needs a whole number from 0 to 170",
    "round": "cannot round {} to {} digits",
    "number": "`{}` is a label, but a number is needed here",
}


def at_point(env: Env, loops: Sequence[c.Loop], codes: Sequence[float]) -> Env:
    """`env` with each loop at one member."""
    bound = {loop: Binding(np.full((1, 1), code)) for loop, code in zip(loops, codes, strict=True)}
    return Env(env.values, env.limits, {**env.loops, **bound}, 2, None)


def undefined_entries(value: Value) -> Bools:
    if not isinstance(value, Affine):
        return np.isnan(value)
    found = np.isnan(value.offset)
    for terms in value.terms:
        found = found | (np.isnan(terms.coefficients) & (terms.ids >= 0)).any(axis=0)
    return found


def is_undefined(core: c.Core, env: Env) -> bool:
    return bool(undefined_entries(set_members(core, env)[1] if c.is_set(core) else evaluate(core, env)).any())


def cause(core: c.Core, env: Env, symbols: Symbols, stores: Sequence[Store] = ()) -> Diagnostic:
    """Why `core` is undefined at the single point `env`. `stores` has each node on the path to it."""
    while (deeper := _deeper(core, env, stores)) is not None:
        core, env = deeper
    found = _explain(core, env, symbols)
    return replace(found, message=found.message + index_text(env, symbols))


def index_text(env: Env, symbols: Symbols) -> str:
    """`, for i = 3, oak in Trees`, or nothing outside loops."""
    shown = []
    for loop, binding in env.loops.items():
        member = show(symbols.decode(binding.codes.item()))
        if loop.name:
            unnamed = loop.members is not None and loop.name == loop.members.name
            shown.append(f"{member} in {loop.name}" if unnamed else f"{loop.name} = {member}")
    return f", for {', '.join(shown)}" if shown else ""


def _deeper(core: c.Core, env: Env, stores: Sequence[Store]) -> tuple[c.Core, Env] | None:
    """The selected part of `core` that is itself undefined, if any."""
    parts: Sequence[c.Core] = core.args
    if isinstance(core, c.Comprehension):
        env = _undefined_step(core, env)
        if not all(clause.loop is None or clause.loop in env.loops for clause in core.clauses):
            return None
        parts = (*core.args[1:], core.args[0])
    elif isinstance(core, c.Require):
        parts = core.args[:1]
    elif isinstance(core, c.Branch) and not is_undefined(core.args[0], env):
        parts = [core.args[1 if numbers(core.args[0], env).item() else 2]]
    elif isinstance(core, c.Pick) and not is_undefined(core.args[0], env):
        position = core.keys.positions(numbers(core.args[0], env)).item()
        parts = [core.args[1 + position]] if position >= 0 else []
    for part in parts:
        if is_undefined(part, env):
            return part, env
    if isinstance(core, c.Read) and isinstance(core.source, c.Reference) and stores and env.values:
        name, stage = core.source.slot(env.values.stage)
        store = stores[stage - 1]
        let = store.phase.definitions[name]
        if let.body is not None and _missing_entry(core, env) is None:
            codes = [numbers(index, env).item() for index in core.args]
            return let.body, at_point(store.env, let.index.loops, codes)
    return None


def _undefined_step(core: c.Comprehension, env: Env) -> Env:
    inner = iterate(core, env)
    bad = np.isnan(inner.weights) | (
        (inner.weights == 1) & undefined_entries(evaluate(core.args[0], inner.env))
    )
    steps = np.flatnonzero(inner.flat(padded(bad, inner.env.ndim)))
    if not len(steps):
        return env
    loops = [clause.loop for clause in core.clauses if clause.loop is not None]
    return at_point(env, loops, [inner.flat(inner.env.loops[loop].codes)[steps[0]].item() for loop in loops])


def _missing_entry(core: c.Read, env: Env) -> Diagnostic | None:
    codes = [numbers(index, env) for index in core.args]
    positions = [s.positions(code).item() for s, code in zip(core.domain.sets, codes, strict=True)]
    for members, index, position in zip(core.domain.sets, core.args, positions, strict=True):
        if position < 0:
            return _outside(f"`{core.name}`", members, index, env)
    if core.domain.present is not None and not core.domain.present[tuple(positions)]:
        key = show(core.domain.key(int(np.ravel_multi_index(positions, core.domain.shape))))
        return Diagnostic(f"`{core.name}` has no entry [{key}]: its index leaves that out", core.span)
    return None


def _outside(what: str, members: IndexSet, index: c.Core, env: Env) -> Diagnostic:
    key = _shown(index, env, members.symbols)
    hint = did_you_mean(key, map(show, members.members[:1000])) if members.symbolic else None
    if members.symbolic and isinstance(index, c.StageNumber):
        hint = f"the member at that position is {members.name}[stage]"
    return Diagnostic(f"{what} is indexed with {key}, which is not in `{members.name}`", index.span, hint)


def _shown(core: c.Core, env: Env, symbols: Symbols) -> str:
    """A tuple is shown by its parts, since one that no set holds cannot be decoded."""
    parts = core.args if isinstance(core, c.Apply) and core.function == "tuple" else [core]
    return show(tuple(symbols.decode(numbers(part, env).item()) for part in parts))


def _explain(core: c.Core, env: Env, symbols: Symbols) -> Diagnostic:
    def shown(args: Sequence[c.Core]) -> list[str]:
        return [_shown(arg, env, symbols) for arg in args]

    match core:
        case c.Require():
            return Diagnostic(core.message.replace("{}", _shown(core.args[0], env, symbols), 1), core.span)
        case c.Undefined():
            message = core.message
            for value in shown(core.args):
                message = message.replace("{}", value, 1)
            return Diagnostic(message, core.span, core.hint)
        case c.Read() if (missing := _missing_entry(core, env)) is not None:
            return missing
        case c.Pick():
            return _outside("this list", core.keys, core.args[0], env)
        case c.Apply() if core.function in _UNDEFINED:
            values = shown(core.args)
            if core.function == "%" and values[1] == "0":
                return Diagnostic("division by zero", core.args[1].span)
            return Diagnostic(_UNDEFINED[core.function].format(*values, "0"), core.span)
        case c.Multiply():
            for arg, divides in zip(core.args, core.divides, strict=True):
                if divides and numbers(arg, env).item() == 0:
                    hint = "guard it, as in `a / b if b != 0 else 0`"
                    return Diagnostic("division by zero", arg.span, hint)
            return Diagnostic("this is not a number (NaN): it has inf * 0 or inf / inf", core.span)
        case c.Reduce() if core.operator in ("min", "max"):
            return Diagnostic(f"`{core.operator}` has no terms to choose from", core.span)
    return Diagnostic("this is not a number (NaN): it has inf - inf or inf * 0", core.span)
