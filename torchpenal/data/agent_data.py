"""Each agent's own samples, served as full shards or as minibatches."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchpenal import randomness
from torchpenal.backend.batches import Batch, Layout, RaggedBatch, map_tensors, take, tensors_in
from torchpenal.data.shards import read_shards
from torchpenal.distributed import ranks
from torchpenal.errors import ReadOnlyAttributes, integer
from torchpenal.network.world import World

_MINIBATCH_STREAM = 1  # keeps these draws apart from others with the same seed


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) else value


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
                f"has {expected}. Shards may differ only in their number of rows."
            )
    return map_tensors(lambda *tensors: torch.cat(tensors).detach(), *shards.values())


class AgentData(ReadOnlyAttributes):
    """One shard of samples per agent. It yields batches without end, and never pads them.

    A shard may be empty. Its agent then skips the cost and the constraints that read the batch,
    and only relays.

    Args:
        shards: Each agent's rows: one tensor, several in a tuple or a dict, a list of samples, or
            a `Dataset`, which is read into memory once. Sizes may differ.
        batch_size: The rows that every agent draws in a round; it repeats a row only if it
            has too few. None serves whole shards, at the price of a call for each size of shard.
        seed: A minibatch depends only on this, the round and the agent's global number.
        agents: The shards' global numbers, when a process holds only some: give
            `network.local_agents`.

    Attributes:
        sizes: Each shard's rows, `[N]`. As `agent_weights`, they give the optimum of the
            pooled data.

    Examples:
        >>> import torch, torchpenal as tp
        >>> data = tp.AgentData([torch.ones(9, 3), torch.ones(2, 3)], batch_size=4)
        >>> next(data).shape
        torch.Size([2, 4, 3])
    """

    __read_only__ = ("batch_size", "seed", "sizes", "agents")
    batch_size: int | None
    seed: int
    sizes: Tensor
    agents: list[int] | None

    def __init__(
        self,
        shards: Iterable[Any],
        batch_size: int | None = None,
        *,
        seed: int = 0,
        agents: Iterable[int] | None = None,
    ) -> None:
        if isinstance(shards, (Mapping, Dataset)):
            raise TypeError(
                f"shards is a {type(shards).__name__}, but it must list one shard per agent. "
                "Split the rows with tp.partition."
            )
        numbers = (
            None if agents is None else [integer("an agent's number", _item(k)) for k in agents]
        )
        nests = read_shards(shards, numbers)
        sizes = [_count_rows(nest, agent) for agent, nest in enumerate(nests)]
        if not any(sizes):
            raise ValueError(f"none of the {len(sizes)} shards has a row. Give at least one.")
        if numbers is not None and not len(numbers) == len(set(numbers)) == len(sizes):
            raise ValueError(
                f"agents lists {len(set(numbers))} different numbers, but there are {len(sizes)} "
                "shards. Give each shard its own."
            )
        vars(self).update(
            batch_size=None if batch_size is None else integer("batch_size", batch_size, low=1),
            seed=integer("seed", seed),
            sizes=torch.tensor(sizes, device="cpu"),
            agents=numbers,
        )
        self._round = 0
        self.layout = Layout(self.sizes)
        self._drawn_layout = Layout(self.sizes.clamp(max=1))
        # Shards of one size lie side by side, so that whole shards are views of one tensor.
        order = torch.cat(self.layout.groups)
        self._rows = _concatenate({agent: nests[agent] for agent in order.tolist()})
        self._starts = torch.zeros_like(self.sizes)
        self._starts[order] = self.sizes[order].cumsum(0) - self.sizes[order]
        self.to(tensors_in(self._rows)[0].device)

    @property
    def num_agents(self) -> int:
        """The number of shards."""
        return len(self.sizes)

    def to(self, device: torch.device | str) -> "AgentData":
        """Move the rows to `device`, in place. `fit` does this for you."""
        self._rows = map_tensors(lambda tensor: tensor.to(device), self._rows)
        if self.batch_size is not None:
            present = self._drawn_layout.groups[0]
            numbers = present if self.agents is None else present.new_tensor(self.agents)[present]
            sizes = self.sizes[present, None]
            slots = torch.arange(self.batch_size + 1, device="cpu")
            edges = slots * sizes // self.batch_size
            tables = (numbers[:, None] * 2**32 + slots, edges[:, :-1], edges.diff(), sizes)
            self._tables = [table.to(device) for table in (*tables, self._starts[present, None])]
        return self

    def whole(self) -> Batch:
        """All samples of every shard, as one batch for `step`, `fit` or `evaluate`."""
        parts = []
        for group in self.layout.groups:
            start, size = int(self._starts[group[0]]), int(self.sizes[group[0]])
            rows = take(self._rows, slice(start, start + size * len(group)))
            parts.append(map_tensors(lambda t, size=size: t.unflatten(0, (-1, size)), rows))
        return _as_batch(self.layout, parts)

    def batch(self, round: int) -> Batch:
        """The batch of a given round."""
        if self.batch_size is None:
            return self.whole()
        # Cut the shard into batch_size runs, from a random offset, and draw a row from each.
        # Every row is equally likely, and none comes twice if there are enough.
        counters, firsts, widths, sizes, starts = self._tables
        draws = randomness.random_integers(
            randomness.key(_MINIBATCH_STREAM, self.seed, round), counters
        )
        rows = (draws[:, -1:] + firsts + ((draws[:, :-1] * widths) >> randomness.BITS)) % sizes
        flat = (rows + starts).flatten()

        def gather(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, flat).view(rows.shape + tensor.shape[1:])

        return _as_batch(self._drawn_layout, [map_tensors(gather, self._rows)])

    def __iter__(self) -> "AgentData":
        return self

    def __next__(self) -> Batch:
        self._round += 1
        return self.batch(self._round - 1)

    def state_dict(self) -> dict[str, int]:
        """The position of the iterator. `fit` goes by the method's round instead."""
        return {"round": self._round}

    def load_state_dict(self, state_dict: Mapping[str, int]) -> None:
        """Go on from where `state_dict` was taken."""
        self._round = state_dict["round"]


def world_of(data: AgentData) -> World:
    """The processes that hold all the shards."""
    return World() if data.agents is None else ranks.current()


def _as_batch(layout: Layout, parts: list[Batch]) -> Batch:
    return parts[0] if len(parts) == 1 and not len(layout.empty) else RaggedBatch(layout, parts)
