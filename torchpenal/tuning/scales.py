"""The scales that `AdamDiffusion` measures: of each layer, of the gradient, of each constraint.

Only scalars are reduced over the network.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.backend.plans import Term
from torchpenal.network.network import Network
from torchpenal.parts.adam import TrackedAdam
from torchpenal.parts.exchange import Exchange
from torchpenal.parts.normalised_multipliers import NormalisedMultipliers
from torchpenal.parts.oracle import Oracle
from torchpenal.parts.state import Part, stored
from torchpenal.tuning.noise import NoiseTest
from torchpenal.tuning.probes import finite


@dataclass(frozen=True)
class ScaleConstants:
    """Intervals are in rounds."""

    rescale_every: int = 10  # the scales move by about 1% a round
    first_probes: tuple[int, ...] = (3, 10, 20, 30)  # slopes change fastest at the start
    probe_every: int = 50  # a probe costs a round for each element, up to `element_groups`
    element_groups: int = 8  # further elements share their group's slope
    memory: float = 0.5  # a slope or a gradient that was seen at the last probe may come back
    noise_test_every: int = 500  # a user's loop may change from whole shards to minibatches
    narrow_layer: int = 64  # inputs; a wider layer's step shrinks with them, as in muP
    # A violation that so many model lengths would not mend means that the slope is no guide.
    farthest_lengths: float = 100.0
    headroom_power: int = 4  # how sharply growth stops once the constraints outweigh the cost


CONSTANTS = ScaleConstants()


@dataclass
class ScalesState:
    """What the last measurements found."""

    layer_scales: Tensor = stored("global")  # `[M]`: each weight's step, divided by `lr`
    cost_slope: Tensor = stored("global")  # `[1]`: the agents' mean |q grad J|
    age: int = stored("global", default=0)  # rounds since this state began


class Scales(Part[ScalesState]):
    """Gives each layer its share of the step, and each dual rule its `unit`."""

    State = ScalesState

    def __init__(
        self, oracle: Oracle, duals: list[NormalisedMultipliers], adam: TrackedAdam
    ) -> None:
        super().__init__()
        self._oracle, self._duals, self._adam = oracle, duals, adam
        self._noise_test = NoiseTest(oracle, duals)

    def start(self, w: Tensor) -> None:
        self.state = ScalesState(torch.ones_like(w[0]), w.new_zeros(1))

    def measure(self, exchange: Exchange, w: Tensor, batch: Batch, beta2: float) -> None:
        """Call before each round."""
        age, network = self.state.age, exchange.network
        self.state.age += 1
        if self._duals and not w.is_meta:
            self._test_for_noise(age, network, w, batch)
        probes = age in CONSTANTS.first_probes or (age > 0 and age % CONSTANTS.probe_every == 0)
        if probes and self._duals:
            self._probe(network, exchange.with_server_copy(w, "w"), batch)
        if probes or age % CONSTANTS.rescale_every == 0:
            length = self._scale_layers(network, exchange.with_server_copy(w, "w"))
            if self._duals and age:
                self._set_units(network, length, beta2)

    def _test_for_noise(self, age: int, network: Network, w: Tensor, batch: Batch) -> None:
        if self._noise_test.has_begun:
            _, *flags = self._noise_test.end(batch, network.world)
            for dual, noisy in zip(self._duals, flags, strict=True):
                dual.state.noisy.fill_(noisy)
        elif age % CONSTANTS.noise_test_every == 0:
            self._noise_test.begin(w, batch)

    def _scale_layers(self, network: Network, w: Tensor) -> Tensor:
        """Large weights take long steps, as in Adafactor. Returns the norm of a model."""
        template = self._oracle.runner.template
        norms = [torch.linalg.vector_norm(piece, dim=1) for piece in w.split(template.sizes, 1)]
        squares = _mean(network, torch.stack(norms, 1).square())
        scales = self.state.layer_scales.split(template.sizes)
        for scale, shape, square in zip(scales, template.shapes, squares, strict=True):
            least = min(1, CONSTANTS.narrow_layer / max(math.prod(shape[1:]), 1))
            scale.copy_((square / max(len(scale), 1)).sqrt().clamp(min=least))
        return squares.sum().sqrt().clamp(min=1)

    def _gradient(self, term: Term, w: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each agent's gradient, and its norm."""
        with randomness.keeping_random_state(w.device):
            gradient = self._oracle.gradient([term], w, batch).nan_to_num_(0, 0, 0)
        return gradient, finite(torch.linalg.vector_norm(gradient, dim=1))

    def _probe(self, network: Network, w: Tensor, batch: Batch) -> None:
        """Measure the norms of the cost's gradient and of each element's, and their cosine."""
        of_cost, cost_norms = self._gradient(self._oracle.cost_term(), w, batch)
        self.state.cost_slope.mul_(CONSTANTS.memory).clamp_(min=_mean(network, cost_norms))
        for dual in self._duals:
            shape = len(dual.multiplier), math.prod(dual.multiplier.shape[1:])
            slopes, alignments = dual.state.slope.view(shape), dual.state.alignment.view(shape)
            groups = min(shape[1], CONSTANTS.element_groups)
            for group in range(groups):
                signs, known = torch.zeros_like(slopes), slopes[:, group::groups]
                signs[:, group::groups] = randomness.random_normal(group, known.shape[1:], w).sign()
                term = dual.local.weighted_term(dual.at_holders(signs.view_as(dual.multiplier)))
                gradient, norms = self._gradient(term, w, batch)
                cosines = finite(gradient.mul_(of_cost).sum(1) / (norms * cost_norms))
                del gradient  # before the next one takes as much memory
                norms = norms / math.sqrt(known.shape[1])
                if dual.pooled:
                    sums = network.world.sum(torch.stack([norms.sum(), cosines.sum()]))
                    norms, cosines = (sums / dual.num_holders)[:, None].expand(2, len(w))
                slope = dual.state_rows(norms)[:, None]
                # A minibatch without the element's class says nothing of its slope.
                known.copy_(torch.where(slope > 0, slope.maximum(CONSTANTS.memory * known), known))
                cosine = dual.state_rows(cosines)[:, None] * signs[:, group::groups]
                alignments[:, group::groups].lerp_(cosine, 1 - CONSTANTS.memory)

    def _set_units(self, network: Network, length: Tensor, beta2: float) -> None:
        totals = _mean(network, self._adam.gradient_norms(beta2))
        usual, steady = totals[:2] / totals[2]
        cost_slope = self.state.cost_slope[0]
        # Above 1, the constraints alone steer the model, and pulling harder is no faster.
        dominance = torch.where(cost_slope > 0, steady / cost_slope, 0)
        usual = usual / dominance.clamp(min=1)
        for dual in self._duals:
            state = dual.state
            slope = state.slope.maximum(state.usual_error / (CONSTANTS.farthest_lengths * length))
            # Independent pulls add in squares, over the holders and over their binding elements.
            binding = (state.multiplier != 0).unsqueeze(-1).flatten(1).sum(1).clamp(min=1)
            share = (network.num_agents / dual.num_holders / binding.to(usual.dtype)).sqrt()
            state.unit.copy_(finite(usual * share.view(-1, *[1] * (slope.ndim - 1)) / slope))
            state.headroom.copy_(1 / (1 + dominance**CONSTANTS.headroom_power))


def _mean(network: Network, rows: Tensor) -> Tensor:
    return network.world.sum(rows.sum(0)) / network.num_agents
