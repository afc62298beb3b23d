"""Each agent's rates beside their bounds, counted exactly from the saved model's predictions."""

from fractions import Fraction
from typing import Any

import numpy as np

from torchpenal.cli.bounds import Bound
from torchpenal.cli.federation import Federation
from torchpenal.cli.shell import table
from torchpenal.errors import agents_in_words

_MOST_SHOWN = 40
_NO_PAIR = "binds nothing: no two groups have the rows to compare"


def _share(flagged: np.ndarray) -> Fraction | None:
    return Fraction(int(flagged.sum()), len(flagged)) if len(flagged) else None


def _kinds(bound: Bound, y: np.ndarray) -> list[np.ndarray]:
    """The sets of rows within which a bound counts."""
    kinds = {"demographic_parity": [y >= 0], "false_positive_rate": [y == 0]}
    return (kinds | {"equalized_odds": [y == 1, y == 0]}).get(bound.rate, [y == 1])


def _rate(bound: Bound, flagged: np.ndarray, y: np.ndarray, group: Any) -> Fraction | None:
    """None if there are no rows to count."""
    if bound.column is None:
        return _share(flagged[_kinds(bound, y)[0]])
    gaps = []
    for kind in _kinds(bound, y):
        shares = [_share(flagged[kind & (group == g)]) for g in np.unique(group[group >= 0])]
        known = [share for share in shares if share is not None]
        gaps += [max(known) - min(known)] if len(known) > 1 else []
    return max(gaps, default=None)


def measure(
    data: Federation,
    parts: list[np.ndarray],
    flagged: np.ndarray,
    bounds: list[Bound],
    pooled: bool,
) -> dict[str, Any]:
    """`met` is None where a bound does not apply, or has no rows."""

    def figures(rows: np.ndarray, bounded: bool) -> dict[str, Any]:
        own, y = flagged[rows], data.y[rows]
        rates = {
            b: _rate(b, own, y, data.groups[b.column][rows] if b.column else None) for b in bounds
        }
        return {
            "rows": len(rows),
            "accuracy": float((own == y).mean()) if len(rows) else None,
            "rates": {b.name: None if r is None else float(r) for b, r in rates.items()},
            "met": {
                b.name: b.holds(r) if bounded and r is not None else None for b, r in rates.items()
            },
        }

    agents = [{"name": n} | figures(r, not pooled) for n, r in zip(data.names, parts, strict=True)]
    overall = figures(np.concatenate(parts), pooled)
    feasible = not any(_fails(entry) for entry in [*agents, overall])
    return {"feasible": feasible, "agents": agents, "all": overall}


def _fails(entry: dict[str, Any]) -> bool:
    return False in entry["met"].values()


def refuse_idle(data: Federation, bounds: list[Bound], pooled: bool) -> None:
    """A gap that no one can measure would pass for met."""
    for bound in bounds:
        scopes = [np.concatenate(data.train)] if pooled else data.train
        if all(_shortage(bound, data, rows) == _NO_PAIR for rows in scopes):
            advice = "Give another column" if pooled else "Add --pooled to compare across agents"
            where = "" if pooled else " at any one agent"
            raise ValueError(f"--constraint '{bound}' {_NO_PAIR}{where}. {advice}.")


def remarks(data: Federation, flagged: np.ndarray, bounds: list[Bound], pooled: bool) -> list[str]:
    """What the table of the training rows does not show."""
    everyone = np.concatenate(data.train)
    notes = [_usefulness(flagged[everyone], data.y[everyone], bool(bounds))]
    agents = dict(zip(map(repr, data.names), data.train, strict=True))
    if empty := [name for name, rows in agents.items() if not len(rows)]:
        notes.append(f"No row has a {data.target!r} at {agents_in_words(empty)}.")
    scopes = {"": everyone} if pooled else {n: rows for n, rows in agents.items() if len(rows)}
    for bound in bounds:
        places: dict[str, list[str]] = {}
        for name, rows in scopes.items():
            if shortage := _shortage(bound, data, rows):
                places.setdefault(shortage, []).append(name)
        for shortage, names in places.items():
            where = "Over all rows" if pooled else f"At {agents_in_words(names)}"
            notes.append(f"{where}, {bound.name} {shortage}.")
    return notes


def _usefulness(flagged: np.ndarray, y: np.ndarray, bounded: bool) -> str:
    """A model can meet its bounds by flagging nearly every row, or nearly none."""
    if flagged.min() == flagged.max():
        return (
            f"The model is a constant classifier: it predicts {flagged[0]} for every training "
            f"row. {'Loosen the bounds, or give' if bounded else 'Give'} it better columns."
        )
    return (
        f"The model flags {flagged[y == 1].mean():.1%} of the positive training rows, and "
        f"{flagged[y == 0].mean():.1%} of the others."
    )


def _shortage(bound: Bound, data: Federation, rows: np.ndarray) -> str | None:
    """How a lack of rows weakens a bound, or makes it hard to meet."""
    y = data.y[rows]
    if bound.column is None:
        kind = "positive" if bound.is_minimum else "negative"
        return None if _kinds(bound, y)[0].any() else f"binds nothing: there are no {kind} rows"
    group, count = data.groups[bound.column][rows], data.groups[bound.column].max() + 1
    sizes = [np.bincount(group[kind & (group >= 0)], minlength=count) for kind in _kinds(bound, y)]
    if all(np.count_nonzero(size) < 2 for size in sizes):
        return _NO_PAIR
    if not np.all(sizes):
        return "compares only some groups: the others lack the rows that it counts"
    if 0 < bound.limit * int(np.min(sizes)) < 1:
        return "counts so few rows in some group that one row moves the gap by more than the bound"
    return None


def show(measured: dict[str, Any], bounds: list[Bound]) -> str:
    def row(name: str, entry: dict[str, Any]) -> list[str]:
        cells = [name, f"{entry['rows']:,}"]
        cells.append("-" if entry["accuracy"] is None else f"{entry['accuracy']:.3f}")
        for bound in bounds:
            rate, met = entry["rates"][bound.name], entry["met"][bound.name]
            verdict = {True: " met", False: " NOT MET", None: ""}[met]
            cells.append("no rows" if rate is None else f"{rate:.4f}{verdict}")
        return cells

    agents = list(enumerate(measured["agents"]))
    shown = sorted(sorted(agents, key=lambda item: not _fails(item[1]))[:_MOST_SHOWN])
    rows = [["agent", "rows", "accuracy", *map(str, bounds)]]
    rows += [row(entry["name"], entry) for _, entry in shown]
    text = table([*rows, row("all", measured["all"])])
    more = len(agents) - len(shown)
    return text + f"\n{more:,} more agents are in report.json." * bool(more)
