"""The four tasks of `experiments.deep`, each stated for a network of agents and for one machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from experiments import hospitals

TEXTS = ("prose.txt", "adult.data", "bank.csv", "winequality-red.csv")
SIGNALS = "mnist1d.npz"
FILES = (*TEXTS, *hospitals.HOSPITALS.values(), SIGNALS)
PROSE_CAP, RECALL, FALSE_POSITIVES, SQUARED_NORM = 1.9, 0.95, 0.15, 200.0
_ALPHABET, _CONTEXT, _HEADER_BYTES, _WINDOWS = 128, 32, 5000, 600


class Terms(NamedTuple):
    """What one machine computes in a step. A constraint holds at zero, or below if inequality."""

    cost: Tensor
    constraints: Tensor
    surrogates: Tensor  # the same, unless the constraints are counts and have no gradient


@dataclass
class Task:
    model: nn.Module
    problem: tp.Problem
    data: Any
    central: Callable[[nn.Module], Terms]  # on as many rows as all the agents use in a round
    measure: Callable[[nn.Module], dict[str, float]]  # on all rows: cost, violation and others
    rounds: int
    weights: tuple[float, ...]  # the grid of central Adam
    dual_lrs: tuple[float, ...]  # the grid of Cooper
    num_agents: int = 4
    link_failure: float = 0.0
    equality: bool = False


def physics(folder: Path, seed: int, device: torch.device) -> Task:
    """Solve u'' = -4 pi^2 sin(2 pi x) on [0, 1] with u(0) = u(1) = 0."""
    layers = [nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)]
    points = torch.linspace(0, 1, 128, device=device).double().unsqueeze(1)
    ends = points[[0, -1]]

    def solution(x):
        return torch.sin(2 * math.pi * x)

    def derivative(function):
        return torch.func.grad(lambda x: function(x).sum())

    def cost(model, x):
        return (derivative(derivative(model))(x) + 4 * math.pi**2 * solution(x)).square().mean()

    def central(model):
        values = model(ends).flatten()
        return Terms(cost(model, points), values, values)

    def measure(model):
        return {
            "cost": cost(model, points).item(),
            "violation": model(ends).abs().max().item(),
            "largest error": (model(points) - solution(points)).abs().max().item(),
        }

    boundary = tp.Equality(lambda model, _, x: model(x), args=(ends,), agents=[0, 3], name="ends")
    return Task(
        nn.Sequential(*layers).double().to(device),
        tp.Problem(cost, [boundary]),
        points.view(4, -1, 1),
        central,
        measure,
        rounds=2000,
        weights=(10, 100, 1000),
        dual_lrs=(0.1, 1, 10),
        equality=True,
    )


class CharacterModel(nn.Module):
    """One causal transformer block, which predicts each next byte."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.characters = nn.Embedding(_ALPHABET, width)
        self.positions = nn.Parameter(torch.randn(_CONTEXT, width))
        self.block = nn.TransformerEncoderLayer(
            width, nhead=2, dim_feedforward=2 * width, dropout=0, batch_first=True, norm_first=True
        )
        self.norm, self.output = nn.LayerNorm(width), nn.Linear(width, _ALPHABET)
        self.register_buffer("future", torch.full((_CONTEXT, _CONTEXT), -math.inf).triu(1))

    def forward(self, characters: Tensor) -> Tensor:
        hidden = self.characters(characters) + self.positions
        return self.output(self.norm(self.block(hidden, self.future, is_causal=True)))


def _read_windows(path: Path) -> Tensor:
    needed = _HEADER_BYTES + _WINDOWS * (_CONTEXT + 1)
    content = path.read_bytes()[:needed]
    if len(content) < needed:
        raise SystemExit(f"{path} has {len(content):,} bytes. Give a text of at least {needed:,}.")
    return torch.tensor(list(content[_HEADER_BYTES:])).clamp(max=_ALPHABET - 1).view(_WINDOWS, -1)


def text(folder: Path, seed: int, device: torch.device) -> Task:
    """Model prose and three tables, one at each agent, with a cap on the loss on prose."""
    texts = torch.stack([_read_windows(folder / name) for name in TEXTS]).to(device)
    batch_size = 8

    def losses(model, windows):
        logits = model(windows[:, :-1]).flatten(0, 1)
        return F.cross_entropy(logits, windows[:, 1:].flatten(), reduction="none")

    def cost(model, windows):
        return losses(model, windows).mean()

    def loss_of_each(model, texts):
        return losses(model, texts.flatten(0, 1)).view(len(texts), -1).mean(1)

    def central(model):
        each = loss_of_each(model, texts[:, torch.randperm(_WINDOWS)[:batch_size]])
        return Terms(each.mean(), each[:1] - PROSE_CAP, each[:1] - PROSE_CAP)

    def measure(model):
        each = [cost(model, windows).item() for windows in texts]
        return {
            "cost": sum(each) / len(each),
            "violation": max(each[0] - PROSE_CAP, 0),
            "loss on prose": each[0],
        }

    cap = tp.Inequality(lambda model, x: cost(model, x) - PROSE_CAP, agents=[0], name="prose")
    return Task(
        CharacterModel().to(device),
        tp.Problem(cost, [cap]),
        tp.AgentData(list(texts), batch_size, seed=seed),
        central,
        measure,
        rounds=1000,
        weights=(0.3, 1, 3),
        dual_lrs=(0.0003, 0.001, 0.01),
    )


