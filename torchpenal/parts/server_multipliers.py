"""Multipliers that a server keeps, for a constraint that is one bound on all its holders."""

from typing import Any

import torch
from torch import Tensor

from torchpenal.local_problem import LocalConstraint
from torchpenal.parts.exchange import Exchange, Server
from torchpenal.parts.normalised_multipliers import NormalisedMultipliers


class ServerMultipliers(NormalisedMultipliers):
    """One set for all holders, so it learns in every exchange, however seldom each is drawn."""

    is_global = True

    def __init__(self, local: LocalConstraint, num_agents: int) -> None:
        super().__init__(local, num_agents)
        self.prefix = f"server's {local.name!r}/"

    def is_estimate(self, exchange: Exchange[Any]) -> bool:
        return self.pooled and exchange.network.varies

    def at_holders(self, rows: Tensor) -> Tensor:
        return rows.expand(len(self.local.numbers), *rows.shape[1:])

    def collect(self, server: Server, value: Tensor | None) -> Tensor:
        """The mean of the holders' values that arrive. Without any, no element applies."""
        holders, by_agent = self.local.holders, self.as_state(value)
        by_agent = by_agent if self.pooled else holders.widened(by_agent)
        applies = holders.widened(torch.ones_like(holders.of(by_agent)))
        if not self.pooled:
            applies = applies * ~by_agent.isneginf()
        total, count = server.total(torch.stack([by_agent.where(applies > 0, 0), applies], 1))
        server.count_download(self.multiplier)
        return (total / count).masked_fill(count == 0, -torch.inf)[None]

    def prices(self) -> Tensor:
        return super().prices().clone()
