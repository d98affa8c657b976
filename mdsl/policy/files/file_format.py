"""How a policy file spells its columns and members.

Text that starts with a letter is a label; any other is JSON. So `007` and `3` stay apart from
numbers, and no cell starts a formula in a spreadsheet.
"""

from __future__ import annotations

import json
import math
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from mdsl.errors import Span, fault
from mdsl.ir.members import Member, number
from mdsl.policy.tables.policy_graph import KINDS, ValueName
from mdsl.policy.tables.policy_table import FIGURES

FORMAT, VERSION = "mdsl-policy-", 5  # a file has the lowest version that can hold its policy
BUNDLES = 3  # the version of a policy of bundles
SUFFIXES = (".csv", ".json", ".parquet", ".xlsx")
WAY_IN = ("parent", "outcome", "outcome_probability", "outcome_discount")
COUNT = "model_columns"  # in the root's row, so that a lost column shows; older files lack it
PREMIUM = "risk_premium"  # a node's value, less its reward and the mean of its outcomes; empty for 0
PROBE = "rounding_probe"  # a third, in the root's row, so that rounding shows; older files lack both

BUNDLE_COLUMNS = ("row", "stage", "block", "bundle", *FIGURES)
ROWS = "rows"  # in the root's row of a file of bundles, so that a lost block shows
_WORDS = re.compile(r"[^\W\d]\w*(?:[ .-]\w+)*")
_UNQUOTED = {'\\"': "\\u0022", " ": "\\u0020"}
# What other programs read as missing, infinite, true or false; in capitals and without accents.
_MISREAD = re.compile(
    "NA|NAN|NONE|NULL|INF|INFINITY|TRUE|FALSE|WAHR|FALSCH|VRAI|FAUX|VERDADERO|VERDADEIRO|VERO|FALSO|CERT|FALS"
    "|ADEVARAT|WAAR|ONWAAR|SANT|FALSKT|SAND|FALSK|SANN|USANN|SATT|OSATT|TOSI|EPATOSI|TOENE|VAAR|PRAWDA|FAŁSZ"
    "|PRAVDA|NEPRAVDA|IGAZ|HAMIS|DOGRU|YANLIS|TIESA|MELAS|NETIESA|PATIESS|APLAMS|TOCNO|NETOCNO|TACNO|NETACNO"
    "|EGIAZKOA|FALTSUA|BENAR|SALAH|ИСТИНА|ЛОЖЬ|ІСТИНА|ХИБНІСТЬ|ВЯРНО|НЕВЯРНО|АҚИҚАТ|ЖАЛҒАН|ΑΛΗΘΕΣ|ΨΕΥΔΕΣ"
)


def suffix_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise fault(f"cannot tell the format of {path}: a policy file ends in .csv, .json, .parquet or .xlsx")
    return suffix


def json_text(member: Member) -> str:
    if isinstance(member, tuple):
        return f"[{', '.join(map(json_text, member))}]"
    if isinstance(member, str):
        # Some spreadsheets split a line at semicolons, whatever its quotes.
        return json.dumps(member, ensure_ascii=not member.isprintable()).replace(";", "\\u003b")
    return repr(member) if math.isfinite(member) else "1e999" if member > 0 else "-1e999"


def cell_text(member: Member) -> str:
    return member if isinstance(member, str) and _is_plain(member) else json_text(member)


def _is_plain(label: str) -> bool:
    """Words with no numeral. With one, some locale sees a date or an amount: `Jan-24`, `mars 5`, `R5`."""
    if not _WORDS.fullmatch(label) or any(map(str.isnumeric, label)):
        return False
    letters = unicodedata.normalize("NFKD", label.upper())
    return not _MISREAD.fullmatch("".join(each for each in letters if not unicodedata.combining(each)))


def heading(name: ValueName) -> str:
    """The label as inside a JSON string, but with no quote: some CSV readers misread one in a heading."""
    inner = re.sub(r"\\.| $", lambda found: _UNQUOTED.get(found[0], found[0]), json_text(name.label)[1:-1])
    return f"{name.kind}:{inner}"


def tidied(heading: str, file: str) -> str:
    """As it was written, if somebody has added spaces or capitals."""
    kind, colon, label = heading.strip().partition(":")
    if kind not in KINDS and kind.lower() in KINDS and label != label.lower():
        message = f"the heading `{heading}` was put in capitals, so the model's name in it is in doubt"
        raise fault(message, Span(file), f"spell it as the model does, after `{kind.lower()}:`")
    return kind.lower() + colon + label


def name_of(heading: str) -> ValueName | None:
    """None for a column that is not one of the model's names."""
    kind, colon, label = heading.partition(":")
    if not colon or kind not in KINDS:
        return None
    with suppress(ValueError):
        label = json.loads(f'"{label}"')
    return ValueName(kind, label)


def is_from_model(heading: str) -> bool:
    """Whether the column is one that only some models have."""
    return heading == "label" or name_of(heading) is not None


def member_of_text(text: str) -> Member:
    """Raises ValueError for text that spells no member."""
    return text if _WORDS.match(text) else member_of_json(json.loads(text))


def member_of_json(value: object) -> Member:
    if isinstance(value, list):
        return tuple(map(member_of_json, value))
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise ValueError(value)
    return number(float(value))
