"""Where a hidden value may not be read, since a decision could tell it from there."""

from __future__ import annotations

from collections.abc import Iterable

from mdsl.core import expressions as c
from mdsl.core.laws import Continuous, Law
from mdsl.errors import fault


def _first_hidden(cores: Iterable[c.Core], flag: int = c.HIDDEN) -> c.Read | None:
    reads = (
        core for core in c.walk(cores) if isinstance(core, c.Read) and isinstance(core.source, c.Reference)
    )
    return next((read for read in reads if read.flags & flag and not _by_index(read, flag)), None)


def _by_index(read: c.Read, flag: int) -> bool:
    return any(index.flags & flag for index in read.args)


def require_seen(what: str, cores: Iterable[c.Core], flag: int = c.HIDDEN) -> None:
    """With the flag `SECRET`, they may read what a decision can reveal."""
    if found := _first_hidden((core for core in cores if core.flags & flag), flag):
        index, entry = ("[i in S]", "[i]") if found.args else ("", "")
        form = f"random seen{index} ~ {{{found.name}{entry}: 1}}"
        hint = f"reveal it with an ordinary draw, and read that: `{form}`"
        raise fault(
            f"{what} reads `{found.name}`, which is hidden, so no decision can see it", found.span, hint
        )


def require_listed(name: str, is_hidden: bool, law: Law) -> None:
    """Bayes' rule needs the probability of each value under each hidden one, which samples do not give."""
    for case in law:
        if not isinstance(form := case.form, Continuous):
            continue
        told = "this one is sampled" if form.listed else f"`{form.kind}` is sampled"
        if is_hidden:
            hint = "list its values, as in `{10: 0.25, 20: 0.5, 30: 0.25}` or `uniform(1..9)`"
            raise fault(f"`{name}` is hidden, so it needs a listed law, and {told}", form.span, hint)
        if found := _first_hidden([*form.cores, *([case.guard] if case.guard else [])]):
            message = f"`{name}` is evidence of the hidden `{found.name}`, so it needs a listed law"
            hint = (
                "list the readings, as in `{h - 1: 0.25, h: 0.5, h + 1: 0.25}`, or count them by `binomial`"
            )
            raise fault(f"{message}, and {told}", found.span, hint)
