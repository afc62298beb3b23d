"""Defers Ctrl-C and SIGTERM until the round has ended and the run is saved.

A signal often reaches a DataLoader's workers too, and ends them. torch then raises from its
handler of SIGCHLD, wherever the run is; and the loader raises, or waits for ever. So that
handler's error is held until data is next read, and a read can be abandoned.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_READ_PATIENCE = 1.0  # seconds for which a read may go on after a signal
_SIGNAL_PATIENCE = 2.0  # seconds by which a scheduler's signal may reach a worker first


class Interrupted(BaseException):
    """Raised by a read of data that a signal has cut short."""


def _may_be_from_worker(error: Exception) -> bool:
    is_lost_link = isinstance(error, (ConnectionError, EOFError, FileNotFoundError))
    return is_lost_link or any(words in str(error) for words in ("DataLoader worker", "Pin memory"))


class DeferredSignals:
    """A block in which SIGINT and SIGTERM are only recorded. They are delivered on leaving it.

    Args:
        second_interrupt_exits: Whether a second Ctrl-C is delivered at once. Under a launcher it
            must not be, since the launcher passes each signal on to processes that already got it.
    """

    def __init__(self, second_interrupt_exits: bool) -> None:
        self._second_interrupt_exits, self._pid = second_interrupt_exits, os.getpid()
        self.received: int | None = None
        self.has_workers = False  # whether the run has had child processes
        self._earlier_handlers: dict[int, Any] = {}
        self._reading = self._interruptible = self._overdue = self._is_reminder = False
        self._timer: threading.Timer | None = None
        self._worker_error: RuntimeError | None = None

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._earlier_handlers[number] = signal.signal(number, self._defer)
        self._watch_workers()
        return self

    def read(self, fn: Callable[[], T], interruptible: bool) -> T:
        """`fn()`, which may read loaders. Raises `Interrupted` if a signal ends their workers.

        An `interruptible` one raises that too if it is still going some time after a signal.
        """
        try:
            try:
                self._reading, self._interruptible = True, interruptible
                self._interrupt_if_overdue()
                if self._worker_error is not None:
                    raise self._worker_error
                return fn()
            finally:
                self._reading = self._interruptible = False
                self._watch_workers()
        except Exception as error:
            if self._earlier_handlers and _may_be_from_worker(error):
                deadline = time.monotonic() + _SIGNAL_PATIENCE
                while not self.received and time.monotonic() < deadline:
                    time.sleep(0.01)
                if self.received:
                    raise Interrupted from error
            raise

    def _watch_workers(self) -> None:
        """Wrap torch's handler of SIGCHLD, which it installs when it first starts a worker."""
        if self._earlier_handlers and sys.platform != "win32":
            handler: Any = signal.getsignal(signal.SIGCHLD)
            if getattr(handler, "__module__", "").startswith("torch."):
                self._earlier_handlers[signal.SIGCHLD] = handler
                signal.signal(signal.SIGCHLD, partial(self._hold, handler))
            self.has_workers = self.has_workers or bool(multiprocessing.active_children())

    def _hold(self, handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except RuntimeError as error:
            self._worker_error = error
            if self._reading:
                self._reading = self._interruptible = False
                raise

    def _defer(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:  # a forked child, which may as well outlast Ctrl-C
            if number == signal.SIGTERM:
                signal.signal(number, self._earlier_handlers[number])
                signal.raise_signal(number)
            return
        is_reminder, self._is_reminder = self._is_reminder, False
        if self.received and number == signal.SIGINT and not is_reminder:
            if self._second_interrupt_exits:
                self._deliver()
        if self.received != signal.SIGTERM:  # which a caught KeyboardInterrupt must not hide
            self.received = number
        self._overdue |= is_reminder or sys.platform == "win32"
        if self._timer is None and not self._overdue:
            self._timer = threading.Timer(_READ_PATIENCE, self._remind, [number])
            self._timer.start()
        self._interrupt_if_overdue()

    def _remind(self, number: int) -> None:
        """Send the signal again, since only that wakes the main thread."""
        self._is_reminder = True
        signal.pthread_kill(threading.main_thread().ident or 0, number)

    def _interrupt_if_overdue(self) -> None:
        if self._overdue and self._interruptible:
            self._reading = self._interruptible = False
            raise Interrupted

    def _deliver(self) -> None:
        self._reading = self._interruptible = False
        self._overdue = True  # so that no timer starts from here on
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        # This reaps the dead ones, so torch's handler has no more to say of them.
        children = multiprocessing.active_children() if self.received else []
        while self._earlier_handlers:
            signal.signal(*self._earlier_handlers.popitem())
        number, self.received = self.received, None
        self._timer, self._overdue, self._worker_error = None, False, None
        if number is not None:
            if is_fatal := signal.getsignal(number) == signal.SIG_DFL:
                for child in children:  # as at a usual exit: a fork server's would stay for ever
                    if child.daemon:
                        child.terminate()
            signal.raise_signal(number)
            if is_fatal:  # a container's first process survives
                raise SystemExit(128 + number)

    def __exit__(self, *_: object) -> None:
        self._deliver()
