"""Reads labels, groups and a model's output, in any of their usual forms, as flat columns."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, parts_of
from torchpenal.constraints.heads import SLACK, Head, Scale, output_and_head, output_of
from torchpenal.errors import warn

IGNORED = -100
"""The label or group of a sample to leave out, as in `torch.nn.functional.cross_entropy`."""

OutputKind = Literal["logits", "probabilities", "log_probabilities"]
SCALES: dict[str, Scale] = {
    "logits": "logit",
    "probabilities": "probability",
    "log_probabilities": "log-probability",
}
"""The scale that each value of a constraint's `output=` states."""


def samples_of(batch: Batch) -> list[Batch]:
    """The parts of all agents' batch, each with its agents' samples joined."""

    def joined(column: Any) -> Any:
        is_stacked = isinstance(column, Tensor) and column.ndim > 1
        return column.flatten(0, 1) if is_stacked else column

    parts = [part for _, part in parts_of(batch)]
    return [
        (None, *map(joined, part[1:]))[: len(part)] if isinstance(part, tuple | list) else part
        for part in parts
    ]


def distinct_values(columns: Sequence[Tensor]) -> list[float]:
    """The values in some tensors, ascending, without `IGNORED`."""
    found = {value for column in columns for value in column.detach().cpu().unique().tolist()}
    return sorted(float(value) for value in found if value != IGNORED)


def one_hot_axis(columns: Sequence[Tensor]) -> int | None:
    """The axis, the last or the second, along which every sample has one 1 among zeros."""

    def is_one_hot(column: Tensor, axis: int) -> bool:
        if column.ndim < 2 or column.shape[axis] < 2:
            return False
        column = _signed(column)
        ones, zeros = (column == 1).sum(axis), (column == 0).sum(axis)
        valid = (ones == 1) & (zeros == column.shape[axis] - 1)
        return bool((valid | (column == IGNORED).all(axis)).all())

    axes = (-1, 1) if columns else ()
    return next((axis for axis in axes if all(is_one_hot(c, axis) for c in columns)), None)


def _signed(column: Tensor) -> Tensor:
    """The column, in a dtype that can be compared with `IGNORED`."""
    return column if column.dtype.is_signed else column.long()


def _decoded(one_hot: Tensor, axis: int) -> Tensor:
    """The place of the 1 along `axis`, or `IGNORED` for padding."""
    one_hot = _signed(one_hot)
    return one_hot.argmax(axis).masked_fill(one_hot.select(axis, 0) == IGNORED, IGNORED)


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


class LabelForm(NamedTuple):
    """How labels are coded. It takes their values to tell, so it is found outside the rounds.

    Attributes:
        one_hot_axis: The axis along which every sample has one 1 among zeros, if there is one.
        signs: Whether the classes may be -1 and +1.
        lowest: The least label.
        highest: The greatest label.
        may_be_steps: Whether `one_hot_axis` is too long to hold the classes, and so may be the
            steps of sequences with one event each.
    """

    one_hot_axis: int | None = None
    signs: bool = False
    lowest: float = 0.0
    highest: float = 0.0
    may_be_steps: bool = False

    @classmethod
    def of(cls, columns: Sequence[Tensor], max_classes: float = math.inf) -> "LabelForm":
        """The form of some tensors of labels, in which an axis past `max_classes` may be steps."""
        values, axis = distinct_values(columns) or [0.0], one_hot_axis(columns)
        may_be_steps = axis is not None and columns[0].shape[axis] > max_classes
        return cls(axis, set(values) <= {-1, 1}, values[0], values[-1], may_be_steps)

    def is_one_hot(self, y: Tensor, output: Tensor | None) -> bool:
        """Whether `y` is one-hot, and not the labels of a sequence that only look so."""
        if self.one_hot_axis is None:
            return False
        if self.may_be_steps:
            return output is not None and output.numel() < y.numel()
        return output is None or output.numel() <= y.numel()

    def classes(self, y: Tensor, output: Tensor | None) -> Tensor:
        """Each label as the number of its class."""
        if self.one_hot_axis is not None and self.is_one_hot(y, output):
            return _decoded(y, self.one_hot_axis)
        y = _signed(y)
        return y.masked_fill(y == -1, 0) if self.signs else y


