"""Caps on the mean loss of each class, or of each group."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.constraints.averages import THIRD, Averages, Score, Tallies, cell_sums, excess_over
from torchpenal.constraints.reading import IGNORED, OutputKind
from torchpenal.constraints.scores import Classes, is_class, listed_classes
from torchpenal.data import AgentData
from torchpenal.errors import integer, number
from torchpenal.problem import Inequality


def _cross_entropy(logits: Tensor, y: Tensor) -> Tensor:
    if logits.ndim == 1:
        return F.softplus(torch.where(y > 0, -logits, logits))
    return F.cross_entropy(logits, y.long(), reduction="none")


def _class_cells(classes: Classes, y: Tensor, group: None, count: int) -> Tensor:
    if classes is None:
        return y[:, None] == torch.arange(count, device=y.device)
    return is_class(classes, y, count)


def _group_cells(num_groups: int, y: Tensor, group: Tensor, count: int) -> Tensor:
    members = group[:, None] == torch.arange(num_groups, device=group.device)
    return members & (y != IGNORED)[:, None]


class OwnLossAverages(Averages):
    """Averages of the user's loss for each sample. It reads neither the targets nor the output."""

    reads_classes = False

    def __init__(self, loss: Callable[[Any, Any], Tensor], *args: Any, **options: Any) -> None:
        self._loss = loss
        super().__init__(*args, **options)

    def columns(self, batch: Batch) -> tuple[Any, Tensor, Any]:
        """The targets may be any numbers, so every sample counts as class 0."""
        x, _, group = super().columns(batch)
        return x, torch.zeros(group.shape[:1], dtype=torch.long, device=group.device), group

    def sums_and_counts(self, score: Score, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        _, rows, group = self.columns(batch)
        losses = self._loss(model, batch)
        if not isinstance(losses, Tensor) or losses.shape not in (rows.shape, (*rows.shape, 1)):
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else repr(losses)
            raise ValueError(
                f"{self.subject}: loss gave {found}, but it must give one number for each of the "
                f'{rows.numel()} rows. Use reduction="none", and average over any other axes.'
            )
        return cell_sums(losses.flatten(), self.cells(rows, self.groups_of(group, rows), 2))

    def tallies(self, model: Any, batch: Batch) -> Tensor:
        sums, counts = self.sums_and_counts(self.smooth, model, batch)
        zeros = torch.zeros_like(sums)
        return torch.stack(Tallies(sums, counts, sums, zeros, zeros))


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
    """The mean cross-entropy on each class's samples is at most `maximum`.

    Args:
        maximum: The cap.
        classes: The label or labels to cap. The default is every class that the model can
            predict, with one output for two classes or one output per class.
        output: What the model returns: `"logits"`, `"probabilities"` or `"log_probabilities"`.
            The default is to find that from the model's operations.
        agents: The holders. The default is everyone.
        pooled: Bound the loss over all the holders' samples, not at each. It needs `classes`.
        data: For `pooled`, the data whose samples to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    maximum = number("maximum", maximum)
    labels = listed_classes("class_loss", [] if pooled and classes is None else classes)
    cells, compare = partial(_class_cells, labels), partial(excess_over, maximum)
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, name=name
    )
    bound = (maximum, labels)
    return Averages(_cross_entropy, None, cells, compare, bound=bound, classes=labels, **options)


def group_loss(
    maximum: float,
    *,
    loss: Callable[[Any, Any], Tensor] | None = None,
    num_groups: int = 2,
    group_index: int = THIRD,
    output: OutputKind | None = None,
    agents: Iterable[int] | None = None,
    pooled: bool = False,
    data: AgentData | None = None,
    penalty: Any = None,
    name: str = "group_loss",
) -> Inequality:
    """The mean loss on each group's samples is at most `maximum`.

    A minibatch without a group is no evidence that its cap holds, and leaves its multiplier alone.

    Args:
        maximum: The cap.
        loss: `loss(model, batch)`, which gives one number for each sample. The default is the
            cross-entropy.
        num_groups: The groups are numbered from 0 to `num_groups - 1`. A sample whose group is
            -100 is left out.
        group_index: The place of the groups in the batch. The default is 2, as in `(x, y, group)`.
        output: As for `class_loss`. It is for the default loss only.
        agents: The holders. The default is everyone.
        pooled: Bound the loss over all the holders' samples, not at each.
        data: For `pooled`, the data whose samples to count.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    maximum = number("maximum", maximum, low=0 if loss is None else -math.inf)
    num_groups = integer("num_groups", num_groups, low=2)
    parts = (_cross_entropy, None, partial(_group_cells, num_groups), partial(excess_over, maximum))
    options: dict[str, Any] = dict(
        output=output, agents=agents, pooled=pooled, data=data, penalty=penalty, name=name
    )
    options.update(bound=(maximum, num_groups), num_groups=num_groups, group_index=group_index)
    if loss is None:
        return Averages(*parts, **options)
    if not callable(loss) or isinstance(loss, type | torch.nn.Module):
        raise TypeError(f"loss is {loss!r}, but it must be a function loss(model, batch).")
    if output is not None:
        raise ValueError(
            f"constraint {name!r} has both loss= and output=, but your loss reads the model's "
            "output itself. Leave out output=."
        )
    return OwnLossAverages(loss, *parts, **options)
