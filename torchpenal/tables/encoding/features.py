"""From tables to features: numbers scaled, categories encoded and missing values filled."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from torchpenal.errors import listing
from torchpenal.tables import limits
from torchpenal.tables.encoding.cells import VERSION, Cells
from torchpenal.tables.encoding.kinds import kind_of, na_is_name
from torchpenal.tables.options import Notify, ReadOptions
from torchpenal.tables.reading.table import Table
from torchpenal.tables.spellings import key, shown

_BLANK = ""  # The category of missing cells. No cell that is present has this label.
_ID_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|uuid|index|nr)$|^id[\W_])|[a-z]I[Dd]$")
_FEWEST_IDS = 20  # In fewer rows, values may all differ by chance.
_MANY_CATEGORIES = 1000
_SHORT_YEAR = re.compile(r"^\d\d?[-/. ]+\w+[-/. ]+\d\d(?: |$)")


@dataclass(frozen=True)
class _Scaled:
    """A column of numbers or dates: one feature, (value - mean) / scale."""

    name: str
    kind: str
    fill: float
    mean: float
    scale: float
    unit: str | None = None
    width = 1

    def describe(self) -> str:
        if self.kind == "number":
            return (
                f"number{f' in {self.unit}' if self.unit else ''}, "
                f"scaled (mean {self.mean:.4g}, deviation {self.scale:.4g}); "
                f"missing is the median, {self.fill:.6g}"
            )
        if 0 <= self.fill < 1:
            return "time, scaled; missing is the median"
        median = date(1970, 1, 1) + timedelta(min(max(self.fill, -719_162), 2_932_896))
        return f"date, as days, scaled; missing is the median, {median}"

    def write(self, cells: Cells, out: np.ndarray, notify: Notify) -> None:
        cells = cells.without(self.unit)
        cells.check_unit(notify)
        values = cells.floats(self.kind)
        if self.kind == "date" and (short := [_SHORT_YEAR.match(k) for k in cells.keys]):
            if any(short):
                where = cells.where(next(i for i, found in enumerate(short) if found))
                notify(f"{where}. Years of two digits are read as 1950 to 2049.")
        with np.errstate(over="ignore"):
            out[:, 0] = (np.where(np.isnan(values), self.fill, values) - self.mean) / self.scale
        if not (finite := np.isfinite(out[:, 0])).all():
            where = cells.where(cells.codes[finite.argmin()])
            raise ValueError(f"{where}, which is too large beside those trained on. Correct it.")


@dataclass(frozen=True)
class _Categories:
    """A column of labels: a feature of 0 or 1 for each."""

    name: str
    kind: str
    categories: list[str]

    @property
    def width(self) -> int:
        return len(self.categories)

    def describe(self) -> str:
        return f"{self.width:,} categories, one-hot" + (
            "; missing is one of them" if _BLANK in self.categories else ""
        )

    def write(self, cells: Cells, out: np.ndarray, notify: Notify) -> None:
        values = _filled(cells.labels())
        places = pd.Index(self.categories, dtype=object).get_indexer(values)
        seen = places >= 0
        out[seen, places[seen]] = 1
        if not seen.all():
            unseen = [
                shown(text) if text else "missing values" for text in pd.unique(values[~seen])
            ]
            notify(
                f"{cells.table.path}: column {shown(self.name)} holds {listing(unseen, 5)}, unseen "
                f"in training, in {(~seen).sum():,} of its rows, first on line "
                f"{cells.table.lines[seen.argmin()]}. They count as none of the categories."
            )


@dataclass(frozen=True)
class _Dropped:
    """A column that gives no feature."""

    name: str
    kind: str
    reason: str
    width = 0

    def describe(self) -> str:
        return f"dropped: {self.reason}"


_Encoder = _Scaled | _Categories | _Dropped


class _UnparsedCells(Exception):
    """Words among a column's numbers or dates. Its arguments are the first one, and the name."""


