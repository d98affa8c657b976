"""What the cells of a column mean: values, new keys, or members of a known set."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from itertools import takewhile

import numpy as np

from mdsl.data.amounts import Amount, read_amount
from mdsl.data.columns import EXACT, RECALCULATE, UNCOMPUTED, Cells, clean
from mdsl.data.grid import SheetRows, listing, refuse
from mdsl.data.numerals import (
    EITHER_WAY,
    INTEGER,
    MARK_NAMES,
    Ambiguous,
    Marks,
    find_marks,
    read_number,
    shows_decimal_point,
)
from mdsl.data.sets import IndexSet
from mdsl.data.times import moment
from mdsl.errors import Diagnostic, did_you_mean
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.members import Member, Symbols, is_symbol, number, show

EMPTY, OUTSIDE = -2, -1  # in place of a position
_TRUTH = {"true": 1.0, "false": 0.0}
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))(?:\.0{1,2}|\.0{4,})?")
_DECIMAL = re.compile(r"[-\u2212]?[0-9]*(?:[.,][0-9]+(?:[eE][-+]?[0-9]+)?|[0-9](?:[eE][-+][0-9]+)?)")
_MONEY = "-?[$€£¥] ?-?[0-9][0-9., ]*|-?[0-9][0-9., ]*[$€£¥]"  # no label, even if its digits are faulty
_UNSURE_DATE = r"[0-9]{1,2}[-/. ](?:[0-9]{1,2}[-/.][0-9]{2,4}|[A-Za-z]{3,9}[-/. ][0-9]{2})\b"
_SAMPLE = 200  # rows
_SHEET_ERROR = re.compile(r"#(?:N/[ADV]|NV|GETTING_DATA|[A-Z]+(?:/0)?[!?])")
_NUMERAL_START = frozenset("0123456789+-.,\u2212\u2013\u221eiI")


def marks_of(rows: SheetRows, *places: int) -> Marks:
    table = rows.table
    return find_marks(
        [rows.column(place) for place in places], table.columns, table.kind, table.reading.decimal
    )


def read_values(rows: SheetRows, places: list[int], symbols: Symbols | None) -> Floats:
    """[column, row]: all numbers or, given `symbols`, all labels. NaN stands for an empty cell."""
    rows.warn_of_cells(places, as_keys=False)
    marks = Marks()
    usual = _has_usual_marks(rows, places)
    columns = [rows.column(place).split(marks.plain) for place in places] if usual else []
    if not usual or any(cells.texts for cells in columns):
        marks = marks_of(rows, *places)
        columns = [rows.column(place).split(marks.plain) for place in places]
    read = [
        (cells, *_numbers(rows, place, cells, marks)) for place, cells in zip(places, columns, strict=True)
    ]
    has_labels = any(len(labels) for _, _, labels in read)
    if symbols is not None and has_labels and all(_only_words(cells, labels) for cells, _, labels in read):
        return np.array([cells.filled(symbols.encode(cells.texts)) for cells, _, _ in read])
    errors = []
    currencies: list[str] = []
    for place, (cells, numbers, labels) in zip(places, read, strict=True):
        if len(labels):
            numbers[labels] = _amounts(rows.at(labels), place, cells.take(labels), marks, currencies)
            labels = labels[np.isnan(numbers[labels])]
        errors += _not_numbers(rows, place, labels) + _too_low(rows, place, numbers)
    refuse(errors)
    if marks.doubt:
        _warn_of_marks(rows, places, marks)
    return np.array([numbers for _, numbers, _ in read])


def _has_usual_marks(rows: SheetRows, places: list[int]) -> bool:
    """Whether plain numbers have decimal points, as far as a quick look shows."""
    table = rows.table
    if table.reading.decimal or table.kind not in ("commas", "sheet"):
        return False
    if table.source and b'"' not in table.source:  # a decimal comma would need quotes
        return True
    top = rows.at(np.arange(min(len(rows), _SAMPLE)))
    return any(shows_decimal_point(top.column(place)) for place in places) or not any(
        rows.column(place).has(EITHER_WAY) for place in places
    )


def _warn_of_marks(rows: SheetRows, places: list[int], marks: Marks) -> None:
    for place in places:
        if rows.column(place).has(EITHER_WAY):
            cells = rows.column(place).split(INTEGER)
            row = int(cells.rows_of([bool(re.fullmatch(EITHER_WAY, text)) for text in cells.texts])[0])
            text = cells.text(row)
            value = show(_as_number(text, marks))
            message = f"`{text}` in {rows.title(place)} is read as {value}, but {marks.doubt}"
            rows.warn(row, message, _marks_hint(rows, text))
            return


def _marks_hint(rows: SheetRows, text: str) -> str:
    rewrite = (
        f"write {re.sub('(?<=[0-9])[.,](?=[0-9])', '', text)} or {re.sub('(?<=[.,][0-9]{3})', '0', text)}"
    )
    if declared := rows.table.reading.decimal:
        return f"the table does not keep to the model's `decimal {MARK_NAMES[declared]}`: {rewrite}"
    return f"add the line `decimal point` or `decimal comma` to the model, or {rewrite}"


def _numbers(rows: SheetRows, place: int, cells: Cells, marks: Marks) -> tuple[Floats, Ints]:
    """The number in each row, and the rows that hold labels or amounts."""
    _refuse_sheet_errors(rows, place, cells)
    read = _parse(rows, place, cells, marks, [text * (text[0] in _NUMERAL_START) for text in cells.texts])
    numbers = [
        _TRUTH.get(t.lower(), math.nan) if x is None else x for t, x in zip(cells.texts, read, strict=True)
    ]
    return cells.filled(numbers), cells.rows_of(np.isnan(numbers))


def _amounts(rows: SheetRows, place: int, cells: Cells, marks: Marks, currencies: list[str]) -> Floats:
    """The amount in each row, or NaN. `currencies` holds those of the name's other columns, and grows."""
    amounts = [read_amount(text) or Amount(1, "", "") for text in cells.texts]
    currencies += dict.fromkeys(amount.currency for amount in amounts if amount.currency)
    if currencies:
        marks = marks.for_money()

    def describe(row: int) -> tuple[str, str]:
        message = f"`{rows.text(place, row)}` in {rows.title(place)} is not in {currencies[0]}"
        return f"{message}, as other values of `{rows.name}` are", "give all in one currency, written one way"

    foreign = [bool(amount.currency) and amount.currency != currencies[0] for amount in amounts]
    refuse(rows.faults(cells.rows_of(foreign), describe))
    sizes = _parse(rows, place, cells, marks, [amount.digits for amount in amounts])
    return cells.filled(
        [
            math.nan if size is None else amount.sign * size + 0.0
            for amount, size in zip(amounts, sizes, strict=True)
        ]
    )


