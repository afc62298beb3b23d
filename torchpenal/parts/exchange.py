"""When agents exchange, who takes part, and what crosses the links.

Mixers are written against `Exchange`, so each works with local steps, sampling, a server,
compression and personal parameters.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.compression import Compressor, Message
from torchpenal.network.network import Network
from torchpenal.parts.state import Part, stored

_ROUNDING = 5  # keeps a compressor's draws apart from others with the same seed
_WAVE_LIFETIMES = 1.0  # leaves at most 1 / e of a wave


@dataclass
class ExchangeState:
    """Each dict is keyed by the channel: the name of a vector that is exchanged."""

    known: dict[str, Tensor] = stored("agent", "known/", is_dict=True)  # to the neighbours
    unsent: dict[str, Tensor] = stored("agent", "unsent/", is_dict=True)  # to a server, so far
    server: dict[str, Tensor] = stored("global", "server/", is_dict=True)  # its own copies


class Exchange(Part[ExchangeState]):
    """A method's use of its network in one round.

    Its methods take a row for each agent that takes part. A model-sized vector has a `channel`: it
    is compressed, and its personal columns stay where they are. A few scalars need none.

    Attributes:
        rows: The rows of those who take part, on the CPU. None is everyone.
        opens: Whether this is the first step after an exchange.
        is_due: Whether an exchange follows this step.
        sent_again: Whether a server's reply counts as traffic under sampling. It does if those who
            took part need it before they are drawn again.
    """

    State = ExchangeState

    def __init__(
        self, local_steps: int, compressor: Compressor | None, shared_columns: Tensor | None
    ) -> None:
        super().__init__()
        self.local_steps, self.compressor, self._shared = local_steps, compressor, shared_columns
        self.sent_again = True
        self._elsewhere: dict[str, Tensor] = {}  # `known` of the neighbours in other processes
        self.rows: Tensor | None = None

    def refresh(self) -> None:
        self._elsewhere = {}

    def begin(self, network: Network, round: int) -> None:
        if network is not getattr(self, "network", None):
            self.refresh()
        turn, step = divmod(round, self.local_steps)
        network.begin_round(turn)
        self.network, self._turn, self._messages = network, turn, 0
        self.opens, self.is_due = step == 0, step == self.local_steps - 1
        self.rows = network.cohort_rows()

    @property
    def is_fixed_map(self) -> bool:
        """Whether every exchange does the same to the same vectors."""
        return not self.network.varies and self.compressor is None

    @property
    def is_plain(self) -> bool:
        """Whether everyone sends whole vectors both ways after every step, if the links work."""
        everyone = self.rows is None and self.network.symmetric
        return everyone and self.local_steps == 1 and self.compressor is None

    def fidelity(self, w: Tensor) -> float:
        """The share of a change that one message carries."""
        size = w.shape[1] if self._shared is None else len(self._shared)
        return 1.0 if self.compressor is None else self.compressor.fidelity(size)

    def _columns(self, like: Tensor, channel: str | None) -> Tensor | None:
        if self._shared is None or channel is None:
            return None
        self._shared = self._shared.to(like.device)
        return self._shared

    def _sent(self, x: Tensor, channel: str | None) -> Tensor:
        columns = self._columns(x, channel)
        return x if columns is None else x.index_select(1, columns)

    def _write(self, x: Tensor, shared: Tensor, channel: str | None) -> Tensor:
        columns = self._columns(x, channel)
        if columns is None:
            return x.copy_(shared)
        return x.index_copy_(1, columns, shared.expand(len(x), -1))

    def gossip(self, x: Tensor, channel: str, out: Tensor) -> Tensor:
        """Each agent's weighted average of its own and its neighbours' rows."""
        network, plain = self.network, self.compressor is None and self.rows is None
        if plain and self._shared is None and not network.has_server:
            return network(x, out=out)
        if plain and not network.has_server:
            return self._write(out.copy_(x), network(self._sent(x, channel)), channel)
        if network.has_server and self.compressor is not None and channel not in self.state.unsent:
            # With no correction the agents' offsets never vanish, so errors would add up to a bias.
            self.state.unsent[channel] = self._of_everyone(torch.zeros_like(self._sent(x, channel)))
        strength = self.fidelity(x) ** 0.5
        return self.combine(x, self.differences(x, channel), channel, strength, out)

    def differences(self, x: Tensor, channel: str | None = None) -> Tensor:
        """Exchange `x`, and return `x - A x`. The rows sum to zero, and vanish if all agree."""
        sent = self._sent(x, channel)
        if self.network.has_server:
            found = self._through_server(sent, channel)
        elif channel is not None and self.compressor is not None:
            found = self._of_cohort(self._compressed(sent, channel))
        else:
            found = self._of_cohort(self.network.differences(self._of_everyone(sent)))
        return found if sent is x else self._write(torch.zeros_like(x), found, channel)

    def settled_differences(self, x: Tensor) -> Tensor:
        """`differences` for a few scalars, which one-way links pass on until their waves die down.

        Otherwise those waves and the weights' would feed each other, however short the steps.
        """
        network, total = self.network, self.differences(x)
        if not network.symmetric:
            for repeat in range(1, math.ceil(_WAVE_LIFETIMES / network.mixing_rate)):
                network.begin_round(self._turn + repeat)  # a schedule goes through its hops
                total += self.differences(x - total)
            network.begin_round(self._turn)
        return total

    def combine(
        self, x: Tensor, differences: Tensor, channel: str, strength: float, out: Tensor
    ) -> Tensor:
        """`x - strength * differences`; or a server's new copy, for those who reached it."""
        if not self.network.has_server:
            return torch.add(x, differences, alpha=-strength, out=out)
        reached, copy = self._reached(x), self.state.server[channel]
        if reached is not None:
            copy = copy.where(reached > 0, self._sent(x, channel))
        return self._write(out.copy_(x), copy, channel)

    def _of_everyone(self, x: Tensor) -> Tensor:
        if self.rows is None:
            return x
        everyone = x.new_zeros(len(self.network.local_numbers), *x.shape[1:])
        return everyone.index_copy_(0, self.rows.to(x.device), x)

    def _of_cohort(self, x: Tensor) -> Tensor:
        return x if self.rows is None else x.index_select(0, self.rows.to(x.device))

    def _numbers(self) -> Tensor:
        return self._of_cohort(self.network.local_numbers)

    def _encode(self, change: Tensor) -> Message:
        assert self.compressor is not None
        self._messages += 1
        key = randomness.key(_ROUNDING, self._turn, self._messages)
        return self.compressor.encode(change, self._numbers(), key)

    def _compressed(self, x: Tensor, channel: str) -> Tensor:
        """The differences of what all know of each other, as in CHOCO (Koloskova and others, 2019).

        A message that a neighbour misses is delivered when their link next works, so every
        message counts as traffic on all its sender's links.
        """
        network, compressor, size = self.network, self.compressor, x.shape[1]
        assert compressor is not None
        count = len(network.local_numbers)
        if channel not in self.state.known:
            self.state.known[channel] = x.new_zeros(count, size)
            self._elsewhere[channel] = x.new_zeros(len(network.column_numbers) - count, size)
        known = self.state.known[channel]
        message = self._encode(x - self._of_cohort(known))
        if network.world.size > 1:
            if channel not in self._elsewhere:  # after a resume, or on a new network
                self._elsewhere[channel] = network.with_neighbours(known)[count:].clone()
            packed = self._of_everyone(compressor.pack(message, size))
            theirs = compressor.unpack(network.with_neighbours(packed)[count:], size, x.dtype)
            self._elsewhere[channel] += compressor.decode(theirs, size)
        known += self._of_everyone(compressor.decode(message, size))
        network.traffic.add(
            network.this_round().num_broadcasts(), compressor.message_bytes(size, x.dtype)
        )
        extended = torch.cat([known, self._elsewhere[channel]]) if network.world.size > 1 else known
        return network.link_differences(extended)

    def start_server(self, x: Tensor, channel: str) -> None:
        """Give a server that has no copy of a vector the mean of all the agents' rows."""
        network = self.network
        if network.has_server and channel not in self.state.server:
            total = network.world.sum(self._sent(x, channel).sum(0))
            self.state.server[channel] = total / network.num_agents

    def download(self, x: Tensor, channel: str) -> None:
        """Those who were drawn start from a server's copy, which they may have missed."""
        network = self.network
        if network.has_server and self.opens and network.varies:
            copy = self.state.server[channel]
            self._write(x, copy, channel)
            network.traffic.add(network.cohort_size, copy.nbytes)

    def with_server_copy(self, x: Tensor, channel: str) -> Tensor:
        """Everyone's rows as they would be after `download`."""
        if self.network.has_server and self.network.varies:
            return self._write(x.clone(), self.state.server[channel], channel)
        return x

    def offsets_from_server(self, x: Tensor, channel: str) -> Tensor:
        """`x` minus the server's copy, with zeros in the personal columns."""
        offsets = self._sent(x, channel) - self.state.server[channel]
        return self._write(torch.zeros_like(x), offsets, channel)

    def _reached(self, like: Tensor) -> Tensor | None:
        """For each agent that takes part, `[n, 1]`: 1 if its link to the server works."""
        alive = self.network.this_round().reaches_server(self._numbers().to(like.device))
        return None if alive is None else alive.to(like.dtype)[:, None]

    def average_at_server(
        self, x: Tensor, channel: str, weights: Tensor | None = None, compress: bool = True
    ) -> Tensor:
        """Replace `x` with the server's weighted mean of it."""
        differences = self._through_server(self._sent(x, channel), channel, weights, compress)
        return self.combine(x, differences, channel, 1.0, out=x)

    def _upload(self, offsets: Tensor, channel: str) -> Tensor:
        """What a server decodes. A channel that keeps what was left out sends that along."""
        assert self.compressor is not None
        unsent = self.state.unsent.get(channel)
        owed = offsets if unsent is None else offsets + self._of_cohort(unsent)
        decoded = self.compressor.decode(self._encode(owed), offsets.shape[1])
        if unsent is not None:
            unsent[slice(None) if self.rows is None else self.rows] = owed - decoded
        return decoded

    def _through_server(
        self, x: Tensor, channel: str | None, weights: Tensor | None = None, compress: bool = True
    ) -> Tensor:
        network, rows, reached = self.network, x.unsqueeze(-1).flatten(1), self._reached(x)
        size = rows.shape[1]
        up = down = size * x.element_size()
        # Offsets from the server's copy are small, so they round and compress well.
        offsets = rows if channel is None else rows - self.state.server[channel]
        if compress and channel is not None and self.compressor is not None:
            offsets = self._upload(offsets, channel)
            up = self.compressor.message_bytes(size, x.dtype)
        shares = rows.new_ones(len(rows), 1) if reached is None else reached
        shares = shares if weights is None else shares * weights[:, None]
        totals = network.world.sum(torch.cat([(shares * offsets).sum(0), shares.sum(0)]))
        mean = totals[:-1] / totals[-1].clamp(min=torch.finfo(x.dtype).tiny)
        if channel is not None:
            self.state.server[channel] = self.state.server[channel] + mean
        replies = self.sent_again or not network.varies
        network.traffic.add(network.this_round().num_messages(x.device), up + down * replies)
        return (offsets - mean if reached is None else (offsets - mean) * reached).view(x.shape)
