"""Takes the labels, the groups and the model's output from a batch of any type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import (
    Batch,
    LazyBatch,
    MixedBatch,
    Pass,
    RaggedBatch,
    count_agents,
    holding,
    in_portions,
    take,
    tensors_in,
)
from torchpenal.backend.packing import ObjectWasRead, Packed, is_graph, with_copies

Forward = Callable[[Any, Any], Any]
"""`forward(model, batch)`, which gives the model's output on one agent's batch."""

Pick = Callable[[Any], Tensor]
"""`labels(batch)` or `groups(batch)`."""

Part = tuple[Tensor, tuple[Tensor, ...]]
"""Some agents' places in a batch, and their columns, each `[agents, samples, ...]`."""


@dataclass(frozen=True)
class BatchFormat:
    """Where a batch has what a constraint reads. Equal ones share a pass over loaders.

    Attributes:
        labels: Gives the labels. The default is `batch[1]`.
        groups: Gives the groups, or is their place in the batch, or None if none are needed.
        has_labels: If not, every sample counts as class 0.
        forward: Gives the model's output. The default is `model(batch[0])`.
    """

    subject: str = field(compare=False)
    labels: Pick | None = field(default=None, hash=False)
    groups: Pick | int | None = field(default=None, hash=False)
    has_labels: bool = True
    forward: Forward | None = field(default=None, compare=False)

    def __call__(self, batch: Batch) -> tuple[Tensor, ...]:
        """The labels; the groups, if needed; and later columns that could be the groups too."""
        found = [self._column(batch, self.labels or 1, "labels")] if self.has_labels else []
        if self.groups is None:
            return tuple(found)
        group = self._column(batch, self.groups, "groups")
        found = found or [torch.zeros(group.shape[:1], dtype=torch.long, device=group.device)]
        later = [
            x if isinstance(x, Tensor) and x.shape[:1] == group.shape[:1] else group.new_empty(0)
            for x in (batch[3:] if self.groups == 2 else ())
        ]
        return (*found, group, *later)

    def _column(self, batch: Batch, pick: Pick | int, role: str) -> Tensor:
        column = pick(batch) if callable(pick) else self._item(batch, pick, role)
        if not isinstance(column, Tensor):
            place = f"{role}(batch)" if callable(pick) else f"batch[{pick}]"
            raise TypeError(
                f"{self.subject}: {place} is a {type(column).__name__}, but the {role} must be "
                f"one tensor. {self._advice(batch)}"
            )
        return column

    def _item(self, batch: Batch, place: int, role: str) -> Any:
        if isinstance(batch, tuple | list) and place < len(batch):
            return batch[place]
        found = f"{len(batch)} tensors" if isinstance(batch, tuple | list) else type(batch).__name__
        raise ValueError(
            f"{self.subject} got a batch of {found}, but it looks for the {role} in the tuple "
            f"{'(x, y)' if self.groups is None else '(x, y, group)'}. {self._advice(batch)}"
        )

    def _advice(self, batch: Batch) -> str:
        """The options to write for a batch of this type."""
        inputs, y, group = "b.x, b.edge_index" if is_graph(batch) else "b.x", "b.y", "b.group"
        if isinstance(batch, Mapping):
            inputs = 'b["input_ids"], b["attention_mask"]' if "input_ids" in batch else 'b["x"]'
            y, group = 'b["labels"]' if "labels" in batch else 'b["y"]', 'b["group"]'
        elif isinstance(batch, tuple | list):
            inputs = "**b[0]" if batch and isinstance(batch[0], Mapping) else "b[0]"
            y, group = "b[1]", "b[2]"
        options = [f"forward=lambda model, b: model({inputs})", f"labels=lambda b: {y}"]
        options = options if self.has_labels else []
        options += [] if self.groups is None else [f"groups=lambda b: {group}"]
        return f"Say how to read one agent's batch, as in {', '.join(options)}."

    def output(self, model: Any, batch: Batch) -> Tensor:
        """The model's output, or its `logits`. A model that is a tensor is a linear one."""
        if self.forward is not None:
            output = self.forward(model, batch)
        else:
            x = self._item(batch, 0, "model's input")
            try:
                output = model(x) if callable(model) else x @ model
            except (TypeError, AttributeError, KeyError) as error:
                if isinstance(x, Tensor) and not isinstance(error, TypeError):
                    raise
                raise TypeError(
                    f"{self.subject} called the model on batch[0], a {type(x).__name__}, and it "
                    f"raised {error!r}. {self._advice(batch)}"
                ) from error
        output = output if isinstance(output, Tensor) else getattr(output, "logits", output)
        if not isinstance(output, Tensor):
            key = '"logits"' if isinstance(output, Mapping) else 0
            raise TypeError(
                f"{self.subject}: {'forward' if self.forward else 'the model'} returned a "
                f"{type(output).__name__}, but it must be one tensor of logits or probabilities. "
                f"Pick it, as in forward=lambda model, b: model(b[0])[{key}]."
            )
        return output


def columns_of(batch: Batch, read: BatchFormat) -> list[Part]:
    """What `read` gives on each agent's share of a batch. Agents without samples are left out."""
    if isinstance(batch, LazyBatch) and batch.reads.layout is None:
        known = batch.reads.columns
        if read not in known:  # copies, since a view would keep all of a portion's samples
            known[read] = [
                (rows[k], tuple(column.clone() for column in found))
                for rows, portion in in_portions(batch)
                for k, found in columns_of(portion, read)
            ]
        return known[read]
    if isinstance(batch, RaggedBatch):
        pairs = zip(batch.layout.groups, batch.parts, strict=True)
        return [(group[k], found) for group, part in pairs for k, found in columns_of(part, read)]
    agents = torch.arange(count_agents(batch) or 1, device="cpu")

    def one_agent(own: Batch) -> tuple[Tensor, ...]:
        own = own.unpack() if isinstance(own, Packed) else own
        return read(with_copies(own) if callable(read.labels) or callable(read.groups) else own)

    if isinstance(batch, Pass):
        by_agent: Any = batch.source.columns(read)
        return [part for k, row in enumerate(batch.rows) for part in _joined(k, by_agent.get(row))]
    if not isinstance(batch, MixedBatch):
        try:
            columns = torch.vmap(lambda *own: one_agent(holding(batch, own)))(*tensors_in(batch))
            return [(agents, tuple(x if x.ndim > 1 else x[:, None] for x in columns))]
        except (Exception, ObjectWasRead):  # as when a mask indexes; a real fault shows below
            pass
    return [part for k in agents.tolist() for part in _joined(k, [one_agent(take(batch, k))])]


def _joined(agent: int, batches: list[tuple[Tensor, ...]] | None) -> list[Part]:
    """One agent's columns from several batches, joined as far as their shapes allow."""
    by_shape: dict[Any, list[Any]] = {}
    for columns in batches or ():
        by_shape.setdefault(tuple(x.shape[1:] for x in columns), []).append(columns)
    place = torch.tensor([agent], device="cpu")
    return [
        (place, tuple(torch.cat(torch.atleast_1d(x))[None] for x in zip(*same, strict=True)))
        for same in by_shape.values()
    ]
