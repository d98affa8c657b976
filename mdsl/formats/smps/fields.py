"""The ways to cut a line of an MPS-like file into fields.

A fixed file has six fields at set columns, as on a punched card. Its names may hold blanks, a blank name
repeats the one above, and columns 73 to 80 may number the cards. A `$` that starts a field opens a comment.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED = re.compile(r" .. .{8}  .{8}  .{12}   .{8}  .{12}")
_WORD = re.compile(r"""'([^']+)'(?!\S)|"([^"]+)"(?!\S)|(\S+)""")
_WIDTH = _FIELDS[-1][1]
_NUMBERED = re.compile(r"([^\t]{71} )[^\t]{1,8}")
_COMMENT = re.compile(r"(?:^|\s)\$.*")


@dataclass(frozen=True)
class FieldLayout:
    fixed: bool = False
    dollars: bool = False  # a `$` opens a comment even if a word follows at once
    cards: bool = False  # what follows the last field is ignored

    def split(self, text: str) -> tuple[list[str], str]:
        """The fields of a line, and any text after them that is neither a comment nor a card's number."""
        rest = ""
        if self.cards and (numbered := _NUMBERED.fullmatch(text.rstrip())):
            text = numbered[1]
        text = text.partition(" $ ")[0]
        if self.dollars:
            text = _without_comment(text) if self.fixed else _COMMENT.sub("", text)
        if self.cards and text[_WIDTH : _WIDTH + 1] == " " and _is_fixed(text[:_WIDTH]):
            text, rest = text[:_WIDTH], text[_WIDTH:].strip()
        if self.fixed and _is_fixed(text):
            return [word for start, end in _FIELDS if (word := text[start:end].strip().strip("'\""))], rest
        if "'" in text or '"' in text:
            return ["".join(groups) for groups in _WORD.findall(text)], rest
        return text.split(), rest

    def lacks_name(self, text: str) -> bool:
        """Whether the line starts at its third field."""
        return self.fixed and len(text) - len(text.lstrip(" ")) in range(_FIELDS[1][1], _FIELDS[2][1])


# In the order tried. The later ones drop text that the earlier ones read as names.
LAYOUTS = (
    FieldLayout(),
    FieldLayout(fixed=True),
    FieldLayout(dollars=True),
    FieldLayout(fixed=True, dollars=True),
    FieldLayout(fixed=True, dollars=True, cards=True),
)


def _is_fixed(text: str) -> bool:
    return "\t" not in text and bool(_FIXED.fullmatch(text.rstrip().ljust(_WIDTH)))


def _without_comment(text: str) -> str:
    """The name in the second field may start with `$`."""
    start = _FIELDS[1][1] if text[:1] == " " else 0
    return text[:start] + _COMMENT.sub("", text[start:])
