"""What validation data adds to a whole run: early stopping, the line of models and its tests."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from benchmarks import problems
from benchmarks.measuring import Disagreement, Options, Row, in_turns, seconds

Shard = tuple[Tensor, ...]


def _cost(model: nn.Module, batch: Any) -> Tensor:
    return F.cross_entropy(model(batch[0]), batch[1])


def _table(size: int) -> Shard:
    """Two classes in 100 columns, and a group in which the positives are more common."""
    group = (torch.rand(size) < 0.4).long()
    y = (torch.rand(size) < 0.2 + 0.2 * group).long()
    return torch.randn(size, 100) + F.pad(2.0 * torch.stack([y, group], 1), (0, 98)), y, group


def _images(patterns: Tensor, size: int) -> Shard:
    y = torch.randint(len(patterns), (size,))
    return patterns[y] + torch.randn(size, *patterns.shape[1:]), y


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 2))


def _time(
    model: nn.Module,
    bound: tp.Inequality,
    train: tp.AgentData,
    steps: int,
    options: Options,
    held_out: tp.AgentData | None,
) -> float:
    agents = tp.Agents(copy.deepcopy(model), train.num_agents).to(options.device)
    method = tp.AdamDiffusion(agents, problems.ring(len(agents)), tp.Problem(_cost, [bound]))

    def run() -> None:
        report = tp.fit(method, train, steps=steps, validation_data=held_out, progress=False)
        if report.certified is False and not options.tiny:  # it may have tested only one model
            raise Disagreement(f"the run was not certified: {report.message}")

    return seconds(run, options.device)


def _recall(data: tp.AgentData, classes: list[int] | None = None) -> tp.Inequality:
    return tp.constraints.recall(0.8, classes=classes)


def _parity(data: tp.AgentData) -> tp.Inequality:
    return tp.constraints.demographic_parity(0.05, pooled=True, data=data)


def certifying(options: Options) -> Iterator[Row]:
    """A whole fit with validation data, against the same fit without."""
    torch.manual_seed(0)
    images = partial(_images, 0.25 * torch.randn(10, 1, 16, 16))
    two_recalls = partial(_recall, classes=[0, 1])
    for name, build, draw, batch_size, rounds, bound_on in [
        ("MLP, full batches, recall", _mlp, _table, None, 500, _recall),
        ("MLP, minibatches, pooled parity", _mlp, _table, 64, 1000, _parity),
        ("CNN, minibatches, two recalls", problems.cnn, images, 32, 1000, two_recalls),
    ]:
        shards = [draw(options.size(2000, 60)) for _ in range(4)]
        train, held_out = tp.AgentData(shards, batch_size).split(0.3)
        steps = options.size(rounds, 4)
        run = partial(_time, build(), bound_on(train), train, steps, options)
        sides = {"plain": partial(run, None), "certified": partial(run, held_out)}
        times = in_turns(sides, options.size(5, 1))
        detail = f"{steps:,} rounds: {times['plain']:.2f} s and {times['certified']:.2f} s"
        ratio = times["certified"] / times["plain"]
        yield Row(f"{name}: time with validation data over without", ratio, 1.2, detail=detail)
