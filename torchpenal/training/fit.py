"""The training loop."""

import os
import sys
import weakref
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from tqdm.auto import tqdm

from torchpenal.batching.batches import Batch
from torchpenal.errors import whole
from torchpenal.methods.base import Method
from torchpenal.training import tensorboard
from torchpenal.training.guard import Guard
from torchpenal.training.monitor import LOOK_EVERY, Monitor
from torchpenal.training.report import Report
from torchpenal.training.source import Source

_STREAM_CHECK_EVERY = 10  # a stream's batches are kept until the next check
_POINTS = 50

# For each method, the folder that was asked for, the one used, and the round it ended on.
_last_log: "weakref.WeakKeyDictionary[Method, tuple[Path, Path, int]]" = weakref.WeakKeyDictionary()


def fit(
    method: Method,
    data: Any = None,
    *,
    steps: int,
    log_dir: str | os.PathLike[str] | None = None,
    log_every: int | None = None,
    tolerance: float = 1e-3,
    callback: Callable[[int], Any] | None = None,
    scheduler: LRScheduler | None = None,
    eval_data: Any = None,
    stop_early: bool = False,
    progress: bool | None = None,
) -> Report:
    """Run a method for `steps` more rounds, and report on the result.

    Args:
        method: The method, which holds the agents, the network and the problem.
        data: One batch, used in every round; an `AgentData`; or any other iterable of batches.
            A run ends when its stream does.
        steps: The number of rounds.
        log_dir: Where TensorBoard events go. If it holds another run, `log_dir-2` is used, and
            so on. A second `fit` of the same method goes on in the same log.
        log_every: The rounds between log entries. The default gives about 50 entries.
        tolerance: The largest violation that counts as met. It is also how close, relative to
            its size, the model must be to its limit to count as converged.
        callback: `callback(method.round)` runs before each round.
        scheduler: A scheduler of `method`, stepped after each round.
        eval_data: One batch or an `AgentData` for the report and the log to describe. The default
            is all of `data`, or a stream's last batch.
        stop_early: End the run before `steps` once it has converged.
        progress: Whether to show a progress bar. The default shows one on a terminal.

    Raises:
        DivergenceError: If the run blows up. The agents keep recent finite weights.

    Example:
        >>> import torch, torchpenal as tp
        >>> agents, network = tp.Agents(torch.tensor(0.0), 4), tp.Network(tp.topologies.ring(4))
        >>> problem = tp.Problem(lambda w, target: (w - target) ** 2)
        >>> method = tp.PenalizedDiffusion(agents, network, problem, lr=0.1)
        >>> report = tp.fit(method, torch.tensor([1.0, 2.0, 3.0, 4.0]), steps=200)
        >>> report.status, report.model
        ('converged', tensor(2.5000))
    """
    if not isinstance(method, Method):
        raise TypeError(
            f"method is a {type(method).__name__}. Give one such as tp.PenalizedDiffusion(...)."
        )
    steps = whole("steps", steps)
    if log_every is not None:
        log_every = whole("log_every", log_every, low=1)
        if log_dir is None:
            raise ValueError("log_every is given, but there is no log. Give log_dir as well.")
    _check_scheduler(scheduler, method)
    source = Source(data, eval_data, method.agents.weight.device, method.network.local_agents)
    run = _Run(method, source, Monitor(method, source, tolerance), method.round + steps)
    folder = None if log_dir is None else _folder_for(method, Path(log_dir))
    with ExitStack() as stack:
        if folder is not None:
            run.start_log(stack.enter_context(closing(tensorboard.Log(method, folder))), log_every)
        hidden = (
            True if method.network._world.rank else (None if progress is None else not progress)
        )
        bar = stack.enter_context(tqdm(total=steps, unit="round", leave=False, disable=hidden))
        while method.round < run.end and run.advance(callback, scheduler):
            bar.update()
            if stop_early and run.has_converged():
                break
        report = run.finish(folder)
    if log_dir is not None and folder is not None:
        _last_log[method] = (Path(log_dir), folder, method.round)
    return report


