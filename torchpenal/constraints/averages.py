"""Bounds on averages over cells of samples, such as one class, or one class within one group."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, parts_of
from torchpenal.constraints.reading import (
    IGNORED,
    SCALES,
    LabelForm,
    OutputKind,
    Predictions,
    Reader,
    distinct_values,
    groups_by_label,
    num_classes,
    one_hot_axis,
    samples_of,
)
from torchpenal.data.agent_data import AgentData, world_of
from torchpenal.errors import integer, warn
from torchpenal.problem import BatchReadingInequality

Score = Callable[[Tensor, Tensor], Tensor]
"""Maps the logits, `[rows]` or `[rows, classes]`, and the labels to `[rows]` or `[rows, cells]`."""


class _Default(int):
    """A default that can be told from the same number given by the user."""


THIRD = _Default(2)
"""The place of the groups in `(x, y, group)`."""


def _first_invalid(values: list[float], count: float) -> float | None:
    """The first value that is not a whole number from 0 to `count - 1`."""
    return next((v for v in values if not (0 <= v < count and v.is_integer())), None)


def _by_cell(scores: Tensor) -> Tensor:
    return scores[:, None] if scores.ndim == 1 else scores


def cell_sums(scores: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's sum of `scores`, `[rows]` or `[..., rows, cells]`, and its number of samples."""
    if scores.dtype in (torch.half, torch.bfloat16):  # they cannot count far
        scores = scores.float()
    mask = mask.to(scores.dtype)
    return (_by_cell(scores) * mask).sum(-2), mask.sum(0)


def excess_over(maximum: float, averages: Tensor) -> Tensor:
    """The `compare` of a cap."""
    return averages - maximum


class Tallies(NamedTuple):
    """What a report needs of a holder's samples. Each field is `[..., cells]`, and adds up.

    Attributes:
        sums: The sum of the true score in each cell.
        counts: The samples in each cell.
        second_sums: `sums`, if an output that was assumed to be a logit is a probability.
        out_of_range: The samples, in a cell or not, whose output that second reading rules out.
        nonzero: The samples, in a cell or not, whose output is not 0.
    """

    sums: Tensor
    counts: Tensor
    second_sums: Tensor
    out_of_range: Tensor
    nonzero: Tensor


