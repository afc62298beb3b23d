"""The figures of a report, for any model on any data."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.agents import Agents
from torchpenal.batching.batches import Batch, count_agents
from torchpenal.batching.runner import Runner
from torchpenal.batching.template import Template
from torchpenal.binding import BoundProblem
from torchpenal.errors import whole
from torchpenal.network.network import Network
from torchpenal.network.world import World
from torchpenal.problem import Problem
from torchpenal.training import consensus, identity
from torchpenal.training.constant import constant_class, constant_warning
from torchpenal.training.judge import Judge, Point
from torchpenal.training.report import Report
from torchpenal.training.source import as_one_batch, require_own_shards


def _agents_implied(problem: Problem, batch: Batch) -> int:
    """The number of agents, from whatever shows it."""
    counts = [count_agents(batch)]
    if isinstance(problem, Problem):
        counts += [None if problem.agent_weights is None else len(problem.agent_weights)]
        counts += [count_agents(c.args) for c in problem.constraints if c.agents is None]
        counts += [max([1, *(max(c.agents) + 1 for c in problem.constraints if c.agents)])]
    return next((count for count in counts if count is not None), 1)


def evaluate(
    model_or_agents: Agents | nn.Module | Tensor,
    problem: Problem,
    data: Any = None,
    *,
    network: Network | None = None,
    tolerance: float = 1e-3,
    chunk_size: int | None = None,
) -> Report:
    """Measure a model's cost and violations, in evaluation mode.

    Args:
        model_or_agents: A model, or `Agents`, whose average is measured.
        problem: The cost and the constraints.
        data: One batch, or an `AgentData`, whose whole shards are used.
        network: Gives the number of agents where nothing else shows it. Under several processes,
            pass the sharded network to get the figures of all of them.
        tolerance: The largest violation that counts as met.
        chunk_size: The most agents to run in one call.

    Returns:
        A report without a status.

    Examples:
        >>> import torch, torchpenal as tp
        >>> problem = tp.Problem(lambda w, _: w**2, [tp.Inequality(lambda w, _: w - 1)])
        >>> report = tp.evaluate(torch.tensor(3.0), problem)
        >>> report.cost, report.max_violation, report.feasible
        (9.0, 2.0, False)
    """
    with (World() if network is None else network._world).failing_together():
        if network is not None:
            require_own_shards(data, network.local_agents, draws=False)
        batch = as_one_batch(data, "data")
        return _evaluate(model_or_agents, problem, batch, network, tolerance, chunk_size)


def _evaluate(
    model_or_agents: Agents | nn.Module | Tensor,
    problem: Problem,
    batch: Batch,
    network: Network | None,
    tolerance: float,
    chunk_size: int | None,
) -> Report:
    agents = model_or_agents if isinstance(model_or_agents, Agents) else None
    if network is None:
        num_agents = _agents_implied(problem, batch) if agents is None else len(agents)
        world, numbers = World(), torch.arange(num_agents, device="cpu")
    else:
        num_agents, world, numbers = network.num_agents, network._world, network._local_numbers()
    world.require_same({"the call of evaluate": (agents is None, tolerance)})
    if agents is None:
        template = Template(model_or_agents)
        trainable, frozen, buffers = template.read(model_or_agents)
        nothing = [tensor.new_empty(0) for tensor in frozen[:1]] or [torch.empty(0)]
        row = torch.cat([tensor.flatten() for tensor in trainable] or nothing)
        point, disagreement = Point(row, frozen, buffers), 0.0
        if world.size > 1:
            total = identity.checksum([row, *frozen, *buffers])
            world.require_same({"the model to evaluate (checksum)": total})
    else:
        if len(agents) != len(numbers):
            raise ValueError(
                f"the network has {len(numbers)} agents, but tp.Agents holds {len(agents)}. "
                "Build both for the same number."
            )
        template, point = agents._template, consensus.average(agents, world, num_agents, batch)
        disagreement = consensus.disagreement(agents, world, point.row)
    runner = Runner(template, None if chunk_size is None else whole("chunk_size", chunk_size, 1))
    judge = Judge(BoundProblem(problem, runner, numbers, num_agents), world, tolerance)
    verdict = judge(point, batch)
    message = "Every constraint holds." if problem.constraints else "There are no constraints."
    if not verdict.feasible:
        message = f"The model violates {verdict.unmet()}."
    elif (label := constant_class(judge, point, batch)) is not None:
        message = constant_warning(label)
    return judge.report(verdict, [], disagreement=disagreement, message=message)
