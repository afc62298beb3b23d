"""Bounds on a classifier's rates, which hold for its hard predictions.

A batch is `(x, y)` or `(x, y, group)`, in the forms that `reading` knows. A holder skips a rate
for which it has no samples. The parts of a constraint are module-level functions, so it pickles.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchpenal.constraints import scores
from torchpenal.constraints.averages import THIRD, Averages, excess_over
from torchpenal.constraints.reading import IGNORED, OutputKind
from torchpenal.constraints.scores import Classes
from torchpenal.data import AgentData
from torchpenal.errors import integer, number
from torchpenal.problem import Inequality

Rows = Literal["own", "other", "all"]
"""The rows on which to count a class's predictions: those with its label, without it, or both."""

# Keeps a precision of nothing above its bound, and is too small to bias a minibatch.
_SLIVER = 1e-7


def _cells(
    classes: Classes, kinds: tuple[Rows, ...], groups: int, y: Tensor, group: Any, count: int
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


def _for_each_cell(
    score: Callable[..., Tensor], classes: Classes, kinds: int, groups: int, *given: Tensor
) -> Tensor:
    """A score of each class, repeated in the order of `_cells`."""
    by_class = score(classes, *given)
    if by_class.shape[1] == 1:  # it broadcasts
        return by_class
    return by_class[:, None, :, None].expand(-1, kinds, -1, groups).flatten(1)


def _shortfall_from(minimum: float, averages: Tensor) -> Tensor:
    return minimum - averages


def _gap_excess(gap: float, num_groups: int, rates: Tensor) -> Tensor:
    rates = rates.reshape(*rates.shape[:-1], -1, num_groups)
    differences = [rates - rates.roll(shift, -1) for shift in range(1, num_groups)]
    return torch.cat(differences, -1).reshape(*rates.shape[:-2], -1) - gap


def _missing_hits(minimum: float, shares: Tensor) -> Tensor:
    hits, false_alarms = shares.chunk(2, -1)
    return minimum * (hits + false_alarms) - hits


class Precision(Averages):
    """A bound on hits over predictions. Its cells are the classes' own samples, then their others.

    A minibatch's ratio is biased, so training sees `(minimum * predictions - hits) / samples`,
    which has the same sign. Reports give the ratio.
    """

    def excess(self, sums: Tensor, counts: Tensor) -> Tensor:
        hits, false_alarms = sums.chunk(2, -1)
        flagged = hits + false_alarms
        shortfall = self.bound[0] - hits / flagged.clamp(min=1)
        return shortfall.masked_fill((flagged == 0) & (counts.chunk(2, -1)[0] == 0), -math.inf)

    def divisors(self, counts: Tensor) -> Tensor:
        own, other = counts.chunk(2, -1)
        return torch.cat([own + other] * 2, -1)

    def signal(self, averages: Tensor, present: Tensor) -> Tensor:
        hits, false_alarms = averages.chunk(2, -1)
        sliver = (hits + false_alarms == 0).to(averages.dtype) * (_SLIVER * self.bound[0])
        return super().signal(averages, present) + sliver


def _rate(
    surrogate: Callable[..., Tensor],
    kinds: tuple[Rows, ...],
    compare: Callable[[Tensor], Tensor],
    limit: float,
    classes: int | Sequence[int] | None,
    kind: type[Averages] = Averages,
    **options: Any,
) -> Inequality:
    """A bound on how often each class is predicted, on each of some kinds of rows."""
    labels, groups = scores.listed_classes(options["name"], classes), options.get("num_groups", 1)
    return kind(
        partial(_for_each_cell, surrogate, labels, len(kinds), groups),
        partial(_for_each_cell, scores.predicted, labels, len(kinds), groups),
        partial(_cells, labels, kinds, groups),
        compare,
        bound=(limit, groups, labels),
        classes=labels,
        max_one_hot=2 if labels is None else math.inf,
        **options,
    )


def recall(
    minimum: float,
    *,
    classes: int | Sequence[int] | None = None,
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
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the rate over all the holders' samples, not at each.
        data: For `pooled`, the data whose samples to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    minimum = number("minimum", minimum, high=1)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    compare = partial(_shortfall_from, minimum)
    return _rate(scores.lower_surrogate, ("own",), compare, minimum, classes, name=name, **options)


def precision(
    minimum: float,
    *,
    classes: int | Sequence[int] | None = None,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "precision",
) -> Inequality:
    """Precision is at least `minimum`. The options are those of `recall`.

    A class that has samples and is never predicted has a precision of 0. A holder skips a class
    that is neither among its labels nor among its predictions.
    """
    minimum = number("minimum", minimum, high=1)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, name=name
    )
    surrogate, compare = scores.two_sided_surrogate, partial(_missing_hits, minimum)
    return _rate(surrogate, ("own", "other"), compare, minimum, classes, Precision, **options)


def false_positive_rate(
    maximum: float,
    *,
    classes: int | Sequence[int] | None = None,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "false_positive_rate",
) -> Inequality:
    """The false-positive rate is at most `maximum`. The options are those of `recall`."""
    maximum = number("maximum", maximum, high=1)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    surrogate, compare = scores.upper_surrogate, partial(excess_over, maximum)
    return _rate(surrogate, ("other",), compare, maximum, classes, name=name, **options)


def _parity(gap: float, kinds: tuple[Rows, ...], num_groups: int, **options: Any) -> Inequality:
    """A bound on the gap between any two groups, on each of some kinds of rows."""
    gap, num_groups = number("gap", gap, high=1), integer("num_groups", num_groups, low=2)
    compare = partial(_gap_excess, gap, num_groups)
    return _rate(scores.probability, kinds, compare, gap, num_groups=num_groups, **options)


def demographic_parity(
    gap: float,
    *,
    classes: int | Sequence[int] | None = None,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "demographic_parity",
) -> Inequality:
    """Any two groups' rates of positive predictions differ by at most `gap`.

    Args:
        gap: From 0 to 1.
        classes: The class or classes to bound, each against all the others. The default is class 1
            if there are two, and otherwise every class. The greatest output is the prediction.
        num_groups: The groups are numbered from 0 to `num_groups - 1`. A sample whose group is
            -100 is left out.
        group_index: The place of the groups in the batch, for batches with several kinds. The
            default is 2, as in `(x, y, group)`.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the gap over all the holders' samples, not at each.
        data: For `pooled`, the data whose samples to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, classes=classes
    )
    return _parity(gap, ("all",), num_groups, group_index=group_index, name=name, **options)


def equal_opportunity(
    gap: float,
    *,
    classes: int | Sequence[int] | None = None,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "equal_opportunity",
) -> Inequality:
    """Any two groups' recalls differ by at most `gap`. The options are `demographic_parity`'s."""
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, classes=classes
    )
    return _parity(gap, ("own",), num_groups, group_index=group_index, name=name, **options)


def equalized_odds(
    gap: float,
    *,
    classes: int | Sequence[int] | None = None,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "equalized_odds",
) -> Inequality:
    """`equal_opportunity`, and the same for the false-positive rate."""
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, classes=classes
    )
    return _parity(gap, ("own", "other"), num_groups, group_index=group_index, name=name, **options)