def heart(folder: Path, seed: int, device: torch.device) -> Task:
    """Bound both the recall and the false positive rate at each of four hospitals."""
    mostly_missing = {"cholesterol", "ST slope", "vessels", "thallium scan"}  # at some hospital
    columns = [i for i, name in enumerate(hospitals.SCALES) if name not in mostly_missing]
    tables = [hospitals.read(folder / name) for name in hospitals.HOSPITALS.values()]
    shards = [(x[:, columns].to(device), y.to(device)) for x, y in tables]
    features, ill = (torch.cat(parts) for parts in zip(*shards, strict=True))
    members = torch.block_diag(*(torch.ones_like(y) for _, y in shards))  # [hospital, row]
    # Each row of `cells` averages over one hospital's ill, or over its healthy.
    cells = F.normalize(torch.cat([members * ill, members * (1 - ill)]), p=1)
    shares = F.normalize(members, p=1).mean(0)
    allowed = ill.new_tensor([1 - RECALL, FALSE_POSITIVES]).repeat_interleave(len(shards))

    def cost(model, batch):
        return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])

    def central(model):
        margins = model(features).squeeze(-1) * (2 * ill - 1)
        errors, hinges = cells @ (margins < 0).float(), cells @ F.relu(1 - margins)
        return Terms(shares @ F.softplus(-margins), errors - allowed, hinges - allowed)

    def measure(model):
        terms = central(model)
        missed, false_positives = (terms.constraints + allowed).chunk(2)
        return {
            "cost": terms.cost.item(),
            "violation": terms.constraints.max().relu().item(),
            "lowest recall": 1 - missed.max().item(),
            "most false positives": false_positives.max().item(),
        }

    bounds = [tp.constraints.recall(RECALL), tp.constraints.false_positive_rate(FALSE_POSITIVES)]
    return Task(
        nn.Sequential(nn.Linear(len(columns), 32), nn.ReLU(), nn.Linear(32, 1)).to(device),
        tp.Problem(cost, bounds),
        tp.AgentData(shards),
        central,
        measure,
        rounds=1500,
        weights=(0.1, 1, 10),
        dual_lrs=(0.001, 0.01, 0.1),
    )


def signals(folder: Path, seed: int, device: torch.device) -> Task:
    """Classify MNIST-1D at 16 agents with about two classes each, within a budget on the norm."""
    with np.load(folder / SIGNALS) as arrays:
        x, y, test_x, test_y = (
            torch.as_tensor(arrays[name], device=device) for name in ("x", "y", "x_test", "y_test")
        )
    x, y, test_x = x.float().unsqueeze(1), y.long(), test_x.float().unsqueeze(1)
    num_agents, batch_size, channels = 16, 16, 24
    layers: list[nn.Module] = []
    for inputs, kernel in [(1, 5), (channels, 3), (channels, 3)]:
        layers += [nn.Conv1d(inputs, channels, kernel, stride=2, padding=kernel // 2), nn.ReLU()]
    layers += [nn.Flatten(), nn.Linear(5 * channels, 10)]
    runs = y.argsort(stable=True).tensor_split(2 * num_agents)  # each is mostly of one class
    hands = torch.randperm(len(runs), generator=torch.Generator().manual_seed(seed)).view(-1, 2)
    partition = [torch.cat([runs[first], runs[second]]) for first, second in hands.tolist()]

    def cost(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1])

    def overspend(model, _=None):
        return sum(p.square().sum() for p in model.parameters()) / SQUARED_NORM - 1

    def central(model):
        rows, excess = torch.randperm(len(y))[: num_agents * batch_size], overspend(model)[None]
        return Terms(cost(model, (x[rows], y[rows])), excess, excess)

    def measure(model):
        return {
            "cost": cost(model, (x, y)).item(),
            "violation": overspend(model).relu().item(),
            "squared norm": (overspend(model).item() + 1) * SQUARED_NORM,
            "test accuracy": (model(test_x).argmax(1) == test_y).float().mean().item(),
        }

    return Task(
        nn.Sequential(*layers).to(device),
        tp.Problem(cost, [tp.Inequality(overspend, agents=[0], name="norm")]),
        tp.AgentData([(x[rows], y[rows]) for rows in partition], batch_size, seed=seed),
        central,
        measure,
        rounds=2000,
        weights=(0.3, 1, 3),
        dual_lrs=(0.001, 0.01, 0.1),
        num_agents=num_agents,
        link_failure=0.1,
    )


TASKS = {task.__name__: task for task in (physics, text, heart, signals)}


def write_synthetic(folder: Path, seed: int) -> Path:
    random = np.random.default_rng(seed)
    for name in TEXTS:
        (folder / name).write_bytes(random.integers(32, 127, 25_000, dtype=np.uint8).tobytes())
    x, y = random.normal(size=(64, 40)), np.arange(64) % 10
    np.savez(folder / SIGNALS, x=x, y=y, x_test=x, y_test=y)
    return hospitals.write_synthetic(folder, seed)
