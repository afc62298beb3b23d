"""From the files and options of `train` to each agent's rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpenal.errors import listing
from torchpenal.tables.encoding.cells import Cells, label
from torchpenal.tables.encoding.features import Encoding
from torchpenal.tables.encoding.kinds import na_is_name
from torchpenal.tables.options import Notify
from torchpenal.tables.reading.table import Table, read_table, refuse_unused
from torchpenal.tables.spellings import key, key_with_width
from torchpenal.tables.training.bounds import Bound
from torchpenal.tables.training.options import TrainOptions

NO_GROUP = -100  # the mark of a row that tp.constraints leaves out
MOST_GROUPS, MOST_AGENTS = 50, 10_000


@dataclass
class Federation:
    """The rows of all the files, one after the other."""

    encoding: Encoding
    x: np.ndarray
    y: np.ndarray
    target: str
    positive: list[str]
    groups: dict[str, np.ndarray]  # by a bound's column: 0, 1, 2 and so on
    group_names: dict[str, list[str]]  # what those numbers stand for
    names: list[str]  # of the agents
    train: list[np.ndarray]  # each agent's rows
    holdout: list[np.ndarray]

    def reorder(self, order: Sequence[int]) -> None:
        self.names = [self.names[k] for k in order]
        self.train, self.holdout = ([part[k] for k in order] for part in (self.train, self.holdout))


def _quoted(items: Sequence[str], most: int = 20) -> str:
    return listing([repr(item) for item in items], most)


class _Files:
    """The tables of one run, with their columns looked up across all of them."""

    def __init__(self, options: TrainOptions, version: int, notify: Notify) -> None:
        self.reading, self.version, self.notify = options.reading, version, notify
        paths = [path.resolve() for path in options.files]
        if repeated := [str(path) for path in paths if paths.count(path) > 1]:
            raise ValueError(f"{repeated[0]} is given twice. Each file is one agent.")
        self.tables: list[Table] = [
            read_table(p, self.reading, notify, single_quotes=version > 1) for p in options.files
        ]
        refuse_unused(self.reading, self.tables)
        self.starts = np.cumsum([0, *map(len, self.tables)])
        self._present = {column: name for t in self.tables for column, name in t.names.items()}
        self.ignored = self._columns(options.ignore, "--ignore")
        self.categorical = self._columns(options.categorical, "--categorical")

    def split(self, text: str) -> list[str]:
        """The names in a list with commas, unless it is one column's name."""
        return [text] if key(text) in self._present else [n.strip() for n in text.split(",")]

    def _columns(self, lists: list[str], flag: str) -> set[str]:
        names = [name for text in lists for name in self.split(text)]
        if absent := [name for name in names if key(name) not in self._present]:
            found = _quoted([*self._present.values()])
            raise ValueError(f"{flag} names {_quoted(absent)}, but the columns are {found}.")
        return set(map(key, names))

    def require(self, name: str, flag: str) -> str:
        for table in self.tables:
            if key(name) not in table.names:
                raise ValueError(
                    f"{flag} names the column {name!r}, but {table.path} has "
                    f"{_quoted([*table.names.values()])}. If it has no header, give --columns."
                )
        return key(name)

    def labels(self, column: str, *, na_meant: bool = False) -> pd.Series:
        """A column as canonical text, in which 1, 1.0 and '1,0' agree. NaN is missing."""
        parts = [Cells(table, column, self.reading, self.version) for table in self.tables]
        if na_is_name(parts, self.notify, meant=na_meant or column in self.categorical):
            parts = [Cells(table, column, self.reading, keep_na=True) for table in self.tables]
        return pd.Series(np.concatenate([part.labels() for part in parts]), dtype=object)

    def written(self, row: int, column: str) -> str:
        """A cell as its file spells it."""
        file = int(np.searchsorted(self.starts, row, "right")) - 1
        return str(self.tables[file].cells[column][row - self.starts[file]])

    def na_advice(self, column: str) -> str:
        """Advice for a notice of missing values, if some of them may be the name `NA`."""
        parts = [Cells(table, column, self.reading, self.version) for table in self.tables]
        if column in self.categorical or na_is_name(parts, lambda _: None):
            return ""
        could_be = na_is_name(parts, lambda _: None, meant=True)
        return " If 'NA' is a name there, give the column to --categorical." * could_be

    def features(self, others: set[str]) -> list[str]:
        """The columns to predict from, sorted so that their order in the files changes nothing."""
        present = self._present
        columns = sorted(set(present) - others - self.ignored)
        if self.version == 1:
            columns.sort(key=lambda column: key_with_width(present[column]))
        for table in self.tables:
            if missing := [present[column] for column in columns if column not in table.names]:
                raise ValueError(
                    f"{table.path} lacks the columns {_quoted(missing)}, which another file has. "
                    "Add them there, or leave them out with --ignore."
                )
        if not columns:
            raise ValueError("no column is left to predict from. Give some besides the target.")
        return columns


