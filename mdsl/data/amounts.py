"""Amounts as accounts write them: `$1,200.00`, `1.200,00 €`, `CHF 15`, `(1,200.00)` and `1,200.00-`."""

from __future__ import annotations

import re
from dataclasses import dataclass

_SIGNS = "$€£¥￥₹₩₽₺₪₫฿₴₦₱"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|BRL|MXN|ARS|CLP|COP|ZAR|SEK|NOK|DKK|ISK|PLN|CZK|"
    "HUF|RON|TRY|RUB|UAH|ILS|AED|SAR|THB|IDR|MYR|PHP|VND|TWD|NGN|EGP"
)
_CURRENCY = f"(?:[A-Z]{{0,3}}[$]|[{_SIGNS}]|{_CODES}|[Kk]r\\.?|zł|Kč|Ft|lei|S?Fr\\.|Rs\\.?|Rp|RM|円|元)"
_MINUS = "[-\u2212\u2013]"
_SPACE = "[ \xa0\u2009\u202f]*"

# What may stand around the digits of an amount, loosely. They read alike in `re` and polars.
BEFORE = f"(?:(?:[(+]|{_MINUS}|{_CURRENCY}){_SPACE}){{0,3}}"
AFTER = f"(?:{_SPACE}(?:[)]|{_MINUS}|{_CURRENCY})){{0,2}}"
PRICE_BEFORE = f"(?:(?:[+]|{_MINUS}|{_CURRENCY}){_SPACE}){{0,2}}"  # the same, without brackets
PRICE_AFTER = f"(?:{_SPACE}{_CURRENCY})?"

_PARTS = re.compile(f"({BEFORE})([0-9.,](?:[0-9.,'\u2019 \u2009\u202f]*[0-9])?(?: ?%)?)({AFTER})")
_ZERO = re.compile(f"({_CURRENCY}){_SPACE}{_MINUS}|{_MINUS}{_SPACE}({_CURRENCY})")
_WHOLE = re.compile(f"(?<=[0-9])([.,]){_MINUS}{{1,2}}(?={_SPACE}{_CURRENCY}?$)")  # `12,-` is 12,00
_LAKHS = re.compile(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}(?:\.[0-9]+)?")
_CENTS = re.compile(r".*(?:\.[0-9]{2}|[. ][0-9]{3},[0-9]{2})")
_SIGNED = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}


@dataclass(frozen=True)
class Amount:
    sign: int
    digits: str  # with their points and commas
    currency: str  # or empty

    @property
    def is_surely_money(self) -> bool:
        """`(1)` and `EUR 6` may be labels, but not `$1` or `(1.50)`."""
        if self.currency:
            return self.currency[-1] in _SIGNS or not self.digits.isdigit()
        return bool(_CENTS.fullmatch(self.digits))


def read_amount(text: str) -> Amount | None:
    """The parts of a cell that has a currency, or a minus as accounts write it."""
    if zero := _ZERO.fullmatch(text):
        return Amount(1, "0", zero[1] or zero[2])
    parts = _PARTS.fullmatch(_WHOLE.sub(r"\g<1>00", text))
    if parts is None:
        return None
    before, digits, after = parts.groups()
    currencies = re.findall(_CURRENCY, f"{before} {after}")
    sign = _SIGNED.get((_bare(before), _bare(after)))
    if sign is None or len(currencies) > 1 or (currencies and "%" in digits):
        return None
    if not currencies:
        return Amount(sign, digits, "") if after else None
    return Amount(sign, digits.replace(",", "") if _LAKHS.fullmatch(digits) else digits, currencies[0])


def _bare(side: str) -> str:
    """Its signs and brackets."""
    return re.sub(_MINUS, "-", "".join(re.sub(_CURRENCY, "", side).split()))