class Averages(BatchReadingInequality):
    """`compare(averages) <= 0`, with one average of a score for each cell of rows.

    An element that needs an empty cell does not apply.

    Args:
        smooth: The score that gives gradients.
        hard: The true score, if it differs.
        cells: Maps the labels, the groups and the number of classes to a mask, `[rows, cells]`.
        compare: Maps the averages, `[..., cells]`, to the elements. It must be affine.
        bound: The numbers inside `cells` and `compare`, on which processes must agree.
        classes: The classes that `cells` counts, or None if that follows from their number.
        max_one_hot: The longest axis of labels that is surely one-hot, and not a sequence's steps.
        num_groups: The number of groups, if the batch has a tensor of them.
        group_index: That tensor's place in the batch.
        output: The kind of the model's output, or None to find it from the model's operations.
    """

    reads_classes = True  # whether the model is a classifier

    def __init__(
        self,
        smooth: Score,
        hard: Score | None,
        cells: Callable[[Tensor, Any, Any], Tensor],
        compare: Callable[[Tensor], Tensor],
        *,
        bound: Any,
        classes: list[int] | None = None,
        max_one_hot: float = math.inf,
        num_groups: int | None = None,
        group_index: int = THIRD,
        output: OutputKind | None = None,
        agents: Iterable[int] | None,
        pooled: bool,
        data: AgentData | None,
        penalty: Any,
        name: str,
    ) -> None:
        self.smooth, self._hard, self.bound = smooth, hard, bound
        self.cells, self._compare, self.num_groups = cells, compare, num_groups
        self._max_one_hot, self.group_was_chosen = max_one_hot, group_index is not THIRD
        self._classes = classes
        self._pooled_count = 2  # the classes in the labels of `data`
        self._group_index = integer("group_index", group_index, low=2)
        self.subject = f"constraint {name!r}"
        if output not in (None, *SCALES):
            raise ValueError(
                f"{self.subject}: output is {output!r}, but it must be 'logits', 'probabilities' "
                "or 'log_probabilities'. Leave it out to have it found from the model."
            )
        self.output = output
        # These describe one model and its data, so only the copies from `adapted_to` set them.
        self._reader: Reader | None = None
        self._one_hot_groups = False
        self.groups_found: list[float] = []
        super().__init__(
            self._smooth_excess,
            strict=self._hard_excess if hard else None,
            agents=agents,
            penalty=penalty,
            pooled=pooled,
            name=name,
        )
        if pooled != (data is not None) or not isinstance(data, AgentData | None):
            raise ValueError(
                f"constraint {name!r}: a pooled rate weights each agent by its rows, so "
                "pooled=True and data= go together. Give both, with your tp.AgentData, or neither."
            )
        if data is not None:
            self.args = (self._pooling_weights(data),)
            self.counted_alone = world_of(data).size == 1

    def columns(self, batch: Batch) -> tuple[Any, Tensor, Any]:
        """The batch's inputs, labels and groups. The groups are None if they are not needed."""
        needed = self._group_index + 1 if self.num_groups else 2
        if not isinstance(batch, tuple | list) or len(batch) < needed:
            found = type(batch).__name__
            if isinstance(batch, tuple | list):
                found = f"{len(batch)} tensors"
            raise ValueError(
                f"constraint {self.name!r} got a batch of {found}, but it reads the tuple "
                f"{'(x, y, group)' if self.num_groups else '(x, y)'}. Give the shards that form."
            )
        for place in (1, needed - 1):
            if not isinstance(batch[place], Tensor):
                raise TypeError(
                    f"{self.subject}: batch[{place}] is a {type(batch[place]).__name__}. Give "
                    f"the {'labels' if place == 1 else 'groups'} there, as one tensor."
                )
        return batch[0], batch[1], batch[self._group_index] if self.num_groups else None

    def adapted_to(self, batch: Batch, *, readable: bool = True) -> "Averages":
        return self._adapted_to_samples(samples_of(batch) if readable else [])

    def _adapted_to_samples(self, parts: list[Batch]) -> "Averages":
        columns = [self.columns(part) for part in parts]
        labels = [y for _, y, _ in columns]
        adapted = copy.copy(self)
        strict = adapted._hard_excess if self._hard else None
        vars(adapted).update(fn=adapted._smooth_excess, strict=strict)
        form = LabelForm.of(labels, self._max_one_hot)
        adapted._reader = Reader(self.subject, form, self.output, caches_head=True)
        if not form.signs:
            self._check_labels(distinct_values(labels))
        if self.num_groups:
            groups = [group for *_, group in columns]
            adapted._one_hot_groups = one_hot_axis(groups) == -1
            adapted.groups_found = distinct_values(groups)
            adapted._check_groups(parts, form)
        return adapted

    def _check_labels(self, values: list[float]) -> None:
        """Refuse labels that would silently fall in no cell."""
        invalid = _first_invalid(values, math.inf)
        if invalid is None:
            return
        advice = "Recode them, and mark those to leave out with -100."
        if 0 < invalid < 1:
            advice = "Soft labels name no class to count: round them, or take their argmax."
        raise ValueError(
            f"{self.subject}: a label is {invalid:g}, but they must be whole numbers from 0 "
            f"up, or all -1 and +1, or one-hot. {advice}"
        )

    def _check_groups(self, parts: list[Batch], form: LabelForm) -> None:
        """Refuse groups that would silently fall in no cell, and point out a doubtful choice."""
        assert self.num_groups
        invalid = _first_invalid(self.groups_found, self.num_groups)
        if invalid is not None:
            _, y, group = self.columns(parts[0])
            self.groups_of(group, form.classes(y, None))  # a wrong shape is the likelier cause
            advice = "Recode them, or raise num_groups."
            if not invalid.is_integer():
                advice = "If these are weights, give the groups' place as group_index=."
            raise ValueError(
                f"{self.subject}: a group is {invalid:g}, but they must be whole numbers from 0 "
                f"to {self.num_groups - 1}. {advice}"
            )
        if self.group_was_chosen or not parts:
            return
        for place, column in enumerate(parts[0][3:], 3):
            if isinstance(column, Tensor) and column.shape[:1] == parts[0][2].shape[:1]:
                values = distinct_values([part[place] for part in parts])
                if len(values) > 1 and _first_invalid(values, self.num_groups) is None:
                    warn(
                        f"{self.subject} takes batch[2] for the groups, but batch[{place}] could "
                        "be them too, with a mask in the other. Say which with group_index=."
                    )
                    return

    def groups_of(self, group: Tensor | None, labels: Tensor) -> Tensor | None:
        if group is None or self.num_groups is None:
            return None
        one_hot = self._one_hot_groups and group.shape[-1] <= self.num_groups
        return groups_by_label(self.subject, group, labels, one_hot)

    def _pooling_weights(self, data: AgentData) -> Tensor:
        """Weights that make the holders' plain mean the average over all their rows."""
        parts = samples_of(data.whole())
        adapted, masks = self._adapted_to_samples(parts), []
        assert adapted._reader is not None
        form, columns = adapted._reader.form, [self.columns(part) for part in parts]
        decoded = [form.classes(y, None) for _, y, _ in columns]
        world = world_of(data)
        # This also waits, without the run's timeout, for processes that are still loading data.
        world.require_same({"a pooled constraint": (self.name, self.bound, self.agents)})
        highest = max([1, *distinct_values(decoded), *(self._classes or [])])
        self._pooled_count = int(max(world.gather(highest))) + 1
        for labels, (*_, group) in zip(decoded, columns, strict=True):
            groups = adapted.groups_of(group, labels)
            masks.append(self.cells(labels.flatten(), groups, self._pooled_count))
        counts = torch.zeros(data.num_agents, masks[0].shape[1], dtype=torch.float64, device="cpu")
        for (group, _), mask in zip(parts_of(data.whole()), masks, strict=True):
            counts[group] += mask.unflatten(0, (len(group), -1)).sum(1).cpu().double()
        rows = list(range(data.num_agents))
        if self.agents is not None:
            row_of = dict(zip(data.agents or rows, rows, strict=True))
            rows = [row_of[agent] for agent in self.agents if agent in row_of]
        sizes = data.sizes[rows].double()
        divisors = self.divisors(counts[rows].sum(0))
        totals = world.sum(torch.cat([divisors, (sizes > 0).sum()[None]]))
        return torch.where(totals[:-1] > 0, totals[-1] * sizes[:, None] / totals[:-1], -1.0)

    def _reader_for(self, y: Tensor) -> Reader:
        if self._reader is not None:
            return self._reader
        # `fn` or `strict` was called from the user's own function. Reading values forces a loop,
        # so do it only where the labels could be one-hot.
        may_be_one_hot = math.prod(y.shape[1:]) > 1
        form = LabelForm.of([y], self._max_one_hot) if may_be_one_hot else LabelForm(signs=True)
        return Reader(self.subject, form, self.output)

    def _read(self, model: Any, batch: Batch) -> tuple[Reader, Predictions, Tensor]:
        """The reader, the model's predictions, and the cells' mask, `[labels, cells]`."""
        x, y, group = self.columns(batch)
        reader = self._reader_for(y)
        predictions = reader(model, x, y)
        labels, count = predictions.labels, num_classes(predictions.logits)
        if self._classes and max(self._classes) >= count:
            raise ValueError(
                f"{self.subject} caps class {max(self._classes)}, but the model predicts classes "
                f"0 to {count - 1}. List only those."
            )
        mask = self.cells(labels.flatten(), self.groups_of(group, labels), count)
        if self.pooled and mask.shape[1] != self.args[0].shape[1]:
            raise ValueError(
                f"{self.subject}: the labels in data= have {self._pooled_count} classes, but the "
                f"model predicts {count}. List those to bound in classes=."
            )
        return reader, predictions, mask

    def tallies(self, model: Any, batch: Batch) -> Tensor:
        """One holder's `Tallies`, stacked as `[fields, cells]`."""
        reader, predictions, mask = self._read(model, batch)
        score, y = self._hard or self.smooth, predictions.labels.flatten()
        second_logits, in_range = reader.second_reading(predictions)
        sums, counts = cell_sums(score(predictions.logits, y), mask)
        second_sums, _ = cell_sums(score(second_logits, y), mask)
        nonzero = predictions.output != 0
        out_of_range, nonzero = (
            (flags & (y != IGNORED)).sum().expand_as(sums)
            for flags in (~in_range, nonzero.any(1) if nonzero.ndim == 2 else nonzero)
        )
        fields = Tallies(sums, counts, second_sums, out_of_range, nonzero)
        return torch.stack([field.to(sums.dtype) for field in fields])

    def excess(self, sums: Tensor, counts: Tensor) -> Tensor:
        """The constraint's elements, from the cells' sums and counts. `-inf` does not apply."""
        return self._where_defined(sums / counts.clamp(min=1), counts > 0)

    def _where_defined(self, averages: Tensor, present: Tensor) -> Tensor:
        """`compare(averages)`, with `-inf` for each element that needs an absent cell."""
        undefined = self._compare(torch.where(present, 0.0, math.nan)).isnan()
        return self._compare(averages).masked_fill(undefined, -math.inf)

    def _smooth_excess(self, model: Any, batch: Batch, *weights: Tensor) -> Tensor:
        return self._excess_of(self.smooth, model, batch, weights)

    def _hard_excess(self, model: Any, batch: Batch, *weights: Tensor) -> Tensor:
        assert self._hard is not None
        return self._excess_of(self._hard, model, batch, weights)

    def smooth_and_strict(self, model: Any, batch: Batch, *weights: Tensor) -> tuple[Any, Any]:
        """The surrogate's and the true elements, from one forward pass."""
        hard = self._hard
        assert hard is not None

        def scores(logits: Tensor, y: Tensor) -> Tensor:
            return torch.stack([_by_cell(self.smooth(logits, y)), _by_cell(hard(logits, y))])

        return self._excess_of(scores, model, batch, weights).unbind()  # type: ignore[return-value]

    def _excess_of(
        self, score: Score, model: Any, batch: Batch, weights: tuple[Tensor, ...]
    ) -> Tensor:
        sums, counts = self.sums_and_counts(score, model, batch)
        if not weights:
            divisors = self.divisors(counts)
            return self.signal(sums / divisors.clamp(min=1), divisors > 0)
        shares = sums * weights[0].to(sums.dtype) / math.prod(self.columns(batch)[1].shape[:1])
        return self.signal(shares, weights[0] >= 0)

    def sums_and_counts(self, score: Score, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        _, predictions, mask = self._read(model, batch)
        return cell_sums(score(predictions.logits, predictions.labels.flatten()), mask)

    def divisors(self, counts: Tensor) -> Tensor:
        """What training divides each cell's sum by, given the cells' counts. It is linear."""
        return counts

    def signal(self, averages: Tensor, present: Tensor) -> Tensor:
        """The elements that training sees."""
        return self._where_defined(averages, present)
