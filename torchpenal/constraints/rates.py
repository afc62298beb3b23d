"""Bounds on a classifier's rates, which hold for its hard predictions.

A holder skips a rate for which it has no samples. The parts of a constraint are module-level
functions, so it pickles.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import torch
from torch import Tensor

from torchpenal.constraints import scores
from torchpenal.constraints.averages import THIRD, Averages, Score, excess_over
from torchpenal.constraints.columns import Forward, Pick
from torchpenal.constraints.options import with_options_of
from torchpenal.constraints.reading import IGNORED, OutputKind, Predictions, num_classes
from torchpenal.constraints.scores import Classes
from torchpenal.data import AgentData
from torchpenal.errors import integer, number
from torchpenal.problem import Inequality

Rows = Literal["own", "other", "all"]
"""The rows on which to count a class's predictions: those with its label, without it, or both."""

# Keeps a precision of nothing above its bound, and is too small to bias a minibatch.
_SLIVER = 1e-7


def _cells(
    kinds: tuple[Rows, ...], groups: int, classes: Classes, y: Tensor, group: Any, count: int
) -> Tensor:
    """One cell for each kind of rows, class and group, nested in that order."""
    own = scores.is_class(classes, y, count)
    labelled = (y != IGNORED)[:, None].expand_as(own)
    rows = {"own": own, "other": labelled & ~own, "all": labelled}
    cells = torch.cat([rows[kind] for kind in kinds], 1)
    if group is None:
        return cells
    members = group[:, None] == torch.arange(groups, device=group.device)
    return (cells[:, :, None] & members[:, None]).flatten(1)


def _for_each_cell(score: Score, kinds: int, groups: int, *given: Any) -> Tensor:
    """A score of each class, repeated in the order of `_cells`."""
    by_class = score(*given)
    if by_class.shape[1] == 1:  # it broadcasts
        return by_class
    return by_class[:, None, :, None].expand(-1, kinds, -1, groups).flatten(1)


def _shortfall_from(minimum: float, averages: Tensor) -> Tensor:
    return minimum - averages


def _gap_excess(num_groups: int, gap: float, rates: Tensor) -> Tensor:
    rates = rates.reshape(*rates.shape[:-1], -1, num_groups)
    differences = [rates - rates.roll(shift, -1) for shift in range(1, num_groups)]
    return torch.cat(differences, -1).reshape(*rates.shape[:-2], -1) - gap


def _pairs(cells: Tensor) -> tuple[Tensor, ...]:
    """A precision's cells, as those of each class's own samples and those of its others."""
    return cells.unflatten(-1, (-1, 2)).unbind(-1)


def _missing_hits(minimum: float, shares: Tensor) -> Tensor:
    hits, false_alarms = _pairs(shares)
    return minimum * (hits + false_alarms) - hits


_MINIMA = (_shortfall_from, _missing_hits)
_RATE_OF = {"own": "recall", "other": "false positives", "all": "predictions"}