class Predictions(NamedTuple):
    """A model's predictions for a batch, and the labels that go with them.

    Attributes:
        logits: `[labels, classes]`, or `[labels]` if the model gives one output for each label.
        labels: The labels' classes, in the samples' own shape.
        output: What the model returned, in the shape of `logits`.
        head: How that was read.
    """

    logits: Tensor
    labels: Tensor
    output: Tensor
    head: Head

    def in_range_of(self, scale: Scale) -> Tensor:
        """For each label, whether its output has values that `scale` allows. NaN is allowed."""
        output = self.output if self.output.ndim == 2 else self.output[:, None]
        outside = torch.zeros_like(output, dtype=torch.bool)
        if scale == "probability":
            outside = (output < -SLACK) | (output > 1 + SLACK)
        elif scale == "log-probability":
            outside = output > SLACK
        return ~outside.any(1)


class Reader:
    """Reads one model's predictions and the labels that go with them.

    Args:
        subject: The constraint's name in messages.
        form: How the labels are coded.
        output: The kind of output that the user stated, if any.
        caches_head: Whether to trace only the model's first forward pass in each of its modes.
    """

    def __init__(
        self,
        subject: str,
        form: LabelForm,
        output: OutputKind | None = None,
        caches_head: bool = False,
    ) -> None:
        self.subject, self.form, self._caches_head = subject, form, caches_head
        self._warned_of_steps = False
        self._stated = None if output is None else SCALES[output]
        self._heads: dict[bool, Head] = {}  # in training mode, and out of it

    def __call__(self, model: Any, x: Any, y: Tensor) -> Predictions:
        """Run the model on `x`, and match its output with the labels `y`."""
        output, head = self._forward(model, x)
        head = Head(self._stated or head.scale, head.class_axis, head.ends_in_log, head.is_affine)
        if not isinstance(output, Tensor):
            raise TypeError(
                f"{self.subject}: the model returned a {type(output).__name__}, but it must "
                "return one tensor of logits or probabilities. Wrap it in a module that does."
            )
        if self.form.may_be_steps and output.shape == y.shape:
            self._warn_of_steps()
        labels = self.form.classes(y, output)
        by_label = self._by_label(output, labels, head)
        logits = self._as_logits(by_label, head.scale)
        count = num_classes(logits)
        axis = self.form.one_hot_axis
        found = None
        if axis is not None and self.form.is_one_hot(y, output):
            found = None if y.shape[axis] == count else f"one-hot over {y.shape[axis]} classes"
        elif self.form.highest >= count or (self.form.lowest < 0 and count > 2):
            found = f"from {self.form.lowest:g} to {self.form.highest:g}"
        if found:
            raise ValueError(
                f"{self.subject}: the labels are {found}, but the model predicts classes 0 to "
                f"{count - 1}. Recode the labels, or give the model one output for each class."
            )
        return Predictions(logits, labels, by_label, head)

    def second_reading(self, predictions: Predictions) -> tuple[Tensor, Tensor]:
        """The logits if the output were a probability, and for each label whether it can be one.

        It differs from the first reading only for an output that was assumed to be a logit. A
        stated or recognised kind is read as before, and checked against its own range.
        """
        logits, _, output, head = predictions
        if self._stated or head.is_affine or head.scale != "logit":
            return logits, predictions.in_range_of(head.scale)
        scale: Scale = "log-probability" if head.ends_in_log else "probability"
        possible = predictions.in_range_of(scale)
        if output.ndim == 2:
            possible = possible & ((output.sum(1) - 1).abs() < 10 * SLACK)
        return self._as_logits(output, scale), possible

    def _warn_of_steps(self) -> None:
        if torch.compiler.is_compiling() or self._warned_of_steps:
            return
        warn(
            f"{self.subject}: the labels look one-hot over more than two classes, but none are "
            "listed, so they are read as sequences with one event each. If they are, give the "
            "output a last axis of length 1 to say so. If they are classes, list them in classes=."
        )
        self._warned_of_steps = True

    def _forward(self, model: Any, x: Any) -> tuple[Any, Head]:
        training = getattr(model, "training", True)
        if training in self._heads:
            return output_of(model, x), self._heads[training]
        if torch.compiler.is_compiling():  # the compiler cannot follow the range tracer
            return output_of(model, x), self._heads.get(not training, Head())
        output, head = output_and_head(model, x)
        if self._caches_head:
            self._heads[training] = head
        return output, head

    def _by_label(self, output: Tensor, labels: Tensor, head: Head) -> Tensor:
        """The output as `[labels]` or `[labels, classes]`."""
        wanted, shape = _squeezed(labels.shape), list(output.shape)
        count = output.numel() // max(labels.numel(), 1)

        def fits(sizes: list[int]) -> bool:
            sizes = _squeezed(sizes)
            is_flat = len(sizes) < 2 or len(wanted) < 2
            return sizes == wanted or (is_flat and math.prod(sizes) == labels.numel())

        if fits(shape):
            return output.flatten()
        axes = [
            axis
            for axis in range(min(1, len(shape) - 1), len(shape))
            if shape[axis] == count and fits(shape[:axis] + shape[axis + 1 :])
        ]
        if len(axes) > 1 and head.class_axis in axes:
            axes = [head.class_axis]
        if len(axes) == 1:
            return output.movedim(axes[0], -1).reshape(-1, count)
        advice = "Give one output for each label, or one for each class along one more axis."
        if axes:
            advice = "Several axes could hold the classes. Return [labels, classes]."
        raise ValueError(
            f"{self.subject}: the model gave shape {tuple(shape)} for labels of shape "
            f"{tuple(labels.shape)}. {advice}"
        )

    def _as_logits(self, output: Tensor, scale: Scale) -> Tensor:
        # Log-probabilities of all the classes are logits already.
        if scale == "logit" or (output.ndim == 2 and scale != "probability"):
            return output
        if scale == "positive":
            raise ValueError(
                f"{self.subject}: the model's output is never negative, so it is no logit, and "
                "it may exceed 1, so it is no probability. Return a logit, or say what it is, "
                'as in output="probabilities".'
            )
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        floor = 1e-19 if output.dtype == torch.float32 else 1e-150  # its reciprocal's square fits
        if scale == "log-probability":
            return output - (-output.expm1()).clamp(min=floor).log()
        logs = output.clamp(min=floor).log()
        return logs if output.ndim == 2 else logs - (1 - output).clamp(min=floor).log()


