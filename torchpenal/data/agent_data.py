"""Each agent's own data, served as whole shards, as minibatches or by its loader."""

import copy
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchpenal.backend.batches import Batch, Layout, LazyBatch
from torchpenal.backend.packing import count_samples, holds_graph_or_encoding, is_graph, pack
from torchpenal.data.loaders import Loaders, is_loader
from torchpenal.data.rows import FixedBatches, Rows
from torchpenal.data.shards import read_shards
from torchpenal.data.splitting import Splitter, Store
from torchpenal.distributed import ranks
from torchpenal.errors import ReadOnlyAttributes, integer, number
from torchpenal.network.world import World


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) else value


def _is_plain(shard: Any) -> bool:
    return all(isinstance(x, Tensor) for x in (shard if type(shard) is tuple else [shard]))


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, (list, tuple)) and any(map(_is_text, value[:1]))
    )


def _as_loader(shard: Any) -> Any:
    """A loader as it is. Any other shard is a loader of one batch, or of none."""
    if is_loader(shard):
        return shard
    return [shard] if shard is not None and count_samples(pack(shard)) else []


def _store(shards: list[Any], numbers: list[int], batch_size: int | None, seed: int) -> Store:
    if any(map(is_loader, shards)):
        if batch_size is not None or seed:
            raise ValueError(
                f"{'seed' if batch_size is None else 'batch_size'} is given, but the agents have "
                "loaders, which choose their own batches. Set it in the loaders."
            )
        return Loaders(list(map(_as_loader, shards)), numbers)
    packed = (pack(shard) for shard in shards if not _is_plain(shard))
    others = [
        own
        for own in packed
        if holds_graph_or_encoding(own) or (own.tensors and any(map(_is_text, own.objects)))
    ]
    if others and batch_size is None:
        return FixedBatches(shards)
    try:
        return Rows(shards, numbers, batch_size, seed)
    except TypeError as error:
        if not others:
            raise
        raise TypeError(
            "batch_size draws rows of tensors, but the shards hold graphs, strings or lists. Leave "
            "it out, or give each agent a DataLoader (PyG's, for graphs)."
        ) from error


