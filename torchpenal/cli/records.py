"""From a text file or a workbook to rows of trimmed cells, before any is known as the header."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from torchpenal.cli import limits
from torchpenal.cli.spellings import key, shown, trim
from torchpenal.errors import listing
from torchpenal.text import decode

Row = tuple[str, ...]

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_SHEET_ROWS = 1_048_576


@dataclass
class Records:
    """The rows that hold anything, and the line on which each starts."""

    separator: str | None  # None for a workbook.
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)
    stored_numbers: set[str] = field(default_factory=set)  # Cells that a workbook typed as such.

    def fill(self, numbered: Iterable[tuple[int, list[str]]]) -> "Records":
        trimmed, cells = _Trimmed().__getitem__, 0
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
    """Equal cells share one string, which saves most of the memory."""

    def __missing__(self, raw: str) -> str:
        text = trim(raw)
        if text.startswith('="') and text.endswith('"'):  # How exports keep leading zeros.
            text = text[2:-1].strip()
        self[raw] = text
        return text


def text_records(
    data: bytes,
    encoding: str | None,
    separator: str | None,
    widths: set[int],
    notify: Callable[[str], None],
) -> Records:
    """The rows of delimited text. `widths` are the numbers of columns expected, if known."""
    text = _decoded(data, encoding, notify)
    limits.check(text.count("\n"), limits.ROWS, "lines", "Use a sample of the rows")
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
    longest = max(map(len, lines))
    limits.check(longest, limits.LINE_CHARACTERS, "characters in a line", "Give a row a line")
    separator = separator or _separator(lines, widths)
    if separator != " ":
        limits.check(text.count(separator), limits.CELLS, "cells", "Use a sample of the rows")
    return Records(separator).fill(_split(lines, separator))


def _decoded(data: bytes, encoding: str | None, notify: Callable[[str], None]) -> str:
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
    return text


def _refuse_mixed_encodings(data: bytes) -> None:
    """Read as Windows-1252, UTF-8 with a stray byte would have its sound letters garbled."""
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
    """The separator that cuts the largest share of the first rows into equally many cells."""
    sample = list(islice(filter(str.strip, lines), 200))
    while len(sample) > 4 and sum(map(len, sample)) > limits.LINE_CHARACTERS:
        del sample[len(sample) // 2 :]
    scores = {}
    for separator in "\t;|,":
        try:
            counts = Counter(map(len, _reader(sample, separator)))
        except csv.Error:
            continue
        width = max(counts, key=lambda width: (counts[width], width), default=0)
        if width > 1:
            scores[separator] = (width in widths, counts[width] / counts.total())
    if not scores:
        last = "".join(sample[-1:])
        if 1 not in widths and len(last.split()) in widths:
            return " "
        # Titles may outnumber the rows. With one column, a comma is part of the cell.
        return next((mark for mark in "\t;," if mark in last and 1 not in widths), "\t")
    bare_commas = [bool(re.search(r"(?<!\d),|,(?!\d)", line)) for line in sample]
    if len(scores) > 1 and not any(bare_commas[len(sample) // 2 :]):
        scores.pop(",", None)  # Each may be inside a number.
    elif list(scores) == [","] and not any(bare_commas) and widths <= {1}:
        if widths or ("," not in sample[0] and all(line.count(",") < 2 for line in sample)):
            return "\t"  # One column, with decimal commas.
    return max(scores, key=scores.__getitem__)


def workbook_records(data: bytes, sheet: str | None) -> Records:
    """The rows of one sheet of an xlsx workbook."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            chosen, records = _sheet(book.worksheets, sheet), Records(None)
            return records.fill(_sheet_rows(chosen, records.stored_numbers))
    except Exception as error:  # A damaged workbook raises errors of a dozen types.
        if type(error) is ValueError or isinstance(error, MemoryError):
            raise
        raise ValueError(
            "it is a zip archive, but not an xlsx workbook that can be read. "
            "Unpack it, or save it again as xlsx or CSV."
        ) from None


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than the size that an entry declares.
        size = sum(entry.file_size for entry in archive.infolist())
        limit = min(limits.FILE_BYTES, max(limits.PACKING_RATIO * len(data), 10_000_000))
        limits.check(size, limit, "bytes in the unpacked workbook", "Save the sheet as CSV")
        for entry in archive.infolist():
            with archive.open(entry) as part:
                start = part.read(1_000_000).replace(b"\0", b"")
            if b"<!ENTITY" in start and entry.filename.endswith((".xml", ".rels")):
                raise ValueError("the workbook defines XML entities. Save it again as xlsx or CSV.")
            if re.search(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>', start):
                raise ValueError(
                    "the workbook holds formulas that were never calculated. "
                    "Open it in a spreadsheet program, and save it again."
                )


def _sheet(sheets: list[Any], wanted: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs declare the wrong size.
    if wanted is not None:
        for sheet in sheets:
            if key(sheet.title) == key(wanted):
                return sheet
        titles = listing([shown(sheet.title) for sheet in sheets])
        raise ValueError(f"--sheet is {shown(wanted)}, but the sheets are {titles}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    filled = [sheet for sheet in visible if _holds_table(sheet)]
    if len(filled) > 1:
        titles = listing([shown(sheet.title) for sheet in filled])
        raise ValueError(f"the sheets {titles} all hold tables. Choose one with --sheet.")
    return (filled or visible)[0]


def _holds_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), 100)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1


def _sheet_rows(sheet: Any, numbers: set[str]) -> Iterator[tuple[int, list[str]]]:
    def text(cell: Any) -> str:
        if type(cell) not in (int, float):
            return "" if cell is None else str(cell)
        # A fourth decimal keeps the number 1.234 apart from the text '1.234', which is ambiguous.
        spelled = repr(cell) + "0" * (repr(cell)[-4:-3] == "." and "e" not in repr(cell))
        numbers.add(spelled)
        return spelled

    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _SHEET_ROWS:
            limits.check(line, _SHEET_ROWS, "rows in the sheet", "Save it as CSV")
        yield line, list(map(text, row))