class Encoding:
    """What is done to each column. It is plain data, and a row's features depend on it alone."""

    def __init__(self, encoders: Sequence[_Encoder], version: int = VERSION) -> None:
        self._encoders, self.version = list(encoders), version

    @classmethod
    def fit(
        cls,
        tables: Sequence[Table],
        columns: Sequence[str],
        options: ReadOptions,
        notify: Notify,
        rows: Sequence[np.ndarray] | None = None,
        categorical: Collection[str] = (),
        version: int = VERSION,
    ) -> "Encoding":
        """Learn the encoding. All rows decide a column's kind, and `rows` its statistics.

        `rows` holds indices or a mask for each table. The `categorical` columns are categories,
        whatever they hold.
        """
        for table in tables:
            table.require(columns)
        selections = [slice(None)] * len(tables) if rows is None else rows
        encoders, unparsed = [], []
        for column in columns:
            parts = [Cells(table, column, options, version) for table in tables]
            named = column in categorical
            try:
                if na_is_name(parts, notify, meant=named):
                    parts = [Cells(t, column, options, version, keep_na=True) for t in tables]
                    encoders.append(_fit_categories(parts, selections, notify, named))
                elif named or any(column in table.nominal for table in tables):
                    encoders.append(_fit_categories(parts, selections, notify, named))
                else:
                    encoders.append(_fit(parts, selections, notify))
            except _UnparsedCells as error:
                unparsed.append(error.args)
        if unparsed:
            raise _unparsed_error(unparsed)
        encoding = cls(encoders, version)
        if not encoding.width:
            found = listing([f"{shown(name)} is {done}" for name, done in encoding.describe()], 4)
            raise ValueError(
                f"no column is left to learn from{': ' * bool(found)}{found}. "
                "Give at least one column, beside the target, whose values vary."
            )
        encoding._check_size(sum(map(len, tables)))
        return encoding

    @property
    def width(self) -> int:
        """The number of features."""
        return sum(encoder.width for encoder in self._encoders)

    def describe(self) -> list[tuple[str, str]]:
        """Each column's name, and what is done to it."""
        return [(encoder.name, encoder.describe()) for encoder in self._encoders]

    def transform(self, table: Table, options: ReadOptions, notify: Notify) -> np.ndarray:
        """The features, as float32 of shape [rows, width]."""
        table.require([encoder.name for encoder in self._encoders if encoder.width])
        self._check_size(len(table))
        features, start = np.zeros((len(table), self.width), dtype=np.float32), 0
        for encoder in self._encoders:
            if not isinstance(encoder, _Dropped):
                keep_na = isinstance(encoder, _Categories) and "na" in encoder.categories
                cells = Cells(table, key(encoder.name), options, self.version, keep_na=keep_na)
                encoder.write(cells, features[:, start : start + encoder.width], notify)
                start += encoder.width
        return features

    def _check_size(self, rows: int) -> None:
        widest = max(self._encoders, key=lambda encoder: encoder.width)
        advice = f"The widest column is {shown(widest.name)}, with {widest.width:,}"
        limits.check(self.width, limits.FEATURES, "features", f"{advice}. Drop some with --ignore")
        limits.check(
            rows * self.width,
            limits.FEATURE_VALUES,
            f"{rows:,} rows times {self.width:,} features",
            f"{advice}. Use fewer rows, or train without it by --ignore",
        )

    def to_dict(self) -> dict[str, Any]:
        """The encoding as JSON data."""
        columns = [{k: v for k, v in asdict(s).items() if v is not None} for s in self._encoders]
        return {"version": self.version, "columns": columns}

    @classmethod
    def from_dict(cls, data: Any) -> "Encoding":
        """The encoding that `to_dict` stored."""
        if not isinstance(data, dict) or not isinstance(data.get("columns"), list):
            raise _damaged("it has no list of columns")
        if data.get("version") not in range(1, VERSION + 1):
            raise ValueError(
                f"the stored encoding has version {data.get('version')!r}, but this torchpenal "
                f"reads 1 to {VERSION}. Use the release that wrote it, or train again."
            )
        encoders = [_stored_encoder(entry, place) for place, entry in enumerate(data["columns"], 1)]
        encoding = cls(encoders, data["version"])
        if len({key(encoder.name) for encoder in encoders}) < len(encoders) or not encoding.width:
            raise _damaged("it repeats a column, or has no features")
        return encoding


def _damaged(cause: str) -> ValueError:
    return ValueError(f"the stored encoding is damaged: {cause}. Restore the file, or train again.")


def _unparsed_error(unparsed: list[tuple[str, ...]]) -> ValueError:
    """One error for all the columns with unparsed cells, so that one more run settles them."""
    firsts, names = zip(*unparsed, strict=True)
    lists = names if any("," in name for name in names) else [",".join(names)]
    words = [f'"{text}"' if os.name == "nt" else shlex.quote(text) for text in lists]
    option = " ".join(f"--categorical {word}" for word in words)
    more = f" So it is in {len(names) - 5:,} more columns." * (len(names) > 5)
    return ValueError(
        f"{' '.join(firsts[:5])}{more} If the values are codes, give {option}. Otherwise correct "
        "such cells or leave them blank, or drop a column with --ignore."
    )


def _stored_encoder(entry: Any, place: int) -> _Encoder:
    match entry:
        case {"name": str(name), "kind": "dropped", "reason": str(reason)}:
            return _Dropped(name, "dropped", reason)
        case {"name": str(name), "kind": "category", "categories": list(texts)}:
            if all(isinstance(text, str) for text in texts) and len(set(texts)) == len(texts) > 0:
                return _Categories(name, "category", texts)
        case {"name": str(name), "kind": "number" | "date" as kind}:
            values: list[Any] = [entry.get(part) for part in ("fill", "mean", "scale")]
            if all(type(v) in (int, float) and abs(v) < 1e300 for v in values) and values[2] > 0:
                fill, mean, scale = map(float, values)
                if isinstance(unit := entry.get("unit"), str | None):
                    return _Scaled(name, kind, fill, mean, scale, unit)
    raise _damaged(f"its column {place} is not valid")


