"""Where the table lies among a file's rows, and which column has which name."""

import re
from collections import Counter
from collections.abc import Sequence

from torchpenal.tables import limits
from torchpenal.tables.options import Notify
from torchpenal.tables.reading.quotes import unquoted
from torchpenal.tables.reading.records import Records, Row
from torchpenal.tables.spellings import MISSING, PLACEHOLDERS, is_value, key, number_readings, shown
from torchpenal.tables.units import is_known

_SAMPLE = 200
_MOST_UNIT_ROWS = 3  # Loggers write a description, a unit and a statistic under each name.
_NO_VALUE = MISSING | PLACEHOLDERS
_COMMENTS = ("#", "//", "|", "%")
_TOTALS = {"total", "totals", "grand total", "sum"}
# A reading such as <0.1, 3+ or about 3, as opposed to a unit such as m2 or 1/min.
_AMOUNT = re.compile(r"[<>≤≥~].*|[\d.,]+ ?\+|[a-z.]+ [\d.,]+")


def find_columns(
    records: Records,
    columns: Sequence[str] | None,
    may_lack: Sequence[str],
    notify: Notify,
) -> dict[int, str]:
    """The name at each position, where one may come twice.

    Only rows of data stay in `records`, all equally long.
    """
    if not records.rows:
        raise ValueError("it is empty. Give a file with rows of data.")
    if columns is not None:
        _check_names(columns, "--columns")
    if records.names is not None:
        _check_names(records.names, "an @attribute line")
        if columns is not None and not _has_names(tuple(records.names), columns, may_lack):
            raise ValueError(
                f"it declares other names than --columns: {shown(', '.join(records.names))}. "
                "Leave out --columns."
            )
        return dict(enumerate(map(unquoted, records.names)))
    start = _first_row(records.rows[:_SAMPLE], columns, may_lack)
    if start:
        notify(
            f"skipped what stands above line {records.lines[start]} as a title or comment: "
            f"{shown(' '.join(filter(None, records.rows[0])))}."
        )
        del records.rows[:start], records.lines[:start]
    _drop_footer(records, notify)
    first = records.rows[0]
    if columns is None or _has_names(first, columns, may_lack):
        if columns is None and _looks_like_data(first, records.rows[1:_SAMPLE]):
            raise ValueError(
                f"line {records.lines[0]} looks like data, not like names of columns: "
                f"{shown(', '.join(first))}. If there is no header, name them with --columns."
            )
        names = {place: name for place, name in enumerate(first) if name}
        _check_names(list(names.values()), f"the header on line {records.lines[0]}")
        _drop_headers(records, notify)
        for _ in range(_count_unit_rows(records.rows[:_SAMPLE])):
            notify(f"skipped line {records.lines[0]} as units or a second header.")
            del records.rows[0], records.lines[0]
        _equalize_lengths(records, len(first), max(names) + 1)
        for place in range(len(records.rows[0])):
            if place not in names and any(row[place] for row in records.rows):
                notify(f"left out column {place + 1}, which has no name in the header.")
        return names
    if _looks_like_names(first, records.rows[1:_SAMPLE]):
        raise ValueError(
            f"line {records.lines[0]} looks like a header, but its names are not those of "
            f"--columns: {shown(', '.join(first))}. Leave out --columns, or remove that line."
        )
    return _position_names(records, columns, may_lack)


def _check_names(names: Sequence[str], source: str) -> None:
    if not names or not all(map(key, names)):
        raise ValueError(f"{source} holds an empty name. Give every column a name.")


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _usual_length(rows: Sequence[Row]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda length: (counts[length], length))


def _is_numeric(rows: Sequence[Row], place: int) -> bool:
    """Whether the first cells of a column are numbers or dates."""
    cells = [
        row[place] for row in rows[:20] if place < len(row) and key(row[place]) not in _NO_VALUE
    ]
    return bool(cells) and all(map(is_value, cells))


def _is_datum(row: Row, place: int, below: Sequence[Row]) -> bool:
    """Whether a cell is a number or a date, or comes again in its column."""
    others = (other for other in below if other != row)
    return is_value(row[place]) or any(
        other[place : place + 1] == row[place : place + 1] for other in others
    )


