"""What constraints and agreement cost on a deep model, against Adam with neither."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from benchmarks.measuring import Disagreement, Options, Row, Side, milliseconds, repeat, round_times
from benchmarks.problems import ring, stepping

_AGENTS, _ALPHABET, _CONTEXT, _WIDTH = 4, 128, 32, 32
_CAP = 1.0  # below log 4, the loss of each agent at the optimum without it


class _Transformer(nn.Module):
    """One causal block."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.output = nn.Embedding(_ALPHABET, _WIDTH), nn.Linear(_WIDTH, _ALPHABET)
        self.positions = nn.Parameter(torch.randn(_CONTEXT, _WIDTH))
        self.block = nn.TransformerEncoderLayer(
            _WIDTH, 2, 2 * _WIDTH, dropout=0, batch_first=True, norm_first=True
        )
        self.register_buffer("future", nn.Transformer.generate_square_subsequent_mask(_CONTEXT))

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.tokens(tokens) + self.positions
        return self.output(self.block(hidden, self.future, is_causal=True))


def _cost(model: nn.Module, batch: Any) -> Tensor:
    tokens, targets = batch
    return F.cross_entropy(model(tokens).flatten(0, 1), targets.flatten())


def _adam_loop(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Side:
    shards = list(zip(*batch, strict=True))
    models = [copy.deepcopy(model) for _ in shards]
    optimizers = [torch.optim.Adam(own.parameters()) for own in models]

    def step() -> None:
        for own, optimizer, shard in zip(models, optimizers, shards, strict=True):
            optimizer.zero_grad()
            _cost(own, shard).backward()
            optimizer.step()

    flat = nn.utils.parameters_to_vector
    return Side(step, lambda: torch.stack([flat(own.parameters()) for own in models]))


def transformers(options: Options) -> Iterator[Row]:
    """AdamDiffusion with a cap on one agent's loss, against a loop of Adam on the costs alone."""
    torch.manual_seed(0)
    model = _Transformer().to(options.device)
    # All agents read the same tokens and want different ones back, so the cap never stops binding.
    tokens = torch.randint(_ALPHABET, (options.size(8, 1), _CONTEXT)).repeat(_AGENTS, 1, 1)
    targets = (tokens + torch.arange(_AGENTS).view(-1, 1, 1)) % _ALPHABET
    batch = tokens.to(options.device), targets.to(options.device)
    cap = tp.Inequality(lambda model, batch: _cost(model, batch) - _CAP, agents=[0], name="cap")
    network = ring(_AGENTS).to(options.device)
    method = tp.AdamDiffusion(tp.Agents(model, _AGENTS), network, tp.Problem(_cost, [cap]))
    sides = {"loop": _adam_loop(model, batch), "AdamDiffusion": stepping(method, batch)}
    for side in sides.values():
        repeat(side.step, options.size(30, 3))  # the first rounds measure scales
    times = round_times(sides, options)
    if not method.multipliers["cap"].max() > 0:
        raise Disagreement("the cap has no price, so the timed rounds had no constraint at work")
    measure = f"{_AGENTS} transformers, eager: an AdamDiffusion round over a loop of Adam"
    yield Row(measure, times["AdamDiffusion"] / times["loop"], 1.3, 0.8, detail=milliseconds(times))
