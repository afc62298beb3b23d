"""`torchpenal train`."""

import argparse
import hashlib
import textwrap
from typing import Any

import numpy as np

from torchpenal.cli import bounds as rules
from torchpenal.cli import evidence, store, threshold
from torchpenal.cli.federation import Federation, gather
from torchpenal.cli.model import TableModel
from torchpenal.cli.shell import notify, printable, resume_hint, table, tensorboard_hint
from torchpenal.cli.tables import key
from torchpenal.cli.values import VERSION
from torchpenal.errors import listing

NOT_MET = 3


def _bounds(options: argparse.Namespace) -> list[rules.Bound]:
    bounds = [rules.parse(text) for text in options.constraint]
    names = [key(bound.name) for bound in bounds]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"--constraint bounds {repeated[0]} twice. Keep the tighter one.")
    if options.pooled and not bounds:
        raise ValueError("--pooled is given, but there is no --constraint to pool. Give one.")
    return bounds


def _check_folder(options: argparse.Namespace) -> None:
    if options.resume and options.overwrite:
        raise ValueError("--resume keeps the earlier run and --overwrite replaces it. Give one.")
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out {options.out} is a file. Give a folder.")
    resumable = options.resume and (options.out / store.RUN).exists()
    if store.earlier_run(options.out) and not (resumable or options.overwrite):
        going_on = "" if options.resume else " --resume to go on with it,"
        raise ValueError(
            f"{options.out} holds an earlier run. Give another --out,{going_on} or --overwrite "
            "to replace it."
        )


def _encoding_version(options: argparse.Namespace) -> int:
    """A run goes on under the rules that it began with."""
    path = options.out / store.RUN
    version = store.read(path).get("encoding", 1) if options.resume and path.exists() else VERSION
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{path} has encoding {version!r}, which is unknown. Upgrade torchpenal.")
    return int(version)


def _open_folder(options: argparse.Namespace, data: Federation, bounds: list[rules.Bound]) -> None:
    """Only now, when the input is known to be good, is an earlier run touched."""
    digest = hashlib.sha256()
    for array in (data.x, data.y, *data.groups.values(), *data.train):
        digest.update(np.ascontiguousarray(array).data)
    settings = {
        "--constraint": [str(bound) for bound in bounds],
        "--pooled": options.pooled,
        "--hidden": options.hidden,
        "--network": options.network,
        "--seed": options.seed,
        "--holdout": options.holdout,
        "the rows, their target or their agents": digest.hexdigest(),
    }
    path = options.out / store.RUN
    if options.resume and path.exists():
        saved = store.read(path)
        if changed := [name for name, value in settings.items() if saved.get(name) != value]:
            raise ValueError(
                f"the run in {options.out} differs from this one in {listing(changed)}. To "
                "resume it, give the same files and options; or use --overwrite."
            )
        return
    if options.resume:
        notify(f"{options.out} holds no run to resume, so this one starts afresh.")
    options.out.mkdir(parents=True, exist_ok=True)
    store.clear(options.out)
    store.write(path, settings | {"encoding": data.encoding.version})


def _introduce(data: Federation) -> None:
    print(table([("column", "what was done"), *data.encoding.describe()]))
    rows, positive = np.concatenate(data.train), ", ".join(data.positive)
    summary = (
        f"{len(data.names):,} agent{'s' * (len(data.names) > 1)} on {len(rows):,} rows. In "
        f"{int(data.y[rows].sum()):,} of them {data.target} is positive ({positive})."
    )
    print(f"\nTraining {printable(summary)}\n", flush=True)


def _move_threshold(
    model: TableModel, data: Federation, bounds: list[rules.Bound], pooled: bool
) -> list[str]:
    """If that meets bounds which fail, shift the last bias, and return a note."""
    logits = model._logits(data.x)

    def meets(cut: float) -> bool:
        return evidence.measure(data, data.train, logits > cut, bounds, pooled)["feasible"]

    trained = logits[np.concatenate(data.train)]
    if meets(0) or (cut := threshold.nearest(trained, meets)) is None:
        return []
    model._layers[-1][1][:] -= cut
    changed = ((trained > 0) != (trained > cut)).sum()
    return [
        f"The rounds ended outside the bounds, so every logit was moved by {-cut:+.3g}. That "
        f"changed {changed:,} of the {len(trained):,} predictions."
    ]


def _verdict(options: argparse.Namespace, parts: dict[str, Any], rounds: int) -> str:
    if not parts["train"]["feasible"]:
        return (
            "The constraints do NOT hold. They may conflict, or need more rounds: loosen a bound, "
            f"or run the same command with --steps {2 * rounds} and {resume_hint(options)}."
        )
    if not options.constraint:
        return "There are no constraints."
    verdict = "Every constraint holds on the training rows."
    if "holdout" in parts and not parts["holdout"]["feasible"]:
        verdict += " Not all hold on the rows held out, as is usual for a bound that binds."
    return verdict


def run(options: argparse.Namespace) -> int:
    bounds = _bounds(options)
    _check_folder(options)
    data = gather(options, bounds, _encoding_version(options))
    evidence.refuse_idle(data, bounds, options.pooled)

    from torchpenal.cli.job import Job  # torch loads slowly, so bad files are refused first

    job = Job(options, data, bounds)
    _open_folder(options, data, bounds)
    _introduce(data)
    report = job.run()
    arrays = [parameter.detach().cpu().numpy() for parameter in report.model.parameters()]
    layers = list(zip(arrays[::2], arrays[1::2], strict=True))
    model = TableModel(layers, data.encoding, data.target, data.positive)
    assert report.round is not None
    notes = []
    if report.round >= job.default_steps:  # a shorter run needs more rounds first
        notes += _move_threshold(model, data, bounds, options.pooled)
    flagged = model._predict(data.x).prediction.to_numpy()
    splits = {"train": data.train} | ({"holdout": data.holdout} if options.holdout else {})
    parts = {
        name: evidence.measure(data, rows, flagged, bounds, options.pooled)
        for name, rows in splits.items()
    }
    message = _verdict(options, parts, report.round)
    notes += evidence.remarks(data, flagged, bounds, options.pooled)
    (options.out / store.REPORT).unlink(missing_ok=True)  # it must never describe another model
    model._save(options.out)
    constraints = [
        dict(name=b.name, rate=b.rate, column=b.column, bound=float(b.limit), pooled=options.pooled)
        for b in bounds
    ]
    feasible = parts["train"]["feasible"]
    summary = dict(feasible=feasible, message=message, notes=notes, rounds=report.round)
    summary |= dict(constraints=constraints, columns=dict(data.encoding.describe()))
    store.write(options.out / store.REPORT, summary | parts)

    for name, measured in parts.items():
        rows = "the training rows" if name == "train" else "the rows held out"
        print(f"On {rows}, after {report.round:,} rounds:\n{evidence.show(measured, bounds)}\n")
    for sentence in [message, *notes]:
        print(textwrap.fill(printable(sentence), 88, break_on_hyphens=False))
    print(f"The model and report.json are in {printable(str(options.out))}.")
    print(tensorboard_hint(options.out))
    return 0 if feasible else NOT_MET
