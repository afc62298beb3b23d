"""Measures models on held-out data: one set for all agents, or one set for each."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import is_from_shards, map_tensors, tensors_in
from torchpenal.backend.packing import with_copies
from torchpenal.constraints.averages import Averages
from torchpenal.data import AgentData
from torchpenal.local_problem import LocalConstraint
from torchpenal.methods.base import Method
from torchpenal.network.world import World
from torchpenal.problem import Constraint, Problem
from torchpenal.training.checksums import checksum
from torchpenal.training.reports.evaluator import evaluator_like
from torchpenal.training.reports.figures import Metrics, measure
from torchpenal.training.reports.results import Figures, Point
from torchpenal.training.source import as_one_batch, require_own_shards


def _for_all_holders(fn: Callable[..., Tensor], constraint: Constraint) -> Callable[..., Tensor]:
    """`fn` on one batch with every holder's `args`: all their elements, or their pooled mean."""

    def values(model: Any, batch: Any, *args: Tensor) -> Tensor:
        def one(*own: Tensor) -> Tensor:
            return fn(model, with_copies(batch), *own).flatten()

        try:
            # Only `args` are mapped, so the model runs once however many holders there are.
            table = torch.vmap(one)(*args)
        except RuntimeError:
            rows = [one(*own) for own in zip(*args, strict=True)]
            if not constraint.pooled:
                return torch.cat(rows)
            table = torch.stack(rows)
        if not constraint.pooled:
            return table.flatten()
        applies = ~table.isneginf()
        mean = table.where(applies, 0).sum(0) / applies.sum(0)
        return mean.masked_fill(~applies.any(0), -torch.inf)

    return values


def _uses_args(constraint: Constraint) -> bool:
    """Whether its holders differ by their `args`. A rate's only weight the agents in a pool."""
    return bool(constraint.args) and not isinstance(constraint, Averages)


def _held_by_one(local: LocalConstraint) -> Constraint:
    """The constraint as a single agent holds it for all of its holders."""
    original, single = local.constraint, copy.copy(local.constraint)
    vars(single).update(agents=None, name=local.name)
    # A pooled rate reads its number of cells from its weights.
    weights = () if _uses_args(original) else original.args
    single.args = tuple(arg.new_ones(1, *arg.shape[1:]) for arg in weights)
    if _uses_args(original):
        vars(single).update(fn=_for_all_holders(original.fn, original))
        if original.strict is not None:
            vars(single).update(strict=_for_all_holders(original.strict, original))
    return single


def _for_each_agent(data: Any, count: int, device: torch.device) -> Any:
    """One set of samples as the batch of `count` agents. Plain tensors are not repeated."""
    batch = AgentData([data]).to(device).whole()
    if count == 1:
        return batch
    if is_from_shards(batch):
        return AgentData([data] * count).to(device).whole()
    return map_tensors(lambda tensor: tensor.expand(count, *tensor.shape[1:]), batch)


class HeldOutData:
    """The `test_data` or `validation_data` of a `fit`. Measuring on it does not change the run.

    All processes must build and call it together. Each measures the whole of a single set.

    Attributes:
        role: The name of the argument.
        is_shared: Whether the agents have one set between them.
        is_one_set: Whether that is measured once for all, as it is unless their models differ.
        batch: What `evaluator` is called on.
        samples: The same, with a shared set only once.
    """

    def __init__(
        self, method: Method, data: Any, role: str, metrics: Metrics, tolerance: float
    ) -> None:
        self._method, self.role, self._metrics = method, role, metrics
        self._device, count = method.agents.weight.device, len(method.agents)
        self.is_shared = not isinstance(data, AgentData)
        self.is_one_set = self.is_shared and not method.agents.personal
        with self.reading():
            if self.is_shared:
                _require_same_set(data, role, method.network.world)
                self.batch = self.samples = _for_each_agent(data, 1, self._device)
                if not self.is_one_set:
                    self.batch = _for_each_agent(data, count, self._device)
            elif data.num_agents != count:
                raise ValueError(
                    f"{role} has {data.num_agents} shards, but there are {count} agents. "
                    "Give one shard to each agent, or one set such as (x, y) without tp.AgentData."
                )
            else:
                require_own_shards(data, method.network.local_agents, draws=False)
                self.batch = self.samples = as_one_batch(data.to(self._device), role)
        problem = method.problem
        if self.is_one_set:
            problem = Problem(problem.cost, map(_held_by_one, method.oracle.constraints))
        self.evaluator = evaluator_like(method, problem, tolerance, alone=self.is_one_set)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A block that takes no random numbers from the run, and whose errors name the data."""
        try:
            with randomness.keeping_random_state(self._device):
                yield
        except Exception as error:
            error.add_note(f"This happened on {self.role}.")
            raise

    def __call__(self, point: Point) -> Figures:
        """A model's figures on the data."""
        self.collect_args()
        with self.reading():
            evaluation = self.evaluator(point, self.batch)
            figures = measure(self.evaluator, evaluation, self.batch, self._metrics)
        for result in evaluation.results:
            result.is_one_set = self.is_one_set
        return figures._replace(is_one_set=self.is_one_set)

    def collect_args(self) -> None:
        """Give each single constraint all holders' present `args`, which a callback may move."""
        singles = self.evaluator.local_problem.problem.constraints
        for original, single in zip(self._method.problem.constraints, singles, strict=True):
            if self.is_one_set and _uses_args(original):
                own = [arg.detach().cpu() for arg in original.args]
                everyone = self._method.network.world.gather(own)
                single.args = [torch.cat(parts)[None] for parts in zip(*everyone, strict=True)]


def _require_same_set(data: Any, role: str, world: World) -> None:
    """Refuse processes whose single test sets differ, as far as that shows without reading."""
    if world.size > 1:
        try:
            summary: Any = checksum(tensors_in(data))
        except TypeError:
            summary = type(data).__name__
        world.require_same({f"{role}, which is one set for all agents (checksum)": summary})
