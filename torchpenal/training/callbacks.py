"""The user's callback, which can write to the log and end the run."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

from torchpenal.network.world import World
from torchpenal.training.logs.tensorboard import CallbackWriter, TensorBoardLog


def _needs_writer(fn: Callable[..., Any]) -> bool:
    """Whether it has a second positional parameter without a default."""
    try:
        parameters = inspect.signature(fn, follow_wrapped=False).parameters.values()
        if any(p.kind is p.VAR_POSITIONAL for p in parameters):  # a decorator passes them on
            parameters = inspect.signature(fn).parameters.values()
    except ValueError:  # some built-in functions have no signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2


class Callback:
    """This process's callback, if it has one. All processes must build and call it together."""

    def __init__(self, fn: Callable[..., Any] | None, world: World, has_log: bool) -> None:
        if fn is not None and not callable(fn):
            raise TypeError(
                f"callback is a {type(fn).__name__}. Give a function callback(round) or "
                "callback(round, writer)."
            )
        self._fn, self._world = fn, world
        self._needs_writer = fn is not None and _needs_writer(fn)
        if self._needs_writer and not has_log:
            raise ValueError(
                "the callback takes a second argument, the log's writer, but there is no log. "
                "Give log_dir as well."
            )
        self._is_shared = world.size > 1 and any(world.gather(fn is not None))

    def stops(self, round: int, log: TensorBoardLog | None) -> bool:
        """Call it, and say whether it raised StopIteration in any process."""
        stops = False
        if self._fn is not None:
            writer = [CallbackWriter(log, round)] if log and self._needs_writer else []
            try:
                self._fn(round, *writer)
            except StopIteration:
                stops = True
        if self._is_shared:
            return bool(self._world.max(torch.tensor(int(stops), device="cpu")))
        return stops
