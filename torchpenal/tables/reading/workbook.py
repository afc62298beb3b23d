"""One sheet of an xlsx workbook: its values, and the merged and hidden cells among them."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any
from xml.parsers import expat

from torchpenal.errors import listing
from torchpenal.tables import limits
from torchpenal.tables.options import Notify
from torchpenal.tables.reading.records import Records
from torchpenal.tables.spellings import key, shown

_SHEET_ROWS = 1_048_576


@dataclass
class Layout:
    """What a sheet shows otherwise than it stores. Rows count from 1, and columns from 0."""

    merged: list[tuple[int, int, int]] = field(default_factory=list)  # Column, top and bottom.
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    filtered: bool = False

    def apply(self, records: Records, names: dict[int, str], notify: Notify) -> None:
        """Fill merged cells down and tell of hidden ones, once `records` holds only data."""
        if filled := self._fill_down(records, names):
            notify(
                f"cells are merged down {listing([shown(names[at]) for at in filled], 5)}. "
                "Each row that they span has their value."
            )
        if hidden := [line for line in records.lines if line in self.hidden_rows]:
            notify(
                f"rows that are hidden or filtered out are read like the others: {len(hidden):,} "
                f"of {len(records.lines):,}, first on line {hidden[0]}. To leave them out, "
                "delete them, or copy the visible rows to a new sheet."
            )
        elif self.filtered:
            notify("the sheet has a filter, but all its rows are read. Delete any to leave out.")
        if unseen := [
            shown(name) for at, name in names.items() if any(at in s for s in self.hidden_columns)
        ]:
            notify(f"hidden columns are read like the others: {listing(unseen, 5)}.")

    def _fill_down(self, records: Records, names: dict[int, str]) -> list[int]:
        rows, lines = records.rows, records.lines
        reached: dict[int, int] = {}
        changed: dict[int, list[str]] = {}
        for place, top, bottom in sorted(self.merged):
            first, end = bisect_left(lines, top), bisect_right(lines, bottom)
            # A cell that starts in a title or the header holds no data.
            if place in names and end > first + 1 and lines[first] == top > reached.get(place, 0):
                reached[place] = bottom
                for index in range(first + 1, end):
                    if index not in changed:
                        changed[index] = list(rows[index])
                    changed[index][place] = rows[first][place]
        for index, row in changed.items():
            rows[index] = tuple(row)
        return list(reached)


def workbook_records(data: bytes, sheet: str | None, single_quotes: bool) -> tuple[Records, Layout]:
    """The rows of one sheet of an xlsx workbook."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            chosen, records = _sheet(book.worksheets, sheet), Records(None, single_quotes)
            return records.fill(_sheet_rows(chosen, records)), _layout(chosen)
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


def _sheet_rows(sheet: Any, records: Records) -> Iterator[tuple[int, list[str]]]:
    def text(cell: Any) -> str:
        if type(cell) in (int, float):
            return records.stored_number(repr(cell))
        return "" if cell is None else str(cell)

    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _SHEET_ROWS:
            limits.check(line, _SHEET_ROWS, "rows in the sheet", "Save it as CSV")
        yield line, list(map(text, row))


def _layout(sheet: Any) -> Layout:
    """openpyxl gives these only if it loads every cell as an object, so the XML is scanned."""
    from openpyxl.utils import range_boundaries

    layout, line = Layout(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal line
        tag, hidden = tag.rpartition(":")[2], attributes.get("hidden") in ("1", "true")
        if tag == "row":
            line = int(float(attributes.get("r", line + 1)))
            if hidden:
                layout.hidden_rows.add(line)
        elif tag == "col" and hidden:
            layout.hidden_columns.append(range(int(attributes["min"]) - 1, int(attributes["max"])))
        elif tag == "mergeCell":
            left, top, _, bottom = range_boundaries(attributes["ref"])
            if left and top and bottom > top:
                layout.merged.append((left - 1, top, bottom))
        elif tag in ("filters", "customFilters", "dynamicFilter", "top10", "colorFilter"):
            layout.filtered = True

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with sheet._get_source() as source:
        parser.ParseFile(source)
    return layout
