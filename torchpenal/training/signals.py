"""Defers Ctrl-C and SIGTERM until the round has ended and the run is saved."""

import signal
import threading
from types import FrameType
from typing import Any


class Interrupted(BaseException):
    """Raised by a signal that comes during a wait for data."""


class DeferredSignals:
    """A block in which SIGINT and SIGTERM are only recorded. They are delivered on leaving it.

    Args:
        second_interrupt_exits: Whether a second Ctrl-C is delivered at once. Under a launcher it
            must not be, since the launcher passes each signal on to processes that already got it.
    """

    def __init__(self, second_interrupt_exits: bool) -> None:
        self._second_interrupt_exits = second_interrupt_exits
        self.received: int | None = None
        self.interruptible = False  # set around a call that may block, and is safe to abandon
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._earlier_handlers[number] = signal.signal(number, self._defer)
        return self

    def _defer(self, number: int, frame: FrameType | None) -> None:
        if self.received and number == signal.SIGINT and self._second_interrupt_exits:
            self._deliver()
        if self.received != signal.SIGTERM:  # which a caught KeyboardInterrupt must not hide
            self.received = number
        if self.interruptible:
            self.interruptible = False
            raise Interrupted

    def _deliver(self) -> None:
        while self._earlier_handlers:
            signal.signal(*self._earlier_handlers.popitem())
        number, self.received = self.received, None
        if number is not None:
            signal.raise_signal(number)
            if signal.getsignal(number) == signal.SIG_DFL:  # a container's first process survives
                raise SystemExit(128 + number)

    def __exit__(self, *_: object) -> None:
        self._deliver()
