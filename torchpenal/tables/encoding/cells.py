"""A column's cells as numbers, dates or labels, by the conventions that its file bears out."""

import copy
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchpenal.tables.options import Notify, ReadOptions
from torchpenal.tables.reading.table import Table
from torchpenal.tables.spellings import (
    CURRENCY,
    MISSING,
    PLACEHOLDERS,
    Readings,
    date_readings,
    key,
    key_with_width,
    number_readings,
    number_text,
    shown,
)
from torchpenal.tables.units import Quantity, quantity

# Of the rules by which cells are read. A model keeps those that it was trained under.
# Version 2 added units, NA as a name, and full-width letters as their usual forms.
VERSION = 2
_FLAGS = {"number": "--decimal", "date": "--date-order"}
_READERS: dict[str, Callable[[str], Readings[Any]]] = {
    "number": number_readings,
    "date": date_readings,
}


class Cells:
    """One column of one table. Each distinct text is read once."""

    def __init__(
        self,
        table: Table,
        column: str,
        options: ReadOptions,
        version: int = VERSION,
        *,
        keep_na: bool = False,
    ) -> None:
        table.require([column])
        self.table, self.column, self.version = table, column, version
        self.name = table.names[column]
        self.unit: str | None = None  # What `without` took off the keys.
        codes, texts = pd.factorize(table.cells[column])
        keys = list(map(key_with_width if version == 1 else key, texts))
        self.has_na = "na" in keys
        missing = MISSING - {"na"} if keep_na and version > 1 else MISSING
        compared = [text.strip().lower() for text in texts] if version == 1 else keys
        kept = [index for index, text in enumerate(compared) if text not in missing]
        # A missing cell has the code -1, and so picks a value appended to those of the texts.
        places = np.full(len(keys) + 1, -1)
        places[kept] = range(len(kept))
        self.codes, self.texts, self.keys = places[codes], texts[kept], [keys[i] for i in kept]
        self._given = {"number": options.decimal, "date": options.date_order}
        self._options = options
        self._readings: dict[str, list[Readings[Any]]] = {}

    @cached_property
    def counts(self) -> np.ndarray:
        """How many rows hold each text."""
        return np.bincount(self.codes + 1, minlength=len(self.keys) + 1)[1:]

    @cached_property
    def quantities(self) -> list[Quantity | None]:
        """Each text's number and unit, where it has both."""
        return list(map(quantity, self.texts))

    def without(self, unit: str | None) -> "Cells":
        """The same cells, with that unit taken off their numbers."""
        if unit is None:
            return self
        pairs = zip(self.keys, self.quantities, strict=True)
        bare = copy.copy(self)
        bare.keys = [own.number if own and own.unit == unit else text for text, own in pairs]
        bare.unit, bare._readings = unit, {}
        return bare

    def other_units(self) -> list[int]:
        """The numbers in another unit, or in none beside cells that have it. Zero needs none."""
        labelled = any(self.quantities)
        return [
            index
            for index, (text, own, numbers) in enumerate(
                zip(self.keys, self.quantities, self.readings("number"), strict=True)
            )
            if (own.unit != self.unit if own else any(numbers.values()))
            and (labelled or "%" in text or CURRENCY.search(text))
        ]

    def check_unit(self, notify: Notify) -> None:
        """Refuse numbers that are not in the unit that `without` took off."""
        if self.unit is None:
            return
        if others := self.other_units():
            raise ValueError(
                f"{self.where(others[0])}, where a number in {shown(self.unit)} is expected. "
                "Convert the column to that unit, and write it in every cell or in none. If the "
                "values are codes, train with the column in --categorical."
            )
        if not any(self.quantities) and any(self.readings("number")):
            notify(
                f"{self.table.path}: column {shown(self.name)} names no unit, so its numbers are "
                f"taken to be in {shown(self.unit)}."
            )

    def readings(self, kind: str) -> list[Readings[Any]]:
        """What each text may mean as a "number" or as a "date"."""
        if kind not in self._readings:
            self._readings[kind] = list(map(_READERS[kind], self.keys))
        return self._readings[kind]

    def unparsed(self, kind: str) -> list[int]:
        """The texts that neither are of that kind nor stand for a missing value."""
        pairs = enumerate(zip(self.keys, self.readings(kind), strict=True))
        return [index for index, (text, found) in pairs if not found and text not in PLACEHOLDERS]

    def where(self, index: int) -> str:
        """The start of a message about a text."""
        line = self.table.lines[np.argmax(self.codes == index)]
        return (
            f"{self.table.path}: line {line} holds {shown(self.texts[index])} "
            f"in column {shown(self.name)}"
        )

    def floats(self, kind: str) -> np.ndarray:
        """Each row's number, or its date in days. NaN is missing."""
        if unparsed := self.unparsed(kind):
            raise ValueError(
                f"{self.where(unparsed[0])}, where a {kind} is expected. Correct the cell or leave "
                "it blank, or train with the column in --categorical or --ignore."
            )
        if len(signs := set(CURRENCY.findall("\n".join(self.keys)))) > 1:
            other = max(signs)
            index = next(index for index, text in enumerate(self.keys) if other in text)
            raise ValueError(f"{self.where(index)}, among other currencies. Convert them to one.")
        values = np.array([math.nan if v is None else float(v) for v in self._resolved(kind)])
        if (huge := np.abs(values) > 1e100).any():
            raise ValueError(f"{self.where(int(huge.argmax()))}, which is too large. Correct it.")
        return np.append(values + 0.0, math.nan)[self.codes]

    def labels(self) -> np.ndarray:
        """Each row's text in key form, with one spelling for each number. NaN is missing."""
        numbers = self._resolved("number", among_words=bool(self.unparsed("number")))
        pairs = zip(self.keys, numbers, strict=True)
        texts = [_word(text) if number is None else number_text(number) for text, number in pairs]
        return np.array([*texts, math.nan], dtype=object)[self.codes]

    def _resolved(self, kind: str, among_words: bool = False) -> list[Any]:
        """One value for each text, or None. Among words, an unclear number is just a word."""
        given, values, convention = self._given[kind], [], None
        for index, found in enumerate(self.readings(kind)):
            meanings = set(found.values())
            if len(meanings) > 1:
                convention = convention or given or self._convention(kind)
                if convention is None and not among_words:
                    raise self._ambiguous(kind, index)
                values.append(found.get(convention or ""))
                continue
            if found and given and given not in found and not among_words:
                if self.texts[index] not in self.table.stored_numbers:
                    raise ValueError(
                        f"{self.where(index)}, which does not fit {_FLAGS[kind]} {given!r}. "
                        "Correct the cell or the option."
                    )
            values.append(meanings.pop() if meanings else None)
        return values

    def _required_conventions(self, kind: str) -> set[str]:
        """The conventions without which some cell could not be read."""
        stored = self.table.stored_numbers
        pairs = zip(self.texts, self.readings(kind), strict=True)
        return {min(found) for text, found in pairs if len(found) == 1 and text not in stored}

    def _convention(self, kind: str) -> str | None:
        """What the column proves or, failing that, the other columns of its kind."""
        required, table = self._required_conventions(kind), self.table
        if not required:
            if kind not in table.conventions:
                others = (Cells(table, name, self._options, self.version) for name in table.names)
                table.conventions[kind] = set().union(
                    *(
                        other._required_conventions(kind)
                        for other in others
                        if not other.unparsed(kind)
                    )
                )
            required = table.conventions[kind]
        if len(required) == 1:
            return min(required)
        # Where commas separate the cells and no number holds one, a point is a decimal point.
        if kind == "number" and table.separator == "," and not any("," in k for k in self.keys):
            return "."
        return None

    def _ambiguous(self, kind: str, index: int) -> ValueError:
        if kind == "date":
            return ValueError(
                f"{self.where(index)}, and the file does not show whether the day or the month "
                "comes first. Give --date-order dmy or --date-order mdy."
            )
        point, comma = (number_text(self.readings(kind)[index][mark]) for mark in ".,")
        return ValueError(
            f"{self.where(index)}, which may mean {point} or {comma}. "
            "Give --decimal . for the first, or --decimal , for the second."
        )


def label(text: str, version: int = VERSION) -> str:
    """A value typed on the command line, as `Cells.labels` spells it. A point is decimal."""
    text = key_with_width(text) if version == 1 else key(text)
    numbers: Sequence[Decimal] = list(number_readings(text).values())
    return number_text(numbers[0]) if numbers else _word(text)


def _word(text: str) -> str:
    """A label without the full stop that ends each row of some files."""
    return text.rstrip(". ") or text
