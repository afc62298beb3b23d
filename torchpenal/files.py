"""Atomic writes, and folders that one run at a time may write to."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_locks: dict[tuple[Path, int], BinaryIO] = {}  # by folder and thread


class FolderInUseError(ValueError):
    """Another run holds the folder."""


def _close_locks() -> None:
    """For a forked child, such as a loader's worker, which may outlive a killed run."""
    while _locks:
        _locks.popitem()[1].close()


if sys.platform != "win32":
    import fcntl

    os.register_at_fork(after_in_child=_close_locks)


def _lock(path: Path) -> BinaryIO:
    """The open file, with a lock that ends with the process, where the system has locks."""
    for _ in range(100):
        # Until it is locked, the last holder may remove the file or its folder.
        with suppress(FileNotFoundError, FileExistsError), ExitStack() as stack:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("ab", buffering=0))
            try:
                if sys.platform != "win32":
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FolderInUseError(
                    f"{path.parent} is in use by a run that is still going. Wait for it to end, "
                    "or give each run a folder of its own."
                ) from None
            except OSError:
                pass  # a file system without locks
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                stack.pop_all()
                return file
    raise FileNotFoundError(f"{path} cannot be created. Give another folder.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A block in which the folder exists, and no other thread or process can enter its like.

    A folder that was made for it, and is left empty, is removed again.
    """
    folder = folder.resolve()
    key, is_new = (folder, threading.get_ident()), not folder.exists()
    if key in _locks:
        yield
        return
    _locks[key] = _lock(folder / ".lock")
    try:
        yield
    finally:
        if key in _locks:
            with _locks.pop(key), suppress(OSError):
                (folder / ".lock").unlink()
                if is_new:
                    folder.rmdir()


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` when the block ends, and leaves it untouched on an error."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # makes the new name durable, where folders can be opened
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