def _filled(texts: np.ndarray) -> np.ndarray:
    return np.where(pd.isna(texts), _BLANK, texts)


def _fit(parts: list[Cells], selections: Sequence[Any], notify: Notify) -> _Encoder:
    """The encoder for one column, from its cells in every table."""
    name = parts[0].name
    kind, unit = kind_of(parts, notify)
    if kind != "category":
        bare = [part.without(unit) for part in parts]
        for part in bare:
            part.check_unit(notify)
            if unparsed := part.unparsed(kind):
                raise _UnparsedCells(
                    f"{part.where(unparsed[0])}, where a {kind} is expected.", name
                )
        by_table = [
            part.floats(kind)[selection] for part, selection in zip(bare, selections, strict=True)
        ]
        values = np.concatenate(by_table)
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) > 1:
            if kind == "number" and not unit and _looks_like_ids(name, by_table):
                notify(
                    f"column {shown(name)} looks like an identifier, but is used as a number. "
                    "If it is one, drop it with --ignore. If it holds codes, give --categorical."
                )
            return _scaled(name, kind, values, unit)
        if not len(distinct):
            return _Dropped(name, "dropped", "empty")
        if not np.isnan(values).any():
            return _Dropped(name, "dropped", "constant")
        # One value or none, as in a column of ticks, tells only whether it is there.
    return _fit_categories(parts, selections, notify, False)


def _fit_categories(
    parts: list[Cells], selections: Sequence[Any], notify: Notify, named: bool
) -> _Encoder:
    by_table = [part.labels()[selection] for part, selection in zip(parts, selections, strict=True)]
    encoder = _categories(parts[0].name, _filled(np.concatenate(by_table)), notify, named)
    if encoder.width:
        _compare_spellings(parts, by_table, notify)
    return encoder


def _compare_spellings(parts: list[Cells], by_table: list[np.ndarray], notify: Notify) -> None:
    """Notice a file that has 'm' and 'f' where the others have 'male' and 'female'."""
    found = [pd.unique(texts[pd.notna(texts)]) for texts in by_table]
    files = Counter(text for own in found for text in own)
    for part, own in zip(parts[::-1], found[::-1], strict=True):
        if 1 < len(own) < len(files) and all(files[text] == 1 for text in own):
            notify(
                f"{part.table.path}: column {shown(part.name)} holds "
                f"{listing([shown(text) for text in own], 3)}, which no other file does. If they "
                "mean the same as values there, spell them alike."
            )
            return


def _looks_like_ids(name: str, by_table: list[np.ndarray]) -> bool:
    """Whether whole numbers are named as identifiers, or differ in each row and lie close."""
    present = [values[~np.isnan(values)] for values in by_table]
    joined = np.concatenate(present)
    if (joined % 1).any():
        return False
    if _ID_NAME.search(name):
        return True
    if len(joined) < _FEWEST_IDS or any(len(np.unique(v)) < len(v) for v in present):
        return False
    return len(joined) >= 1000 or all(np.ptp(v) < 2 * len(v) for v in present if len(v))


def _scaled(name: str, kind: str, values: np.ndarray, unit: str | None) -> _Scaled:
    imputer = SimpleImputer(strategy="median")
    scaler = StandardScaler().fit(imputer.fit_transform(values[:, None]))
    fill, mean, scale = imputer.statistics_[0], scaler.mean_[0], scaler.scale_[0]
    return _Scaled(name, kind, float(fill), float(mean), float(scale), unit)


def _categories(name: str, texts: np.ndarray, notify: Notify, wanted: bool) -> _Encoder:
    """A column that the user `wanted` as categories is not dropped as an identifier."""
    distinct, present = pd.unique(texts), texts[texts != _BLANK]
    if len(distinct) < 2:
        return _Dropped(name, "dropped", "constant" if len(present) else "empty")
    share = (len(distinct) - (len(present) < len(texts))) / len(present)
    named = bool(_ID_NAME.search(name))
    if not wanted and share >= 0.9 and (named or len(present) >= _FEWEST_IDS):
        notify(
            f"column {shown(name)} looks like an identifier or free text, as nearly every row has "
            f"its own value, such as {shown(present[0])}. It is dropped."
        )
        return _Dropped(name, "dropped", "an identifier")
    limits.check(
        len(distinct),
        limits.CATEGORIES,
        f"categories in column {shown(name)}",
        "Group them, or drop the column with --ignore",
    )
    if (named and not wanted) or (share > 0.5 and len(present) >= _FEWEST_IDS):
        notify(
            f"column {shown(name)} looks like an identifier, but is used as {len(distinct):,} "
            "categories. If it is one, drop it with --ignore."
        )
    elif len(distinct) >= _MANY_CATEGORIES:
        notify(
            f"column {shown(name)} becomes {len(distinct):,} categories, each a feature. That is "
            "slow, and lets the model learn rows by heart. Group them, or drop it with --ignore."
        )
    return _Categories(name, "category", sorted(distinct))
