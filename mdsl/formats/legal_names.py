"""Names that LP and MPS files can hold, and that HiGHS, CBC and Gurobi all read back."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_LONGEST = 88  # CBC takes 100 characters, and a number may follow
_BRACKETS = str.maketrans("[]-", "()~")
_ILLEGAL = re.compile(r"[^A-Za-z0-9_(),.@~]")
# Readers take these for the start of a number: `inflow` is infinity times `low`.
_NUMERIC = re.compile(r"[^a-z_]|e(?![a-df-z_])|inf|nan|$", re.IGNORECASE)
_KEYWORDS = re.compile(
    r"m(ax|in)(imi[sz]e|imum)?|subject|such|to|that|s\.?t\.?|bounds?|free|gen(erals?)?|int(egers?)?"
    r"|bin(ary|aries)?|semis?|sos[12]?|s[12]|end|lazy|user|pwlobj"
    r"|name|objsense|objname|rows|columns|rhs|ranges|endata|marker|sets|indicators|gencons|pwlnam|pwlcon"
    r"|[qc]section|qc?matrix|quadobj|delayedrows|modelcuts|usercuts|lazycons",
    re.IGNORECASE,
)


def legal_names(names: Iterable[str]) -> list[str]:
    """`ship[a,b]@c2o1` becomes `ship(a,b)@c2o1`. Names that end up equal are numbered: `x`, `x#2`."""
    uses: dict[str, int] = {}
    result = []
    for name in map(_legal, names):
        count = uses[name] = uses.get(name, 0) + 1
        result.append(name if count == 1 else f"{name}#{count}")
    return result


def _legal(name: str) -> str:
    if not name.isascii():
        name = unicodedata.normalize("NFKD", name)
    name = _ILLEGAL.sub(_spelled, name.translate(_BRACKETS))
    if _NUMERIC.match(name) or _KEYWORDS.fullmatch(name):
        name = f"_{name}"
    if len(name) > _LONGEST:  # the variable is at the start and the node at the end
        name = f"{name[: _LONGEST // 2 - 1]}..{name[1 - _LONGEST // 2 :]}"
    return name


def _spelled(match: re.Match[str]) -> str:
    character = match[0]
    if unicodedata.combining(character):
        return ""
    return f"u{ord(character):04x}" if character.isalnum() else "_"
