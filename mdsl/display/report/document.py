"""The frame of a page: one file, with its style, no script and nothing to fetch."""

from __future__ import annotations

import os
from importlib.resources import files

from mdsl.display.report.markup import text
from mdsl.files import replacing

_LARGE_TITLE = 70  # characters
_NOTHING_FETCHED = "default-src 'none'; style-src 'unsafe-inline'"


def write_page(title: str, beside: str, body: str, path: str | os.PathLike[str]) -> None:
    """`title` is plain text. `beside`, which follows it in the header, and `body` are HTML."""
    style = files("mdsl.display.report").joinpath("page.css").read_text(encoding="utf-8")
    size = ' class="long"' * (len(title) > _LARGE_TITLE)
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_FETCHED}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{text(title)}</title>\n<style>\n{style}</style></head>\n<body><main>\n"
        f"<header><h1{size}>{text(title)}</h1>{beside}</header>\n{body}</main></body></html>\n"
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")
