"""Each agent's rates beside their bounds, counted exactly from the saved model's predictions."""

from fractions import Fraction
from typing import Any

import numpy as np

from torchpenal.cli.bounds import Bound
from torchpenal.cli.federation import Federation
from torchpenal.cli.shell import table

_MOST_SHOWN = 40


def _share(flagged: np.ndarray) -> Fraction | None:
    return Fraction(int(flagged.sum()), len(flagged)) if len(flagged) else None


def _rate(bound: Bound, flagged: np.ndarray, y: np.ndarray, group: Any) -> Fraction | None:
    """None if there are no rows to count."""
    if bound.column is None:
        return _share(flagged[y == (bound.rate == "recall")])
    kinds = {"demographic_parity": [y >= 0], "equal_opportunity": [y == 1]}
    gaps = []
    for kind in kinds.get(bound.rate, [y == 1, y == 0]):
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


def show(measured: dict[str, Any], bounds: list[Bound]) -> str:
    def row(number: object, name: str, entry: dict[str, Any]) -> list[str]:
        cells = [str(number), name, f"{entry['rows']:,}"]
        cells.append("-" if entry["accuracy"] is None else f"{entry['accuracy']:.3f}")
        for bound in bounds:
            rate, met = entry["rates"][bound.name], entry["met"][bound.name]
            verdict = {True: " met", False: " NOT MET", None: ""}[met]
            cells.append("no rows" if rate is None else f"{rate:.4f}{verdict}")
        return cells

    agents = list(enumerate(measured["agents"]))
    shown = sorted(sorted(agents, key=lambda item: not _fails(item[1]))[:_MOST_SHOWN])
    rows = [["", "agent", "rows", "accuracy", *map(str, bounds)]]
    rows += [row(k, entry["name"], entry) for k, entry in shown]
    text = table([*rows, row("", "all", measured["all"])])
    more = len(agents) - len(shown)
    return text + f"\n{more:,} more agents are in report.json." * bool(more)
