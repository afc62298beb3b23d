"""The rounds of one `fit`, and what happens between them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchpenal.backend.batches import Batch
from torchpenal.errors import DivergenceError, warn
from torchpenal.methods.base import Method
from torchpenal.training.checkpoints.manager import CheckpointManager
from torchpenal.training.divergence import Guard
from torchpenal.training.logs.tensorboard import Log
from torchpenal.training.report import Report
from torchpenal.training.reports.monitor import LOOK_EVERY, Monitor
from torchpenal.training.signals import HeldSignals, Interrupted
from torchpenal.training.source import Source

_STREAM_CHECK_EVERY = 10  # a stream's batches are kept until the next check
_SHARE_SIGNALS_EVERY = 10
_POINTS = 30


class Run:
    def __init__(self, method: Method, source: Source, monitor: Monitor, end: int) -> None:
        self.method, self.source, self.monitor, self.end = method, source, monitor, end
        self.guard = Guard(method)
        self.signals = HeldSignals(impatient=method.network.world.size == 1)
        self.log: Log | None = None
        self.checkpoints: CheckpointManager | None = None
        self._checkpoint_every: int | None = None
        self._check_every = LOOK_EVERY if source.stream is None else _STREAM_CHECK_EVERY
        self._unchecked: dict[int, Batch] = {}
        self._stream_ended = False
        self._world = method.network.world

    def start_saving(self, checkpoints: CheckpointManager, every: int | None) -> None:
        self.checkpoints, self._checkpoint_every = checkpoints, every

    def start_log(self, log: Log, every: int | None) -> None:
        monitor = self.monitor
        self.log, self._own_interval = log, every is not None
        spacing = (self.end - monitor.first_round) // _POINTS // LOOK_EVERY * LOOK_EVERY
        self._log_every = every or max(monitor.least_gap, spacing)
        if self.source.can_judge and self.method.round < self.end:
            self._write(histograms=False)  # the start would squash all later ones

    def advance(self, callback: Callable[[int], Any] | None, scheduler: Any) -> bool:
        """Run one round. False if the stream has ended, or a signal has come."""
        try:
            return self._round(callback, scheduler)
        except DivergenceError:
            raise
        except Exception:
            # Some losses and factorisations refuse NaN weights before the guard has seen them.
            if self._world.size == 1 and self.guard.has_blown_up():
                self._check()
            raise

    def _round(self, callback: Callable[[int], Any] | None, scheduler: Any) -> bool:
        method = self.method
        try:
            if callback is not None:
                callback(method.round)
        except KeyboardInterrupt:
            if self._world.size == 1:
                self.save()
            raise
        more, batch = self._draw()
        if not more:
            return False
        costs = self.guard.costs = method.step(batch)
        if isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step(float(self._world.sum(costs.sum())))
        elif scheduler is not None:
            scheduler.step()
        return self._between_rounds()

    def _draw(self) -> tuple[bool, Batch]:
        source, round = self.source, self.method.round
        if source.stream is None:
            return True, source.draw(round)
        more, batch = True, None
        try:
            # A stream that saves its state must not be left in the middle of a draw.
            self.signals.waiting = self._world.size == 1 and not source.can_resume
            if self.signals.waiting and self.signals.received:
                raise Interrupted
            batch = self._unchecked[round] = source.draw(round)
            self.signals.waiting = False
        except (StopIteration, Interrupted):
            more = self.signals.waiting = False
        states = self._world.gather((more, bool(self.signals.received)))
        more, signalled = all(state[0] for state in states), any(state[1] for state in states)
        self._stream_ended = not more and not signalled
        return more, batch

    def _between_rounds(self) -> bool:
        method = self.method
        elapsed = method.round - self.monitor.first_round
        looks = self.monitor.is_due()
        logs = False
        if self.log is not None and method.round < self.end:
            early = not self._own_interval and elapsed in (5, 10, 20)  # where curves are steepest
            logs = early or method.round % self._log_every == 0
        saves = self._checkpoint_every is not None and method.round % self._checkpoint_every == 0
        checks = looks or logs or saves or elapsed % self._check_every == 0
        if checks:
            self._check()
        if looks:
            self.monitor.look()
        if logs:
            self._write(histograms=self._own_interval or method.round % (2 * self._log_every) == 0)
        if saves:
            self.save()
        if self._world.size > 1:
            if self.checkpoints is None or method.round % _SHARE_SIGNALS_EVERY:
                return True
        return not self.share_signal()

    def share_signal(self) -> bool:
        """Whether any process holds a signal. Then they all do, and so stop in the same round."""
        number = self.signals.received or 0
        if self._world.size > 1:
            number = int(self._world.max(torch.tensor(number, device="cpu")))
        if number:
            self.signals.received = self.signals.received or number
        return bool(number)

    def has_converged(self) -> bool:
        return self.monitor.has_just_looked() and self.monitor.has_converged()

    def _check(self) -> None:
        is_stream = self.source.stream is not None
        self.guard.check(self._unchecked.__getitem__ if is_stream else self.source.draw)
        self._unchecked.clear()

    def _write(self, histograms: bool) -> None:
        assert self.log is not None
        verdict = self.monitor.judge_average()
        self.log.write(verdict, verdict.point.row, histograms)

    def save(self) -> None:
        """Only a state that is known to be finite is saved."""
        if self.guard.round != self.method.round:
            self._check()
        if self.checkpoints is not None and self.log is not None:
            self.log.flush()
            self.checkpoints.save()

    def finish(self, folder: Path | None) -> Report:
        if not self.source.can_judge:
            raise ValueError(
                "the stream gave no batch, so there is nothing to report on. If it is a "
                "generator that an earlier run used up, make a new one; or pass eval_data=."
            )
        notes = []
        if self._stream_ended:
            notes.append(f"The stream ended at round {self.method.round}, short of {self.end}.")
            warn(f"{notes[0]} Give one that goes on, such as a tp.AgentData, or lower steps.")
        report, verdict = self.monitor.conclude(folder, notes)
        if self.log is not None and self.log.last_round != self.method.round:
            self.log.write(verdict, self.monitor.average().row, histograms=True)
        return report