def _positive_values(given: str | None, found: list[str], target: str, files: _Files) -> list[str]:
    values = f"{target!r} holds {_quoted(found)}"
    if given is None:
        for no, yes in (("0", "1"), ("no", "yes"), ("false", "true")):
            if set(found) == {label(no), label(yes)}:
                return [label(yes)]
        raise ValueError(f"{values}. Say which of them count as positive with --positive.")
    parts = [label(part, files.version) for part in given.split(",") if part.strip()]
    unsplit = label(given, files.version)
    positive = [unsplit] if unsplit in found and not set(parts) <= set(found) else parts
    absent = [value for value in positive if value not in found]
    if len(absent) == len(positive) or set(found) <= set(positive):
        kind = "none" if len(absent) == len(positive) else "all"
        raise ValueError(f"--positive {given!r} matches {kind} of the rows: {values}. Give some.")
    if absent:
        files.notify(f"no row has the positive value {_quoted(absent)}: {values}.")
    return positive


def _file_names(paths: Sequence[Path]) -> list[str]:
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]


def _natural_order(name: Any) -> list[Any]:
    """Sorts 'site 2' before 'site 10'."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _partition(
    options: TrainOptions, files: _Files, usable: np.ndarray
) -> tuple[list[str], list[np.ndarray]]:
    if len(files.tables) > 1 and (options.agents or options.agent_column):
        raise ValueError(
            f"{len(files.tables)} files are given, and each is an agent. --agents and "
            "--agent-column split a single file: leave them out."
        )
    rows = np.flatnonzero(usable)
    if options.agent_column:
        column = files.require(options.agent_column, "--agent-column")
        owners = files.labels(column, na_meant=True)[usable]
        if owners.isna().any():
            raise ValueError(
                f"line {files.tables[0].lines[owners.index[owners.isna()][0]]} has no value for "
                f"{options.agent_column!r}, so it belongs to no agent. Fill it in, or delete it."
            )
        places = owners.groupby(owners).indices
        parts = [rows[places[name]] for name in sorted(places, key=_natural_order)]
        written = files.tables[0].cells[column]
        return [written[part[0]] for part in parts], parts
    if options.agents:
        if options.agents > len(rows):
            raise ValueError(f"--agents is {options.agents}, but there are {len(rows)} rows.")
        shuffled = np.random.default_rng(options.seed).permutation(rows)
        parts = [np.sort(part) for part in np.array_split(shuffled, options.agents)]
        return [str(k) for k in range(options.agents)], parts
    if len(files.tables) == 1:
        files.notify("one file is one agent. To split it, give --agents or --agent-column.")
    return _file_names(options.files), np.split(rows, np.searchsorted(rows, files.starts[1:-1]))


def _hold_out(
    rows: np.ndarray, y: np.ndarray, share: float, random: np.random.Generator
) -> np.ndarray:
    """The same share of each class, leaving at least one row of it to train on."""
    classes = [random.permutation(rows[y[rows] == kind]) for kind in (0, 1)]
    return np.sort(np.concatenate([k[: min(round(share * len(k)), len(k) - 1)] for k in classes]))


def _hold_out_evenly(
    rows: np.ndarray, strata: list[np.ndarray], share: float, random: np.random.Generator
) -> np.ndarray:
    """Rows at even steps through the shuffled strata, so that each has the same chance.

    Rounding each stratum's count would keep small agents and groups out of a certificate.
    """
    rows = random.permutation(rows)
    rows = rows[np.lexsort([stratum[rows] for stratum in reversed(strata)])]
    taken = np.floor(share * np.arange(len(rows) + 1) + random.random())
    return np.sort(rows[np.diff(taken) > 0])


def _split(
    options: TrainOptions, rows: list[np.ndarray], y: np.ndarray, groups: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each agent's rows to train on, and those that it holds out."""
    share, random = options.holdout or 0.0, np.random.default_rng([options.seed, 1])
    if options.confidence:
        holdout = [_hold_out_evenly(own, [y, *groups], share, random) for own in rows]
    else:
        holdout = [_hold_out(own, y, share, random) for own in rows]
    if share and not any(map(len, holdout)):
        raise ValueError(f"--holdout {share} holds out no row. Give a larger share.")
    train = [np.setdiff1d(own, out) for own, out in zip(rows, holdout, strict=True)]
    if len(np.unique(y[np.concatenate(train)])) < 2:
        raise ValueError(
            f"--holdout {share} leaves one class with no row to train on. Give a smaller share, "
            "or more rows."
        )
    return train, holdout


