"""Bounds on averages over kinds of rows, such as the ill, or the women who are ill."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpenal.batching.batches import Batch, RaggedBatch
from torchpenal.data import AgentData
from torchpenal.errors import whole
from torchpenal.problem import Inequality

Score = Callable[[Tensor, Tensor], Tensor]
"""Maps the model's output and the labels to one number a row."""


def _parts(batch: Batch) -> list[Batch]:
    return batch.parts if isinstance(batch, RaggedBatch) else [batch]


class Averages(Inequality):
    """`compare(averages) <= 0`, with one average of a score for each cell of rows.

    An element that needs an empty cell does not apply.

    Args:
        smooth: The score that gives gradients.
        hard: The true score, if it differs.
        cells: Maps the labels, the groups and the model's output to a mask, `[rows, cells]`.
        compare: Maps the averages, `[..., cells]`, to the elements. It must be affine.
        bound: The numbers inside `cells` and `compare`, on which processes must agree.
        num_groups: The number of groups, if the batch has a tensor of them.
        group_index: That tensor's place in the batch.
    """

    def __init__(
        self,
        smooth: Score,
        hard: Score | None,
        cells: Callable[[Tensor, Any, Any], Tensor],
        compare: Callable[[Tensor], Tensor],
        *,
        bound: Any,
        num_groups: int | None = None,
        group_index: int = 2,
        agents: Iterable[int] | None,
        pooled: bool,
        data: AgentData | None,
        penalty: Any,
        name: str,
    ) -> None:
        self._smooth, self._hard, self._bound = smooth, hard, bound
        self._cells, self._compare, self._num_groups = cells, compare, num_groups
        self._group_index = whole("group_index", group_index, low=2)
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
            self._counted_alone = data._world().size == 1

    def _columns(self, batch: Batch) -> tuple[Tensor, Tensor, Any]:
        needed = self._group_index + 1 if self._num_groups else 2
        if not isinstance(batch, tuple) or len(batch) < needed:
            found = f"{len(batch)} tensors" if isinstance(batch, tuple) else type(batch).__name__
            raise ValueError(
                f"constraint {self.name!r} got a batch of {found}, but it reads the tuple "
                f"{'(x, y, group)' if self._num_groups else '(x, y)'}. Give the shards that form."
            )
        group = batch[self._group_index].flatten() if self._num_groups else None
        return batch[0], batch[1].flatten(), group

    def _check_batch(self, batch: Batch) -> None:
        """Refuse rows that would silently fall in no cell."""
        for part in _parts(batch):
            _, y, group = self._columns(part)
            # A loss may have any number of classes, and -100 marks a row to leave out.
            checks = [("label", y, 2) if self._hard else ("label", y[y.double() != -100], math.inf)]
            if self._num_groups:
                checks.append(("group", group[group.double() != -100], self._num_groups))
            for what, column, count in checks:
                values = column.double()
                stray = values[~((values >= 0) & (values < count) & (values == values.round()))]
                if len(stray):
                    more = ", or raise num_groups" if what == "group" else ""
                    last = "up" if count == math.inf else f"to {count - 1}"
                    raise ValueError(
                        f"constraint {self.name!r}: a {what} is {stray[0].item():g}, but they "
                        f"must be whole numbers from 0 {last}. Recode them{more}."
                    )

    def _pooling_weights(self, data: AgentData) -> Tensor:
        """Weights that make the holders' plain mean the average over all their rows."""
        batch = data.whole()
        self._check_batch(batch)
        masks = [self._cells(*self._columns(part)[1:], None) for part in _parts(batch)]
        counts = torch.zeros(data.num_agents, masks[0].shape[1], dtype=torch.float64, device="cpu")
        for group, mask in zip(data._layout.groups, masks, strict=True):
            counts[group] = mask.unflatten(0, (len(group), -1)).sum(1).cpu().double()
        rows = list(range(data.num_agents))
        if self.agents is not None:
            row_of = dict(zip(data.agents or rows, rows, strict=True))
            rows = [row_of[agent] for agent in self.agents if agent in row_of]
        sizes = data.sizes[rows].double()
        totals = torch.cat([counts[rows].sum(0), (sizes > 0).sum()[None]])
        world = data._world()
        # This also waits, without the run's timeout, for processes that are still loading data.
        world.require_same({"a pooled constraint": (self.name, self._bound, self.agents)})
        totals = world.sum(totals)
        return torch.where(totals[:-1] > 0, totals[-1] * sizes[:, None] / totals[:-1], -1.0)

    def _sums(self, score: Score, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        x, y, group = self._columns(batch)
        output = model(x) if callable(model) else x @ model
        scores = score(output, y)
        if scores.dtype in (torch.half, torch.bfloat16):  # they cannot count far
            scores = scores.float()
        mask = self._cells(y, group, output).to(scores.dtype)
        return (scores[..., None] * mask).sum(-2), mask.sum(0)

    def _tallies(self, model: Any, batch: Batch) -> Tensor:
        """Each cell's sum and count, `[2, cells]`, from which a report's figures are exact."""
        return torch.stack(self._sums(self._hard or self._smooth, model, batch))

    def _excess(self, sums: Tensor, counts: Tensor) -> Tensor:
        """The elements, from the cells' sums and counts."""
        return self._where_defined(sums / counts.clamp(min=1), counts > 0)

    def _where_defined(self, averages: Tensor, present: Tensor) -> Tensor:
        undefined = self._compare(torch.where(present, 0.0, math.nan)).isnan()
        return self._compare(averages).masked_fill(undefined, -math.inf)

    def _smooth_excess(self, model: Any, batch: Batch, *weights: Tensor) -> Tensor:
        return self._excess_of(self._smooth, model, batch, weights)

    def _hard_excess(self, model: Any, batch: Batch, *weights: Tensor) -> Tensor:
        assert self._hard is not None
        return self._excess_of(self._hard, model, batch, weights)

    def _smooth_and_strict(self, model: Any, batch: Batch, *weights: Tensor) -> tuple[Any, Any]:
        """Both from one forward pass."""
        hard = self._hard
        assert hard is not None

        def scores(output: Tensor, y: Tensor) -> Tensor:
            return torch.stack([self._smooth(output, y), hard(output, y)])

        return self._excess_of(scores, model, batch, weights).unbind()  # type: ignore[return-value]

    def _excess_of(
        self, score: Score, model: Any, batch: Batch, weights: tuple[Tensor, ...]
    ) -> Tensor:
        sums, counts = self._sums(score, model, batch)
        if not weights:
            return self._excess(sums, counts)
        shares = sums * weights[0].to(sums.dtype) / batch[1].numel()
        return self._where_defined(shares, weights[0] >= 0)
