"""Checkpoint files: atomic writes, damaged files, and which ones to keep."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchpenal.files import atomic_write

_NAME = re.compile(r"round-(\d+)(?:\.part-(\d+)-of-(\d+))?\.pt")
_ARRAY, _BYTES = "__numpy__", "__bytes__"


class UnstorableError(TypeError):
    """A value that only a pickle could hold."""


def plain(value: Any) -> Any:
    """The value in types that `torch.load` reads with `weights_only=True`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {_ARRAY: torch.from_numpy(value.copy())}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytes):  # empty ones would be pickled as a call
        return {_BYTES: torch.from_numpy(np.frombuffer(value, np.uint8).copy())}
    if isinstance(value, Tensor):
        is_view = value.untyped_storage().nbytes() > value.nbytes  # it would save its base
        return value.detach().clone() if is_view else value.detach()
    if isinstance(value, dict):
        items = {plain(key): plain(item) for key, item in value.items()}
        return Counter(items) if isinstance(value, Counter) else items
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise UnstorableError(
        f"a state_dict holds a {type(value).__name__}, which a checkpoint could only store as "
        "code. Return tensors, numbers, strings, and lists or dicts of them."
    )


def _restored(value: Any) -> Any:
    """The inverse of `plain`."""
    if type(value) is dict:
        if _ARRAY in value:
            return value[_ARRAY].numpy().copy()
        if _BYTES in value:
            return value[_BYTES].numpy().tobytes()
        return {key: _restored(item) for key, item in value.items()}
    return type(value)(map(_restored, value)) if type(value) in (list, tuple) else value


def path_of(folder: Path, round: int, rank: int, ranks: int) -> Path:
    """The file for one process's part of a round's checkpoint."""
    part = f".part-{rank}-of-{ranks}" if ranks > 1 else ""
    return folder / f"round-{round:09d}{part}.pt"


def listed(folder: Path) -> Iterator[tuple[int, int, Path]]:
    """The round, the number of parts and the path of each file."""
    for path in sorted(folder.glob("round-*.pt")):
        if match := _NAME.fullmatch(path.name):
            yield int(match[1]), int(match[3] or 1), path


def _save(content: dict[str, Any], file: BinaryIO) -> None:
    before = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)  # `read` takes a file without them for damaged
    try:
        torch.save(content, file)
    except RuntimeError as error:  # how torch reports a failed write
        raise OSError(str(error.__context__ or error)) from error
    finally:
        torch.serialization.set_crc32_options(before)


def write(content: dict[str, Any], path: Path) -> None:
    """The file appears whole, or not at all."""
    content = plain(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        _save(content, file)


def read(path: Path) -> dict[str, Any] | None:
    """The content, mapped and not loaded; or None if the file is damaged. It runs no code."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load skips the checksums
                return None
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except (PermissionError, MemoryError):  # no fault of the file
        raise
    except Exception:  # damage can surface as any error
        return None
    return _restored(content) if isinstance(content, dict) and "format" in content else None


def keep_two(folder: Path, newest: int) -> None:
    """Delete all but the checkpoint of round `newest` and the one before it."""
    files = list(listed(folder))
    before = max((round for round, _, _ in files if round < newest), default=newest)
    for round, _, path in files:
        if round < before:
            path.unlink(missing_ok=True)


def set_aside_after(folder: Path, round: int) -> None:
    """Rename the later files, which are unusable, so that no later resume meets them."""
    for later, _, path in listed(folder):
        if later > round:
            with suppress(FileNotFoundError):  # another process was quicker
                path.replace(path.with_name(path.name + ".unusable"))
    for partial in folder.glob("round-*.partial"):
        partial.unlink(missing_ok=True)
