"""The parts of an xlsx workbook (ECMA-376), which is a zip archive of XML files."""

from __future__ import annotations

import io
import posixpath
import zipfile
import zlib
from xml.etree import ElementTree

from mdsl.errors import Span
from mdsl.limits import Limits

DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    LookupError,
    EOFError,
    RuntimeError,
    ValueError,
)


class XlsxArchive(zipfile.ZipFile):
    """Messages call it `name`. A file that is no workbook raises one of `DAMAGE`."""

    def __init__(self, raw: bytes, name: str, span: Span, limits: Limits) -> None:
        super().__init__(io.BytesIO(raw))
        size = sum(part.file_size for part in self.infolist())
        limits.require("table_bytes", size, f"{name} unpacks to {{}} bytes", span)
        self.links = {link.get("Id"): link for link in self.xml("xl/_rels/workbook.xml.rels")}
        self.sheets = self.xml("xl/workbook.xml").findall("{*}sheets/{*}sheet")

    def xml(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.read(path))

    def target(self, link: ElementTree.Element) -> str:
        """The path of the part that one of the `links` leads to."""
        return posixpath.join("xl", link.attrib["Target"]).lstrip("/")

    def sheet_path(self, sheet: ElementTree.Element) -> str:
        return self.target(self.links[{key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]])
