"""The library's exception, and the checks and wording that its messages share."""

import contextlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

__all__ = ["DivergenceError"]


class DivergenceError(RuntimeError):
    """A run diverged or met a NaN. The agents hold a recent finite state."""


class ReadOnlyAttributes:
    """A mixin that refuses to set the attributes in `__read_only__`: it would have no effect."""

    __read_only__: Collection[str] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__read_only__:
            raise AttributeError(f"{name} cannot be changed. Build a new {type(self).__name__}.")
        super().__setattr__(name, value)


def flag(name: str, value: Any) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} is {value!r}. Give True or False.")
    return value


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`, both included."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}, but it must be a number.")
    found = float(value)
    if not (math.isfinite(found) and low <= found <= high):
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value}. Give a finite number {allowed}.")
    return found


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, numbers.Real) and not float(value) > 0:
        raise ValueError(f"{name} is {value}, but it must be positive. Give a number above 0.")
    return number(name, value, low=sys.float_info.min)


def integer(name: str, value: Any, low: int = 0) -> int:
    """`value` as an int of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}, but it must be a whole number.")
    if int(value) < low:
        raise ValueError(f"{name} is {value}. Give a whole number of at least {low}.")
    return int(value)


def choice(name: str, value: str, options: Collection[str]) -> None:
    """Refuse a `value` that is not among `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, options))}.")


def listing(items: Sequence[Any], most: int = 8) -> str:
    """'1, 2 and 3', cut short when there are many."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def agents_in_words(agents: Sequence[Any]) -> str:
    """'agent 3', or 'agents 3 and 5'."""
    return f"agent{'s' * (len(agents) != 1)} {listing(agents)}"


def is_library_file(filename: str) -> bool:
    """Whether a source file belongs to this package, to torch or to `contextlib`."""
    inside = tuple(
        str(Path(sys.modules[package].__file__ or "").parent) + os.sep
        for package in ("torchpenal", "torch")
        if package in sys.modules
    )
    return filename.startswith(inside) or filename == contextlib.__file__


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the library the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and is_library_file(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
