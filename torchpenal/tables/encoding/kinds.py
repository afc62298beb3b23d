"""Whether a column holds numbers, dates or categories, and whether its `NA` is a name."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchpenal.tables.encoding.cells import Cells
from torchpenal.tables.options import Notify
from torchpenal.tables.spellings import PLACEHOLDERS, shown
from torchpenal.tables.units import is_known

_FEW_VALUES, _FEW_WORDS = 12, 5
_REGIONS = frozenset("eu eur emea apac apj latam anz mena europe asia africa oceania".split())
_PLACE_NAME = re.compile(r"region|continent")
_TWO_CAPITALS = re.compile(r"[A-Z]{2}")


def kind_of(parts: Sequence[Cells], notify: Notify) -> tuple[str, str | None]:
    """What most cells are, and their unit. A few words among numbers are refused later."""
    texts = np.array([text for part in parts for text in part.keys], dtype=object)
    likely, mixed = None, False
    for kind in ("number", "date"):
        fits = _parsed_mask(parts, kind)
        if not any(part.unparsed(kind) for part in parts) and (fits.any() or not len(texts)):
            return kind, None
        if likely is None and _is_mostly(parts, kind):
            likely = kind
        good, bad = _count_rows(parts, kind)
        mixed |= good > bad
    if not (mixed or likely) and parts[0].version > 1 and (unit := _unit(parts, notify)):
        return "number", unit
    if mixed and likely is None:
        notify(
            f"column {shown(parts[0].name)} mixes words with numbers or dates, so each is a "
            "category. If that is meant, give it to --categorical."
        )
    return likely or "category", None


def _parsed_mask(parts: Sequence[Cells], kind: str) -> np.ndarray:
    return np.array([bool(found) for part in parts for found in part.readings(kind)], bool)


def _count_rows(parts: Sequence[Cells], kind: str) -> tuple[int, int]:
    """How many rows are of a kind, and how many hold other text."""
    counts = np.concatenate([part.counts for part in parts])
    bad = sum(part.counts[part.unparsed(kind)].sum() for part in parts)
    return int(counts[_parsed_mask(parts, kind)].sum()), int(bad)


def _is_mostly(parts: Sequence[Cells], kind: str) -> bool:
    texts = np.array([text for part in parts for text in part.keys], dtype=object)
    unparsed = {part.keys[index] for part in parts for index in part.unparsed(kind)}
    good, bad = _count_rows(parts, kind)
    typos = bad <= max(2, good / 200) and good > 2 * bad
    measured = len(set(texts[_parsed_mask(parts, kind)])) > _FEW_VALUES
    return typos or (measured and (len(unparsed) <= _FEW_WORDS or bad <= good / 10))


def _unit(parts: Sequence[Cells], notify: Notify) -> str | None:
    """The unit of a column that holds numbers in one unit. Any other column stays categories."""
    rows: Counter[str] = Counter()
    values = set()
    for part in parts:
        for found, count in zip(part.quantities, part.counts, strict=True):
            if found:
                rows[found.unit] += count
                values.add(found)
    present = sum(
        count
        for part in parts
        for text, count in zip(part.keys, part.counts, strict=True)
        if text not in PLACEHOLDERS
    )
    if 2 * rows.total() < present or not rows:
        return None
    unit = rows.most_common(1)[0][0]
    cause = _not_measured([part.without(unit) for part in parts], unit, len(values))
    if cause is None:
        return unit
    notify(
        f"{cause}, so each value of the column is a category. If that is meant, give it to "
        "--categorical. If it is a measurement, write plain numbers in one unit."
    )
    return None


def _not_measured(parts: Sequence[Cells], unit: str, distinct: int) -> str | None:
    """Why cells that have lost a unit are not numbers in it, or None if they are."""
    if not is_known(unit) and distinct <= _FEW_VALUES:
        return f"column {shown(parts[0].name)} has numbers before {shown(unit)}, no known unit"
    for part in parts:
        if others := part.other_units() or part.unparsed("number"):
            return f"{part.where(others[0])}, among numbers followed by {shown(unit)}"
        try:
            part.floats("number")
        except ValueError as error:  # such as an unclear decimal mark
            return f"{error} As it is, the cell is no number"
    return None


def na_is_name(parts: Sequence[Cells], notify: Notify, *, meant: bool = False) -> bool:
    """Whether a column's `NA` is a value like its others, as North America is beside `EU`.

    R writes `NA` for missing among any words, so it takes a sign, or that the user `meant` it.
    """
    if parts[0].version == 1 or not any(part.has_na for part in parts):
        return False
    for kind in ("number", "date"):
        good, bad = _count_rows(parts, kind)
        if good >= bad:
            return False
    others = {text for part in parts for text in part.keys}
    codes = all(_TWO_CAPITALS.fullmatch(text) for part in parts for text in part.texts)
    places = (
        bool(others & _REGIONS or _PLACE_NAME.search(parts[0].column))
        and "north america" not in others
    )
    declared = any(part.column in part.table.nominal for part in parts)  # ARFF's missing is '?'.
    if not (meant or declared or places or (codes and len(others - {"no"}) > 1)):
        return False
    notify(
        f"column {shown(parts[0].name)} holds 'NA', which is read as a name like its others. If "
        "it means missing, leave those cells blank."
    )
    return True
