"""What each use of torch's internals gains. One that gains less than 1.3 times should go."""

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch

from benchmarks import problems
from benchmarks.measuring import (
    Options,
    Row,
    Side,
    in_turns,
    last_line_of,
    milliseconds,
    require_same_rounds,
    round_times,
    seconds,
)
from benchmarks.problems import Classifier, LeastSquares, stepping
from torchpenal.backend import compat, runner

_AIM = 1.3


def _without_fast_paths(side: Side) -> Side:
    def step() -> None:
        before, compat.uses_fast_paths = compat.uses_fast_paths, False
        side.step()
        compat.uses_fast_paths = before

    return Side(step, side.weights)


def _cnn_round(keeps_pages: bool, agents: int) -> float:
    """A round's seconds. The allocator's state lasts, so each call needs a process of its own."""
    task = Classifier.draw(problems.cnn, (agents, 32, 1, 16, 16), cpu := torch.device("cpu"))
    with mock.patch.object(
        runner, "keep_freed_pages", runner.keep_freed_pages if keeps_pages else int
    ):
        side = stepping(task.penalized(), task.batch)
    return statistics.median(seconds(side.step, cpu) for _ in range(2 * agents))


def fast_paths(options: Options) -> Iterator[Row]:
    """Rounds through torch's public functions alone, against the usual ones."""
    width, device = options.size(512, 8), options.device
    cases = {"The direct entry into functorch, 100 agents": (LeastSquares.draw(100, device), False)}
    if options.compile:
        wide = Classifier.draw(partial(problems.mlp, width), (32, 32, width), device)
        cases["The graph rewrites, 32 wide MLPs"] = (wide, True)
    for name, (task, compile) in cases.items():
        sides = {path: stepping(task.penalized(compile), task.batch) for path in ("fast", "public")}
        sides["public"] = _without_fast_paths(sides["public"])
        require_same_rounds(sides)
        times = round_times(sides, options, turns=15)
        gain = times["public"] / times["fast"]
        yield Row(f"{name}: gain", gain, None, _AIM, True, milliseconds(times))
    if device.type == "cpu" and not options.tiny:
        timers = {
            keeps: lambda keeps=keeps: float(last_line_of("-m", __name__, keeps))
            for keeps in ("kept", "returned")
        }
        times = in_turns(timers, 5)
        gain = times["returned"] / times["kept"]
        yield Row("Keeping freed pages, 32 CNNs: gain", gain, None, _AIM, True, milliseconds(times))


if __name__ == "__main__":
    print(_cnn_round(sys.argv[1] == "kept", 32))
