"""The folder of a run: whether it may be used, and whether it holds this run or another."""

import hashlib
from pathlib import Path

import numpy as np

from torchpenal.errors import listing
from torchpenal.tables import store
from torchpenal.tables.encoding.cells import VERSION
from torchpenal.tables.options import Notify
from torchpenal.tables.training.federation import Federation
from torchpenal.tables.training.options import TrainOptions

EXACT, ADAM = "ExactDiffusion", "AdamDiffusion"
# What a run that is older than an option ran with.
_IF_ABSENT = {"--server": False, "--participation": 1.0, "--local-steps": 1, "--confidence": None}
_ORDINARY_FORMAT = 2  # of a run without --confidence, which earlier releases may resume


def _run_files(folder: Path) -> list[Path]:
    """What a run has left in a folder. Nothing else there is ever touched."""
    files = [folder / name for name in (store.MODEL, store.ENCODING, store.REPORT, store.RUN)]
    files += [*folder.glob("events.out.tfevents.*"), *folder.glob("checkpoints/round-*")]
    return [path for path in files if path.exists()]


def check_folder(options: TrainOptions) -> None:
    """Refuse a folder with an earlier run, unless that is to be resumed or replaced."""
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out {options.out} is a file. Give a folder.")
    resumable = options.resume and (options.out / store.RUN).exists()
    if _run_files(options.out) and not (resumable or options.overwrite):
        going_on = "" if options.resume else " --resume to go on with it,"
        raise ValueError(
            f"{options.out} holds an earlier run. Give another --out,{going_on} or --overwrite "
            "to replace it."
        )


def encoding_version(options: TrainOptions) -> int:
    """The version of the encoding: the newest, or the one that a resumed run began with."""
    path = options.out / store.RUN
    version = store.read(path).get("encoding", 1) if options.resume and path.exists() else VERSION
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{path} has encoding {version!r}, which is unknown. Upgrade torchpenal.")
    return int(version)


def method_name(options: TrainOptions) -> str:
    """The method that suits the model, or the one that a resumed run began with."""
    path = options.out / store.RUN
    if not (options.resume and path.exists()):
        return ADAM if options.hidden else EXACT
    name = store.read(path).get("method", EXACT)  # format 1 knew no other
    if name not in (EXACT, ADAM):
        raise ValueError(f"{path} has method {name!r}, which is unknown. Upgrade torchpenal.")
    return str(name)


def open_folder(options: TrainOptions, data: Federation, notify: Notify) -> None:
    """Check that a resumed run is the same, or else clear the folder and record the settings."""
    check_folder(options)  # again, since another run may have come while the files were read
    digest = hashlib.sha256()
    for array in (data.x, data.y, *data.groups.values(), *data.train):
        digest.update(np.ascontiguousarray(array).data)
    settings = {
        "--constraint": [str(bound) for bound in options.bounds],
        "--pooled": options.pooled,
        "--hidden": options.hidden,
        "--network": options.network,
        "--server": options.server,
        "--participation": options.participation,
        "--local-steps": options.local_steps,
        "--seed": options.seed,
        "--holdout": options.holdout,
        "--confidence": options.confidence,
        "the rows, their target or their agents": digest.hexdigest(),
    }
    path = options.out / store.RUN
    if options.resume and path.exists():
        saved = _IF_ABSENT | store.read(path)
        if changed := [name for name, value in settings.items() if saved.get(name) != value]:
            raise ValueError(
                f"the run in {options.out} differs from this one in {listing(changed)}. To "
                "resume it, give the same files and options; or use --overwrite."
            )
        return
    if options.resume:
        notify(f"{options.out} holds no run to resume, so this one starts afresh.")
    settings |= {"encoding": data.encoding.version, "method": method_name(options)}
    if not options.confidence:
        settings["format"] = _ORDINARY_FORMAT
    options.out.mkdir(parents=True, exist_ok=True)
    for earlier in _run_files(options.out):
        earlier.unlink()
    store.write(path, settings)


def judged_rounds(options: TrainOptions) -> list[int]:
    """The rounds at which the run in the folder has had a verdict from its held-out rows."""
    path = options.out / store.RUN
    rounds = store.read(path).get("judged", [])
    if not isinstance(rounds, list) or not all(isinstance(round, int) for round in rounds):
        raise store.damaged(path)
    return rounds


def record_verdict(options: TrainOptions, round: int) -> int:
    """Note that the run is judged at this round, and count the rounds at which it has been."""
    path, rounds = options.out / store.RUN, sorted({*judged_rounds(options), round})
    store.write(path, store.read(path) | {"judged": rounds})
    return len(rounds)
