"""One cell's text as a name, a number or a date."""

import re
import unicodedata
from datetime import date
from decimal import Decimal
from typing import TypeVar

Value = TypeVar("Value")
# What a text means under each convention that can read it: '.' and ',', or 'dmy' and 'mdy'.
Readings = dict[str, Value]

MISSING = frozenset(
    "? na n/a n.a. n.a nan nat null <na> \\n #n/a #na #nv #div/0! #value! #ref! #num! #name? "
    "#null!".split()
) | {""}
# These can be real categories, so they mean "missing" only among numbers or dates.
PLACEHOLDERS = frozenset(["-", "--", "–", "—", ".", "..", "none"])

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
# Full-width letters and half-width kana. All of NFKC would also make 10² into 102.
_USUAL_WIDTH = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFFEF)}


def trim(text: str) -> str:
    """The text without spaces around it, or invisible marks."""
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def key(text: str) -> str:
    """The form in which column names and category values are compared."""
    return key_with_width(text if text.isascii() else text.translate(_USUAL_WIDTH))


def key_with_width(text: str) -> str:
    """The `key` of version 1 of the encoding, in which full-width letters differ from others."""
    return unicodedata.normalize("NFC", " ".join(trim(text).split()).casefold())


def shown(text: str) -> str:
    """The text for a message: quoted, escaped and short."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def _digits(point: str, group: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"(?=[{point}]?\d)(?P<integer>{western}{indian}|\d*)"
        rf"(?:[{point}](?P<fraction>\d*))?(?P<power>e[-+]?\d{{1,3}})?"
    )


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}
_PLAIN = re.compile(r"-?(?:\d+|\d*\.(?:\d\d?|\d{4,})|0\.\d+)")
CURRENCY = re.compile(r"[$€£¥₹]|\b(?:usd|eur|gbp|chf)\b")
_FORMATTED = re.compile(
    rf"([-+]?) ?(?:(?:{CURRENCY.pattern}) ?)?([-+(]?)([\d.,](?:[\d.,'’ ]*[\d.])?(?:e[-+]?\d+)?)"
    rf" ?(%|{CURRENCY.pattern})?([-)]?)"
)
_LONGEST = 100
# Full-width characters, and dashes for minus.
_TO_ASCII = {0xFEE0 + code: code for code in range(33, 127)} | dict.fromkeys(map(ord, "−–"), 45)


def number_readings(text: str) -> Readings[Decimal]:
    """The number that a text in key form spells, under each decimal mark that can read it."""
    if len(text) > _LONGEST:
        return {}
    if _PLAIN.fullmatch(text):
        return dict.fromkeys("." if "." in text else ".,", Decimal(text))
    text = text.translate(_TO_ASCII).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if not (formatted := _FORMATTED.fullmatch(text)):
        return {}
    before, inner, digits, unit, after = formatted.groups()
    sign = (before + inner + after).replace("()", "-")
    if sign not in ("", "+", "-"):
        return {}
    readings = {}
    for mark, pattern in _DIGITS.items():
        if parts := pattern.fullmatch(digits):
            integer = re.sub(r"\D", "", parts["integer"])
            value = Decimal(f"{sign}{integer}.{parts['fraction'] or ''}{parts['power'] or ''}")
            readings[mark] = value.scaleb(-2) if unit == "%" else value
    return readings


def number_text(value: Decimal) -> str:
    """One spelling for each number, with every digit kept."""
    text = f"{value:f}" if value else "0"
    return text.rstrip("0").rstrip(".") if "." in text else text


_MONTH_NAMES = (
    "january february march april may june july august september october november december"
).split()
_MONTHS = {"sept": 9} | {
    spelling: month for month, name in enumerate(_MONTH_NAMES, 1) for spelling in (name, name[:3])
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(?:^|t|,? (?:at )?)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d)(?::?(\d\d))?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]) ?(\d\d?)\2 ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d)()(\d\d)(\d\d)")
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d?)/((?:19|20)\d\d)")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th)?(?: of)?[-/. ]*)?([a-z]{3,9})[-/., ]*"
    r"(?:(\d\d?)(?:st|nd|rd|th)?[-/., ]+)?(\d{4}|\d\d?)"
)
_EPOCH = date(1970, 1, 1).toordinal()
_ORDERS = ("dmy", "mdy")


def date_readings(text: str) -> Readings[float]:
    """The days since 1970 that a text in key form spells, under each order that can read it."""
    if len(text) > _LONGEST:
        return {}
    text, seconds = _WEEKDAY.sub("", text), 0.0
    if ":" in text and (time := _TIME.search(text)):
        hour, minute, second, half, sign, zone_hour, zone_minute = time.groups()
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        if hours > 24:
            return {}
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        if sign:
            seconds -= int(sign + "1") * (3600 * int(zone_hour) + 60 * int(zone_minute or 0))
        text = text[: time.start()]
        if not text:
            return dict.fromkeys(_ORDERS, seconds / 86400)
    readings = {}
    for order, (year, month, day) in _calendar_days(text).items():
        century = 0 if len(year) == 4 else 2000 if int(year) < 50 else 1900
        try:
            ordinal = date(century + int(year), int(month), int(day)).toordinal()
        except ValueError:
            continue
        readings[order] = ordinal - _EPOCH + seconds / 86400
    return readings


def _calendar_days(text: str) -> Readings[tuple[str, str, str]]:
    if parts := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return dict.fromkeys(_ORDERS, (parts[1], parts[3], parts[4]))
    if parts := _YEAR_LAST.fullmatch(text):
        first, mark, second, year = parts.groups()
        if mark == "." and int(second) <= 12:  # Those who write dots put the day first.
            return dict.fromkeys(_ORDERS, (year, second, first))
        return {"dmy": (year, second, first), "mdy": (year, first, second)}
    if parts := _YEAR_MONTH.fullmatch(text):
        return dict.fromkeys(_ORDERS, (parts[1] or parts[4], parts[2] or parts[3], "1"))
    if (parts := _NAMED.fullmatch(text)) and parts[2] in _MONTHS:
        before, name, after, year = parts.groups()
        day = before or after
        if before and len(before) == 4:
            year, day = before, year
        if not (before and after) and len(year) in ((2, 4) if day else (4,)):
            return dict.fromkeys(_ORDERS, (year, str(_MONTHS[name]), day or "1"))
    return {}


def is_value(text: str) -> bool:
    """Whether a cell spells a number or a date, as a name seldom does."""
    return bool(number_readings(key(text)) or date_readings(key(text)))
