"""Memory. Each figure comes from a fresh process, since a process never forgets its peak."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch

import torchpenal as tp
from benchmarks.measuring import Options, Row, Unavailable, last_line_of, repeat, seconds
from benchmarks.problems import Classifier, LeastSquares, mlp


def _in_use(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    return psutil.Process().memory_info().rss


def peak(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # there, getrusage's peak includes the parent's
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _logged_fit(method: tp.Method, batch: Any, steps: int, **settings: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tp.fit(method, batch, steps=steps, log_dir=folder, progress=False, **settings)


def _million(options: Options) -> Iterator[Row]:
    agents, device = options.size(1_000_000, 100), options.device
    LeastSquares.draw(4, device).penalized()  # keeps imports out of the time to build
    task, built = LeastSquares.draw(agents, device, rows=8), []
    building = seconds(lambda: built.append(task.penalized()), device)
    step = partial(built[0].step, task.batch)
    step()
    running = seconds(lambda: repeat(step, 50), device)
    yield Row(f"{agents:,} agents: peak memory, GB", peak(device) / 1e9, 4)
    detail = f"building {building:.3g} s, 50 rounds {running:.3g} s"
    measure = f"{agents:,} agents: time to build over 50 rounds"
    yield Row(measure, building / running, 1, detail=detail)


def _large_model(kind: str, limit: int, options: Options) -> Iterator[Row]:
    def task(width: int) -> Classifier:
        return Classifier.draw(partial(mlp, width), (16, 4, width), options.device)

    small = task(8)
    _logged_fit(getattr(small, kind)(), small.batch, 3)  # loads all the code that a run needs
    before = _in_use(options.device)
    large = task(options.size(1448, 64))
    method = getattr(large, kind)()
    _logged_fit(method, large.batch, options.size(12, 3))
    weights, rise = method.agents.weight.nbytes, peak(options.device) - before
    detail = f"weights {weights / 1e6:.0f} MB, peak {rise / 1e6:.0f} MB above the idle process"
    measure = f"Peak memory of fit over the weights, {type(method).__name__}"
    yield Row(measure, rise / weights, limit, detail=detail)


def _long_run(options: Options) -> Iterator[Row]:
    rounds, every = options.size(10_000, 40), 10
    task, samples = LeastSquares.draw(options.size(100, 6), options.device), []

    def sample(round: int) -> None:
        if round % every == 0:
            samples.append(_in_use(options.device))

    _logged_fit(task.exact(), task.batch, rounds, log_every=every, callback=sample)
    quarter = len(samples) // 4
    early, late = max(samples[:quarter]), max(samples[-quarter:])
    detail = f"{late - early:+,} bytes; {rounds:,} rounds, logged every {every}"
    yield Row("Memory of a long run, last quarter over first", late / early, 1.01, detail=detail)


_CASES = {
    "million": _million,
    "penalized": partial(_large_model, "penalized", 8),
    "exact": partial(_large_model, "exact", 8),
    "adam": partial(_large_model, "adam", 12),
    "long": _long_run,
}


def memory(options: Options) -> Iterator[Row]:
    """A million agents, a large model with small batches, and a long logged run."""
    if options.device.type not in ("cpu", "cuda"):
        raise Unavailable(f"memory is measured on cpu and cuda, not on {options.device}")
    for case in _CASES:
        arguments = json.dumps([case, str(options.device), options.tiny])
        for fields in json.loads(last_line_of("-m", "benchmarks.memory", arguments)):
            yield Row(**fields)


if __name__ == "__main__":
    case, device, tiny = json.loads(sys.argv[1])
    print(json.dumps([vars(row) for row in _CASES[case](Options(torch.device(device), tiny))]))
