"""Dates, times of day and durations are labels. Two spellings of one moment name the same member."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import TypeAlias

Moment: TypeAlias = datetime.datetime | datetime.timedelta  # a time of day is the time since midnight

_CLOCK = r"([0-9]{1,7}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]{1,9})?))?(?: ?([AaPp])[Mm])?"
_MONTHS = "January February March April May June July August September October November December"
_DAY, _MONTH, _YEAR = "(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?", "(?P<year>[0-9]{4})"
_DATES = (  # none leaves a doubt as to which part is which
    rf"{_YEAR}(?P<mark>[-/.]) ?(?P<month>[0-9]{{1,2}})(?P=mark) ?{_DAY}\.?",
    rf"{_YEAR}[年년] ?(?P<month>[0-9]{{1,2}})[月월] ?{_DAY}[日일]",
    rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
    rf"{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
    rf"{_MONTH}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATED = [rf"(?i){_WEEKDAY}{date}(?:(?:,? |T){_CLOCK} ?(Z|UTC|[-+][0-9:]{{2,5}})?)?" for date in _DATES]
_UNDATED = re.compile(rf"(-?)(?:([0-9]{{1,6}}) days?,? )?{_CLOCK}")


def moment(label: str) -> Moment | None:
    """What `2026-01-05`, `5 Jan 2026 6:00`, `6:00 PM`, `36:00:00` or `1 day, 12:00:00` stands for."""
    if found := _UNDATED.fullmatch(label):
        sign, days, *clock = found.groups()
        if (time := _clock(*clock)) is None:
            return None
        if days:  # as Python writes it, the sign is that of the days alone
            return datetime.timedelta(int(sign + days)) + time
        return -time if sign else time
    if found := next(filter(None, (re.fullmatch(form, label) for form in _DATED)), None):
        *clock, zone = found.groups()[-5:]
        date = f"{found['year']}-{_month(found['month']):02}-{int(found['day']):02}"
        time = _clock(*clock) if clock[0] else datetime.timedelta()
        with suppress(ValueError, OverflowError):
            midnight = f"{date}T00:00{(zone or '').upper().replace('UTC', 'Z')}"
            return None if time is None else datetime.datetime.fromisoformat(midnight) + time
    return None


def _month(word: str) -> int:
    """From its number, or the start of its English name; 0 for any other word."""
    named = (count for count, name in enumerate(_MONTHS.split(), 1) if name.startswith(word.title()))
    return int(word) if word.isdigit() else next(named, 0)


def _clock(hours: str, minutes: str, seconds: str | None, half: str | None) -> datetime.timedelta | None:
    hour = int(hours)
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half in "Pp")
    return datetime.timedelta(
        hours=hour, minutes=int(minutes), seconds=float((seconds or "0").replace(",", "."))
    )


def readings(label: str) -> list[Moment]:
    """The moments that a label may name, likeliest first.

    A spreadsheet counts days from the end of 1899, or from 1904. Programs that pass over a cell's format
    write a time as a date just after that start, such as `1899-12-31 06:00:00`.
    """
    found = moment(label)
    if not isinstance(found, datetime.datetime) or found.tzinfo or found.year not in (1899, 1900, 1904):
        return [] if found is None else [found]
    if found.year == 1904:
        return [found, found - datetime.datetime(1904, 1, 1)]
    leap = datetime.timedelta(found >= datetime.datetime(1900, 3, 1))  # spreadsheets count a 29 February
    return [found, found - datetime.datetime(1899, 12, 31) + leap]


def clock_text(days: float) -> str:
    """A time of day or a duration, to the millisecond: `06:00:00`, `36:00:00` or `00:01:26.400`."""
    seconds, milliseconds = divmod(round(abs(days) * 86_400_000), 1000)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "-" * (days < 0) + text + (f".{milliseconds:03}" if milliseconds else "")
