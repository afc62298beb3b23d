"""Shards that are held in memory: as rows of one form, or as one batch for each agent."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import (
    Batch,
    Layout,
    LazyBatch,
    RaggedBatch,
    as_batch,
    checked,
    map_tensors,
    take,
    tensors_in,
)
from torchpenal.backend.packing import count_samples, pack
from torchpenal.data.shards import require_dense

_MINIBATCH_STREAM = 1  # keeps these draws apart from others with the same seed


def _count_rows(shard: Batch, agent: int) -> int:
    lengths = {len(tensor) if tensor.ndim else -1 for tensor in tensors_in(shard)}
    if len(lengths) > 1 or -1 in lengths:
        shapes = [tuple(tensor.shape) for tensor in tensors_in(shard)]
        raise ValueError(
            f"shard {agent} holds tensors of shapes {shapes}, but they must all have the same "
            "first dimension: one entry per row of data."
        )
    return lengths.pop() if lengths else 0


def _concatenate(shards: dict[int, Batch]) -> Batch:
    def form(shard: Batch) -> Any:
        return map_tensors(lambda tensor: (tuple(tensor.shape[1:]), tensor.dtype), shard)

    first = next(iter(shards))
    expected = form(shards[first])
    for agent, shard in shards.items():
        if form(shard) != expected:
            raise ValueError(
                f"a row of shard {agent} has the form {form(shard)}, but a row of shard {first} "
                f"has {expected}. Shards may differ only in their number of rows. For "
                "others, give each agent a DataLoader."
            )
    return map_tensors(lambda *tensors: torch.cat(tensors).detach(), *shards.values())


def _sizes(counts: list[int]) -> Tensor:
    if not any(counts):
        raise ValueError(f"none of the {len(counts)} shards has a row. Give at least one.")
    return torch.tensor(counts, device="cpu")


def _as_batch(layout: Layout, parts: list[Batch]) -> Batch:
    return parts[0] if len(parts) == 1 and not len(layout.empty) else RaggedBatch(layout, parts)


class Rows:
    """Shards whose rows have one form. `numbers` holds the agents' global numbers."""

    def __init__(
        self, nests: list[Batch], numbers: Sequence[int], batch_size: int | None, seed: int
    ) -> None:
        for nest, agent in zip(nests, numbers, strict=True):
            require_dense(nest, agent)
        self._numbers, self._batch_size, self._seed = numbers, batch_size, seed
        self.sizes = _sizes([_count_rows(nest, agent) for agent, nest in enumerate(nests)])
        self.layout = Layout(self.sizes)
        self._drawn_layout = Layout(self.sizes.clamp(max=1))
        # Shards of one size lie side by side, so that whole shards are views of one tensor.
        order = torch.cat(self.layout.groups)
        self._rows = _concatenate({agent: nests[agent] for agent in order.tolist()})
        self._starts = torch.zeros_like(self.sizes)
        self._starts[order] = self.sizes[order].cumsum(0) - self.sizes[order]
        self.to(tensors_in(self._rows)[0].device)

    def to(self, device: torch.device | str) -> None:
        """Move the rows to `device`, in place."""
        self._rows = map_tensors(lambda tensor: tensor.to(device), self._rows)
        if self._batch_size is not None:
            present = self._drawn_layout.groups[0]
            numbers = present.new_tensor(self._numbers)[present]
            sizes = self.sizes[present, None]
            slots = torch.arange(self._batch_size + 1, device="cpu")
            edges = slots * sizes // self._batch_size
            tables = (numbers[:, None] * 2**32 + slots, edges[:, :-1], edges.diff(), sizes)
            self._tables = [table.to(device) for table in (*tables, self._starts[present, None])]

    def whole(self) -> Batch:
        """All samples of every shard."""
        parts = []
        for group in self.layout.groups:
            start, size = int(self._starts[group[0]]), int(self.sizes[group[0]])
            rows = take(self._rows, slice(start, start + size * len(group)))
            parts.append(map_tensors(lambda t, size=size: t.unflatten(0, (-1, size)), rows))
        return _as_batch(self.layout, parts)

    def batch(self, round: int) -> Batch:
        """The batch of a given round."""
        if self._batch_size is None:
            return self.whole()
        return self._draw(round, None)

    def lazy_batch(self, round: int) -> LazyBatch:
        """The round's minibatch, of which only the agents' rows that are read are drawn."""
        return LazyBatch(self._drawn_layout, partial(self._draw, round), self._tables[0].device)

    def _draw(self, round: int, agents: Tensor | None) -> Batch:
        """The minibatch of the agents in these rows, or of all."""
        everyone = self._drawn_layout
        if agents is None:
            return _as_batch(everyone, [self._gather(round, self._tables)])
        places = everyone.places[agents, 1]
        chosen = places[places >= 0].to(self._tables[0].device)
        part = self._gather(round, [table[chosen] for table in self._tables])
        if len(chosen) == len(agents):
            return part
        return RaggedBatch(Layout(everyone.sizes[agents]), [part] if len(chosen) else [])

    def _gather(self, round: int, tables: list[Tensor]) -> Batch:
        # Cut the shard into batch_size runs, from a random offset, and draw a row from each.
        # Every row is equally likely, and none comes twice if there are enough.
        counters, firsts, widths, sizes, starts = tables
        draws = randomness.random_integers(
            randomness.key(_MINIBATCH_STREAM, self._seed, round), counters
        )
        rows = (draws[:, -1:] + firsts + ((draws[:, :-1] * widths) >> randomness.BITS)) % sizes
        flat = (rows + starts).flatten()

        def gather(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, flat).view(rows.shape + tensor.shape[1:])

        return map_tensors(gather, self._rows)


class FixedBatches:
    """One batch of any type for each agent, such as a graph, which it gets in every round."""

    def __init__(self, shards: list[Any]) -> None:
        packed = [None if shard is None else pack(shard) for shard in shards]
        counts = [0 if own is None else count_samples(own) for own in packed]
        self.sizes = _sizes(counts)
        self._batch = as_batch([own if n else None for own, n in zip(packed, counts, strict=True)])

    def to(self, device: torch.device | str) -> None:
        self._batch = checked(self._batch, len(self.sizes), torch.device(device))

    def whole(self) -> Batch:
        return self._batch

    def batch(self, round: int) -> Batch:
        return self._batch
