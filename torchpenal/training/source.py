"""Where each round's batch comes from: one batch, an AgentData or a stream."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend import compat
from torchpenal.backend.batches import (
    Batch,
    checked,
    drawn,
    is_from_shards,
    is_on_demand,
    map_tensors,
)
from torchpenal.data import AgentData
from torchpenal.data.agent_data import lazy_batch, loaders_of
from torchpenal.data.loaders import KEPT_ROUNDS as KEPT_ROUNDS
from torchpenal.data.loaders import saves_state
from torchpenal.errors import agents_in_words, warn
from torchpenal.network.world import World
from torchpenal.randomness import keeping_random_state
from torchpenal.training.sample_axis import has_sample_axis

_UNKNOWN_LENGTH = 50  # batches that a loader without a length is taken to have, to space reports


def _refuse_list(data: Any, role: str) -> None:
    if isinstance(data, list):
        rounds = " or iter(batches) for one batch a round," if role == "data to fit" else ""
        raise TypeError(
            f"{role} is a list, which could mean shards or rounds. Write tp.AgentData(shards) for "
            f"one shard per agent,{rounds} or a tuple such as (x, y) for a single batch."
        )


def _warn_of_one_loader(stream: Any, batch: Batch, num_agents: int) -> None:
    """Warn of a loader, or its iterator, whose batches have one sample for each agent."""
    if compat.loader_batch_size(stream) == num_agents and not has_sample_axis(batch):
        warn(
            f"data is one DataLoader, and a batch's first dimension is the agent, so each of the "
            f"{num_agents} agents gets a single sample of it in a round, and none has data of its "
            "own. Give tp.AgentData a loader for each agent; tp.partition splits a data set."
        )


def _is_batch(data: Any) -> bool:
    return data is None or isinstance(data, (Tensor, tuple, Mapping)) or is_from_shards(data)


def _survives_saving(batch: Any) -> bool:
    """Whether a checkpoint would give it back as the same types."""
    if type(batch) in (tuple, list, dict):
        return all(map(_survives_saving, batch.values() if type(batch) is dict else batch))
    return batch is None or isinstance(batch, Tensor)


def as_one_batch(data: Any, role: str) -> Batch:
    """All of the data at once."""
    _refuse_list(data, role)
    if isinstance(data, AgentData):
        return data.whole()
    if not _is_batch(data):
        raise TypeError(
            f"{role} is a {type(data).__name__}. Give one batch (a tensor, or a tuple or dict of "
            "tensors) or a tp.AgentData."
        )
    return data


def require_own_shards(data: Any, agents: list[int], draws: bool = True) -> None:
    """Refuse an `AgentData` that is for other agents than these.

    Its shards need no numbers unless batches are drawn from them, but those given must fit.
    """
    if not isinstance(data, AgentData) or data.num_agents != len(agents):
        return
    assumed = (
        list(range(len(agents))) if draws and (data.batch_size or loaders_of(data)) else agents
    )
    if (numbers := data.agents or assumed) != agents:
        raise ValueError(
            f"the AgentData is for {agents_in_words(numbers)}, but this process holds "
            f"{agents_in_words(agents)}. Give it their shards in that order, and "
            "agents=network.local_agents."
        )


class BatchSource:
    """The batches of one call of `fit`."""

    def __init__(self, data: Any, eval_data: Any, device: torch.device, agents: list[int]) -> None:
        _refuse_list(data, "data to fit")
        if hasattr(data, "__array__") and not isinstance(data, Tensor):
            map_tensors(len, data)  # raises: an array would otherwise pass for a stream
        self.stream: Any = None
        self._device, self._num_agents = device, len(agents)
        self.shards = data if isinstance(data, AgentData) else None
        self.loaders = loaders_of(data)
        if self.loaders is not None:
            self.loaders.forget_rounds()  # those of another run
        self._minibatches: AgentData | None = None
        self._iterator: Iterator[Batch] | None = None
        require_own_shards(data, agents)
        require_own_shards(eval_data, agents, draws=False)
        if isinstance(data, AgentData):
            data.to(device)
            self._minibatches = data if data.batch_size else None
        if isinstance(data, AgentData) or _is_batch(data):
            # The caller's own tensors, so that a callback's changes to them are seen.
            self.latest: Batch = as_one_batch(data, "data")
        elif isinstance(data, Iterable) and not isinstance(data, (str, bytes)):
            self.stream, self.latest = data, None
        else:
            raise TypeError(
                f"data is a {type(data).__name__}. Give one batch, a tp.AgentData, or an iterable "
                "of batches."
            )
        self.has_eval_data = eval_data is not None
        self._evaluation_batch = self.latest
        if eval_data is not None:
            self._evaluation_batch = as_one_batch(eval_data, "eval_data")
            checked(self._evaluation_batch, len(agents), device)  # before any round is spent
        if isinstance(data, AgentData):
            checked(self.latest, len(agents), device)
        self._drawn = False

    def set_aside(self, share: float, world: World) -> tuple[Batch, Batch] | None:
        """Train on the rest of a share of the samples, if every process can split them off.

        Reports still describe all of them. Returns the two parts.
        """
        parts = None
        if self.shards is not None:
            with suppress(TypeError, ValueError), keeping_random_state(self._device):
                parts = self.shards.split(share)
        if not all(world.gather(parts is not None)) or parts is None:
            return None
        self.shards, self.loaders = parts[0], loaders_of(parts[0])
        self._minibatches = parts[0] if parts[0].batch_size else None
        self.latest = parts[0].whole()
        return self.latest, parts[1].whole()

    @property
    def varies(self) -> bool:
        """Whether rounds see different batches."""
        return self.draws_once or self._minibatches is not None

    @property
    def draws_once(self) -> bool:
        """Whether a round's batch cannot be drawn again."""
        return self.stream is not None or self.loaders is not None

    def rounds_per_pass(self, world: World) -> int:
        """How many rounds read as many rows as one pass over all the data."""
        if self.loaders is not None:
            lengths = [_UNKNOWN_LENGTH if n is None else n for n in self.loaders.lengths()]
            batches, count = world.sum(
                torch.tensor([sum(lengths), len(lengths)], device="cpu")
            ).tolist()
            return max(batches // count, 1)
        data = self._minibatches
        if data is None or not data.batch_size:
            return 1
        own = torch.tensor([int(data.sizes.sum()), data.num_agents * data.batch_size], device="cpu")
        rows, drawn = world.sum(own).tolist()
        return max(rows // drawn, 1)

    @property
    def evaluates_training_data(self) -> bool:
        """Whether reports describe all the data that is trained on, and no other."""
        return (
            self.stream is None and not self.has_eval_data and self.latest is self._evaluation_batch
        )

    @property
    def can_resume(self) -> bool:
        """Whether the batches can go on from where a checkpoint left them."""
        return self.stream is None or saves_state(self.stream)

    @property
    def can_evaluate(self) -> bool:
        """Whether there is data for a report yet. A stream has none before its first batch."""
        return self.stream is None or self.has_eval_data or self._drawn

    @property
    def evaluation_batch(self) -> Batch:
        """The data that reports describe."""
        return (
            self.latest
            if self.stream is not None and not self.has_eval_data
            else self._evaluation_batch
        )

    def draw(self, round: int, *, lazily: bool = False) -> Batch:
        """The round's batch. Raises StopIteration when a stream has ended.

        `lazily` makes that of an `AgentData` a `LazyBatch`, for a round of only some agents.
        """
        if lazily and self.shards is not None:
            return checked(lazy_batch(self.shards, round), self._num_agents, self._device)
        if is_on_demand(self.latest) and self.shards is not None:  # `drawn` keeps them loaded
            return drawn(
                self.draw(round, lazily=True), torch.arange(self._num_agents, device="cpu")
            )
        if self._minibatches is not None:
            return self._minibatches.batch(round)
        if self.loaders is not None:
            return self.loaders.draw(round)
        if self.stream is not None:
            is_first = self._iterator is None
            if self._iterator is None:
                self._iterator = iter(self.stream)
            self.latest, self._drawn = next(self._iterator), True
            if is_first:
                _warn_of_one_loader(self.stream, self.latest, self._num_agents)
        return self.latest

    def state_dict(self) -> dict[str, Any]:
        """The loaders' positions; or a stream's last batch, for a resume with no round left."""
        if self.shards is not None and self.loaders is not None:
            return self.shards.state_dict()
        if not (self._drawn and self.can_resume) or self.has_eval_data:
            return {}
        return {"batch": self.latest} if _survives_saving(self.latest) else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.shards is not None and self.loaders is not None:
            self.shards.load_state_dict({"round": 0} | state)
        elif "batch" in state:
            self.latest, self._drawn = (
                map_tensors(lambda t: t.to(self._device), state["batch"]),
                True,
            )

    @property
    def described(self) -> str:
        """What a report calls the data that it describes."""
        return "eval_data" if self.has_eval_data else "the training samples"

    def notes(self) -> list[str]:
        """What the report should say of the data that it describes."""
        if self.has_eval_data:
            return ["The figures describe eval_data."]
        if self.stream is not None:
            return ["The figures describe the stream's last batch; pass eval_data= for others."]
        return []
