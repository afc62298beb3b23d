"""Bounds on a classifier's rates, which hold for its hard predictions.

A batch is `(x, y)` or `(x, y, group)`. Labels are 0 and 1, and groups 0, 1, 2 and so on, in any
dtype. The model gives one logit a row, and predicts 1 where it is above zero; or two logits. A
holder skips a rate for which it has no rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.constraints.averages import Averages
from torchpenal.data import AgentData
from torchpenal.errors import number, whole
from torchpenal.problem import Inequality


def logit_of(output: Tensor, y: Tensor) -> Tensor:
    """One logit a row, in favour of class 1."""
    if output.numel() == y.numel():
        return output.flatten()
    if output.shape[-1] == 2 and output.numel() == 2 * y.numel():
        return (output[..., 1] - output[..., 0]).flatten()
    raise ValueError(
        f"the model gave shape {tuple(output.shape)} for {y.numel()} labels, but a rate needs "
        "one logit a row, or two. For more classes, use class_loss."
    )


def _hard(output: Tensor, y: Tensor) -> Tensor:
    return (logit_of(output, y) > 0).to(output.dtype)


def _sigmoid(output: Tensor, y: Tensor) -> Tensor:
    return logit_of(output, y).sigmoid()


# A one-sided bound has a convex stand-in, which still pulls on rows that are far on the wrong
# side. Under a sigmoid they would be given up, and the weights would grow to win the others.
def _from_below(output: Tensor, y: Tensor) -> Tensor:
    return 1 - F.softplus(-logit_of(output, y))


def _from_above(output: Tensor, y: Tensor) -> Tensor:
    return F.softplus(logit_of(output, y))


def _loss(output: Tensor, y: Tensor) -> Tensor:
    if output.numel() == y.numel():
        return F.softplus(torch.where(y > 0, -output.flatten(), output.flatten()))
    return F.cross_entropy(output.reshape(len(y), -1), y.long(), reduction="none")


def class_loss(
    maximum: float,
    *,
    classes: int | Sequence[int] | None = None,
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
            predict, with one logit a row for two classes, or one logit a class.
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
            whole("classes", c) for c in (classes if isinstance(classes, Iterable) else [classes])
        ]
    if labels == [] or (pooled and labels is None):
        raise ValueError("class_loss has no classes to count. List them, as in classes=[0, 1].")

    def cells(y: Tensor, group: None, output: Tensor | None) -> Tensor:
        count = 0 if output is None else max(output.numel() // y.numel(), 2)
        if labels is None:
            return y[:, None] == torch.arange(count, device=y.device)
        if count and max(labels) >= count:
            raise ValueError(
                f"constraint {name!r} caps class {max(labels)}, but the model predicts classes "
                f"0 to {count - 1}. List only those."
            )
        return torch.stack([y == label for label in labels], 1)

    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    bound = (maximum, labels)
    return Averages(_loss, None, cells, lambda x: x - maximum, bound=bound, name=name, **options)


def recall(
    minimum: float,
    *,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "recall",
) -> Inequality:
    """At least `minimum` of the rows with label 1 are predicted 1.

    Args:
        minimum: From 0 to 1.
        agents: The holders. The default is everyone.
        pooled: Bound the rate over all the holders' rows, not at each.
        data: For `pooled`, the data whose rows to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    minimum = number("minimum", minimum, high=1)
    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    return Averages(
        _from_below,
        _hard,
        lambda y, *_: y[:, None] > 0,
        lambda r: minimum - r,
        bound=minimum,
        name=name,
        **options,
    )


def false_positive_rate(
    maximum: float,
    *,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "false_positive_rate",
) -> Inequality:
    """At most `maximum` of the rows with label 0 are predicted 1. The options are `recall`'s."""
    maximum = number("maximum", maximum, high=1)
    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    return Averages(
        _from_above,
        _hard,
        lambda y, *_: y[:, None] == 0,
        lambda r: r - maximum,
        bound=maximum,
        name=name,
        **options,
    )


def _parity(gap: float, labels: tuple[int, ...], num_groups: int, **options: Any) -> Inequality:
    """Every ordered pair of groups is compared, within each of `labels` or else over all rows."""
    gap, num_groups = number("gap", gap, high=1), whole("num_groups", num_groups, low=2)

    def cells(y: Tensor, group: Tensor, output: Any) -> Tensor:
        members = group[:, None] == torch.arange(num_groups, device=group.device)
        return torch.cat([members & (y[:, None] == label) for label in labels] or [members], 1)

    def compare(rates: Tensor) -> Tensor:
        rates = rates.reshape(*rates.shape[:-1], -1, num_groups)
        differences = [rates - rates.roll(shift, -1) for shift in range(1, num_groups)]
        return torch.cat(differences, -1).reshape(*rates.shape[:-2], -1) - gap

    bound = (gap, num_groups)
    return Averages(_sigmoid, _hard, cells, compare, bound=bound, num_groups=num_groups, **options)


def demographic_parity(
    gap: float,
    *,
    num_groups: int = 2,
    group_index: int = 2,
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
        group_index: The place of the groups in the batch, for batches with several kinds.
        agents: The holders. The default is everyone.
        pooled: Bound the gap over all the holders' rows, not at each.
        data: For `pooled`, the data whose rows to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    return _parity(gap, (), num_groups, group_index=group_index, name=name, **options)


def equal_opportunity(
    gap: float,
    *,
    num_groups: int = 2,
    group_index: int = 2,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "equal_opportunity",
) -> Inequality:
    """Recall differs by at most `gap` between any two groups. Options: `demographic_parity`."""
    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    return _parity(gap, (1,), num_groups, group_index=group_index, name=name, **options)


def equalized_odds(
    gap: float,
    *,
    num_groups: int = 2,
    group_index: int = 2,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "equalized_odds",
) -> Inequality:
    """`equal_opportunity`, and the same for the false-positive rate."""
    options: dict[str, Any] = dict(agents=agents, pooled=pooled, data=data, penalty=penalty)
    return _parity(gap, (1, 0), num_groups, group_index=group_index, name=name, **options)
