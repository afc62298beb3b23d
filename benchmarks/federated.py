"""Agents around a server: what sampling saves, and FedAvg against pfl."""

import copy
import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from benchmarks.measuring import (
    Options,
    Row,
    Side,
    Unavailable,
    milliseconds,
    repeat,
    require_same_rounds,
    round_times,
)
from benchmarks.problems import LR, Classifier, mlp, stepping

LOCAL_STEPS = 5


def _fedavg(task: Classifier, network: tp.Network, **settings: Any) -> tp.Method:
    agents, network, problem = task.parts(network)
    return tp.baselines.FedAvg(agents, network, tp.Problem(problem.cost), lr=LR, **settings)


def sampling(options: Options) -> Iterator[Row]:
    """A step of a server that draws 100 of 100,000 small perceptrons, against a full one."""
    agents, drawn = options.size(100_000, 20), options.size(100, 2)
    task = Classifier.draw(partial(mlp, 8), (agents, 8, 8), options.device)
    builds: dict[str, Callable[[tp.Network], tp.Method]] = {
        "FedAvg": partial(_fedavg, task),
        "AdamDiffusion": lambda network: tp.AdamDiffusion(*task.parts(network)),
    }
    for name, build in builds.items():
        sides = {
            side: stepping(build(tp.Network.server(agents, participation=share)), task.batch)
            for side, share in [("full", 1.0), ("sampled", drawn / agents)]
        }
        times = round_times(sides, options, turns=3)
        del sides
        measure = f"{name}, {drawn} of {agents:,} agents drawn: time over a full step"
        yield Row(measure, times["sampled"] / times["full"], 1 / 20, detail=milliseconds(times))


class _WithLoss(nn.Module):
    """A model as pfl wants it."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = copy.deepcopy(model)

    def loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(self.model(inputs), labels.long())

    def metrics(self, inputs: Tensor, labels: Tensor) -> dict[str, Any]:
        return {}


def pfl_fedavg(
    template: nn.Module,
    load: Callable[[int], Any],
    clients: Iterator[int],
    drawn: int,
    epochs: int,
    batch_size: int | None,
    lr: float,
) -> tuple[Callable[[], None], nn.Module]:
    """A round of pfl's FedAvg, weighted by samples, and its model. Only the first evaluates."""
    os.environ["PFL_PYTORCH_DEVICE"] = "cpu"  # or it would take any GPU that it finds
    try:
        from pfl.aggregate.simulate import SimulatedBackend
        from pfl.aggregate.weighting import WeightByDatapoints
        from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
        from pfl.data import FederatedDataset
        from pfl.data.dataset import Dataset
        from pfl.hyperparam import NNTrainHyperParams
        from pfl.model.pytorch import PyTorchModel
    except ImportError as error:
        raise Unavailable(f"{error}. Install it with: pip install pfl==0.6.0") from error

    data = FederatedDataset(lambda client: Dataset(list(load(client)), client), clients.__next__)
    module, ends = _WithLoss(template), itertools.count(1)
    model = PyTorchModel(module, torch.optim.SGD, torch.optim.SGD(module.parameters(), lr=1.0))
    algorithm, backend = FederatedAveraging(), SimulatedBackend(data, data, [WeightByDatapoints()])
    local = NNTrainHyperParams(
        local_num_epochs=epochs, local_learning_rate=lr, local_batch_size=batch_size
    )

    def step() -> None:
        central = NNAlgorithmParams(
            central_num_iterations=next(ends),
            evaluation_frequency=10**9,
            train_cohort_size=drawn,
            val_cohort_size=None,
        )
        algorithm.run(central, backend, model, local, send_metrics_to_platform=False)

    return step, module


def _pfl(task: Classifier) -> Side:
    shards = list(zip(*task.batch, strict=True))
    clients = itertools.cycle(range(len(shards)))
    step, model = pfl_fedavg(
        task.model, shards.__getitem__, clients, len(shards), LOCAL_STEPS, None, LR
    )
    return Side(step, lambda: nn.utils.parameters_to_vector(model.parameters())[None])


def pfl(options: Options) -> Iterator[Row]:
    """FedAvg on small perceptrons against pfl, if it is installed."""
    if options.device.type != "cpu":
        raise Unavailable("it compares on the CPU. Run it with --device cpu")
    agents = options.size(100, 4)
    task = Classifier.draw(mlp, (agents, 32, 64), options.device)
    peer = _pfl(task)
    rival = f"pfl {version('pfl')}"
    method = _fedavg(task, tp.Network.server(agents), local_steps=LOCAL_STEPS)
    step = partial(method.step, task.batch)
    ours = Side(partial(repeat, step, LOCAL_STEPS), lambda: method.agents.weight[:1])
    sides = {rival: peer, "eager": ours}
    require_same_rounds(sides, rounds=3)
    times = round_times(sides, options, turns=7)
    measure = f"FedAvg, {agents} MLPs and {LOCAL_STEPS} local steps, eager: speed over {rival}"
    detail = milliseconds(times)
    yield Row(measure, times[rival] / times["eager"], more_is_better=True, detail=detail)