def _check_scheduler(scheduler: Any, method: Method) -> None:
    if scheduler is not None and getattr(scheduler, "optimizer", None) is not method:
        raise ValueError(
            "the scheduler does not belong to this method. Build it on the method, as in "
            "torch.optim.lr_scheduler.StepLR(method, 100)."
        )


def _folder_for(method: Method, log_dir: Path) -> Path:
    asked, used, ended = _last_log.get(method, (None, None, None))
    if used is not None and log_dir in (asked, used) and ended == method.round:
        return used
    if log_dir.exists() and not log_dir.is_dir():
        raise NotADirectoryError(f"log_dir is the file {log_dir}. Give a folder.")
    world = method.network._world
    folder = world.gather(tensorboard.unused(log_dir))[0]
    if folder != log_dir and world.rank == 0:
        print(f"{log_dir} holds another run, so this one logs to {folder}.", file=sys.stderr)
    return folder


class _Run:
    """The rounds of one `fit`, and what happens between them."""

    def __init__(self, method: Method, source: Source, monitor: Monitor, end: int) -> None:
        self.method, self.source, self.monitor, self.end = method, source, monitor, end
        self.guard = Guard(method)
        self.log: tensorboard.Log | None = None
        self._check_every = LOOK_EVERY if source.stream is None else _STREAM_CHECK_EVERY
        self._unchecked: dict[int, Batch] = {}
        self._looked = False

    def start_log(self, log: tensorboard.Log, every: int | None) -> None:
        monitor = self.monitor
        self.log, self._own_interval = log, every is not None
        spacing = (self.end - monitor.first_round) // _POINTS // LOOK_EVERY * LOOK_EVERY
        self._log_every = every or max(monitor.least_gap, spacing)
        if self.source.can_judge and self.method.round < self.end:
            self._write(histograms=False)  # the start would squash all later ones

    def advance(self, callback: Callable[[int], Any] | None, scheduler: Any) -> bool:
        """Run one round, unless the stream has ended."""
        method = self.method
        if callback is not None:
            callback(method.round)
        try:
            batch = self.source.draw(method.round)
        except StopIteration:
            return False
        if self.source.stream is not None:
            self._unchecked[method.round] = batch
        costs = method.step(batch)
        if isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step(float(method.network._world.sum(costs.sum())))
        elif scheduler is not None:
            scheduler.step()
        self._between_rounds()
        return True

    def _between_rounds(self) -> None:
        method = self.method
        elapsed = method.round - self.monitor.first_round
        looks = self._looked = self.monitor.is_due()
        logs = False
        if self.log is not None and method.round < self.end:
            early = not self._own_interval and elapsed in (5, 10, 20)  # where curves are steepest
            logs = early or method.round % self._log_every == 0
        if looks or logs or elapsed % self._check_every == 0:
            self._check()
        if looks:
            self.monitor.look()
        if logs:
            self._write(histograms=self._own_interval or method.round % (2 * self._log_every) == 0)

    def has_converged(self) -> bool:
        elapsed = self.method.round - self.monitor.first_round
        return self._looked and elapsed >= LOOK_EVERY and self.monitor.has_converged()

    def _check(self) -> None:
        is_stream = self.source.stream is not None
        self.guard.check(self._unchecked.__getitem__ if is_stream else self.source.draw)
        self._unchecked.clear()

    def _write(self, histograms: bool) -> None:
        assert self.log is not None
        verdict = self.monitor.judge_average()
        self.log.write(verdict, verdict.point.row, histograms)

    def finish(self, folder: Path | None) -> Report:
        if not self.source.can_judge:
            raise ValueError(
                "the stream gave no batch, so there is nothing to report on. If it is a "
                "generator that an earlier run used up, make a new one."
            )
        self._check()
        report, verdict = self.monitor.conclude(folder)
        if self.log is not None and self.log.last_round != self.method.round:
            self.log.write(verdict, self.monitor.average().row, histograms=True)
        return report
