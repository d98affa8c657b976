"""The page of a sweep or a sensitivity: a chart, the table that the terminal shows, and the model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import PurePath

from mdsl.display.notebook import facts_html, source_html
from mdsl.display.plain_text import status_text
from mdsl.display.report.document import write_page
from mdsl.display.report.inputs import heading
from mdsl.display.report.markup import note, section, text, warning
from mdsl.display.subject import Subject
from mdsl.version import __version__

_ROWS = 2000
_CAVEATS = {
    "limit": "The time limit or an interrupt came before every solve had finished.",
    "estimated": 'Figures after "about" are estimates: their policies are not proven best.',
}


def write_what_if(subject: Subject, title: str, status: str, body: str, path: str | os.PathLike[str]) -> None:
    facts = [("Model", subject.name), *subject.given, ("Version", f"mdsl {__version__}")]
    model = f'<div class="facts">{facts_html(facts)}</div>' + source_html(subject.text) * bool(subject.text)
    caveat = warning(_CAVEATS[status]) if status in _CAVEATS else ""
    beside = f'<span class="status">{status_text(status)}</span>' * (status not in ("done", "optimal"))
    about = heading(subject.text)[0] or PurePath(subject.name).name
    write_page(title, beside, note(about) + caveat + body + section("The model", model), path)


def aligned_table(cells: Sequence[Sequence[str]], aligns: str) -> str:
    """The first row is the head. Each column is aligned by its `<` or `>`, as in the terminal."""
    styles = [' style="text-align:left;white-space:normal"' * (side == "<") for side in aligns]

    def line(row: Sequence[str], tag: str) -> str:
        own = (f"<{tag}{style}>{text(cell)}</{tag}>" for style, cell in zip(styles, row, strict=True))
        return f"<tr>{''.join(own)}</tr>\n"

    rows = line(cells[0], "th") + "".join(line(row, "td") for row in cells[1 : _ROWS + 1])
    cut = note(f"These are the first {_ROWS:,} rows; `--json` has all.") * (len(cells) > _ROWS + 1)
    return f'<div class="wide"><table class="numbers">{rows}</table></div>\n{cut}'
