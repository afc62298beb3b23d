"""How a server makes one vector of those that it receives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.network.world import World


@dataclass(frozen=True)
class Aggregator:
    """The base of aggregators. A subclass is a frozen dataclass of numbers, with a `__call__`."""

    def __call__(self, rows: Tensor, weights: Tensor) -> Tensor:
        """One vector `[M]` from `rows`, `[n, M]`. Some of the `weights`, `[n]`, may be zero."""
        raise NotImplementedError

    def check(self, cohort_size: int) -> None:
        """Warn if a cohort is too small for it to do what the user will expect."""

    def across(self, world: World, rows: Tensor, weights: Tensor) -> Tensor:
        """The same, for the rows of all processes. It is zero if they have no weight."""
        if world.size > 1:
            parts = zip(*world.gather((rows.cpu(), weights.cpu())), strict=True)
            rows, weights = (torch.cat(own).to(rows.device) for own in parts)
        if not len(rows):
            return rows.new_zeros(rows.shape[1])
        return self(rows, weights).to(rows.dtype).where(weights.sum() > 0, 0)


@dataclass(frozen=True)
class Mean(Aggregator):
    """The weighted mean, for which processes exchange only their sums."""

    def across(self, world: World, rows: Tensor, weights: Tensor) -> Tensor:
        total = rows.new_empty(rows.shape[1] + 1, dtype=weights.dtype)
        # In place, so that autocast leaves it in full precision.
        total[:-1].addmv_(rows.to(weights.dtype).T, weights, beta=0)
        total[-1] = weights.sum()
        total = world.sum(total)
        return (total[:-1] / total[-1].clamp(min=torch.finfo(total.dtype).tiny)).to(rows.dtype)


MEAN = Mean()


def weights_for(rows: Tensor, weights: Tensor | None) -> Tensor:
    """The rows' weights, in at least single precision. None is all alike."""
    dtype = torch.promote_types(rows.dtype, torch.float32)
    return rows.new_ones(len(rows), dtype=dtype) if weights is None else weights.to(dtype)