def _groups(
    files: _Files, bound: Bound, target: str, usable: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Each row's group, and each group's name."""
    assert bound.column is not None
    names = files.split(bound.column)
    columns = [files.require(name, f"--constraint '{bound}'") for name in names]
    start = f"--constraint '{bound}' compares the groups in {bound.column!r}, which"
    if len(set(columns)) < len(columns):
        raise ValueError(f"{start} repeats a column. Name each once.")
    labels = np.stack([pd.factorize(files.labels(c).where(usable), sort=True)[0] for c in columns])
    known = (labels >= 0).all(axis=0)
    pairings, codes = np.unique(labels[:, known], axis=1, return_inverse=True)
    count = pairings.shape[1]
    if target in columns or not 2 <= count <= MOST_GROUPS:
        found = f"has {count:,} different {'values' if len(columns) == 1 else 'pairings'}"
        if target in columns:
            found = "is the target" if len(columns) == 1 else "includes the target"
        raise ValueError(f"{start} {found}. Give another column, with 2 to {MOST_GROUPS} groups.")
    if missing := int((usable & ~known).sum()):
        files.notify(
            f"{missing:,} rows have no {' or no '.join(map(repr, names))}, so {bound.name} leaves "
            f"them out.{max(map(files.na_advice, columns))}"
        )
    groups = np.full(len(usable), NO_GROUP, np.int64)
    groups[known] = codes.ravel()
    firsts = [int(np.argmax(groups == group)) for group in range(count)]
    return groups, ["/".join(files.written(row, c) for c in columns) for row in firsts]


def build_federation(options: TrainOptions, version: int, notify: Notify) -> Federation:
    """Read the files under that `version` of the encoding, and partition their rows."""
    files, bounds = _Files(options, version, notify), options.bounds
    target = files.require(options.target, "--target")
    grouping = {key(name) for b in bounds if b.column for name in files.split(b.column)}
    if both := sorted(files.categorical & files.ignored - grouping):
        raise ValueError(f"--categorical and --ignore both name {_quoted(both)}. Give one.")
    outcomes = files.labels(target, na_meant="na" in map(key, (options.positive or "").split(",")))
    usable = outcomes.notna().to_numpy()
    if not usable.all():
        notify(
            f"{(~usable).sum():,} rows have no {options.target!r}, and are left out."
            + files.na_advice(target)
        )
    positive = _positive_values(
        options.positive, sorted(outcomes.dropna().unique()), options.target, files
    )
    y = outcomes.isin(positive).to_numpy(np.float32)
    for table, start in zip(files.tables, files.starts, strict=False):
        found = sorted(outcomes[start : start + len(table)].dropna().unique())
        if found and set(found).isdisjoint(positive):  # it may spell the target another way
            notify(f"{table.path} has no positive row: {options.target!r} holds {_quoted(found)}.")
    names, rows = _partition(options, files, usable)
    if len(names) > MOST_AGENTS:
        raise ValueError(f"there would be {len(names):,} agents, but the limit is {MOST_AGENTS:,}.")
    groups, group_names = {}, {}
    for bound in bounds:
        if bound.column:
            groups[bound.column], group_names[bound.column] = _groups(files, bound, target, usable)
    train, holdout = _split(options, rows, y, [*groups.values()])
    trained = np.sort(np.concatenate(train))
    by_file = np.split(trained, np.searchsorted(trained, files.starts[1:-1]))
    by_file = [own - start for own, start in zip(by_file, files.starts, strict=False)]
    others = {target, *([key(options.agent_column)] if options.agent_column else [])}
    columns = files.features(others)
    encoding = Encoding.fit(
        files.tables, columns, files.reading, notify, by_file, files.categorical, version
    )
    x = np.concatenate([encoding.transform(table, files.reading, notify) for table in files.tables])
    return Federation(
        encoding, x, y, options.target, positive, groups, group_names, names, train, holdout
    )
