"""Decides when to record a function, and replays it while its guards hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from torchpenal.backend import compat
from torchpenal.backend.replay.guards import Guards, Unrecordable
from torchpenal.backend.replay.program import build
from torchpenal.backend.replay.recording import Recording

_FIRST_WAIT = 8  # eager calls before recording, which a very short run would not earn back
_WAIT_GROWTH = 3  # so a number that changes in every round costs few recordings
_MOST_REPLAYS = 4  # for one function, such as for a loader's last and shorter batch


@dataclass
class _History:
    """One function's replays, and the eager calls until it is recorded again."""

    replays: list[Callable[..., Any]] = field(default_factory=list)
    wait: int = _FIRST_WAIT
    misses: int = 0


class Replayer:
    """One method's recordings. `opaque` classes are guarded by their instances' identity alone."""

    def __init__(self, opaque: tuple[type, ...]) -> None:
        self._opaque = opaque
        self._histories: dict[Any, _History] = {}
        self.replayed = 0  # calls so far

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayer, (self._opaque,)  # a copy records for itself

    def __call__(
        self,
        key: Any,
        call: Callable[[], tuple[Any, ...]],
        roots: tuple[Any, ...],
        fixed: Callable[[], Any],
        is_compiled: bool = False,
    ) -> tuple[Any, ...]:
        """`call()`, which returns tensors and Nones in tuples and lists.

        Args:
            key: Names the function.
            call: It may read only what `roots` and `fixed()` lead to, and write only to tensors.
            roots: What may differ between calls.
            fixed: Gives what cannot.
            is_compiled: Whether `call` runs one compiled graph. A replay then skips Dynamo's
                wrappers, which take a third of a small round.
        """
        if not (compat.can_record() and compat.is_plain_eager()):
            return call()
        history = self._histories.get(key) or self._histories.setdefault(key, _History())
        roots = (torch.get_default_dtype(), *roots)
        for replay in history.replays:
            try:
                result = replay(roots)
            except (RuntimeError, IndexError):
                break  # the eager call raises it with the agent and the user's line
            if result is not None:
                self.replayed += 1
                return result
        history.misses += 1
        if history.misses < history.wait:
            return call()
        history.misses, history.wait = 0, _WAIT_GROWTH * history.wait
        try:
            guards = Guards(roots, fixed(), self._opaque)
        except (Unrecordable, RecursionError, ValueError):  # the last is a closure's empty cell
            return call()
        recording = Recording(guards)
        with (
            compat.watching_graphs(recording.add_graph)
            if is_compiled
            else compat.watching_operations(recording.run)
        ):
            result = call()
        outputs = recording.values_of(result)
        if recording.is_sound and (recording.nodes or not is_compiled):
            replay = build(guards, recording.nodes, outputs)
            if replay(roots, only_check=True):  # else the call changed what it reads
                history.replays = [replay, *history.replays[: _MOST_REPLAYS - 1]]
        return result
