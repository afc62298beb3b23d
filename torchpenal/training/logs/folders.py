"""Chooses the folder of a run's log and checkpoints, so that no run writes over another."""

import itertools
import sys
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from torchpenal.methods.base import Method
from torchpenal.training.logs.tensorboard import EVENT_FILES


class _LastFit(NamedTuple):
    """Where a method's latest `fit` logged, and the round that it ended on."""

    requested: Path
    used: Path
    round: int


_last_fits: WeakKeyDictionary[Method, _LastFit] = WeakKeyDictionary()


def choose_folder(method: Method, log_dir: Path, resume: bool) -> Path:
    """The folder for a `fit` that asks for `log_dir`. A run that goes on keeps its folder."""
    world, last = method.network.world, _last_fits.get(method)
    if last is not None and log_dir in (last.requested, last.used) and last.round == method.round:
        return last.used
    if log_dir.exists() and not log_dir.is_dir():
        raise NotADirectoryError(f"log_dir is the file {log_dir}. Give a folder.")
    if resume:
        return log_dir
    folder = world.gather(_first_unused(log_dir))[0]
    if folder != log_dir and world.rank == 0:
        print(f"{log_dir} holds another run, so this one logs to {folder}.", file=sys.stderr)
    return folder


def remember_folder(method: Method, requested: Path, used: Path) -> None:
    """Record where a `fit` has ended, so that the method's next one goes on there."""
    _last_fits[method] = _LastFit(requested, used, method.round)


def _first_unused(log_dir: Path) -> Path:
    """`log_dir`, or else the first of `log_dir-2`, `log_dir-3` and so on that holds no run."""
    named = log_dir if log_dir.name not in ("", "..") else log_dir.resolve()
    others = (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))
    return next(
        folder
        for folder in itertools.chain([log_dir], others)
        if not any(folder.glob(EVENT_FILES)) and not (folder / "checkpoints").exists()
    )
