"""What built-in methods share: local steps, sampling, a server, compression, personal layers."""

from typing import Any

import torch
from torch import Tensor

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch, drawn
from torchpenal.compression import Compressor
from torchpenal.errors import integer
from torchpenal.methods.base import Method
from torchpenal.network.network import Network
from torchpenal.parts.cohort import narrowed
from torchpenal.parts.exchange import Exchange
from torchpenal.parts.state import Part
from torchpenal.problem import Problem


class Diffusion(Method):
    """A method whose agents talk through an `Exchange`.

    A round is `prepare_round`, for the whole network, and then `run_round`, for those who take
    part.
    """

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        lr: float,
        local_steps: int,
        compress: Compressor | None,
        compile: bool,
        chunk_size: int | None,
    ) -> None:
        if not isinstance(compress, Compressor | None):
            raise TypeError(
                f"compress is {compress!r}. Give tp.compression.Quantize(bits=4), "
                "tp.compression.TopK(0.1) or None."
            )
        shared = agents.shared_columns if isinstance(agents, Agents) else None
        self._local_steps, self._compress = integer("local_steps", local_steps, low=1), compress
        super().__init__(agents, network, problem, lr=lr, compile=compile, chunk_size=chunk_size)
        self.exchange = Exchange(self._local_steps, compress, shared)

    @property
    def local_steps(self) -> int:
        """The steps between two exchanges."""
        return self._local_steps

    @property
    def compress(self) -> Compressor | None:
        """How messages are compressed."""
        return self._compress

    def check_federation(self, network: Network) -> None:
        if not network.has_server and network.cohort_size == 1 < network.num_agents:
            raise ValueError(
                "participation draws one agent at a time, but a link works only if both its ends "
                "are drawn. Raise participation, so that it draws at least two."
            )
        if self._compress is not None and not network.doubly_stochastic:
            raise ValueError(
                "compress is given, but the network's matrix is not symmetric, so the errors of "
                "compression would not cancel. Use tp.Network(graph), with directed=True for "
                "one-way links."
            )

    def begin_round(self) -> None:
        self.exchange.begin(self.network, self.round)

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        """One round of the recursion."""
        exchange = self.exchange
        exchange.start_server(w, "w")
        self.prepare_round(w, batch)
        if exchange.rows is None:
            exchange.download(w, "w")
            return self.run_round(w, batch)
        rows = exchange.rows.to(w.device)
        with narrowed(exchange.rows, self.oracle, self.round_parts()):
            own = w.index_select(0, rows)
            exchange.download(own, "w")
            w.index_copy_(0, rows, self.run_round(own, drawn(batch, exchange.rows)))
        costs = self.oracle.latest_costs
        assert costs is not None
        self.oracle.latest_costs = costs.new_full((len(w),), torch.nan).index_copy_(0, rows, costs)
        return w

    def prepare_round(self, w: Tensor, batch: Batch) -> None:
        """Start the parts' state, and choose the round's steps."""

    def run_round(self, w: Tensor, batch: Batch) -> Tensor:
        """The new weights of those who take part."""
        raise NotImplementedError

    def round_parts(self) -> list[Part[Any]]:
        """The parts whose rows `run_round` reads or writes."""
        return []

    def cohort_rows(self) -> Tensor | None:
        return self.exchange.rows

    def server_model(self) -> Tensor | None:
        return self.exchange.state.server.get("w") if self.network.has_server else None

    def resume_options(self) -> dict[str, Any]:
        options: dict[str, Any] = (
            {"local_steps": self._local_steps} if self._local_steps > 1 else {}
        )
        return options | ({} if self._compress is None else {"compress": repr(self._compress)})


def require_exact_mixing(method: Method, network: Network) -> None:
    """Refuse a network on which corrections that sum to zero cannot remove the bias."""
    name = type(method).__name__
    if not network.doubly_stochastic:
        raise ValueError(
            f"the network's matrix is not symmetric, but {name} needs both ends of a link to give "
            "it the same weight. Use tp.Network(graph), with directed=True for one-way links, or "
            "PenalizedDiffusion."
        )
    if network.has_server and network.cohort_size == 1 < network.num_agents:
        raise ValueError(
            f"the server draws one agent at a time, but {name} corrects drift by comparing those "
            "that are drawn together. Raise participation, so that it draws at least two."
        )
