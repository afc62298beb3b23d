"""The end of a run: the verdict, the saved model and `report.json`."""

from typing import Any

import numpy as np

from torchpenal.tables import store
from torchpenal.tables.model import Layers, compute_logits, save_model
from torchpenal.tables.training import rates, threshold
from torchpenal.tables.training.certificate import Certificate
from torchpenal.tables.training.federation import Federation
from torchpenal.tables.training.options import TrainOptions, resume_hint


def _move_threshold(layers: Layers, data: Federation, options: TrainOptions) -> list[str]:
    """If that meets bounds which fail, shift the last bias, and return a note."""
    logits = compute_logits(layers, data.x)

    def meets(cut: float) -> bool:
        return rates.measure(data, data.train, logits > cut, options)["feasible"]

    trained = logits[np.concatenate(data.train)]
    if meets(0) or (cut := threshold.nearest(trained, meets)) is None:
        return []
    layers[-1][1][:] -= cut
    changed = ((trained > 0) != (trained > cut)).sum()
    return [
        f"The rounds ended outside the bounds, so every logit was moved by {-cut:+.3g}. That "
        f"changed {changed:,} of the {len(trained):,} predictions."
    ]


def _verdict(options: TrainOptions, parts: dict[str, Any], rounds: int) -> str:
    if not parts["train"]["feasible"]:
        return (
            "The constraints do NOT hold. They may conflict, or need more rounds: loosen a bound, "
            f"or run the same command with --steps {2 * rounds} and "
            f"{resume_hint(options.overwrite)}."
        )
    if not options.bounds:
        return "There are no constraints."
    if "holdout" not in parts:
        scope = "only: a bound often fails on new ones"
    elif parts["holdout"]["feasible"]:
        scope = "and on those held out, which may be luck"
    else:
        scope = "only. Not all hold on the rows held out, as is usual for a bound that binds"
    return (
        f"Every constraint holds on the training rows {scope}. For a verdict on new rows, train "
        "with --confidence 0.9."
    )


def save_results(
    options: TrainOptions,
    data: Federation,
    layers: Layers,
    rounds: int,
    *,
    may_shift: bool = False,
    certificate: Certificate | None = None,
) -> dict[str, Any]:
    """Save the model and its report, which is returned. `may_shift` lets the threshold move."""
    if certificate:  # it is about these very layers, so they must not move
        notes = certificate.notes
    else:
        notes = _move_threshold(layers, data, options) if may_shift else []
    flagged = (compute_logits(layers, data.x) > 0).astype(int)
    splits = {"train": data.train} | ({"holdout": data.holdout} if options.holdout else {})
    parts = {name: rates.measure(data, rows, flagged, options) for name, rows in splits.items()}
    constraints = [
        dict(name=b.name, rate=b.rate, column=b.column, bound=float(b.limit), pooled=options.pooled)
        for b in options.bounds
    ]
    report = {
        "feasible": parts["train"]["feasible"],
        **(certificate.to_dict() if certificate else {}),
        "message": certificate.message() if certificate else _verdict(options, parts, rounds),
        "notes": notes + rates.remarks(data, flagged, options),
        "rounds": rounds,
        "constraints": constraints,
        "columns": dict(data.encoding.describe()),
        **parts,
    }
    (options.out / store.REPORT).unlink(missing_ok=True)  # it must never describe another model
    save_model(options.out, layers, data.encoding, data.target, data.positive)
    store.write(options.out / store.REPORT, report)
    return report
