"""Numbers that carry their unit, such as `82.7 kg`."""

import re
from typing import NamedTuple

from torchpenal.cli.spellings import key, number_readings

_WORD = r"(?:[^\W\d]|[°℃℉‰/])(?:[^\W\d]|[°/^·*.%-]|(?<=[m^-])\d\d?)*"
_QUANTITY = re.compile(rf"([-+−–]?[\d.,](?:[\d.,'’ ]*\d)?(?:e[-+]?\d+)?)( ?)({_WORD}(?: {_WORD})?)")
_LONGEST = 100
# Any other word is a unit too, if a whole column has it. These are known not to be codes or names.
_COMMON = frozenset(
    "kg g mg μg ug mcg ng lb oz st t km m cm mm μm nm in inch ft feet yd mi mile l dl cl ml cc gal "
    "s ms sec second min minute h hr hour d day wk week mo month y yr year °c °f ℃ ℉ w kw wh kwh "
    "v hz khz mhz ghz pa kpa hpa mmhg bar psi j kj cal kcal kb mb gb tb mph kph bpm mol mmol μmol "
    "iu m2 m² sqft".split()
)
# Letter case alone tells milliwatts from megawatts.
_MEGA = re.compile(r"[\d ]M(?:Wh?|Pa|J|V|Ω)$")


class Quantity(NamedTuple):
    number: str  # in key form
    unit: str  # one spelling for 'Day' and 'days'


def quantity(text: str) -> Quantity | None:
    """A cell's number and unit, if it has both."""
    if len(text) > _LONGEST or not (parts := _QUANTITY.fullmatch(key(text))):
        return None
    if number_readings(parts[0]) or not number_readings(parts[1]):
        return None
    unit = parts[3].rstrip(".")
    if len(unit) == 1 and not parts[2] and unit.isascii() and unit not in _COMMON:
        return None  # A code, such as 12b.
    if mega := _MEGA.search(text.strip()):
        unit = mega[0][1:]
    elif unit not in _COMMON:
        unit = re.sub(r"^(inch)es$|^(\w{2,}[^\Wsu]|lb|hr|yr|wk|kg)s\b", r"\1\2", unit)
    return Quantity(parts[1], unit)


def is_common(unit: str) -> bool:
    return unit.lower().split("/")[0] in _COMMON
