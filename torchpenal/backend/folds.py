"""Combines a term's values on the batches of a pass into its value on all the data."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.devices import in_float64


class Fold:
    """Running totals for each holder and element. `missing` is the value where there is none."""

    def __init__(self, missing: float) -> None:
        self.missing = missing
        self._totals: list[Tensor] = []
        self._like = torch.empty(0)

    def add(self, value: Tensor, samples: Tensor) -> None:
        """Take in one step's values, `[holders, ...]`, and each holder's samples in that step."""
        rows = in_float64(value).reshape(len(value), -1)
        if not self._totals or value[0].numel() > self._like[0].numel():
            self._like = value
        width = self._like[0].numel()
        rows = F.pad(rows, (0, width - rows.shape[1]), value=self.missing)
        starts = self.starts()
        totals = self._totals or [rows[:, :0]] * len(starts)
        totals = [
            F.pad(total, (0, width - total.shape[1]), value=start)
            for total, start in zip(totals, starts, strict=True)
        ]
        self._totals = self.updated(totals, rows, samples.to(rows)[:, None])

    def result(self) -> Tensor | None:
        """The values on all the data, or None if no step gave any."""
        return self.finished(self._totals, self._like) if self._totals else None

    def starts(self) -> list[float]:
        """What each total starts from."""
        raise NotImplementedError

    def updated(self, totals: list[Tensor], rows: Tensor, samples: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def finished(self, totals: list[Tensor], like: Tensor) -> Tensor:
        return totals[0].view(like.shape)


class Sum(Fold):
    """For counts and sums. It stays in float64."""

    def starts(self) -> list[float]:
        return [0.0]

    def updated(self, totals: list[Tensor], rows: Tensor, samples: Tensor) -> list[Tensor]:
        return [totals[0] + rows.where(samples > 0, 0)]


class Max(Fold):
    """The largest value of any batch."""

    def starts(self) -> list[float]:
        return [-math.inf]

    def updated(self, totals: list[Tensor], rows: Tensor, samples: Tensor) -> list[Tensor]:
        return [totals[0].maximum(rows.where(samples > 0, -math.inf))]

    def finished(self, totals: list[Tensor], like: Tensor) -> Tensor:
        return totals[0].view(like.shape).to(like)


class Mean(Fold):
    """The mean, weighted by samples, over the batches in which an element is not `-inf`."""

    def starts(self) -> list[float]:
        return [0.0, 0.0]

    def updated(self, totals: list[Tensor], rows: Tensor, samples: Tensor) -> list[Tensor]:
        weights = samples * ~rows.isneginf()
        return [totals[0] + torch.where(weights > 0, weights * rows, 0), totals[1] + weights]

    def finished(self, totals: list[Tensor], like: Tensor) -> Tensor:
        sums, weights = totals
        return torch.where(weights > 0, sums / weights, self.missing).view(like.shape).to(like)
