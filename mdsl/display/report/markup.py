"""Pieces of HTML. Whatever comes from a model or its data goes through `text`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from html import escape

from mdsl.display.plain_text import printable

_LONGEST = 300


def text(plain: str) -> str:
    return escape(printable(plain if len(plain) <= _LONGEST else f"{plain[:_LONGEST]}..."))


def section(title: str, *parts: str) -> str:
    """Empty if all its parts are."""
    return f"<section><h2>{title}</h2>\n{''.join(parts)}</section>\n" if any(parts) else ""


def note(plain: str) -> str:
    """Words between backticks are set as code."""
    return f'<p class="note">{_marked(plain)}</p>\n'


def sentences(question: str, answers: Iterable[str], warns: bool = False) -> str:
    """Empty if there are no answers."""
    told, style = " ".join(answers), "answer warning" if warns else "answer"
    return told and f'<p class="{style}"><b>{question}</b> {_marked(told)}</p>\n'


def _marked(plain: str) -> str:
    return re.sub("`([^`]*)`", r"<code>\1</code>", escape(printable(" ".join(plain.split("\n")))))


def folded(summary: str, inner: str) -> str:
    return f'<details class="more"><summary>{text(summary)}</summary>{inner}</details>\n'


def warning(plain: str) -> str:
    return f'<p class="warning">{escape(plain)}</p>\n'


def table(head: Sequence[str], rows: Iterable[Sequence[str]], style: str = "numbers") -> str:
    """A column of names, then columns of "numbers" or of "words". Cells are HTML."""
    top = "".join(f"<th>{cell}</th>" for cell in head)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>\n" for row in rows)
    return f'<div class="wide"><table class="{style}"><tr>{top}</tr>\n{body}</table></div>\n'


def tiles(figures: Iterable[tuple[str, str]]) -> str:
    inner = "".join(f"<div><span>{text(name)}</span><b>{text(value)}</b></div>" for name, value in figures)
    return f'<div class="tiles">{inner}</div>\n'


def legend(keys: Iterable[tuple[str, str]]) -> str:
    """From names and their colours."""
    inner = "".join(f'<span><i style="background:{colour}"></i>{text(name)}</span>' for name, colour in keys)
    return f'<p class="legend">{inner}</p>\n'
