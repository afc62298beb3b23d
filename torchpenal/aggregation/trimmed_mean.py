"""The coordinate-wise trimmed mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.errors import number, warn
from torchpenal.network.aggregator import Aggregator

_ROUNDING = 1e-4  # of a client: a smaller remainder of one is rounding, and counts as none


@dataclass(frozen=True)
class TrimmedMean(Aggregator):
    """The mean of the clients' moves without the highest and the lowest, in each coordinate.

    It is from [Yin and others (2018)](https://arxiv.org/abs/1803.01498).

    Args:
        fraction: The share of the cohort's weight to cut from each end, below 0.5. It is rounded
            down to whole clients of average weight, as in `scipy.stats.trim_mean`.
    """

    fraction: float = 0.1

    def __post_init__(self) -> None:
        if number("fraction", self.fraction, high=0.5) == 0.5:
            raise ValueError("fraction is 0.5, which would leave nothing. Use Median().")

    def check(self, cohort_size: int) -> None:
        if 0 < self.fraction * cohort_size < 1 - _ROUNDING:
            warn(
                f"TrimmedMean({self.fraction}) cuts less than one of the {cohort_size} clients "
                "that are drawn, and so is the plain mean. Raise the fraction, or use Median()."
            )

    def __call__(self, rows: Tensor, weights: Tensor) -> Tensor:
        values, order = rows.sort(0)
        count = weights.count_nonzero()
        cut = (self.fraction * count + _ROUNDING).floor()
        clients = (weights * (count / weights.sum()))[order]
        ends = clients.cumsum(0)
        kept = ends.minimum(count - cut) - (ends - clients).maximum(cut)
        kept = kept.where(kept > _ROUNDING * clients, 0).where(clients > 0, 0)
        return torch.where(kept > 0, kept * values, 0).sum(0) / kept.sum(0)
