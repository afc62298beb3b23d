"""Batches: nests of tensors whose first dimension is the agent, and their ragged form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Batch = Any
"""None, a tensor, a tuple or dict of tensors, or what an `AgentData` yields."""


class Layout:
    """Which agents have equally many rows, and so share a vectorised call."""

    def __init__(self, sizes: Tensor) -> None:
        self.num_agents = len(sizes)
        ordered, order = sizes.sort(stable=True)
        distinct, counts = ordered.unique_consecutive(return_counts=True)
        groups = dict(zip(distinct.tolist(), order.split(counts.tolist()), strict=True))
        self.empty: Tensor = groups.pop(0, order[:0])
        self.groups: list[Tensor] = list(groups.values())
        self.key = str(hash(tuple(sizes.tolist())))


@dataclass(frozen=True, eq=False)
class RaggedBatch:
    """One ordinary batch for each group of a layout. Agents without rows are in none."""

    layout: Layout
    parts: list[Batch]


def map_tensors(fn: Callable[..., Any], batch: Batch, *others: Batch) -> Batch:
    """Apply `fn` to the tensors at each place of a nest, and keep its structure."""
    if isinstance(batch, Tensor):
        return fn(batch, *others)
    if isinstance(batch, (tuple, list)):
        items = [map_tensors(fn, *same) for same in zip(batch, *others, strict=True)]
        return type(batch)(*items) if hasattr(batch, "_fields") else tuple(items)
    if isinstance(batch, Mapping):
        return {key: map_tensors(fn, batch[key], *(o[key] for o in others)) for key in batch}
    if isinstance(batch, RaggedBatch):
        return RaggedBatch(batch.layout, [map_tensors(fn, part) for part in batch.parts])
    if batch is None:
        return None
    raise TypeError(
        f"the data holds a {type(batch).__name__}, but it must be a tensor, or a tuple or dict "
        "of tensors. Convert it with torch.as_tensor."
    )


def tensors_in(batch: Batch) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, batch)
    return found


def count_agents(batch: Batch) -> int | None:
    """How many agents a batch is for, if it says."""
    if isinstance(batch, RaggedBatch):
        return batch.layout.num_agents
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.ndim), None)


def empty_agents(batch: Batch) -> Tensor:
    """The agents that have no rows in a batch."""
    if isinstance(batch, RaggedBatch):
        return batch.layout.empty
    return torch.zeros(0, dtype=torch.long, device="cpu")


def layout_key(batch: Batch) -> str:
    return batch.layout.key if isinstance(batch, RaggedBatch) else "even"


def checked(batch: Batch, num_agents: int, device: torch.device) -> Batch:
    """The batch on `device`, once it is known to have one entry per agent."""

    def move(tensor: Tensor) -> Tensor:
        return tensor if tensor.device == device else tensor.to(device)

    def check(tensor: Tensor) -> Tensor:
        if not tensor.ndim or tensor.shape[0] != num_agents:
            raise ValueError(
                f"the batch holds a tensor of shape {tuple(tensor.shape)}, but there are "
                f"{num_agents} agents. Its first dimension must be the agent: stack one entry "
                "an agent, or use tp.AgentData(shards)."
            )
        if tensor.layout != torch.strided:
            raise TypeError(
                f"the batch holds a sparse tensor of shape {tuple(tensor.shape)}, from which "
                "agent 0 and the others cannot take their entries. Convert it with .to_dense()."
            )
        return move(tensor)

    if not isinstance(batch, RaggedBatch):
        return map_tensors(check, batch)
    if batch.layout.num_agents != num_agents:
        raise ValueError(
            f"the data has {batch.layout.num_agents} shards, but there are {num_agents} agents. "
            "Give one shard to each agent."
        )
    return map_tensors(move, batch)


def take(batch: Batch, rows: Tensor | slice | int | None) -> Batch:
    """Some agents' entries of a nest. None takes them all."""
    return batch if rows is None else map_tensors(lambda tensor: tensor[rows], batch)
