"""From delimited text to rows of trimmed cells, before any is known as the header."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from torchpenal.tables import limits
from torchpenal.tables.options import Notify
from torchpenal.tables.reading.quotes import unquoted, with_double_quotes
from torchpenal.tables.spellings import shown, trim
from torchpenal.text import decode, sniff_separators

Row = tuple[str, ...]

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_THREE_DECIMALS = re.compile(r"[-+]?\d*\.\d{3}")


@dataclass
class Records:
    """The rows that hold anything, and the line on which each starts."""

    separator: str | None  # None for a workbook.
    single_quotes: bool = True  # Whether they enclose a cell, as opposed to being part of it.
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)
    stored_numbers: set[str] = field(default_factory=set)  # Cells that the file typed as such.
    names: list[str] | None = None  # Those that ARFF declares, in place of a header.
    nominal: set[int] = field(default_factory=set)  # The columns declared to be categories.

    def stored_number(self, text: str) -> str:
        """Note a cell that the file types as a number, and give its text."""
        # A fourth decimal keeps the number 1.234 apart from the text '1.234', which is ambiguous.
        text += "0" * bool(_THREE_DECIMALS.fullmatch(text))
        self.stored_numbers.add(text)
        return text

    def fill(self, numbered: Iterable[tuple[int, list[str]]]) -> "Records":
        trimmed, cells = _Trimmed(unquoted if self.single_quotes else trim).__getitem__, 0
        for line, raw in numbered:
            cells += len(raw)
            if len(raw) > limits.COLUMNS or cells > limits.CELLS:
                limits.check(len(raw), limits.COLUMNS, f"columns on line {line}", "Remove some")
                limits.check(cells, limits.CELLS, f"cells by line {line}", "Use a sample")
            row = tuple(map(trimmed, raw))
            if any(row):
                self.rows.append(row)
                self.lines.append(line)
            else:
                self.empty_lines.append(line)
        return self


class _Trimmed(dict[str, str]):
    """A cache of trimmed cells. Equal ones share a string, which saves most of the memory."""

    def __init__(self, clean: Callable[[str], str]) -> None:
        self._clean = clean

    def __missing__(self, raw: str) -> str:
        text = self._clean(raw)
        if text.startswith('="') and text.endswith('"'):  # How exports keep leading zeros.
            text = text[2:-1].strip()
        self[raw] = text
        return text


def text_records(
    text: str, separator: str | None, widths: set[int], single_quotes: bool
) -> Records:
    """The rows of delimited text. `widths` are the numbers of columns expected, if known."""
    if separator is not None:
        separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
        if len(separator) != 1 or separator in '"\r\n':
            raise ValueError(
                f"--separator is {shown(separator)}. Give one character such as ';', or tab."
            )
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*")', text[:200], re.IGNORECASE):
        raise ValueError("it holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    lines = text.split("\n")
    separator = separator or _separator(lines, widths)
    if separator != " ":
        limits.check(text.count(separator), limits.CELLS, "cells", "Use a sample of the rows")
    if single_quotes:
        lines = _with_single_quotes(lines, separator, widths)
    return Records(separator, single_quotes).fill(_split(lines, separator))


def decoded(data: bytes, encoding: str | None, notify: Notify) -> str:
    """A file's text, if its lines are within the limits."""

    def with_flag(message: object) -> str:
        return str(message).replace("the encoding option", "--encoding")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = decode(data, encoding)
        except ValueError as error:
            raise ValueError(with_flag(error)) from None
    if caught:
        _refuse_mixed_encodings(data)
    for warning in caught:
        notify(with_flag(warning.message))
    limits.check(text.count("\n"), limits.ROWS, "lines", "Use a sample of the rows")
    longest = max(map(len, text.split("\n")))
    limits.check(longest, limits.LINE_CHARACTERS, "characters in a line", "Give a row a line")
    return text


def _refuse_mixed_encodings(data: bytes) -> None:
    """Refuse UTF-8 with a bad byte, whose other letters Windows-1252 would garble."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * broken > 0:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"it is mostly UTF-8, but line {line} holds a byte that is not. Mend that line, "
            "or name the encoding with --encoding."
        )


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    ended = ((line.strip(" ") if separator == " " else line) + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _with_single_quotes(lines: list[str], separator: str, widths: set[int]) -> list[str]:
    """The lines with single quotes honoured, unless the rows are more even without that.

    In `'t Hooft,5'` they are apostrophes, which only the other rows can show.
    """

    def evenness(candidate: list[str]) -> tuple[int, bool]:
        counts = Counter(map(len, filter(None, _reader(candidate, separator))))
        return max(((count, width in widths) for width, count in counts.items()), default=(0, True))

    text = "\n".join(lines)
    if (changed := with_double_quotes(text, separator)) == text:
        return lines
    try:
        return max(changed.split("\n"), lines, key=evenness)
    except csv.Error:  # `_split` names the line.
        return lines


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader, done = _reader([*lines, ""], separator), 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                # A stray quote would swallow the rows after it, so it must close at a cell's end.
                spanned = lines[done : reader.line_num]
                list(_reader((line.replace('" ', '"') for line in spanned), separator, True))
            yield done + 1, row
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"line {done + 1} opens a quote that does not close, or holds a cell of more than "
            f"{csv.field_size_limit():,} characters. Mend that line."
        ) from None


def _separator(lines: list[str], widths: set[int]) -> str:
    """The separator of the first rows. A file of one column gets a tab."""
    sample = list(islice(filter(str.strip, lines), 200))
    while len(sample) > 4 and sum(map(len, sample)) > limits.LINE_CHARACTERS:
        del sample[len(sample) // 2 :]

    def row_widths(separator: str) -> list[int]:
        try:
            return list(
                map(len, _reader(_with_single_quotes(sample, separator, widths), separator))
            )
        except csv.Error:
            return []

    found = sniff_separators(row_widths, widths)
    if not found:
        last = "".join(sample[-1:])
        if 1 not in widths and len(last.split()) in widths:
            return " "
        # Titles may outnumber the rows. With one column, a comma is part of the cell.
        return next((mark for mark in "\t;," if mark in last and 1 not in widths), "\t")
    bare_commas = [bool(re.search(r"(?<!\d),|,(?!\d)", line)) for line in sample]
    if len(found) > 1 and found[0] == "," and not any(bare_commas[len(sample) // 2 :]):
        return found[1]  # Each comma may be inside a number.
    if found == [","] and not any(bare_commas) and widths <= {1}:
        if widths or ("," not in sample[0] and all(line.count(",") < 2 for line in sample)):
            return "\t"  # One column, with decimal commas.
    return found[0]