def _refuse_sheet_errors(rows: SheetRows, place: int, cells: Cells) -> None:
    """`#DIV/0!` and its like are neither labels nor empty cells."""

    def describe(row: int) -> tuple[str, str]:
        text, start = rows.text(place, row), f"`{rows.name}` reads {rows.title(place)}, which holds"
        if text == UNCOMPUTED:
            return f"{start} a formula with no saved value", RECALCULATE
        return f"{start} the spreadsheet error {text}", "repair the formula, or empty the cell"

    errors = [text[0] == "#" and bool(_SHEET_ERROR.fullmatch(text)) for text in cells.texts]
    refuse(rows.faults(cells.rows_of(errors), describe))


def _only_words(cells: Cells, labels: Ints) -> bool:
    truths = cells.rows_of([text.lower() in _TRUTH for text in cells.texts])
    if len(labels) + len(truths) < np.count_nonzero(~cells.empty()) or cells.has(_MONEY):
        return False
    amounts = list(takewhile(bool, map(read_amount, cells.texts)))
    return len(amounts) < len(cells.texts) or not any(amount and amount.is_surely_money for amount in amounts)


def _parse(
    rows: SheetRows, place: int, cells: Cells, marks: Marks, numerals: list[str]
) -> list[float | None]:
    """The number that each text spells, if any. `numerals` has the part of each to read, or nothing."""
    read: list[float | None] = [None] * len(cells.texts)
    doubtful = [False] * len(cells.texts)
    for k, numeral in enumerate(numerals):
        if numeral:
            try:
                read[k] = read_number(numeral, marks)
            except Ambiguous:
                doubtful[k] = True

    def describe(row: int) -> tuple[str, str]:
        text, numeral = rows.text(place, row), numerals[cells.which[row]]
        whole, decimal = re.sub("[.,]", "", numeral), numeral.replace(",", ".")
        return (
            f"`{text}` in {rows.title(place)} is ambiguous: `{rows.name}` could be {whole} or {decimal}",
            _marks_hint(rows, text),
        )

    refuse(rows.faults(cells.rows_of(doubtful), describe))
    return read