class Rate(Averages):
    """A bound on how often each class is predicted, on each of some kinds of rows.

    Args:
        options: Those of `Averages`. With `num_groups`, the limit is on the gaps between groups.

    Attributes:
        soft: The score that gives each class's probability in place of its prediction.
    """

    def __init__(
        self,
        surrogate: Score,
        kinds: tuple[Rows, ...],
        compare: Callable[..., Tensor],
        limit: float,
        options: dict[str, Any],
    ) -> None:
        self._kinds, self.is_minimum, groups = kinds, compare in _MINIMA, 1
        if compare is _gap_excess:
            groups = integer("num_groups", options["num_groups"], low=2)
            options, compare = options | {"num_groups": groups}, partial(compare, groups)
        limit = number(
            "gap" if groups > 1 else "minimum" if self.is_minimum else "maximum", limit, high=1
        )
        smooth, hard, self.soft = (
            partial(_for_each_cell, score, len(kinds), groups)
            for score in (surrogate, scores.predicted, scores.probability)
        )
        cells = partial(_cells, kinds, groups)
        super().__init__(smooth, hard, cells, partial(compare, limit), limit, **options)

    def fractions(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The rates' numerators and denominators, from `terms`."""
        return sums, counts

    def cell_names(self, read: Predictions) -> list[str]:
        """What each rate is about. For a gap, one name stands for the rates of all the groups."""
        count = num_classes(read.logits)
        bounded = self.classes_among(count, read.meaning)
        classes = [f"class {c}" for c in scores.bounded_classes(bounded, count)]
        classes = [""] if count == 2 and bounded is None else classes
        kinds = [_RATE_OF[kind] for kind in self._kinds] if self.num_groups else []
        return [
            ", ".join(filter(None, names))
            for names in product(kinds if len(kinds) > 1 else [""], classes)
        ]


class Precision(Rate):
    """A bound on hits over predictions. Each class has two cells: its samples, and the others.

    A minibatch's ratio is biased, so training sees `(minimum * predictions - hits) / samples`,
    which has the same sign. Reports give the ratio.
    """

    def in_order(self, cells: Tensor) -> Tensor:
        return cells.unflatten(-1, (2, -1)).mT.flatten(-2)

    def fractions(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        hits, false_alarms = sums.chunk(2, -1)
        return hits, hits + false_alarms

    def excess(self, sums: Tensor, counts: Tensor) -> Tensor:
        hits, false_alarms = _pairs(sums)
        flagged = hits + false_alarms
        shortfall = self.bound[0] - hits / flagged.clamp(min=1)
        return shortfall.masked_fill((flagged == 0) & (_pairs(counts)[0] == 0), -math.inf)

    def divisors(self, counts: Tensor) -> Tensor:
        own, other = _pairs(counts)
        return torch.stack([own + other] * 2, -1).flatten(-2)

    def signal(self, averages: Tensor, present: Tensor) -> Tensor:
        hits, false_alarms = _pairs(averages)
        sliver = (hits + false_alarms == 0).to(averages.dtype) * (_SLIVER * self.bound[0])
        return super().signal(averages, present) + sliver


def recall(
    minimum: float,
    *,
    classes: int | Sequence[int] | None = None,
    multilabel: bool | int | None = None,
    ignore_index: int = IGNORED,
    forward: Forward | None = None,
    labels: Pick | None = None,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "recall",
) -> Inequality:
    """At least `minimum` of a class's samples are predicted as that class.

    Args:
        minimum: From 0 to 1.
        classes: The class or classes to bound, each against all the others. The default is class 1
            if there are two, and otherwise every class. The greatest output is the prediction.
            Where a sample has several labels, it picks among those, and the default is all.
        multilabel: True if a sample has several labels of 0 or 1, each of which is bounded, or
            the axis that holds them. False if labels with several axes are one-hot, or are steps
            or pixels, which count together. The default is to find that from the model.
        ignore_index: A label that leaves out its sample, step or single entry.
        forward: `forward(model, batch)`, which gives the output on one agent's batch. The default
            is `model(batch[0])`.
        labels: `labels(batch)`, which gives the labels. The default is `batch[1]`.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the rate over all the holders' samples, not at each.
        data: For `pooled`, the data whose samples to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    options = dict(locals())
    return Rate(scores.lower_surrogate, ("own",), _shortfall_from, options.pop("minimum"), options)


@with_options_of(recall)
def precision(minimum: float, **options: Any) -> Inequality:
    """Precision is at least `minimum`. The options are those of `recall`.

    A class that has samples and is never predicted has a precision of 0. A holder skips a class
    that is neither among its labels nor among its predictions.
    """
    return Precision(scores.two_sided_surrogate, ("own", "other"), _missing_hits, minimum, options)


@with_options_of(recall)
def false_positive_rate(maximum: float, **options: Any) -> Inequality:
    """The false-positive rate is at most `maximum`. The options are those of `recall`."""
    return Rate(scores.upper_surrogate, ("other",), excess_over, maximum, options)


def demographic_parity(
    gap: float,
    *,
    classes: int | Sequence[int] | None = None,
    num_groups: int = 2,
    group_index: int = THIRD,
    groups: Pick | None = None,
    multilabel: bool | int | None = None,
    ignore_index: int = IGNORED,
    forward: Forward | None = None,
    labels: Pick | None = None,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "demographic_parity",
) -> Inequality:
    """Any two groups' rates of positive predictions differ by at most `gap`.

    The other options are those of `recall`.

    Args:
        gap: From 0 to 1.
        num_groups: The groups are numbered from 0 to `num_groups - 1`. A sample whose group is
            -100 is left out.
        group_index: The place of the groups in the batch, for batches with several kinds. The
            default is 2, as in `(x, y, group)`.
        groups: `groups(batch)`, which gives the groups, instead of `group_index`.
    """
    options = dict(locals())
    return Rate(scores.probability, ("all",), _gap_excess, options.pop("gap"), options)


@with_options_of(demographic_parity)
def equal_opportunity(gap: float, **options: Any) -> Inequality:
    """Any two groups' recalls differ by at most `gap`. The options are `demographic_parity`'s."""
    return Rate(scores.probability, ("own",), _gap_excess, gap, options)


@with_options_of(demographic_parity)
def equalized_odds(gap: float, **options: Any) -> Inequality:
    """`equal_opportunity`, and the same for the false-positive rate."""
    return Rate(scores.probability, ("own", "other"), _gap_excess, gap, options)
