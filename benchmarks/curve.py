"""Rounds a second against the number of agents, for the library, hand-written code and peers."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.measuring import (
    ROOT,
    Options,
    Row,
    Side,
    Unavailable,
    milliseconds,
    require_same_rounds,
    round_times,
)
from benchmarks.problems import ETA, LR, LeastSquares, stepping

INSTALL = {
    "tvopt": "Install it with: pip install --no-deps tvopt==0.2.7",
    "decent-bench": (
        "It needs Python 3.13, which may be another environment's. Install it with: "
        "PYTHON -m pip install decent-bench==0.3.0, and give --decent-python PYTHON"
    ),
}
MOST_FOR_PEERS = 1_000  # they keep a dense matrix of weights


@contextmanager
def simulator(peer: str, task: LeastSquares, python: str) -> Iterator[tuple[str, Side]]:
    """A peer's name with its version, and its rounds. Each costs one message down a pipe."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, lr=LR, eta=ETA, **{name: t.cpu().numpy() for name, t in vars(task).items()})
        command = [python, "-m", "benchmarks.simulators", peer, str(path)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as process:

            def ask(request: str | None) -> Any:
                assert process.stdin and process.stdout
                if request:
                    print(request, file=process.stdin, flush=True)
                if line := process.stdout.readline():
                    return json.loads(line)
                raise Unavailable(f"it stopped with the error above. {INSTALL[peer]}")

            greeting = ask(None)
            if "missing" in greeting:
                raise Unavailable(f"{greeting['missing']}. {INSTALL[peer]}")
            side = Side(lambda: ask("step"), lambda: torch.tensor(ask("weights")))
            yield f"{peer} {greeting['version']}", side


def curve(options: Options) -> Iterator[Row]:
    """The plot of rounds a second, with tvopt and decent-bench if they are installed."""
    pythons = {"tvopt": sys.executable, "decent-bench": options.decent_python}
    rates: dict[str, dict[int, float]] = {}
    for agents in (4, 12) if options.tiny else (10, 100, 1_000, 100_000):
        task = LeastSquares.draw(agents, options.device)
        sides, peers = {"hand-written": task.by_hand()}, []
        for mode, compile in options.modes.items():
            sides[mode] = stepping(task.penalized(compile), task.batch)
        with ExitStack() as stack:
            for peer in list(pythons) if agents <= MOST_FOR_PEERS else ():
                try:
                    name, side = stack.enter_context(simulator(peer, task, pythons[peer]))
                except Unavailable as reason:
                    print(f"Skipped {peer}: {reason}")
                    del pythons[peer]
                else:
                    sides[name] = side
                    peers.append(name)
            require_same_rounds(sides)
            times = round_times(sides, options, turns=8)
        for name, time in times.items():
            rates.setdefault(name, {})[agents] = 1 / time
        for name in peers if agents == options.size(100, 12) else ():
            for mode in options.modes:
                measure = f"{agents} agents, {mode}: speed over {name}"
                detail = milliseconds(times, mode, name)
                yield Row(measure, times[name] / times[mode], more_is_better=True, detail=detail)
    _save(rates, options)


def _save(rates: dict[str, dict[int, float]], options: Options) -> None:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(rates.items(), "os^Dv", strict=False):
        label = f"torchpenal, {name}" if name in options.modes else name
        axes.loglog(list(points), list(points.values()), marker=marker, label=label)
    title = f"Least squares with a half-plane per agent, on a ring ({options.device})"
    axes.set(xlabel="Agents", ylabel="Rounds a second", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(options.out / "rounds.png", dpi=130)
    (options.out / "rounds.json").write_text(json.dumps({"version": 1, "rates": rates}, indent=1))
    print(f"Figure: {options.out / 'rounds.png'}")
