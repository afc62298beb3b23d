"""What every benchmark shares: the options, the clock, the check of agreement and a result."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

ROOT = Path(__file__).parents[1]


class Disagreement(Exception):
    """Two sides of a comparison do different work, so their times cannot be compared."""


class Unavailable(Exception):
    """Something optional cannot run here. The message says why, and what to do."""


@dataclass(frozen=True)
class Options:
    device: torch.device
    tiny: bool = False
    compile: bool = True
    out: Path = Path("runs", "bench")
    decent_python: str = sys.executable

    def size(self, full: int, tiny: int) -> int:
        return tiny if self.tiny else full

    @property
    def modes(self) -> dict[str, bool]:
        """The values of `compile` to measure, by name."""
        return {"eager": False, "compiled": True} if self.compile else {"eager": False}


@dataclass(frozen=True)
class Row:
    """A line of the table. `must` and `aim` are ceilings, or floors if more is better."""

    measure: str
    value: float
    must: float | None = None
    aim: float | None = None
    more_is_better: bool = False
    detail: str = ""

    def meets(self, bound: float | None) -> bool:
        if bound is None:
            return True
        return self.value >= bound if self.more_is_better else self.value <= bound


@dataclass(frozen=True)
class Side:
    """One side of a comparison. `weights` gives a row per agent."""

    step: Callable[[], object]
    weights: Callable[[], Tensor]


def require_close(name: str, found: Tensor, expected: Tensor, start: Tensor | float = 0.0) -> None:
    """The gap must be small beside the distance moved, or standing still could pass."""
    found, expected = found.detach().cpu(), expected.detach().cpu()
    gap = float((found - expected).norm())
    moved = float((expected - torch.as_tensor(start).cpu()).norm())
    if not gap < 2e-3 * moved:
        raise Disagreement(f"{name}: the weights differ by {gap:.3g} after moving {moved:.3g}")


def require_same_rounds(sides: Mapping[str, Side], rounds: int = 5) -> None:
    """Run fresh sides for a few rounds, and hold each to the first."""
    (first, reference), *others = sides.items()
    start = reference.weights().detach().clone()
    for side in sides.values():
        repeat(side.step, rounds)
    for name, side in others:
        require_close(f"{name} against {first}", side.weights(), reference.weights(), start)


def repeat(step: Callable[[], object], rounds: int) -> None:
    for _ in range(rounds):
        step()


def seconds(run: Callable[[], object], device: torch.device) -> float:
    """The time of one call, with the work that it queues on an accelerator."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    run()
    return now() - start


def one_turn(timers: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    return {name: timer() for name, timer in timers.items()}


def in_turns(timers: Mapping[str, Callable[[], float]], turns: int) -> dict[str, float]:
    """Each timer's usual result: the first one's median, times the median ratio to it.

    A shared machine's speed comes and goes, so only results of the same turn are compared. Best
    times would favour whichever side caught a short fast spell.
    """
    results, first = [one_turn(timers) for _ in range(turns)], next(iter(timers))
    usual = statistics.median(turn[first] for turn in results)
    return {
        name: usual * statistics.median(turn[name] / turn[first] for turn in results)
        for name in timers
    }


def round_times(sides: Mapping[str, Side], options: Options, turns: int = 41) -> dict[str, float]:
    """The seconds a round of each side, from blocks of about 30 ms and at least two rounds."""

    def timer(side: Side) -> Callable[[], float]:
        once = min(seconds(side.step, options.device) for _ in range(2))
        rounds = options.size(max(2, round(0.03 / once)), 1)
        return lambda: seconds(lambda: repeat(side.step, rounds), options.device) / rounds

    return in_turns({name: timer(side) for name, side in sides.items()}, options.size(turns, 1))


def milliseconds(times: Mapping[str, float], *names: str) -> str:
    return ", ".join(f"{name} {1000 * times[name]:.3g} ms" for name in names or times)


def last_line_of(*arguments: str, env: Mapping[str, str] | None = None) -> str:
    """Run Python in a fresh process, and return the last line that it prints."""
    command = [sys.executable, *arguments]
    result = subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)
    result.check_returncode()
    return result.stdout.splitlines()[-1]