class AgentData(ReadOnlyAttributes):
    """One shard of samples per agent. It yields batches without end, and never pads them.

    A shard may be empty. Its agent then skips the cost and the constraints that read the batch,
    and only relays.

    Args:
        shards: Each agent's data: one tensor, several in a tuple or a dict, a list of samples, or
            a `Dataset`, which is read into memory once. Sizes may differ. Or each agent's PyG graph
            or `BatchEncoding`. Or each agent's `DataLoader`, or other iterable of batches that can
            be restarted; each is cycled on its own.
        batch_size: The samples that every agent draws in a round; it repeats a sample only if it
            has too few. None serves whole shards, which takes one call per distinct size.
        seed: A minibatch depends only on this, the round and the agent's global number.
        agents: The shards' global numbers, when a process holds only some: give
            `network.local_agents`.

    Examples:
        >>> import torch, torchpenal as tp
        >>> data = tp.AgentData([torch.ones(9, 3), torch.ones(2, 3)], batch_size=4)
        >>> next(data).shape
        torch.Size([2, 4, 3])
    """

    __read_only__ = ("batch_size", "seed", "agents")
    batch_size: int | None
    seed: int
    agents: list[int] | None

    def __init__(
        self,
        shards: Iterable[Any],
        batch_size: int | None = None,
        *,
        seed: int = 0,
        agents: Iterable[int] | None = None,
    ) -> None:
        if isinstance(shards, (Mapping, Dataset, DataLoader)) or is_graph(shards):
            raise TypeError(
                f"shards is a {type(shards).__name__}, but it must list one shard per agent. "
                "Split the rows with tp.partition."
            )
        shards = list(shards)
        numbers = (
            None if agents is None else [integer("an agent's number", _item(k)) for k in agents]
        )
        if numbers is not None and not len(numbers) == len(set(numbers)) == len(shards):
            raise ValueError(
                f"agents lists {len(set(numbers))} different numbers, but there are {len(shards)} "
                "shards. Give each shard its own."
            )
        vars(self).update(
            batch_size=None if batch_size is None else integer("batch_size", batch_size, low=1),
            seed=integer("seed", seed),
            agents=numbers,
        )
        self._round, self._num_agents = 0, len(shards)
        numbers = numbers or list(range(len(shards)))
        self._store = _store(read_shards(shards, numbers), numbers, self.batch_size, self.seed)

    @property
    def num_agents(self) -> int:
        """The number of shards."""
        return self._num_agents

    @property
    def sizes(self) -> Tensor:
        """Each shard's size, `[N]`. As `agent_weights`, they give the optimum of the pooled data.

        Loaders are counted by going through them once.
        """
        store = self._store
        return store.sizes() if isinstance(store, Loaders) else store.sizes

    @sizes.setter
    def sizes(self, sizes: Tensor) -> None:
        raise AttributeError("sizes cannot be changed. Build a new AgentData for other shards.")

    @property
    def layout(self) -> Layout:
        """Which shards have equally many samples."""
        return self._store.layout if isinstance(self._store, Rows) else Layout(self.sizes)

    def to(self, device: torch.device | str) -> "AgentData":
        """Move the data, or a loader's coming batches, to `device`. `fit` does this for you."""
        if isinstance(self._store, Loaders):
            self._store.device = torch.device(device)
        else:
            self._store.to(device)
        return self

    def split(
        self, share: float, *, seed: int = 0, by: Callable[[Any], Any] | None = None
    ) -> tuple["AgentData", "AgentData"]:
        """Hold out a share of each agent's samples, stratified by class and group.

        An agent's total, and its count of each class, are within one sample of their exact share.
        It keeps at least one sample to train on. Both parts have this data's settings, device and
        form. A `DataLoader` is read once, and gives two like it.

        Args:
            share: The fraction to hold out, strictly between 0 and 1.
            seed: The split depends only on this, the strata and the agent's global number.
            by: `by(batch)` gives the strata of an agent's samples: a tensor with an entry for
                each, or a tuple of them, the class first. By default they are the combinations of
                the columns beside the inputs that hold a whole number, or a vector of zeros and
                ones, for each sample.

        Returns:
            The rest, and the held-out samples.

        Raises:
            TypeError: The data cannot be split, as with one graph or an `IterableDataset`.
            ValueError: `share` is out of range, or holds out no sample in this process.

        Examples:
            >>> import torch, torchpenal as tp
            >>> data = tp.AgentData([(torch.randn(50, 3), torch.arange(50) < 10)])
            >>> train, held_out = data.split(0.2)
            >>> train.sizes, held_out.sizes, next(held_out)[1].sum()
            (tensor([40]), tensor([10]), tensor(2))
        """
        if isinstance(share, (Real, Tensor)) and not 0 < float(share) < 1:
            raise ValueError(f"share is {share}. Give a fraction strictly between 0 and 1.")
        if not (by is None or callable(by)):
            raise TypeError(f"by is {by!r}. Give a function, such as lambda batch: batch[1].")
        splitter = Splitter(number("share", share, high=1), integer("seed", seed), by)
        numbers = self.agents or list(range(self.num_agents))
        rest, held_out = map(list, zip(*splitter.parts(self._store, numbers), strict=True))
        if all(shard is None for shard in held_out):
            raise ValueError(
                f"a share of {share} holds out no sample, since the agents have too few and each "
                "keeps one to train on. Give a larger share, or more samples."
            )
        return self._holding(rest, numbers), self._holding(held_out, numbers)

    def _holding(self, shards: list[Any], numbers: list[int]) -> "AgentData":
        """Data like this, with other shards. They are not read again, which could warn again."""
        new, store = copy.copy(self), self._store
        vars(new).update(_round=0, agents=copy.copy(self.agents))
        if isinstance(store, Loaders):
            new._store = Loaders(list(map(_as_loader, shards)), numbers)
            new._store.device = store.device
        elif isinstance(store, Rows):
            new._store = Rows(shards, numbers, self.batch_size, self.seed)
        else:
            new._store = FixedBatches(shards)
        return new

    def whole(self) -> Batch:
        """All samples of every shard, as one batch for `step`, `fit` or `evaluate`.

        Loaders are not read into memory. Each use of the batch goes through them once.
        """
        return self._store.whole()

    def batch(self, round: int) -> Batch:
        """The batch of a given round. Loaders have only a next one."""
        if isinstance(self._store, Loaders):
            raise TypeError("loaders give their batches in order, not by round. Use next(data).")
        return self._store.batch(round)

    def __iter__(self) -> "AgentData":
        return self

    def __next__(self) -> Batch:
        store = self._store
        batch = store.draw() if isinstance(store, Loaders) else store.batch(self._round)
        self._round += 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        """The position of the iterator, with that of each loader that has a `state_dict`.

        Without loaders, `fit` goes by the method's round instead.
        """
        if isinstance(self._store, Loaders):
            return {"round": self._round} | self._store.state_dict()
        return {"round": self._round}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was taken. It warns of loaders that cannot."""
        self._round = state_dict["round"]
        if isinstance(self._store, Loaders):
            self._store.load_state_dict(state_dict)


def loaders_of(data: Any) -> Loaders | None:
    """The loaders of an `AgentData` that has them."""
    store = data._store if isinstance(data, AgentData) else None
    return store if isinstance(store, Loaders) else None


def lazy_batch(data: AgentData, round: int) -> LazyBatch:
    """A round's batch, of which only the agents' shares that are used are drawn."""
    return LazyBatch(data._store.reads(round))


def world_of(data: AgentData) -> World:
    """The processes that hold all the shards."""
    return World() if data.agents is None else ranks.current()
