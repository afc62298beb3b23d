"""Bounds on a classifier's rates, which hold for its hard predictions.

A batch is `(x, y)` or `(x, y, group)`, in the forms that `reading` knows. A holder skips a rate
for which it has no rows. The parts of a constraint are module-level functions, so that it pickles.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.constraints.averages import THIRD, Averages
from torchpenal.constraints.reading import IGNORED, OutputKind, predicted_classes
from torchpenal.data import AgentData
from torchpenal.errors import integer, number
from torchpenal.problem import Inequality


def _margin(logits: Tensor) -> Tensor:
    """The logit of class 1 against class 0, `[samples]`."""
    return logits if logits.ndim == 1 else logits[:, 1] - logits[:, 0]


def _predicted_positive(logits: Tensor, y: Tensor) -> Tensor:
    return predicted_classes(_margin(logits)).to(logits.dtype)


def _sigmoid_surrogate(logits: Tensor, y: Tensor) -> Tensor:
    return _margin(logits).sigmoid()


# A one-sided bound has a convex surrogate, which still pulls on rows that are far on the wrong
# side. Under a sigmoid they would be given up, and the weights would grow to win the others.
def _lower_surrogate(logits: Tensor, y: Tensor) -> Tensor:
    return 1 - F.softplus(-_margin(logits))


def _upper_surrogate(logits: Tensor, y: Tensor) -> Tensor:
    return F.softplus(_margin(logits))


def _cross_entropy(logits: Tensor, y: Tensor) -> Tensor:
    if logits.ndim == 1:
        return F.softplus(torch.where(y > 0, -logits, logits))
    return F.cross_entropy(logits, y.long(), reduction="none")


def _class_cells(
    name: str, labels: list[int] | None, y: Tensor, group: None, count: int | None
) -> Tensor:
    """One cell for each of `labels`, or else for each of the model's classes."""
    if labels is None:
        return y[:, None] == torch.arange(count or 0, device=y.device)
    if count and max(labels) >= count:
        raise ValueError(
            f"constraint {name!r} caps class {max(labels)}, but the model predicts classes "
            f"0 to {count - 1}. List only those."
        )
    return torch.stack([y == label for label in labels], 1)


def _group_cells(
    labels: tuple[int, ...], num_groups: int, y: Tensor, group: Tensor, count: int | None
) -> Tensor:
    """One cell for each group, within each of `labels` or else over all rows."""
    members = group[:, None] == torch.arange(num_groups, device=group.device)
    kinds = [y == label for label in labels] or [y != IGNORED]
    return torch.cat([members & kind[:, None] for kind in kinds], 1)


def _excess_over(maximum: float, averages: Tensor) -> Tensor:
    return averages - maximum


def _shortfall_from(minimum: float, averages: Tensor) -> Tensor:
    return minimum - averages


def _gap_excess(gap: float, num_groups: int, rates: Tensor) -> Tensor:
    rates = rates.reshape(*rates.shape[:-1], -1, num_groups)
    differences = [rates - rates.roll(shift, -1) for shift in range(1, num_groups)]
    return torch.cat(differences, -1).reshape(*rates.shape[:-2], -1) - gap


def class_loss(
    maximum: float,
    *,
    classes: int | Sequence[int] | None = None,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "class_loss",
) -> Inequality:
    """The mean cross-entropy on each class's rows is at most `maximum`.

    Args:
        maximum: The cap.
        classes: The label or labels to cap. The default is every class that the model can
            predict, with one output for two classes or one output per class.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the loss over all the holders' rows, not at each. It needs `classes`.
        data: For `pooled`, the data whose rows to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    maximum = number("maximum", maximum)
    labels = None
    if classes is not None:
        labels = [
            integer("classes", c) for c in (classes if isinstance(classes, Iterable) else [classes])
        ]
    if labels == [] or (pooled and labels is None):
        raise ValueError("class_loss has no classes to count. List them, as in classes=[0, 1].")
    cells, compare = partial(_class_cells, name, labels), partial(_excess_over, maximum)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    bound = (maximum, labels)
    return Averages(
        _cross_entropy,
        None,
        cells,
        compare,
        bound=bound,
        max_classes=math.inf,
        name=name,
        **options,
    )


def recall(
    minimum: float,
    *,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "recall",
) -> Inequality:
    """At least `minimum` of the rows with label 1 are predicted 1.

    Args:
        minimum: From 0 to 1.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the rate over all the holders' rows, not at each.
        data: For `pooled`, the data whose rows to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    minimum = number("minimum", minimum, high=1)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    return Averages(
        _lower_surrogate,
        _predicted_positive,
        partial(_class_cells, name, [1]),
        partial(_shortfall_from, minimum),
        bound=minimum,
        name=name,
        **options,
    )


def false_positive_rate(
    maximum: float,
    *,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "false_positive_rate",
) -> Inequality:
    """At most `maximum` of the rows with label 0 are predicted 1. The options are `recall`'s."""
    maximum = number("maximum", maximum, high=1)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    return Averages(
        _upper_surrogate,
        _predicted_positive,
        partial(_class_cells, name, [0]),
        partial(_excess_over, maximum),
        bound=maximum,
        name=name,
        **options,
    )


def _parity(gap: float, labels: tuple[int, ...], num_groups: int, **options: Any) -> Inequality:
    """A bound on the gap between any two groups, within each of `labels` or over all samples."""
    gap, num_groups = number("gap", gap, high=1), integer("num_groups", num_groups, low=2)
    cells = partial(_group_cells, labels, num_groups)
    compare = partial(_gap_excess, gap, num_groups)
    bound = (gap, num_groups)
    return Averages(
        _sigmoid_surrogate,
        _predicted_positive,
        cells,
        compare,
        bound=bound,
        num_groups=num_groups,
        **options,
    )


def demographic_parity(
    gap: float,
    *,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "demographic_parity",
) -> Inequality:
    """The shares of rows predicted 1 differ by at most `gap` between any two groups.

    Args:
        gap: From 0 to 1.
        num_groups: The groups are numbered from 0 to `num_groups - 1`. A row whose group is
            -100 is left out.
        group_index: The place of the groups in the batch, for batches with several kinds. The
            default is 2, as in `(x, y, group)`.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the gap over all the holders' rows, not at each.
        data: For `pooled`, the data whose rows to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    return _parity(gap, (), num_groups, group_index=group_index, name=name, **options)


def equal_opportunity(
    gap: float,
    *,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "equal_opportunity",
) -> Inequality:
    """Recall differs by at most `gap` between any two groups. Options: `demographic_parity`."""
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    return _parity(gap, (1,), num_groups, group_index=group_index, name=name, **options)


def equalized_odds(
    gap: float,
    *,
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
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty
    )
    return _parity(gap, (1, 0), num_groups, group_index=group_index, name=name, **options)
