"""Caps on the mean loss of each class, or of each group."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.constraints.averages import THIRD, Averages, excess_over
from torchpenal.constraints.columns import Forward, Pick
from torchpenal.constraints.heads import Head
from torchpenal.constraints.options import with_options_of
from torchpenal.constraints.rates import recall
from torchpenal.constraints.reading import IGNORED, Meaning, OutputKind, Predictions, Reader
from torchpenal.constraints.scores import Classes, is_class
from torchpenal.data import AgentData
from torchpenal.errors import integer, number
from torchpenal.problem import Inequality


def _cross_entropy(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    if logits.ndim == 1:
        return F.softplus(torch.where(y > 0, -logits, logits))
    return F.cross_entropy(logits, y.long(), reduction="none")


def _class_cells(classes: Classes, y: Tensor, group: None, count: int) -> Tensor:
    if classes is None:
        return y[:, None] == torch.arange(count, device=y.device)
    return is_class(classes, y, count)


def _group_cells(num_groups: int, classes: Classes, y: Tensor, group: Tensor, count: int) -> Tensor:
    members = group[:, None] == torch.arange(num_groups, device=group.device)
    return members & (y != IGNORED)[:, None]


def _unchanged(classes: Classes, losses: Tensor, y: Tensor) -> Tensor:
    return losses


class OwnLossAverages(Averages):
    """Averages of the user's loss for each sample. It reads neither the targets nor the output."""

    reads_classes = False

    def __init__(self, loss: Forward, *args: Any, **options: Any) -> None:
        self._loss = loss
        super().__init__(_unchanged, *args, **options)

    def predictions(
        self, reader: Reader, model: Any, batch: Batch, columns: Sequence[Tensor], doubted: bool
    ) -> list[Predictions]:
        """The losses in place of logits. Every sample has class 0."""
        rows, losses = columns[0], self._loss(model, batch)
        if not isinstance(losses, Tensor) or losses.shape not in (rows.shape, (*rows.shape, 1)):
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else repr(losses)
            raise ValueError(
                f"{self.subject}: loss gave {found}, but it must give one number for each of the "
                f'{rows.numel()} rows. Use reduction="none", and average over any other axes.'
            )
        groups = reader.groups(columns, rows, Meaning())
        assert groups is not None
        losses = losses.flatten().masked_fill(groups == IGNORED, 0)
        return [Predictions(losses, rows, groups, losses, Head(is_affine=True), Meaning())]


@with_options_of(recall)
def class_loss(maximum: float, **options: Any) -> Inequality:
    """The mean cross-entropy on each class's samples is at most `maximum`.

    The options are those of `recall`. By default it caps every class that the model can predict,
    and with `pooled` it needs `classes`. Where a sample has several labels, `classes` picks among
    those: each has a cap on the samples that have it, and one on those that do not.
    """
    maximum = number("maximum", maximum)
    if options["pooled"] and options["classes"] is None:
        options["classes"] = []  # which is refused
    compare = partial(excess_over, maximum)
    return Averages(_cross_entropy, None, _class_cells, compare, maximum, **options)


def group_loss(
    maximum: float,
    *,
    loss: Callable[[Any, Any], Tensor] | None = None,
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
    name: str = "group_loss",
) -> Inequality:
    """The mean loss on each group's samples is at most `maximum`.

    A minibatch without a group is no evidence that its cap holds, and leaves its multiplier alone.
    The other options are those of `demographic_parity`.

    Args:
        maximum: The cap.
        loss: `loss(model, batch)`, which gives one number for each sample. The default is the
            cross-entropy. Your own reads the output and the labels itself, so it takes no options
            about those.
    """
    options = dict(locals())
    del options["loss"]
    maximum = number("maximum", options.pop("maximum"), low=0 if loss is None else -math.inf)
    num_groups = options["num_groups"] = integer("num_groups", num_groups, low=2)
    parts = (None, partial(_group_cells, num_groups), partial(excess_over, maximum), maximum)
    if loss is None:
        return Averages(_cross_entropy, *parts, **options)
    if not callable(loss) or isinstance(loss, type | torch.nn.Module):
        raise TypeError(f"loss is {loss!r}, but it must be a function loss(model, batch).")
    unused = [k for k in ("output", "forward", "labels", "multilabel") if options[k] is not None]
    for option in unused + ["ignore_index"] * (ignore_index != IGNORED):
        raise ValueError(
            f"constraint {name!r} has both loss= and {option}=, but your loss reads the model's "
            f"output and the labels itself. Leave out {option}=."
        )
    return OwnLossAverages(loss, *parts, **options)
