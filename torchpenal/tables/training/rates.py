"""Each agent's rates beside their bounds, counted exactly from the saved model's predictions."""

from fractions import Fraction
from typing import Any

import numpy as np

from torchpenal.errors import agents_in_words
from torchpenal.tables.training.bounds import Bound
from torchpenal.tables.training.federation import Federation
from torchpenal.tables.training.options import TrainOptions

_NO_PAIR = "binds nothing: no two groups have the rows to compare"


def _share(flagged: np.ndarray) -> Fraction | None:
    return Fraction(int(flagged.sum()), len(flagged)) if len(flagged) else None


def _row_masks(bound: Bound, y: np.ndarray) -> list[np.ndarray]:
    """The sets of rows within which a bound counts."""
    masks = {"demographic_parity": [y >= 0], "false_positive_rate": [y == 0]}
    return (masks | {"equalized_odds": [y == 1, y == 0]}).get(bound.rate, [y == 1])


def _rate(bound: Bound, flagged: np.ndarray, y: np.ndarray, group: Any) -> Fraction | None:
    """The rate or gap that a bound limits, or None if there are no rows to count."""
    if bound.column is None:
        return _share(flagged[_row_masks(bound, y)[0]])
    gaps = []
    for mask in _row_masks(bound, y):
        shares = [_share(flagged[mask & (group == g)]) for g in np.unique(group[group >= 0])]
        known = [share for share in shares if share is not None]
        gaps += [max(known) - min(known)] if len(known) > 1 else []
    return max(gaps, default=None)


def measure(
    data: Federation, parts: list[np.ndarray], flagged: np.ndarray, options: TrainOptions
) -> dict[str, Any]:
    """The figures per agent and overall. `met` is None where a bound has no scope or no rows."""
    bounds, pooled = options.bounds, options.pooled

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
    feasible = not any(fails(entry) for entry in [*agents, overall])
    return {"feasible": feasible, "agents": agents, "all": overall}


def fails(entry: dict[str, Any]) -> bool:
    """Whether an entry of `measure` breaks a bound."""
    return False in entry["met"].values()


def check_measurable(data: Federation, options: TrainOptions) -> None:
    """Refuse a gap that no one can measure, as it would pass for met."""
    pooled = options.pooled
    for bound in options.bounds:
        scopes = [np.concatenate(data.train)] if pooled else data.train
        if all(_shortage(bound, data, rows) == _NO_PAIR for rows in scopes):
            advice = "Give another column" if pooled else "Add --pooled to compare across agents"
            where = "" if pooled else " at any one agent"
            raise ValueError(f"--constraint '{bound}' {_NO_PAIR}{where}. {advice}.")


def remarks(data: Federation, flagged: np.ndarray, options: TrainOptions) -> list[str]:
    """What the table of the training rows does not show."""
    bounds, pooled = options.bounds, options.pooled
    everyone = np.concatenate(data.train)
    notes = [_describe_predictions(flagged[everyone], data.y[everyone], bool(bounds))]
    agents = dict(zip(map(repr, data.names), data.train, strict=True))
    sizes = [len(own) + len(out) for own, out in zip(data.train, data.holdout, strict=True)]
    if empty := [name for name, size in zip(agents, sizes, strict=True) if not size]:
        notes.append(f"No row has a {data.target!r} at {agents_in_words(empty)}.")
    if options.confidence:  # a lack of rows then leaves a bound undecided, as its verdict says
        return notes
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


def _describe_predictions(flagged: np.ndarray, y: np.ndarray, bounded: bool) -> str:
    """How many rows the model flags, as it can meet its bounds by flagging nearly all or none."""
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
        return None if _row_masks(bound, y)[0].any() else f"binds nothing: there are no {kind} rows"
    group, count = data.groups[bound.column][rows], data.groups[bound.column].max() + 1
    sizes = [
        np.bincount(group[mask & (group >= 0)], minlength=count) for mask in _row_masks(bound, y)
    ]
    if all(np.count_nonzero(size) < 2 for size in sizes):
        return _NO_PAIR
    if not np.all(sizes):
        return "compares only some groups: the others lack the rows that it counts"
    if 0 < bound.limit * int(np.min(sizes)) < 1:
        return "counts so few rows in some group that one row moves the gap by more than the bound"
    return None
