"""Holds back Ctrl-C and SIGTERM until the round has ended and the run is saved."""

import signal
import threading
from types import FrameType
from typing import Any


class Interrupted(BaseException):
    """Breaks a wait for data."""


class HeldSignals:
    """On leaving the block, a held signal is delivered as usual.

    If `impatient`, a second Ctrl-C is not held. Under a launcher it must be, since the launcher
    passes each signal on to processes that already got it.
    """

    def __init__(self, impatient: bool) -> None:
        self._impatient = impatient
        self.received: int | None = None
        self.waiting = False  # set around a call that may block, and is safe to abandon
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._hold)
        return self

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if self.received and number == signal.SIGINT and self._impatient:
            self._release()
        if self.received != signal.SIGTERM:  # which a caught KeyboardInterrupt must not hide
            self.received = number
        if self.waiting:
            self.waiting = False
            raise Interrupted

    def _release(self) -> None:
        while self._before:
            signal.signal(*self._before.popitem())
        number, self.received = self.received, None
        if number is not None:
            signal.raise_signal(number)
            if signal.getsignal(number) == signal.SIG_DFL:  # a container's first process survives
                raise SystemExit(128 + number)

    def __exit__(self, *_: object) -> None:
        self._release()