def num_classes(logits: Tensor) -> int:
    """The classes that `[labels]` or `[labels, classes]` logits tell apart."""
    return 2 if logits.ndim == 1 else logits.shape[1]


def predicted_classes(logits: Tensor) -> Tensor:
    """The class with the greatest logit. A tie goes to the lower class."""
    return (logits > 0).long() if logits.ndim == 1 else logits.argmax(1)


def groups_by_label(subject: str, group: Tensor, labels: Tensor, one_hot: bool) -> Tensor:
    """The group of each label, `[labels]`. A sequence's group holds for each of its labels."""
    found, wanted = _squeezed(group.shape), _squeezed(labels.shape)
    if group.numel() == labels.numel() and (found == wanted or min(len(found), len(wanted)) < 2):
        return group.flatten()
    if one_hot:
        return groups_by_label(subject, _decoded(group, -1), labels, False)
    if labels.ndim and group.numel() == labels.shape[0]:
        return group.reshape(-1, 1).expand(-1, labels.numel() // labels.shape[0]).flatten()
    raise ValueError(
        f"{subject}: the groups have shape {tuple(group.shape)} for labels of shape "
        f"{tuple(labels.shape)}, but a sample has one group. Give each group column its own "
        "place in the batch and choose one with group_index=, or number their pairings. A mask "
        "is no group."
    )
