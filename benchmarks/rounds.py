"""The time of a round: against other code for the same round, and between the library's parts."""

import copy
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torchpenal as tp
from benchmarks import problems
from benchmarks.measuring import (
    Options,
    Row,
    Side,
    in_turns,
    milliseconds,
    one_turn,
    repeat,
    require_close,
    require_same_rounds,
    round_times,
    seconds,
)
from benchmarks.problems import Classifier, LeastSquares, stepping

Bounds = dict[str, tuple[float, float]]  # must and aim, by mode


def hand(options: Options) -> Iterator[Row]:
    """Least squares against batched PyTorch with gradients derived by hand."""
    cases: list[tuple[int, Bounds]] = [
        (options.size(100, 6), {"eager": (10, 4), "compiled": (2.7, 1.5)}),
        (options.size(100_000, 12), {"eager": (1.5, 1), "compiled": (1, 0.5)}),
    ]
    for agents, bounds in cases:
        task = LeastSquares.draw(agents, options.device)
        sides = {"hand-written": task.by_hand()}
        for mode, compile in options.modes.items():
            sides[mode] = stepping(task.penalized(compile), task.batch)
        require_same_rounds(sides)
        times = round_times(sides, options)
        for mode in options.modes:
            must, aim = bounds.get(mode, (None, None))
            measure = f"{agents:,} agents, {mode}: time over hand-written"
            detail = milliseconds(times, mode, "hand-written")
            yield Row(measure, times[mode] / times["hand-written"], must, aim, detail=detail)


def _against_loop(
    name: str, task: Classifier, bounds: Bounds, options: Options, **others: Side
) -> Iterator[Row]:
    """`others` do different work, and are timed only for comparison."""
    sides = {"loop": task.loop()}
    for mode, compile in options.modes.items():
        sides[mode] = stepping(task.penalized(compile), task.batch)
    require_same_rounds(sides)
    times = round_times(sides | others, options)
    for mode in [*options.modes, *others]:
        must, aim = bounds.get(mode, (None, None))
        measure = f"{len(task.batch[0])} {name}, {mode}: speed over a loop"
        detail = milliseconds(times, mode, "loop")
        yield Row(measure, times["loop"] / times[mode], must, aim, True, detail)


def mlp(options: Options) -> Iterator[Row]:
    """Small perceptrons against a loop over the agents."""
    task = Classifier.draw(problems.mlp, (options.size(32, 4), 32, 64), options.device)
    return _against_loop("MLPs", task, {"eager": (5.5, 10), "compiled": (16, 30)}, options)


def cnn(options: Options) -> Iterator[Row]:
    """Small convolutional networks against a loop over the agents."""
    shape = (options.size(32, 4), options.size(32, 4), 1, 16, 16)
    task = Classifier.draw(problems.cnn, shape, options.device)
    pooled = {"one model on all their rows": task.pooled()}
    return _against_loop("CNNs", task, {"eager": (1.8, 3), "compiled": (3, 5)}, options, **pooled)


def scaling(options: Options) -> Iterator[Row]:
    """A round of a million agents against one of 100,000, with 8 rows each."""
    sizes = options.size(1_000_000, 100), options.size(100_000, 10)
    sides = {}
    for agents in sizes:
        task = LeastSquares.draw(agents, options.device, rows=8)
        side = sides[f"{agents:,}"] = stepping(task.penalized(), task.batch)
        require_same_rounds({"hand-written": task.by_hand(), "eager": side}, rounds=3)
    times = round_times(sides, options, turns=6)
    large, small = times
    measure = f"Time of an eager round, {large} agents over {small}"
    yield Row(measure, times[large] / times[small], 15, 10, detail=milliseconds(times))


def exact(options: Options) -> Iterator[Row]:
    """The median round of ExactDiffusion, with automatic steps, against PenalizedDiffusion's."""

    def median(method: tp.Method, batch: Any, rounds: int) -> float:
        step = partial(method.step, batch)
        return statistics.median(seconds(step, options.device) for _ in range(rounds))

    for agents, rounds, is_small in [
        (options.size(100, 6), 100, True),
        (options.size(100_000, 12), 5, False),
    ]:
        task = LeastSquares.draw(agents, options.device)
        for mode, compile in options.modes.items():
            if is_small and compile:  # `overhead` judges the whole run instead
                continue
            methods = task.exact(compile), task.penalized(compile)
            timers = {
                type(method).__name__: partial(median, method, task.batch, options.size(rounds, 2))
                for method in methods
            }
            times = in_turns(timers, options.size(9, 1))
            ratio = times["ExactDiffusion"] / times["PenalizedDiffusion"]
            measure = f"{agents:,} agents, {mode}: an exact round over a penalised one"
            yield Row(measure, ratio, 1.3, 1, detail=milliseconds(times))


class _Rerun:
    """Times a run again and again from its second round, so each pays for measuring its steps."""

    def __init__(self, method: tp.Method, batch: Any, rounds: int) -> None:
        self.method, self.batch, self.rounds = method, batch, rounds
        method.step(batch)  # compiles
        self.start = copy.deepcopy((method.agents.state_dict(), method.state_dict()))

    def _time(self, run: Callable[[], object]) -> float:
        weights, state = copy.deepcopy(self.start)
        self.method.agents.load_state_dict(weights)
        self.method.load_state_dict(state)
        return seconds(run, self.method.agents.weight.device) / self.rounds

    def bare(self) -> float:
        return self._time(lambda: repeat(lambda: self.method.step(self.batch), self.rounds))

    def fit(self) -> float:
        with tempfile.TemporaryDirectory() as folder:
            run = partial(tp.fit, steps=self.rounds, log_dir=folder, progress=False)
            return self._time(lambda: run(self.method, self.batch))


def overhead(options: Options) -> Iterator[Row]:
    """ExactDiffusion against PenalizedDiffusion, and fit against a bare loop, over whole runs."""
    task = LeastSquares.draw(options.size(100, 6), options.device)
    for mode, compile in options.modes.items():
        rounds = options.size(10_000 if compile else 2_000, 10)
        timers = {}
        for method in (task.penalized(compile), task.exact(compile)):
            name, rerun = type(method).__name__, _Rerun(method, task.batch, options.size(200, 10))
            rerun.bare()
            expected = method.agents.weight.detach().clone()
            rerun.fit()
            require_close(f"fit against step, {name}", method.agents.weight, expected)
            rerun.rounds = rounds
            timers |= {name: rerun.bare, f"fit of {name}": rerun.fit}
        turns = [one_turn(timers) for _ in range(options.size(5 if compile else 3, 1))]
        exact, penalized = "ExactDiffusion", "PenalizedDiffusion"
        for measure, above, below, must, aim in [
            (
                "An exact run, with its measuring, over a penalised one",
                exact,
                penalized,
                *((1.5, 1.2) if compile else (None, None)),
            ),
            (
                f"Logged fit over a bare loop, {penalized}",
                f"fit of {penalized}",
                penalized,
                1.25,
                1.05,
            ),
            (f"Logged fit over a bare loop, {exact}", f"fit of {exact}", exact, 1.25, 1.05),
        ]:
            ratios = sorted(times[above] / times[below] for times in turns)
            detail = f"runs of {rounds:,} rounds gave {ratios[0]:.2f} to {ratios[-1]:.2f}"
            yield Row(f"{measure}, {mode}", statistics.median(ratios), must, aim, detail=detail)
