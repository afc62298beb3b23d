"""FedAvg on thousands of clients of unequal sizes, against pfl. Each side has a fresh process."""

import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from itertools import count
from subprocess import PIPE, Popen
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from benchmarks.federated import pfl_fedavg
from benchmarks.measuring import ROOT, Options, Row, Unavailable, require_close
from benchmarks.memory import peak

FEATURES, CLASSES, LR = 784, 62, 0.05  # the shapes of federated EMNIST


class Task(NamedTuple):
    clients: int
    drawn: int
    width: int
    batch_size: int | None
    rounds: int

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Linear(FEATURES, self.width), nn.ReLU(), nn.Linear(self.width, CLASSES)
        )

    def sizes(self) -> Tensor:
        """Log-normal, with a mean of about 200."""
        normal = torch.randn(self.clients, generator=torch.Generator().manual_seed(0))
        return (177 * (normal / 2).exp()).long()

    def server(self) -> tp.Network:
        return tp.Network.server(self.clients, participation=self.drawn / self.clients)


def _load(sizes: Tensor, client: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(int(sizes[client]), FEATURES, generator=torch.Generator().manual_seed(client))
    return x, x[:, :CLASSES].argmax(1)


def _ours(task: Task, on_round: Callable[[], None]) -> nn.Module:
    """A whole `fit`, whose report reads every client."""
    sizes = task.sizes()
    problem = tp.Problem(lambda model, b: F.cross_entropy(model(b[0]), b[1]), agent_weights=sizes)
    agents = tp.Agents(task.model(), task.clients, stateless=True)
    method = tp.baselines.FedAvg(agents, task.server(), problem, lr=LR, local_epochs=1)
    data = tp.AgentData.lazy(partial(_load, sizes), task.clients, task.batch_size)
    if task.rounds == 1:
        on_round()
        method.step(data)
        return agents.average()
    return tp.fit(method, data, steps=task.rounds, callback=lambda _: on_round()).model


def _theirs(task: Task, on_round: Callable[[], None]) -> nn.Module:
    """The same cohorts, with no evaluation."""
    server, sizes = task.server(), task.sizes()

    def clients() -> Iterator[int]:
        for round in count():
            server.begin_round(round)
            yield from server.cohort().of(server.local_numbers).tolist()

    step, model = pfl_fedavg(
        task.model(), partial(_load, sizes), clients(), task.drawn, 1, task.batch_size, LR
    )
    for _ in range(task.rounds):
        on_round()
        step()
    return model


def _serve(side: str, task: Task) -> None:
    """Run a round for each line read, and print its seconds; and last the peak and some weights."""
    start = time.perf_counter()

    def take_turns() -> None:
        nonlocal start
        print(time.perf_counter() - start, flush=True)
        sys.stdin.readline()
        start = time.perf_counter()

    model = {"ours": _ours, "pfl": _theirs}[side](task, take_turns)
    weights = nn.utils.parameters_to_vector(model.parameters())[::1000]
    print(json.dumps({"peak": peak(torch.device("cpu")), "weights": weights.tolist()}))


def _in_turns(task: Task) -> list[dict[str, Any]]:
    """Both sides' results. They take turns, since a shared machine's speed comes and goes."""
    command, results = [sys.executable, "-m", "benchmarks.cross_device"], []
    pipes: dict[str, Any] = dict(cwd=ROOT, stdin=PIPE, stdout=PIPE, text=True)
    with (
        Popen([*command, json.dumps(["ours", task])], **pipes) as ours,
        Popen([*command, json.dumps(["pfl", task])], **pipes) as theirs,
    ):
        sides: list[Any] = [ours, theirs]
        times: list[list[float]] = [[], []]
        for side in sides:
            side.stdout.readline()  # it is ready
        for _ in range(task.rounds - 1):
            for side, own in zip(sides, times, strict=True):
                print(file=side.stdin, flush=True)
                own.append(float(side.stdout.readline()))
        for side, own in zip(sides, times, strict=True):
            last = side.communicate("\n")[0].splitlines()[-1]
            results.append(json.loads(last) | {"times": own[2:]})  # the first rounds warm up
    return results


def cross_device(options: Options) -> Iterator[Row]:
    """FedAvg on 3,400 clients of unequal sizes and a million parameters, against pfl."""
    if options.device.type != "cpu":
        raise Unavailable("it compares on the CPU. Run it with --device cpu")
    task = Task(options.size(3400, 30), options.size(20, 3), options.size(1200, 8), 20, 40)
    pfl_fedavg(task.model(), print, iter(()), 1, 1, None, LR)  # says so if pfl is missing

    # Only we shuffle, so the two agree where each client's samples make one batch.
    ours, theirs = _in_turns(task._replace(batch_size=None, rounds=1))
    start = nn.utils.parameters_to_vector(task.model().parameters())[::1000].detach()
    require_close(
        "FedAvg against pfl", *(torch.tensor(s["weights"]) for s in (ours, theirs)), start
    )
    ours, theirs = _in_turns(task)
    name = f"FedAvg, {task.drawn} of {task.clients:,} clients"
    rival, seconds = f"pfl {version('pfl')}", [statistics.mean(s["times"]) for s in (ours, theirs)]
    ratio = statistics.median(b / a for a, b in zip(ours["times"], theirs["times"], strict=True))
    detail = "ours {:.3g} s, theirs {:.3g} s a round".format(*seconds)
    yield Row(f"{name}: speed over {rival}", ratio, 1, 3, more_is_better=True, detail=detail)
    detail = f"ours {ours['peak'] / 1e6:.0f} MB, theirs {theirs['peak'] / 1e6:.0f} MB"
    yield Row(
        f"{name}: peak memory over {rival}", ours["peak"] / theirs["peak"], 1.5, detail=detail
    )


if __name__ == "__main__":
    side, fields = json.loads(sys.argv[1])
    _serve(side, Task(*fields))
