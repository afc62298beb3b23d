"""The agents, network and problem that `train` runs."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpenal import constraints, topologies
from torchpenal.agents import Agents
from torchpenal.data import AgentData
from torchpenal.errors import listing
from torchpenal.methods.adam import AdamDiffusion
from torchpenal.methods.exact import ExactDiffusion
from torchpenal.network.network import Network
from torchpenal.problem import Inequality, Problem
from torchpenal.tables.encoding.cells import label
from torchpenal.tables.model import Layers, build_module, compute_logits
from torchpenal.tables.options import Notify
from torchpenal.tables.training.bounds import Bound
from torchpenal.tables.training.certificate import Certificate
from torchpenal.tables.training.federation import Federation
from torchpenal.tables.training.folder import ADAM, judged_rounds, method_name, record_verdict
from torchpenal.tables.training.options import TrainOptions
from torchpenal.training.evaluation import evaluate
from torchpenal.training.fit import fit
from torchpenal.training.report import Report

RIDGE = 1e-4
MOST_WEIGHTS = 10**8  # at all agents together
# Full batches give exact counts, which small groups need. Each distinct size costs a call.
_FULL_BATCH_ROWS, _FULL_BATCH_SIZES, _FULL_BATCH_STEPS = 20_000, 24, 1000
_BATCH_SIZE, _MINIBATCH_STEPS = 256, 6000
# The reader's messages end with keywords and calls that the command line does not have.
_PYTHON_ADVICE = re.compile(r"\. (?:Pass|If the columns|Load its|Open it with) |, or pass ")


def _cost(model: nn.Sequential, batch: tuple[Tensor, ...]) -> Tensor:
    loss = F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])
    weights = [parameter for parameter in model.parameters() if parameter.ndim == 2]
    return loss + RIDGE * sum(weight.square().sum() for weight in weights)


def _network(options: TrainOptions, data: Federation, notify: Notify) -> Network:
    """The server, topology or network file. The agents are reordered to match a file's nodes."""
    name, seed, count = options.network, options.seed, len(data.names)
    draws: dict[str, Any] = {"participation": options.participation, "seed": seed}
    if options.server:
        return Network.server(count, **draws)
    if name in topologies.__all__:
        seeded = {"seed": seed} if name in ("erdos_renyi", "geometric") else {}
        return Network(getattr(topologies, name)(count, **seeded), **draws)
    if not Path(name).is_file():
        raise ValueError(
            f"--network {name!r} is no file, nor one of {listing(topologies.__all__)}."
        )
    try:
        network = Network.read(name, **draws)
    except ValueError as error:
        cause = _PYTHON_ADVICE.split(str(error))[0].rstrip(".")
        raise ValueError(
            f"{cause}. --network takes GraphML, GML, or a list of links under the header "
            "'source,target'."
        ) from None
    if network.num_agents != count:
        raise ValueError(
            f"{name} has {network.num_agents} nodes, but there are {count} agents. Give a network "
            "with one node per agent."
        )
    place = {label(agent): k for k, agent in enumerate(data.names)}
    nodes = [label(str(node)) for node in network.names]
    unmatched = [repr(data.names[place[agent]]) for agent in sorted(place.keys() - nodes)]
    if sorted(nodes) == sorted(place):
        data.reorder([place[node] for node in nodes])
    elif unmatched and any(node in place and not node.isdecimal() for node in nodes):
        raise ValueError(
            f"{name} names some of the agents, but has no node for {listing(unmatched)}. Spell "
            "the names alike."
        )
    else:
        pairs = [f"{a} is {b}" for a, b in zip(data.names, network.names, strict=True)]
        notify(f"the nodes of {name} are not named as the agents, so in order {listing(pairs, 4)}.")
    return network


def _shards(data: Federation, x: np.ndarray, parts: list[np.ndarray]) -> list[tuple[Tensor, ...]]:
    columns = [x, data.y, *data.groups.values()]
    return [tuple(torch.from_numpy(column[rows]) for column in columns) for rows in parts]


def _layers(model: nn.Module) -> Layers:
    arrays = [parameter.detach().cpu().numpy() for parameter in model.parameters()]
    return list(zip(arrays[::2], arrays[1::2], strict=True))


