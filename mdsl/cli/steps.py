"""`0.1..0.5 by 0.1` in the value of a flag. No expression of the language has that form."""

from __future__ import annotations

import math
import re
from fractions import Fraction

from mdsl.errors import fault
from mdsl.ir.members import number
from mdsl.limits import Limits

_NUMBER = r"[-+]?(?:\d+(?:_\d+)*(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = rf"\s*({_NUMBER})\s*\.\.\s*({_NUMBER})\s+by\s+({_NUMBER})\s*"
_ITEM = re.compile(rf""""[^"\n]*"|'[^'\n]*'|#.*|(?<=[\[{{,]){_RANGE}(?=[,\]}}])""")


def with_steps_listed(text: str, flag: str) -> str:
    """Each such range gives way to its numbers: as items where it is in brackets, and else as a set."""

    def listed(found: re.Match[str]) -> str:
        return found[0] if found[1] is None else _numbers(found, flag)

    return _ITEM.sub(listed, f"{{{text}}}" if re.fullmatch(_RANGE, text) else text)


def _numbers(found: re.Match[str], flag: str) -> str:
    """Decimals are added as fractions, so that 0.1 + 0.2 is 0.3 and the last value is not missed."""
    where, given = f"{flag}: `{found[0].strip()}`", [float(text) for text in found.groups()]
    if not all(map(math.isfinite, given)):
        raise fault(f"{where} has a number that is too large")
    first, last, step = (Fraction(repr(value)) for value in given)
    if not step:
        raise fault(f"{where} has a step of 0")
    if (last - first) / step < 0:
        raise fault(f"{where} steps away from its end", hint=f"write `by {number(float(-step))}`")
    count = (last - first) // step + 1
    Limits().require("stages", min(count, 10**300), f"{where} has {{}} values", advice="take a longer step")
    return ", ".join(repr(number(float(first + k * step))) for k in range(count))
