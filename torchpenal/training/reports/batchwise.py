"""Judges a user's own constraint on data that is only seen in batches.

Its value on all the rows cannot be computed, so it is also called on the halves of each batch.
If a batch's value is always the mean of its halves', it is an average over rows, and the mean of
the batches is exact. If it never exceeds the worse half's, as with a maximum or a ratio, the worst
batch bounds it. Otherwise, as with a sum or with batches too small to halve, its value is NaN.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.folds import Fold
from torchpenal.backend.packing import halves
from torchpenal.backend.plans import Term
from torchpenal.local_problem import LocalConstraint

_RELATIVE, _ABSOLUTE = 1e-4, 1e-6  # differences that count as rounding
# What the halves of a batch show. The largest finding over a holder's batches counts.
_UNTESTED, AVERAGE, BOUNDED, UNBOUNDED = 0, 1, 2, 3


def _finding(local: LocalConstraint, value: Tensor, parts: list[tuple[Tensor, float]]) -> Tensor:
    """What the values on a batch's halves show of each element."""
    (first, share), (second, _) = parts
    same_elements = first.shape == second.shape == value.shape
    if not local.is_inequality and not same_elements:
        value, first, second = value.abs(), first.abs(), second.abs()
    if not same_elements:  # one for each row, say
        value, first, second = value.max(), first.max(), second.max()
    size = sum(x.nan_to_num(0, 0, 0).abs() for x in (value, first, second))
    slack = _ABSOLUTE + max(_RELATIVE, torch.finfo(value.dtype).eps) * size
    mean = share * first + (1 - share) * second
    is_mean = (((value - mean).abs() <= slack) | (value == mean)) & same_elements
    if not local.is_inequality:
        value, first, second = value.abs(), first.abs(), second.abs()
    both_apply = first.isfinite() & second.isfinite()
    grows = both_apply & (value > first.maximum(second) + slack)
    return torch.where(is_mean, AVERAGE, torch.where(grows, UNBOUNDED, BOUNDED))


class Batchwise(Fold):
    """One constraint's values in one pass. Each element comes as a pair: value and finding.

    Attributes:
        finding: The least favourable one on which a value rests.
    """

    def __init__(self, local: LocalConstraint) -> None:
        super().__init__(local.missing)
        self._local, self.finding = local, AVERAGE

    def term(self) -> Term:
        term = self._local.term(self._measure)
        term.fold = lambda _: self
        return term

    def _measure(self, model: Any, batch: Batch, *args: Tensor) -> tuple[None, Tensor]:
        local = self._local
        try:
            parts = [(local.true(model, half, args), share) for half, share in halves(batch)]
        except Exception:  # it needs whole batches; a real fault shows on the next line
            parts = []
        value = local.true(model, batch, args)
        finding = _finding(local, value, parts) if parts else torch.full_like(value, _UNTESTED)
        return None, torch.stack([value, finding.to(value).expand_as(value)], -1)

    def starts(self) -> list[float]:
        return [0.0, 0.0, 0.0, -math.inf, -math.inf]

    def updated(self, totals: list[Tensor], rows: Tensor, samples: Tensor) -> list[Tensor]:
        sums, weights, batches, highest, negated_lowest = totals
        present = samples > 0
        counts = samples * ~rows.isneginf()
        return [
            sums + torch.where(counts > 0, counts * rows, 0),
            weights + counts,
            batches + present,
            highest.maximum(rows.where(present, -math.inf)),
            negated_lowest.maximum((-rows).where(present, -math.inf)),
        ]

    def finished(self, totals: list[Tensor], like: Tensor) -> Tensor:
        sums, weights, batches, highest, negated_lowest = (total[:, ::2] for total in totals)
        findings = totals[3][:, 1::2]
        is_constant = highest == -negated_lowest  # such as a bound on the weights
        findings = findings.where(
            findings > _UNTESTED, torch.where(is_constant, AVERAGE, UNBOUNDED)
        )
        findings = findings.where(batches > 1, AVERAGE)  # one batch is all the data
        self.finding = int(findings.max())
        mean = torch.where(weights > 0, sums / weights, self.missing)
        worst = highest if self._local.is_inequality else highest.maximum(negated_lowest)
        return mean.where(findings == AVERAGE, worst).where(findings < UNBOUNDED, math.nan)


def note_on(local: LocalConstraint, finding: int) -> str:
    """What a report says of a constraint that was not shown to be an average over rows."""
    outcome = "its figure is that of its worst batch, which may overstate the violation"
    if finding == UNBOUNDED:
        outcome = "it may be larger on all the rows than on any batch, so its value is unknown"
    return (
        f"Loaders are read in batches, and {local.label} was not found to be an average over rows: "
        f"{outcome}. For its exact value, evaluate on shards in memory."
    )
