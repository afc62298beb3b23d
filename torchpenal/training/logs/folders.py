"""Chooses the folder of a run's log and checkpoints, so that no run writes over another."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from torchpenal.errors import DivergenceError
from torchpenal.files import FolderInUseError, locked
from torchpenal.methods.base import Method
from torchpenal.training.logs.tensorboard import EVENT_FILES


class _LastFit(NamedTuple):
    """Where a method's latest `fit` logged, and the round that it ended on."""

    requested: Path
    used: Path
    round: int


_last_fits: WeakKeyDictionary[Method, _LastFit] = WeakKeyDictionary()


@contextmanager
def claimed_folder(method: Method, log_dir: Path, resume: bool) -> Iterator[Path]:
    """The folder of a `fit` that asks for `log_dir`. A run that goes on keeps its folder.

    The first process names and holds it, so that a resume looks where the run wrote.
    """
    world, last = method.network.world, _last_fits.get(method)
    log_dir = folder = world.gather(log_dir)[0]
    if last is not None and log_dir in (last.requested, last.used) and last.round == method.round:
        folder, resume = last.used, True
    with ExitStack() as stack:
        claim: Path | Exception | None = None
        if world.rank == 0:
            try:
                claim = _claim(folder, resume, method, stack)
            except (OSError, FolderInUseError) as error:
                claim = error
        claim = world.gather(claim)[0]
        if isinstance(claim, Exception):
            raise claim
        assert claim is not None
        yield claim
    _last_fits[method] = _LastFit(log_dir, claim, method.round)


def _claim(log_dir: Path, resume: bool, method: Method, stack: ExitStack) -> Path:
    """`log_dir`; or for a new run the first of it, `log_dir-2` and so on that holds no run."""
    if log_dir.exists() and not log_dir.is_dir():
        raise NotADirectoryError(f"log_dir is the file {log_dir}. Give a folder.")
    if resume:
        stack.enter_context(locked(log_dir))
        if not _holds_run(log_dir):
            stack.enter_context(_new_run(log_dir, method))
        return log_dir
    named = log_dir if log_dir.name not in ("", "..") else log_dir.resolve()
    others = (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))
    for folder in itertools.chain([log_dir], others):
        if not _holds_run(folder) and not folder.is_file():
            with suppress(FolderInUseError), ExitStack() as attempt:
                attempt.enter_context(locked(folder))
                attempt.enter_context(_new_run(folder, method))
                stack.push(attempt.pop_all())
                break
    if folder != log_dir:
        print(f"{log_dir} holds another run, so this one logs to {folder}.", file=sys.stderr)
    return folder


def _holds_run(folder: Path) -> bool:
    return any(folder.glob(EVENT_FILES)) or (folder / "checkpoints").exists()


@contextmanager
def _new_run(folder: Path, method: Method) -> Iterator[None]:
    """Marks the folder as a run's, and undoes that if the run fails before its first round."""
    try:
        (folder / "checkpoints").mkdir()  # atomic, even where there are no locks
    except FileExistsError:
        raise FolderInUseError(f"another run has just taken {folder}. Give another.") from None
    first = method.round
    try:
        yield
    except BaseException as error:
        if method.round == first and not isinstance(error, DivergenceError):  # which goes back
            with suppress(OSError):
                (folder / "checkpoints").rmdir()  # unless it holds one
                for events in folder.glob(EVENT_FILES):
                    events.unlink()
        raise
