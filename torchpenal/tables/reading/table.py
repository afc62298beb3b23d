"""Read a table as people save it: delimited text, ARFF or xlsx, into trimmed text by column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchpenal.errors import listing
from torchpenal.tables import limits
from torchpenal.tables.options import Notify, ReadOptions
from torchpenal.tables.reading.arff import arff_records, is_arff
from torchpenal.tables.reading.header import find_columns
from torchpenal.tables.reading.quotes import unquoted
from torchpenal.tables.reading.records import Records, decoded, text_records
from torchpenal.tables.reading.workbook import Layout, workbook_records
from torchpenal.tables.spellings import MISSING, key, number_readings, shown

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "packed with gzip",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
}


@dataclass(eq=False)
class Table:
    """A file's rows of data, as text."""

    path: Path
    names: dict[str, str]  # From each column's key to its name as written.
    cells: dict[str, np.ndarray]  # By key, as written, `NA` and `?` included. A blank is ''.
    lines: np.ndarray  # The line on which each row starts.
    separator: str | None = ","  # None for a workbook.
    stored_numbers: set[str] = field(default_factory=set, repr=False)
    # The conventions that the whole file bears out, by flag, once a column has had to ask.
    conventions: dict[str, set[str]] = field(default_factory=dict, repr=False)
    # The columns that the file declares to be categories.
    nominal: set[str] = field(default_factory=set, repr=False)
    is_arff: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def require(self, columns: Sequence[str]) -> None:
        """Refuse a table that lacks any of the columns."""
        if absent := [shown(name) for name in columns if key(name) not in self.names]:
            raise ValueError(
                f"{self.path} has no column{'s' * (len(absent) > 1)} {listing(absent)}. It has "
                f"{listing([shown(name) for name in self.names.values()], 20)}. "
                "Give every file the same names."
            )


def refuse_unused(options: ReadOptions, tables: Sequence[Table]) -> None:
    """Refuse an option that applied to none of the files."""
    workbooks = [table.separator is None for table in tables]
    if options.sheet is not None and not any(workbooks):
        raise ValueError("--sheet is given, but no file is an xlsx workbook. Leave it out.")
    for name in ("encoding", "separator"):
        if getattr(options, name) is not None and all(workbooks):
            raise ValueError(f"--{name} is for text files, not xlsx workbooks. Leave it out.")
    if options.separator is not None and all(t.is_arff or t.separator is None for t in tables):
        raise ValueError("--separator is for delimited text, not ARFF. Leave it out.")


def read_table(
    path: str | Path,
    options: ReadOptions,
    notify: Notify,
    *,
    may_lack: Sequence[str] = (),
    single_quotes: bool = True,
) -> Table:
    """Read one file. Under --columns, it may be short by exactly the `may_lack` columns.

    Without `single_quotes`, they stay part of a cell, as version 1 of the encoding stored them.

    Raises:
        ValueError: If the file cannot be read as one table, or is past a limit.
    """

    def tell(message: str) -> None:
        notify(f"{path}: {message}")

    try:
        records, layout = _records(Path(path), options, may_lack, single_quotes, tell)
        names = find_columns(records, options.columns, may_lack, tell)
        layout.apply(records, names, tell)
        grid, lines = np.array(records.rows, dtype=object), np.array(records.lines)
        records.rows.clear()
        columns = _distinct(((name, grid[:, at]) for at, name in names.items()), lines, tell)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if gaps := [
        line for line in records.empty_lines if records.lines[0] < line < records.lines[-1]
    ]:
        # Predictions pasted beside such a file would slip out of line.
        tell(f"skipped the empty line{'s' * (len(gaps) > 1)} {listing(gaps, 5)} among the rows.")
    return Table(
        Path(path),
        {key(name): name for name in columns},
        {key(name): cells for name, cells in columns.items()},
        lines,
        records.separator,
        records.stored_numbers,
        nominal={key(names[place]) for place in records.nominal},
        is_arff=records.names is not None,
    )


def frame_table(frame: pd.DataFrame, *, single_quotes: bool = True) -> Table:
    """The table of a `DataFrame`. Every row is data: no title, units or totals are looked for."""
    lines = np.arange(1, len(frame) + 1)
    clean: Callable[[str], str] = unquoted if single_quotes else str
    named = ((clean(str(name)), _texts(values, clean)) for name, values in frame.items())
    try:
        columns = _distinct(named, lines, lambda message: None)
    except ValueError as error:
        raise ValueError(f"DataFrame: {error}") from None
    names = {key(name): name for name in columns}
    return Table(Path("DataFrame"), names, dict(zip(names, columns.values(), strict=True)), lines)


def _texts(values: pd.Series, clean: Callable[[str], str]) -> np.ndarray:
    if values.dtype == object:  # SciPy's ARFF reader gives bytes.
        cells = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        values = pd.Series(cells, dtype=object)
    codes, texts = pd.factorize(values.astype(str).where(values.notna(), "").to_numpy(object))
    return np.array([clean(text) for text in texts], dtype=object)[codes]


def _distinct(
    named: Iterable[tuple[str, np.ndarray]], lines: np.ndarray, notify: Notify
) -> dict[str, np.ndarray]:
    """The columns by name. One that comes again must hold the same values, and is kept once."""
    columns: dict[str, tuple[str, np.ndarray]] = {}
    repeated = {}
    for name, cells in named:
        if key(name) not in columns:
            columns[key(name)] = name, cells
            continue
        name, first = columns[key(name)]
        for row in np.flatnonzero(first != cells):
            if not _mean_the_same(key(first[row]), key(cells[row])):
                raise ValueError(
                    f"it repeats the column {shown(name)} with other values: line {lines[row]} "
                    f"has {shown(first[row])} and {shown(cells[row])}. Give each column its own "
                    "name, or remove one."
                )
        repeated[name] = shown(name)
    if repeated:
        notify(f"read once what is repeated with equal values: {listing([*repeated.values()], 5)}.")
    return dict(columns.values())


def _mean_the_same(one: str, other: str) -> bool:
    if one == other or {one, other} <= MISSING:
        return True
    first, second = (set(number_readings(text).values()) for text in (one, other))
    return len(first) == 1 and first == second


def _records(
    path: Path, options: ReadOptions, may_lack: Sequence[str], single_quotes: bool, notify: Notify
) -> tuple[Records, Layout]:
    advice = "Use a sample of the rows"
    limits.check(path.stat().st_size, limits.FILE_BYTES, "bytes", advice)
    data = bytearray()
    with path.open("rb") as file:
        while block := file.read(1 << 24):  # A pipe has no size to check beforehand.
            data += block
            limits.check(len(data), limits.FILE_BYTES, "bytes", advice)
    if data.startswith(b"PK\x03\x04"):
        return workbook_records(bytes(data), options.sheet, single_quotes)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise ValueError(f"it is {kind}. Save it as plain CSV or xlsx.")
    text = decoded(bytes(data), options.encoding, notify)
    if is_arff(text):
        return arff_records(text), Layout()
    given, lacking = list(map(key, options.columns or ())), set(map(key, may_lack))
    widths = {len(given), sum(name not in lacking for name in given)} - {0}
    return text_records(text, options.separator, widths, single_quotes), Layout()
