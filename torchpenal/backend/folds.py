"""Combines a term's values on the batches of a pass into its value on all the data."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.devices import in_float64


class Sum:
    """A sum for each holder and element, in float64. `missing` is the value where there is none."""

    start = 0.0

    def __init__(self, missing: float) -> None:
        self.missing, self._shape = missing, torch.Size()
        self._total: Tensor | None = None

    def add(self, value: Tensor, samples: Tensor) -> None:
        """Take in one step's values, `[holders, ...]`, and each holder's samples in that step."""
        if value.numel() >= self._shape.numel() or self._total is None:
            self._shape = value.shape
        rows, width = in_float64(value).reshape(len(value), -1), self._shape[1:].numel()
        rows = F.pad(rows, (0, width - rows.shape[1]), value=self.missing)
        total = rows[:, :0] if self._total is None else self._total
        total = F.pad(total, (0, width - total.shape[-1]), value=self.start)
        self._total = self.updated(total, rows, samples.to(rows)[:, None])

    def result(self) -> Tensor | None:
        """The values on all the data, or None if no step gave any."""
        total = self._total
        return None if total is None else self.finished(total.view(*total.shape[:-2], *self._shape))

    def updated(self, total: Tensor, rows: Tensor, samples: Tensor) -> Tensor:
        return total + rows.where(samples > 0, 0)

    def finished(self, total: Tensor) -> Tensor:
        return total


class Max(Sum):
    """The largest value of any batch."""

    start = -math.inf

    def updated(self, total: Tensor, rows: Tensor, samples: Tensor) -> Tensor:
        return total.maximum(rows.where(samples > 0, -math.inf))


class Mean(Sum):
    """The mean, weighted by samples, over the batches in which an element is not `-inf`."""

    def add(self, value: Tensor, samples: Tensor) -> None:
        super().add(value, samples)
        self._like = value

    def updated(self, total: Tensor, rows: Tensor, samples: Tensor) -> Tensor:
        weights = samples * ~rows.isneginf()
        return total + torch.stack([torch.where(weights > 0, weights * rows, 0), weights])

    def finished(self, total: Tensor) -> Tensor:
        sums, weights = total
        return torch.where(weights > 0, sums / weights, self.missing).to(self._like)
