"""Exchanges between neighbours, through the network's message passing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.agents import frozen_and_buffers
from torchpenal.parts.exchange.base import Exchange
from torchpenal.parts.state import stored


@dataclass
class GossipState:
    """What agents keep for their neighbours' sake."""

    known: dict[str, Tensor] = stored("agent", "known/", is_dict=True)  # to them, by channel
    # What gossip has added to each agent's running statistics, to make them the network's mean.
    statistics: Tensor | None = stored("agent", "statistics/share", default=None)


class Gossip(Exchange[GossipState]):
    """Each agent averages with those of its neighbours who take part."""

    State = GossipState
    agrees_at_once = False

    def refresh(self) -> None:
        self._elsewhere: dict[str, Tensor] = {}  # `known` of the neighbours in other processes

    def mix(self, x: Tensor, channel: str | None, out: Tensor) -> Tensor:
        messages = self.messages
        if not self.is_sampled and (channel is None or messages.are_whole):
            return self.network(x, out=out)
        if channel is None:
            return torch.sub(x, self.differences(x), out=out)
        if not self.is_sampled and messages.compressor is None:
            return messages.write(out.copy_(x), self.network(messages.shared(x)))
        strength = messages.fidelity(x) ** 0.5
        return self.combine(x, self.differences(x, channel), channel, strength, out)

    def differences(self, x: Tensor, channel: str | None = None) -> Tensor:
        cohort, messages = self.cohort, self.messages
        sent = x if channel is None else messages.shared(x)
        if channel is None or messages.compressor is None:
            found = cohort.of(self.network.differences(cohort.widened(sent)))
        else:
            found = cohort.of(self._compressed(sent, channel))
        return found if channel is None else messages.padded(found, x.shape[1])

    def combine(
        self, x: Tensor, differences: Tensor, channel: str, strength: float, out: Tensor
    ) -> Tensor:
        return torch.add(x, differences, alpha=-strength, out=out)

    def _compressed(self, x: Tensor, channel: str) -> Tensor:
        """The differences of what all know of each other, as in CHOCO (Koloskova and others, 2019).

        A message that a neighbour misses is delivered when their link next works, so every
        message counts as traffic on all its sender's links.
        """
        network, cohort, compressor = self.network, self.cohort, self.messages.compressor
        assert compressor is not None
        count, size = cohort.count, x.shape[1]
        if channel not in self.state.known:
            self.state.known[channel] = x.new_zeros(count, size)
            self._elsewhere[channel] = x.new_zeros(len(network.column_numbers) - count, size)
        known = self.state.known[channel]
        message = self.messages.encode(x - cohort.of(known), self.numbers)
        if network.world.size > 1:
            if channel not in self._elsewhere:  # after a resume, or on a new network
                self._elsewhere[channel] = network.with_neighbours(known)[count:].clone()
            packed = cohort.widened(compressor.pack(message, size))
            theirs = compressor.unpack(network.with_neighbours(packed)[count:], size, x.dtype)
            self._elsewhere[channel] += compressor.decode(theirs, size)
        known += cohort.widened(compressor.decode(message, size))
        network.traffic.add(
            network.this_round().num_broadcasts(), compressor.message_bytes(size, x.dtype)
        )
        extended = torch.cat([known, self._elsewhere[channel]]) if network.world.size > 1 else known
        return network.link_differences(extended)

    def known_statistics(self, places: list[tuple[int, ...]], weights: Tensor | None) -> Tensor:
        """Dynamic average consensus (Zhu and Martinez, 2010) on weighted sums and weights."""
        buffers, state = frozen_and_buffers(self.agents)[1], self.state
        means, variances, counts = (
            [buffers[i] for i in kind] for kind in zip(*places, strict=True)
        )
        own = torch.cat([*means, *variances], 1)
        if self.agents.personal:  # each deploys its own
            return own
        share = (torch.stack(counts, 1) > 0).any(1, keepdim=True).to(own)
        share = share if weights is None else share * weights.to(own)[:, None]
        sums = torch.cat([share * own, share], 1)
        if state.statistics is None or state.statistics.shape != sums.shape:
            state.statistics = torch.zeros_like(sums)
        if self.is_first_step:
            state.statistics -= self.network.differences(sums + state.statistics)
        sums = sums + state.statistics
        known, is_usable = sums[:, :-1] / sums[:, -1:], (sums[:, -1:] > 0).repeat(1, own.shape[1])
        half = own.shape[1] // 2
        is_usable[:, half:] &= known[:, half:] > 0  # a sudden change may overshoot
        return known.where(is_usable, own)