def _looks_like_names(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row holds only words of its own, some of them above numbers."""
    places = [place for place, cell in enumerate(row) if key(cell) not in _NO_VALUE]
    if len(places) < 2 or any(_is_datum(row, place, below) for place in places):
        return False
    return any(_is_numeric(below, place) for place in places)


def _count_unit_rows(rows: Sequence[Row]) -> int:
    """How many of the first rows hold units or more names. Each is judged by the data below all."""
    for count in range(min(_MOST_UNIT_ROWS, len(rows) // 2), 0, -1):
        if all(_holds_units(row, rows[count:]) for row in rows[:count]):
            return count
    return 0


def _holds_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is dashes, or words of its own above numbers: two, one alone, or a unit."""
    if below and not "".join(row).strip("-") and _usual_length(below) > 1:
        return any(_is_numeric(below, place) for place, cell in enumerate(row) if cell)
    places = [place for place, cell in enumerate(row) if key(cell) not in _NO_VALUE]
    if any(_is_datum(row, place, below) for place in places):
        return False
    numeric = [place for place in places if _is_numeric(below, place)]
    if len(places) == len(numeric) == 1 and _usual_length(below) > 1:
        return not _AMOUNT.fullmatch(key(row[places[0]]))
    return len(numeric) > 1 or any(
        row[place][0] + row[place][-1] in ("()", "[]") or is_known(key(row[place]))
        for place in numeric
    )


def _looks_like_data(row: Row, below: Sequence[Row]) -> bool:
    places = [place for place, cell in enumerate(row) if cell]
    numbers = [found["."] for cell in row if "." in (found := number_readings(key(cell)))]
    if len(numbers) > 2 and numbers == sorted(set(numbers)):  # Years or wavelengths, perhaps.
        places = [place for place in places if not is_value(row[place])]
    data = sum(row[place] == "?" or _is_datum(row, place, below) for place in places)
    return 2 * data > len(places)


def _first_row(rows: list[Row], columns: Sequence[str] | None, may_lack: Sequence[str]) -> int:
    """The index of the first row that is not a title or a comment."""
    body = rows[len(rows) // 2 :]
    length, filled = _usual_length(body), max(map(_filled, body))
    for index, row in enumerate(rows[:-1]):
        below = rows[index + 1 :]
        place = next(place for place, cell in enumerate(row) if cell)
        datum, comment = _is_datum(row, place, below), row[place].startswith(_COMMENTS)
        sparse = _filled(row) == 1 < filled or 2 * _filled(row) < filled
        if comment and not datum and len(row) != length:
            continue
        if columns is None:
            partial = _filled(row) < _filled(below[0]) or comment
            if sparse or (partial and _looks_like_names(below[0], below[1:])):
                continue
            if len(row) < length and not datum and _filled(row) < _filled(below[0]) - 1:
                continue
        elif not datum and key(row[place]) not in MISSING:
            data = any(_is_datum(row, at, below) for at, cell in enumerate(row) if cell)
            remark = comment and not _has_names(row, columns, may_lack)
            if ((sparse or remark) and not data) or 2 * len(row) <= length:
                continue
            if _has_names(below[0], columns, ()) and row != below[0]:
                continue
        return index
    return len(rows) - 1


def _has_names(row: Row, columns: Sequence[str], may_lack: Sequence[str]) -> bool:
    found, given = set(map(key, filter(None, row))), set(map(key, columns))
    return given - set(map(key, may_lack)) <= found


def _drop_footer(records: Records, notify: Notify) -> None:
    """Remove notes below the table, and a row of totals."""
    rows, lines = records.rows, records.lines
    if _filled(rows[0]) < 2:
        return
    end, above = len(rows), rows[:_SAMPLE]
    while end > 2 and _filled(rows[end - 1]) == 1 and rows[end - 1][0]:
        if _is_datum(rows[end - 1], 0, above) or key(rows[end - 1][0]) in MISSING:
            break
        end -= 1
    # Without a gap above it, a row with one cell filled may well be data.
    if end < len(rows) and lines[end] == lines[end - 1] + 1:
        if records.separator is None or len(rows[end]) > 1:
            end = len(rows)
    last = rows[end - 1]
    if end > 2 and key(last[0]).rstrip(":") in _TOTALS:
        # A row of data has labels, which come again in their columns. Totals have only figures.
        words = [
            at for at, cell in enumerate(last) if key(cell) not in _NO_VALUE and not is_value(cell)
        ]
        if not any(row[at : at + 1] == (last[at],) for at in words for row in rows[: end - 1]):
            end -= 1
    if end < len(rows):
        notify(
            f"skipped line {lines[end]} and all below as totals or notes: {shown(rows[end][0])}."
        )
        del rows[end:], lines[end:]


def _drop_headers(records: Records, notify: Notify) -> None:
    """Remove the header, and its copies where files were joined."""
    header = records.rows[0]
    kept = [index for index, row in enumerate(records.rows) if row != header]
    if not kept:
        raise ValueError(
            "it has a header but no rows of data. If that line is data, name the columns "
            "with --columns."
        )
    if len(kept) < len(records.rows) - 1:
        notify("skipped the lines that repeat the header.")
    records.rows = [records.rows[index] for index in kept]
    records.lines = [records.lines[index] for index in kept]


def _equalize_lengths(records: Records, length: int, least: int) -> None:
    """Give every row `length` cells. A line of text must have at least `least`."""
    limits.check(len(records.rows) * length, limits.CELLS, "cells", "Use a sample of the rows")
    for index, row in enumerate(records.rows):
        if len(row) == length:
            continue
        if records.separator is not None and (len(row) < least or any(row[length:])):
            raise ValueError(
                f"line {records.lines[index]} has {len(row)} cells, but {length} are expected: "
                f"{shown(records.separator.join(row))}. Mend the line, quote any cell that holds "
                f"{records.separator!r}, or name another separator with --separator."
            )
        if any(row[length:]):
            raise ValueError(
                f"line {records.lines[index]} holds {shown(next(filter(None, row[length:])))} "
                "beyond the last named column. Name that column, or clear the cell."
            )
        records.rows[index] = (row + ("",) * (length - len(row)))[:length]


def _position_names(
    records: Records, columns: Sequence[str], may_lack: Sequence[str]
) -> dict[int, str]:
    """The positions of the given names, past any empty columns that they do not count."""
    rows = records.rows
    if records.separator is None:
        length = max(map(len, rows))
        least = 0
    else:
        length = _usual_length(rows)
        least = min(length, len(columns))
    _equalize_lengths(records, length, least)
    used = [place for place in range(length) if any(row[place] for row in rows)]
    lacking = set(map(key, may_lack))
    fewer = [name for name in columns if key(name) not in lacking]
    for names in (columns, fewer):
        for places in (range(length), range(used[-1] + 1), range(used[0], used[-1] + 1), used):
            if len(places) == len(names):
                return dict(zip(places, (name.strip() for name in names), strict=True))
    raise ValueError(
        f"line {records.lines[0]} has {length} cells, but --columns names {len(columns)}. "
        "Give one name for each column, or name the separator with --separator."
    )
