"""Numbers that carry their unit, such as `82.7 kg`."""

import re
import unicodedata
from typing import NamedTuple

from torchpenal.tables.spellings import key, number_readings

_WORD = r"(?:[^\W\d]|[°℃℉‰/])(?:[^\W\d]|[°/^·*.%-]|(?<=[m^-])\d\d?)*"
_QUANTITY = re.compile(rf"([-+−–]?[\d.,](?:[\d.,'’ ]*\d)?(?:e[-+]?\d+)?)( ?)({_WORD}(?: {_WORD})?)")
_ORDINAL = re.compile(r"\d+(?:st|nd|rd|th)\b")
_LONGEST = 100
_KNOWN = frozenset(
    "kg g mg μg ug mcg ng lb oz st t km m cm mm μm nm in inch ft feet yd mi mile l dl cl ml cc gal "
    "s ms sec second min minute h hr hour d day wk week mo month y yr year °c °f ℃ ℉ w kw wh kwh "
    "mw mwh v mv hz khz mhz ghz pa kpa hpa mpa mmhg bar psi j kj mj cal kcal kb mb gb tb kbps mbps "
    "gbps mph kph bpm mol mmol μmol iu m2 m² sqft".split()
)
# Letter case alone tells 4G from 4 grams, mW from MW, Mb from MB, and mM from mm.
_CASED = re.compile(r"(?:[GTMSHDY]|[mn]M|Nm|mS|(?i:m(?:wh?|pa|j|v|ω)|[kmgt]i?b(?:ps)?))(?=/|$)")


class Quantity(NamedTuple):
    """A number and the word after it."""

    number: str  # in key form
    unit: str  # one spelling for 'Day' and 'days'


def quantity(text: str) -> Quantity | None:
    """A cell's number and the word after it, which may be a unit."""
    if len(text) > _LONGEST or not (parts := _QUANTITY.fullmatch(key(text))):
        return None
    if number_readings(parts[0]) or not number_readings(parts[1]) or _ORDINAL.match(parts[0]):
        return None
    unit = parts[3].rstrip(".")
    written = unicodedata.normalize("NFKC", text.strip().rstrip(".")[-len(unit) :])
    if cased := _CASED.match(written):
        unit = cased[0].replace("K", "k") + unit[cased.end() :]
    elif unit not in _KNOWN:
        unit = re.sub(r"^(inch)es$|^(\w{2,}[^\Wsu]|lb|hr|yr|wk|kg)s\b", r"\1\2", unit)
    return Quantity(parts[1], unit)


def is_known(unit: str) -> bool:
    """Whether a word is a usual unit, and so not part of a code or a name."""
    first = unit.split("/")[0]
    return (first if len(first) == 1 else first.lower()) in _KNOWN