class Trainer:
    """The method and data of a run. Building them checks the options, and writes nothing."""

    def __init__(
        self, options: TrainOptions, data: Federation, device: torch.device, notify: Notify
    ) -> None:
        self._options, self._federation, self._notify = options, data, notify
        widths = [data.x.shape[1], *options.hidden, 1]
        size = len(data.names) * sum((a + 1) * b for a, b in zip(widths, widths[1:], strict=False))
        if size > MOST_WEIGHTS:
            raise ValueError(
                f"the agents would hold {size:,} weights, but the limit is {MOST_WEIGHTS:,}. Use "
                "fewer agents, fewer columns or a smaller --hidden."
            )
        network = _network(options, data, notify)
        if network.cohort_size == 1 < network.num_agents:
            raise ValueError(
                f"--participation {options.participation:g} draws one of the {network.num_agents} "
                "agents at a time, but an exchange needs two. Give a larger share."
            )
        sizes = [len(rows) for rows in data.train]
        full_batch = sum(sizes) <= _FULL_BATCH_ROWS and len(set(sizes)) <= _FULL_BATCH_SIZES
        steps = _FULL_BATCH_STEPS if full_batch else _MINIBATCH_STEPS
        # Each agent takes as many steps as it would if all took part.
        self.default_steps = steps * network.num_agents // network.cohort_size
        batch_size = None if full_batch else min(_BATCH_SIZE, max(sizes))
        self._data = AgentData(_shards(data, data.x, data.train), batch_size, seed=options.seed)
        inequalities = [self._constraint(bound, self._data) for bound in options.bounds]
        problem = Problem(_cost, inequalities, agent_weights=[n / sum(sizes) for n in sizes])
        torch.manual_seed(options.seed)
        agents = Agents(build_module(widths), len(sizes)).to(device)
        method = AdamDiffusion if method_name(options) == ADAM else ExactDiffusion
        self._method = method(agents, network, problem, local_steps=options.local_steps)

    def _constraint(self, bound: Bound, samples: AgentData) -> Inequality:
        data = self._federation
        options: dict[str, Any] = {"pooled": True, "data": samples} if self._options.pooled else {}
        if self._options.confidence:  # an output that could be a probability gets no verdict
            options["output"] = "logits"
        if bound.column is not None:
            options["num_groups"] = int(data.groups[bound.column].max()) + 1
            options["group_index"] = 2 + list(data.groups).index(bound.column)
        return getattr(constraints, bound.rate)(float(bound.limit), name=bound.name, **options)

    def run(self, progress: Callable[[int, int], None]) -> tuple[Layers, int]:
        """The trained layers, and their round. It calls `progress(steps, round)` each round.

        Without `--steps`, a run that ends outside its bounds goes on, to four times as long.
        """
        given = self._options.steps
        for steps in [given] if given else [factor * self.default_steps for factor in (1, 2, 4)]:
            report = self._fit(steps, progress)
            if report.feasible and report.round == steps:
                break
        return _layers(report.model), self._method.round

    def certify(self, progress: Callable[[int, int], None]) -> tuple[Layers, int, Certificate]:
        """As `run`, with the verdict of the held-out rows.

        The run has one length, since going on after a bad verdict would be a second try.
        """
        options, data = self._options, self._federation
        judged = max(judged_rounds(options), default=0)
        steps = options.steps or judged or self.default_steps
        if 0 < judged < steps:
            self._notify(
                f"the rows held out already gave a verdict at round {judged:,}. More --steps "
                "reuse them, so the next verdict is less sure than --confidence says."
            )
        held_out = AgentData(_shards(data, data.x, data.holdout))
        with warnings.catch_warnings():  # The certificate says these in the command's terms.
            warnings.filterwarnings("ignore", ".* in validation_data ")
            report = self._fit(
                steps, progress, validation_data=held_out, confidence=options.confidence
            )
        layers, rounds = _layers(report.model), self._method.round
        tries = record_verdict(options, rounds)
        return layers, rounds, Certificate(options, data, report, self._judge(layers), tries)

    def _judge(self, layers: Layers) -> Report:
        """The verdicts on the very predictions of `predict`, which rounds otherwise than `fit`."""
        options, data = self._options, self._federation
        signs = np.where(compute_logits(layers, data.x) > 0, 1, -1).astype(np.float32)
        held_out = AgentData(_shards(data, signs[:, None], data.holdout))
        problem = Problem(_cost, [self._constraint(bound, held_out) for bound in options.bounds])
        return evaluate(nn.Identity(), problem, held_out, confidence=options.confidence)

    def _fit(self, steps: int, progress: Callable[[int, int], None], **held_out: Any) -> Report:
        report = fit(
            self._method,
            self._data,
            steps=steps,
            log_dir=self._options.out,
            callback=partial(progress, steps),
            checkpoint_every=500,
            resume=True,
            **held_out,
        )
        if self._options.steps and self._method.round > steps:
            self._notify(
                f"the run is at round {self._method.round:,}, past --steps, and stays there."
            )
        return report