def _not_numbers(rows: SheetRows, place: int, labels: Ints) -> list[Diagnostic]:
    def describe(row: int) -> tuple[str, str | None]:
        text, hint = rows.text(place, row), None
        if text.lower() in ("na", "n/a", "nan", "null", "none", "-", "?"):
            hint = "for a missing entry, leave the cell empty; a param then needs a `default`"
        elif re.fullmatch("-?0[0-9]+([.,][0-9]+)?", text):
            hint = "a leading zero makes a label; leave it out"
        elif re.search("[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
            hint = "a spreadsheet may have turned a fraction into a date; type =1/3"
        elif moment(text) is not None:
            hint = "a time is a label; write a number of hours or minutes"
        elif re.search("[0-9]", text):
            hint = "write the number alone, without a unit or a note"
        return f"`{text}` in {rows.title(place)} is not a number, which `{rows.name}` needs here", hint

    return rows.faults(labels, describe)


def _too_low(rows: SheetRows, place: int, numbers: Floats) -> list[Diagnostic]:
    """Such numbers would pass for the codes of labels."""
    return rows.faults(
        np.flatnonzero(is_symbol(numbers)),
        lambda row: (f"`{rows.text(place, row)}` is too far below zero for `{rows.name}`", "write -inf"),
    )


def read_names(rows: SheetRows, place: int, symbols: Symbols) -> Floats:
    """Codes for the names of nodes: whole numbers and labels, so that `1.1` and `1.10` differ."""
    cells = rows.column(place).split(INTEGER)
    _refuse_sheet_errors(rows, place, cells)
    refuse(_too_low(rows, place, cells.numbers))
    return cells.filled(symbols.encode(map(_whole_or_label, cells.texts)))


def _whole_or_label(text: str) -> Member:
    whole = _WHOLE.fullmatch(text)
    if not whole:
        return text
    return int(whole[1]) if abs(float(whole[1])) < EXACT else whole[1]


def read_keys(rows: SheetRows, place: int, symbols: Symbols) -> Floats:
    """Codes for new members. Only a plain numeral is a number: `007`, `12E3` and `1/2` are labels."""
    cells = rows.column(place).split(INTEGER)
    _refuse_sheet_errors(rows, place, cells)
    rows.warn_of_cells([place], as_keys=True)
    members = list(map(_whole_or_label, cells.texts))
    commas = rows.table.delimiter not in (",", None) or rows.table.reading.decimal == ","
    decimals = [
        text
        if _DECIMAL.fullmatch(text) and not _WHOLE.fullmatch(text) and (commas or "," not in text)
        else ""
        for text in cells.texts
    ]
    errors = _too_low(rows, place, cells.numbers)
    if any(decimals):
        spelling: dict[float, str] = {}
        clashes = {}
        for k, value in enumerate(_parse(rows, place, cells, marks_of(rows, place), decimals)):
            if value is not None and not is_symbol(np.array(value)):
                members[k] = number(value)
                if spelling.setdefault(value, cells.texts[k]) != cells.texts[k] and value % 1:
                    clashes[k] = f"`{cells.texts[k]}` and `{spelling[value]}`"
        errors += rows.faults(
            cells.rows_of([k in clashes for k in range(len(members))]),
            lambda row: (
                f"{clashes[int(cells.which[row])]} are one number, so `{rows.name}` cannot tell them apart",
                "spell them alike if they are one member; put a letter before each if they are two",
            ),
        )
    refuse(errors)
    return cells.filled(symbols.encode(members))


def locate(cells: Cells, within: IndexSet, marks: Marks) -> Ints:
    """Each cell's position in the set, `EMPTY` or `OUTSIDE`. A cell matches a label, or else a number."""
    labels = _spellings(within) if within.symbolic else {}
    by_text = np.array([*(labels.get(text, OUTSIDE) for text in cells.texts), EMPTY])
    missed = np.flatnonzero(by_text == OUTSIDE)
    numbers = np.array([_as_number(cells.texts[k], marks) for k in missed.tolist()], np.float64)
    by_text[missed] = _locate_numbers(numbers, within, labels)
    for k in missed[np.isnan(numbers)].tolist():
        by_text[k] = within.position_of_moment(cells.texts[k])
    is_number = ~np.isnan(cells.numbers)
    if is_number.all():
        return _locate_numbers(cells.numbers, within, labels)
    positions: Ints = by_text[cells.which]
    positions[is_number] = _locate_numbers(cells.numbers[is_number], within, labels)
    return positions


def _spellings(within: IndexSet) -> dict[str, int]:
    """The position of each label and tuple, by the way a cell writes it."""
    found = {}
    for position, member in enumerate(within.members):
        if isinstance(member, str):
            found[clean(member)] = position
        elif isinstance(member, tuple):
            for inner in (show(member), ", ".join(map(show, member))):
                found[inner] = found[f"({inner})"] = position
    return found


def _as_number(text: str, marks: Marks) -> float:
    with suppress(Ambiguous):
        if (value := read_number(text, marks)) is not None:
            return value
    return _TRUTH.get(text.lower(), math.nan)


def _locate_numbers(numbers: Floats, within: IndexSet, labels: dict[str, int]) -> Ints:
    positions = within.positions(numbers)
    if labels and (missed := (positions < 0) & (np.abs(numbers) < EXACT)).any():
        values, which = np.unique(numbers[missed], return_inverse=True)
        spelled = [labels.get(str(number(value)), OUTSIDE) for value in values.tolist()]
        positions[missed] = np.array(spelled)[which]
    return positions


def read_positions(rows: SheetRows, place: int, within: IndexSet) -> Ints:
    """`locate` for one column."""
    cells = rows.column(place).split(INTEGER)
    rows.warn_of_cells([place], as_keys=True)
    has_marks = any(text[0] in _NUMERAL_START and ("." in text or "," in text) for text in cells.texts)
    return locate(cells, within, marks_of(rows, place) if has_marks else Marks())


def beyond_range(rows: SheetRows, place: int, positions: Ints, within: IndexSet) -> Floats:
    """[row]: the whole number in each cell that a range stops short of, and NaN in the others."""
    numbers = np.full(len(rows), np.nan)
    if within.is_range and len(missed := np.flatnonzero(positions == OUTSIDE)):
        cells = rows.column(place).take(missed).split(INTEGER)
        marks = marks_of(rows, place) if cells.texts else Marks()
        read = cells.filled([_as_number(text, marks) for text in cells.texts])
        numbers[missed] = np.where(np.isfinite(read) & (read == np.round(read)), read, np.nan)
    return numbers


def member_hint(text: str, within: IndexSet) -> str:
    """What to write in place of a key that is not in the set."""
    names = [show(within.symbols.decode(code)) for code in within.codes[:5000].tolist()]
    if re.match(_UNSURE_DATE, text) and text not in names and any(map(moment, names[:2])):
        return (
            "the order of day, month and year is not sure here: write the date as in 2025-01-06 or 6 Jan 2025"
        )
    near = None if re.fullmatch(INTEGER, text) else did_you_mean(text, names)
    return near or f"`{within.name}` has {listing(names)}"


def outside(rows: SheetRows, place: int, positions: Ints, within: IndexSet) -> list[Diagnostic]:
    """Errors for the cells that are not in the set."""

    def describe(row: int) -> tuple[str, str]:
        text = rows.text(place, row)
        return (
            f"`{text}` in {rows.title(place)} is not in `{within.name}`, as `{rows.name}` requires",
            member_hint(text, within),
        )

    strays = np.flatnonzero(positions == OUTSIDE)
    _refuse_sheet_errors(rows.at(strays), place, rows.column(place).take(strays).split(INTEGER))
    return rows.faults(strays, describe)
