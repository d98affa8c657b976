"""JSON whose values know where they stand, so that a fault in one gets its line."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdsl.errors import ModelError, Span, did_you_mean, fault

_DEEPEST = 100
_TEXTS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_BETWEEN = re.compile(r"[\s,:]*")


class _Object(dict[str, Any]):
    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.keys_written = [key for key, _ in pairs] if len(pairs) > len(self) else []


@dataclass(frozen=True)
class Json:
    value: Any
    path: tuple[str | int, ...]
    file: str
    source: str

    @staticmethod
    def parse(text: str, file: str) -> Json:
        signs = np.frombuffer(re.sub(r"[^][{}]+", "", _TEXTS.sub("", text)).encode(), np.uint8)
        if (
            np.cumsum(np.where(signs & 2, np.int32(1), np.int32(-1)), dtype=np.int32).max(initial=0)
            > _DEEPEST
        ):
            raise fault(f"this file is nested more than {_DEEPEST} levels deep", Span(file, 1))
        try:
            return Json(json.loads(text, object_pairs_hook=_Object, parse_int=float), (), file, text)
        except json.JSONDecodeError as error:
            raise fault(
                f"this is not JSON: {error.msg.lower()}", Span(file, error.lineno, error.colno)
            ) from None

    def error(self, message: str, hint: str | None = None) -> ModelError:
        at, skip = _past(self.source, 0), json.JSONDecoder(parse_int=float).raw_decode
        for step in self.path:
            at, count = _past(self.source, at + 1), 0
            while True:
                key: str | int = count
                if isinstance(step, str):
                    key, at = skip(self.source, at)
                    at = _past(self.source, at)
                if key == step:
                    break
                at, count = _past(self.source, skip(self.source, at)[1]), count + 1
        where = "/".join(str(step)[:40] for step in self.path) or "the top"
        span = Span(self.file, self.source.count("\n", 0, at) + 1, at - self.source.rfind("\n", 0, at))
        return fault(f"{message} (at {where})", span, hint)

    def fields(self, known: Collection[str] | None = None) -> dict[str, Json]:
        """Of an object, which has no keys but the `known` ones."""
        own = self._object()
        for key in (key for key in own if known is not None and key not in known):
            raise self[key].error(f"`{key[:40]}` has no meaning here", did_you_mean(key, list(known or ())))
        return {key: self[key] for key in own}

    def __contains__(self, key: str) -> bool:
        return key in self._object()

    def __getitem__(self, key: str) -> Json:
        if key not in self:
            raise self.error(f"`{key[:40]}` is missing")
        return Json(self.value[key], (*self.path, key), self.file, self.source)

    def items(self, key: str | None = None) -> list[Json]:
        """Of a list, or of the list under a key that may be missing."""
        if key is not None:
            return self[key].items() if key in self else []
        if not isinstance(self.value, list):
            raise self.error("this must be a list")
        return [Json(own, (*self.path, k), self.file, self.source) for k, own in enumerate(self.value)]

    @property
    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("this must be text")
        return self.value

    def number(self, low: float = -1e300, high: float = 1e300) -> float:
        if not isinstance(self.value, float) or math.isnan(self.value):
            raise self.error("this must be a number")
        if not low <= self.value <= high:
            raise self.error(f"{self.value:g} is not between {low:g} and {high:g}")
        return self.value

    def _object(self) -> _Object:
        if not isinstance(own := self.value, _Object):
            raise self.error("this must be an object")
        seen = set[str]()
        for key in own.keys_written:
            if key in seen:
                raise self.error(f"`{key[:40]}` is given twice")
            seen.add(key)
        return own


def _past(text: str, at: int) -> int:
    found = _BETWEEN.match(text, at)
    return found.end() if found else at
