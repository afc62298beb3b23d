"""The coordinate-wise median."""

from dataclasses import dataclass

from torch import Tensor

from torchpenal.network.aggregator import Aggregator

_ROUNDING = 1e-6  # of the total weight: two sides that are this close count as equal


@dataclass(frozen=True)
class Median(Aggregator):
    """The median of the clients' moves, in each coordinate.

    It is from [Yin and others (2018)](https://arxiv.org/abs/1803.01498). Faulty clients cannot take
    it outside the others' range while they have less than half of the cohort's weight.
    """

    def __call__(self, rows: Tensor, weights: Tensor) -> Tensor:
        values, order = rows.sort(0)
        share = (weights / weights.sum())[order].cumsum_(0)
        below, above = ((share < 0.5 + side * _ROUNDING).sum(0, keepdim=True) for side in (-1, 1))
        return (values.gather(0, below)[0] + values.gather(0, above)[0]) / 2
