"""Agents that are fed by loaders, against a hand-written loop over the same loaders."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from benchmarks import problems
from benchmarks.measuring import Options, Row, Side, milliseconds, require_same_rounds, round_times

_BATCHES = 8  # in an epoch


def _cost(model: nn.Module, batch: Any) -> Tensor:
    return F.cross_entropy(model(batch[0]), batch[1])


def _loaders(batch_sizes: list[int]) -> list[DataLoader[Any]]:
    """Shuffling loaders of images, which give the same batches each time that they are built."""
    built = []
    for agent, size in enumerate(batch_sizes):
        generator = torch.Generator().manual_seed(agent)
        images = torch.randn(_BATCHES * size, 1, 16, 16, generator=generator)
        labels = torch.randint(10, (len(images),), generator=generator)
        built.append(DataLoader(TensorDataset(images, labels), size, True, generator=generator))
    return built


def _cycled(loader: DataLoader[Any]) -> Iterator[Any]:
    while True:
        yield from loader


def _by_hand(model: nn.Module, batch_sizes: list[int], network: tp.Network) -> Side:
    models = [copy.deepcopy(model) for _ in batch_sizes]
    parameters = [list(own.parameters()) for own in models]
    streams = list(map(_cycled, _loaders(batch_sizes)))
    device = parameters[0][0].device
    mixing = network.matrix().T.float().to(device)

    def weights() -> Tensor:
        return torch.stack([nn.utils.parameters_to_vector(own) for own in parameters])

    def step() -> None:
        for own, tensors, stream in zip(models, parameters, streams, strict=True):
            cost = _cost(own, [tensor.to(device) for tensor in next(stream)])
            gradients = torch.autograd.grad(cost, tensors)
            with torch.no_grad():
                for tensor, gradient in zip(tensors, gradients, strict=True):
                    tensor.sub_(gradient, alpha=problems.LR)
        with torch.no_grad():
            for row, tensors in zip(mixing @ weights(), parameters, strict=True):
                nn.utils.vector_to_parameters(row, tensors)

    return Side(step, weights)


def sides(batch_sizes: list[int], device: torch.device) -> dict[str, Side]:
    """The loop and the library, with a CNN for each batch size."""
    torch.manual_seed(0)
    model, network = problems.cnn().to(device), problems.ring(len(batch_sizes)).to(device)
    agents, data = tp.Agents(model, len(batch_sizes)), tp.AgentData(_loaders(batch_sizes))
    method = tp.PenalizedDiffusion(agents, network, tp.Problem(_cost), lr=problems.LR)
    library = Side(lambda: method.step(next(data)), lambda: agents.weight)
    return {"loop": _by_hand(model, batch_sizes, network), "library": library}


def loaders(options: Options) -> Iterator[Row]:
    """Convolutional networks with a DataLoader each, against a loop over the same loaders."""
    agents, size = options.size(16, 4), options.size(32, 4)
    for name, batch_sizes, must in [
        ("loaders", [size] * agents, 1),
        ("loaders of unequal batches", [size + k - agents // 2 for k in range(agents)], None),
    ]:
        both = sides(batch_sizes, options.device)
        require_same_rounds(both)
        times = round_times(both, options)
        measure = f"{agents} CNNs fed by {name}: time over a hand-written loop"
        yield Row(measure, times["library"] / times["loop"], must, 1, detail=milliseconds(times))
