"""The timed problems, each written for the library and again without it. A ring is the default."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from benchmarks.measuring import Side

LR, ETA = 0.02, 2.0


def ring(agents: int) -> tp.Network:
    return tp.Network(tp.topologies.ring(agents))


def stepping(method: tp.Method, batch: Any) -> Side:
    return Side(lambda: method.step(batch), lambda: method.agents.weight)


@dataclass(frozen=True)
class LeastSquares:
    """Agent k fits `inputs[k] @ w` to `targets[k]`, subject to `normals[k] @ w <= offsets[k]`."""

    inputs: Tensor
    targets: Tensor
    normals: Tensor
    offsets: Tensor

    @classmethod
    def draw(cls, agents: int, device: torch.device, rows: int = 32) -> "LeastSquares":
        """Ten parameters. Zero is feasible, and the half-planes bind within a few rounds."""
        torch.manual_seed(0)
        inputs = torch.randn(agents, rows, 10)
        targets = inputs.sum(2).add_(torch.randn(agents, rows), alpha=0.3)
        normals = F.normalize(torch.randn(agents, 10).add_(1), dim=1)
        offsets = torch.rand(agents).mul_(0.3).add_(0.05)
        return cls(*(tensor.to(device) for tensor in (inputs, targets, normals, offsets)))

    @property
    def batch(self) -> tuple[Tensor, Tensor]:
        return self.inputs, self.targets

    def only(self, agents: list[int]) -> "LeastSquares":
        return LeastSquares(*(tensor[agents] for tensor in vars(self).values()))

    def parts(self, network: tp.Network | None = None) -> tuple[tp.Agents, tp.Network, tp.Problem]:
        def cost(w: Tensor, batch: Any) -> Tensor:
            inputs, targets = batch
            return ((inputs @ w - targets) ** 2).mean()

        def excess(w: Tensor, batch: Any, normal: Tensor, offset: Tensor) -> Tensor:
            return normal @ w - offset

        count = len(self.inputs)
        return (
            tp.Agents(torch.zeros_like(self.normals[0]), count),
            (ring(count) if network is None else network).to(self.inputs.device),
            tp.Problem(cost, [tp.Inequality(excess, args=(self.normals, self.offsets))]),
        )

    def penalized(self, compile: bool = False, network: tp.Network | None = None) -> tp.Method:
        return tp.PenalizedDiffusion(*self.parts(network), lr=LR, eta=ETA, compile=compile)

    def exact(self, compile: bool = False) -> tp.Method:
        return tp.ExactDiffusion(*self.parts(), compile=compile)

    def by_hand(self) -> Side:
        """Batched PyTorch with no autograd: derived gradients, fused updates and a fixed ring."""
        inputs, normals, offsets = self.inputs, self.normals, self.offsets
        targets = self.targets.unsqueeze(1)
        transposed, rate = inputs.mT, 2 * LR / inputs.shape[1]
        w = torch.zeros_like(normals)
        as_rows = w.unsqueeze(1)

        def step() -> None:
            residuals = torch.bmm(as_rows, transposed).sub_(targets)
            moved = w.sub(torch.bmm(residuals, inputs).squeeze(1), alpha=rate)
            excess = torch.linalg.vecdot(normals, moved).sub_(offsets).clamp_(min=0)
            moved.addcmul_(excess.unsqueeze(1), normals, value=-2 * LR * ETA)
            torch.add(moved.roll(1, 0), moved.roll(-1, 0), out=w).add_(moved).div_(3)

        return Side(step, lambda: w)


def _cross_entropy(model: nn.Sequential, batch: Any) -> Tensor:
    inputs, labels = batch
    return F.cross_entropy(model(inputs), labels)


def _head_size(model: nn.Sequential, batch: Any) -> Tensor:
    return (model[-1].weight ** 2).sum() - 0.5


def mlp(width: int = 64) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10))


def cnn() -> nn.Sequential:
    """For 16 by 16 images with one channel."""
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.AvgPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.AvgPool2d(2)),
        *(nn.Flatten(), nn.Linear(256, 10)),
    )


@dataclass(frozen=True)
class Classifier:
    """Ten classes, with a bound on the size of the last layer."""

    model: nn.Sequential
    batch: tuple[Tensor, Tensor]

    @classmethod
    def draw(
        cls, build: Callable[[], nn.Sequential], shape: tuple[int, ...], device: torch.device
    ) -> "Classifier":
        """`shape` is the inputs': agents, rows, then the shape of a row."""
        torch.manual_seed(0)
        inputs, labels = torch.randn(shape), torch.randint(10, shape[:2])
        return cls(build().to(device), (inputs.to(device), labels.to(device)))

    def only(self, agents: list[int]) -> "Classifier":
        return Classifier(self.model, (self.batch[0][agents], self.batch[1][agents]))

    def parts(self, network: tp.Network | None = None) -> tuple[tp.Agents, tp.Network, tp.Problem]:
        count = len(self.batch[0])
        return (
            tp.Agents(self.model, count),
            (ring(count) if network is None else network).to(self.batch[0].device),
            tp.Problem(_cross_entropy, [tp.Inequality(_head_size)]),
        )

    def penalized(self, compile: bool = False, network: tp.Network | None = None) -> tp.Method:
        return tp.PenalizedDiffusion(*self.parts(network), lr=LR, eta=ETA, compile=compile)

    def exact(self) -> tp.Method:
        return tp.ExactDiffusion(*self.parts())

    def adam(self) -> tp.Method:
        return tp.AdamDiffusion(*self.parts())

    def pooled(self) -> Side:
        """One model that takes a plain step on all the agents' rows: a round's bare arithmetic."""
        model, rows = copy.deepcopy(self.model), [part.flatten(0, 1) for part in self.batch]
        optimizer = torch.optim.SGD(model.parameters(), LR)

        def step() -> None:
            optimizer.zero_grad()
            _cross_entropy(model, rows).backward()
            optimizer.step()

        return Side(step, lambda: nn.utils.parameters_to_vector(model.parameters())[None])

    def loop(self) -> Side:
        """A module an agent, visited in turn, as a simulator of clients does."""
        shards = list(zip(*self.batch, strict=True))
        models = [copy.deepcopy(self.model) for _ in shards]
        parameters = [list(model.parameters()) for model in models]

        def descend(loss: Tensor, tensors: list[Any], rate: float) -> None:
            gradients = torch.autograd.grad(loss, tensors)
            with torch.no_grad():
                for tensor, gradient in zip(tensors, gradients, strict=True):
                    tensor.sub_(gradient, alpha=rate)

        def step() -> None:
            for model, own, shard in zip(models, parameters, shards, strict=True):
                descend(_cross_entropy(model, shard), own, LR)
                descend(_head_size(model, shard).relu() ** 2, [model[-1].weight], LR * ETA)
            with torch.no_grad():
                for copies in zip(*parameters, strict=True):
                    left, right = copies[-1:] + copies[:-1], copies[1:] + copies[:1]
                    sums = [a + b for a, b in zip(left, right, strict=True)]
                    for tensor, received in zip(copies, sums, strict=True):
                        tensor.add_(received).div_(3)

        return Side(step, lambda: torch.stack(list(map(nn.utils.parameters_to_vector, parameters))))
