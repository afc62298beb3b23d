"""A column's cells as numbers, dates or labels, by the conventions that its file bears out."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchpenal.cli.spellings import (
    CURRENCY,
    PLACEHOLDERS,
    Readings,
    date_readings,
    key,
    number_readings,
    number_text,
    shown,
)
from torchpenal.cli.tables import ReadOptions, Table

_FLAGS = {"number": "--decimal", "date": "--date-order"}
_READERS: dict[str, Callable[[str], Readings[Any]]] = {
    "number": number_readings,
    "date": date_readings,
}


class Cells:
    """One column of one table. Each distinct text is read once."""

    def __init__(self, table: Table, column: str, options: ReadOptions) -> None:
        table.require([column])
        self.table, self.column = table, column
        # A missing cell has the code -1, and so picks a value appended to those of the texts.
        self.codes, self.texts = pd.factorize(table.cells[column].to_numpy(dtype=object))
        self.keys = [key(text) for text in self.texts]
        self._given = {"number": options.decimal, "date": options.date_order}
        self._options = options
        self._readings: dict[str, list[Readings[Any]]] = {}

    @cached_property
    def counts(self) -> np.ndarray:
        """How many rows hold each text."""
        return np.bincount(self.codes + 1, minlength=len(self.keys) + 1)[1:]

    def readings(self, kind: str) -> list[Readings[Any]]:
        """What each text may mean as a "number" or as a "date"."""
        if kind not in self._readings:
            self._readings[kind] = list(map(_READERS[kind], self.keys))
        return self._readings[kind]

    def strays(self, kind: str) -> list[int]:
        """The texts that neither are of that kind nor stand for a missing value."""
        pairs = enumerate(zip(self.keys, self.readings(kind), strict=True))
        return [index for index, (text, found) in pairs if not found and text not in PLACEHOLDERS]

    def where(self, index: int) -> str:
        """The start of a message about a text."""
        line = self.table.lines[np.argmax(self.codes == index)]
        return (
            f"{self.table.path}: line {line} holds {shown(self.texts[index])} "
            f"in column {shown(self.table.names[self.column])}"
        )

    def floats(self, kind: str) -> np.ndarray:
        """Each row's number, or its date in days. NaN is missing."""
        if strays := self.strays(kind):
            raise ValueError(
                f"{self.where(strays[0])}, where a {kind} is expected. Correct the cell or leave "
                "it blank, or train without the column by --ignore."
            )
        if len(signs := set(CURRENCY.findall("\n".join(self.keys)))) > 1:
            other = max(signs)
            index = next(index for index, text in enumerate(self.keys) if other in text)
            raise ValueError(f"{self.where(index)}, among other currencies. Convert them to one.")
        values = np.array([math.nan if v is None else float(v) for v in self._settled(kind)])
        if (huge := np.abs(values) > 1e100).any():
            raise ValueError(f"{self.where(int(huge.argmax()))}, which is too large. Correct it.")
        return np.append(values + 0.0, math.nan)[self.codes]

    def labels(self) -> np.ndarray:
        """Each row's text in key form, with one spelling for each number. NaN is missing."""
        numbers = self._settled("number", among_words=bool(self.strays("number")))
        pairs = zip(self.keys, numbers, strict=True)
        texts = [_word(text) if number is None else number_text(number) for text, number in pairs]
        return np.array([*texts, math.nan], dtype=object)[self.codes]

    def _settled(self, kind: str, among_words: bool = False) -> list[Any]:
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

    def _proven(self, kind: str) -> set[str]:
        """The conventions without which some cell could not be read."""
        stored = self.table.stored_numbers
        pairs = zip(self.texts, self.readings(kind), strict=True)
        return {min(found) for text, found in pairs if len(found) == 1 and text not in stored}

    def _convention(self, kind: str) -> str | None:
        """What the column proves or, failing that, the other columns of its kind."""
        proven, table = self._proven(kind), self.table
        if not proven:
            if kind not in table.evidence:
                others = (Cells(table, column, self._options) for column in table.names)
                table.evidence[kind] = set().union(
                    *(other._proven(kind) for other in others if not other.strays(kind))
                )
            proven = table.evidence[kind]
        if len(proven) == 1:
            return min(proven)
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


def labels(table: Table, column: str, options: ReadOptions) -> pd.Series:
    """A column as canonical text, in which 1, 1.0 and '1,0' agree. NaN is missing."""
    return pd.Series(Cells(table, column, options).labels(), table.cells.index, dtype=object)


def label(text: str) -> str:
    """A value typed on the command line, as `labels` spells it. A point is a decimal point."""
    numbers: Sequence[Decimal] = list(number_readings(key(text)).values())
    return number_text(numbers[0]) if numbers else _word(key(text))


def _word(text: str) -> str:
    """Some files end each row with a full stop, which is no part of the last label."""
    return text.rstrip(". ") or text
