"""The agents, network and problem that `train` runs."""

import argparse
import re
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from torchpenal.cli.bounds import Bound
from torchpenal.cli.federation import Federation
from torchpenal.cli.model import build_module
from torchpenal.cli.shell import device_named, notify
from torchpenal.cli.values import label
from torchpenal.errors import listing

RIDGE = 1e-4
MOST_WEIGHTS = 10**8  # at all agents together
# Whole shards give exact counts, which small groups need. Each distinct size costs a call.
_WHOLE_ROWS, _WHOLE_SIZES, _WHOLE_STEPS = 20_000, 24, 1000
_BATCH_SIZE, _BATCH_STEPS = 256, 6000
# The reader's messages end with keywords and calls that the command line does not have.
_PYTHON_ADVICE = re.compile(r"\. (?:Pass|If the columns|Load its|Open it with) |, or pass ")


def _cost(model: nn.Sequential, batch: tuple[Tensor, ...]) -> Tensor:
    loss = F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])
    weights = [parameter for parameter in model.parameters() if parameter.ndim == 2]
    return loss + RIDGE * sum(weight.square().sum() for weight in weights)


def _network(name: str, data: Federation, seed: int) -> tp.Network:
    count = len(data.names)
    if name in tp.topologies.__all__:
        seeded = {"seed": seed} if name in ("erdos_renyi", "geometric") else {}
        return tp.Network(getattr(tp.topologies, name)(count, **seeded))
    if not Path(name).is_file():
        raise ValueError(
            f"--network {name!r} is no file, nor one of {listing(tp.topologies.__all__)}."
        )
    try:
        network = tp.Network.read(name)
    except ValueError as error:
        cause = _PYTHON_ADVICE.split(str(error))[0].rstrip(".")
        raise ValueError(
            f"{cause}. --network takes GraphML, GML, or a list of links under the header "
            "'source,target'."
        ) from None
    if network.num_agents != count:
        raise ValueError(
            f"{name} has {network.num_agents} nodes, but there are {count} agents. Give a network "
            "with one node an agent."
        )
    place = {label(agent): k for k, agent in enumerate(data.names)}
    nodes = [label(str(node)) for node in network.names]
    strangers = [repr(data.names[place[agent]]) for agent in sorted(place.keys() - nodes)]
    if sorted(nodes) == sorted(place):
        data.reorder([place[node] for node in nodes])
    elif strangers and any(node in place and not node.isdecimal() for node in nodes):
        raise ValueError(
            f"{name} names some of the agents, but has no node for {listing(strangers)}. Spell "
            "the names alike."
        )
    else:
        pairs = [f"{a} is {b}" for a, b in zip(data.names, network.names, strict=True)]
        notify(f"the nodes of {name} are not named as the agents, so in order {listing(pairs, 4)}.")
    return network


class Job:
    def __init__(self, options: argparse.Namespace, data: Federation, bounds: list[Bound]) -> None:
        self._options = options
        device = device_named(options.device)
        widths = [data.x.shape[1], *options.hidden, 1]
        size = len(data.names) * sum((a + 1) * b for a, b in zip(widths, widths[1:], strict=False))
        if size > MOST_WEIGHTS:
            raise ValueError(
                f"the agents would hold {size:,} weights, but the limit is {MOST_WEIGHTS:,}. Use "
                "fewer agents, fewer columns or a smaller --hidden."
            )
        network = _network(options.network, data, options.seed)
        sizes = [len(rows) for rows in data.train]
        whole = sum(sizes) <= _WHOLE_ROWS and len(set(sizes)) <= _WHOLE_SIZES
        self.default_steps = _WHOLE_STEPS if whole else _BATCH_STEPS
        self._steps = options.steps or self.default_steps
        columns = [data.x, data.y, *data.groups.values()]
        shards = [tuple(torch.from_numpy(c[rows]) for c in columns) for rows in data.train]
        batch_size = None if whole else min(_BATCH_SIZE, max(sizes))
        self._data = tp.AgentData(shards, batch_size, seed=options.seed)
        constraints = [self._constraint(bound, data) for bound in bounds]
        problem = tp.Problem(_cost, constraints, agent_weights=[n / sum(sizes) for n in sizes])
        torch.manual_seed(options.seed)
        agents = tp.Agents(build_module(widths), len(sizes)).to(device)
        self._method = tp.ExactDiffusion(agents, network, problem)

    def _constraint(self, bound: Bound, data: Federation) -> tp.Inequality:
        options = {"pooled": True, "data": self._data} if self._options.pooled else {}
        if bound.column is not None:
            options["num_groups"] = int(data.groups[bound.column].max()) + 1
            options["group_index"] = 2 + list(data.groups).index(bound.column)
        return getattr(tp.constraints, bound.rate)(float(bound.limit), name=bound.name, **options)

    def _fit(self, steps: int) -> tp.Report:
        def show_progress(round: int) -> None:
            if round and round % max(steps // 5, 1) == 0 and not sys.stderr.isatty():
                print(f"round {round:,} of {steps:,}", file=sys.stderr, flush=True)

        return tp.fit(
            self._method,
            self._data,
            steps=steps,
            log_dir=self._options.out,
            callback=show_progress,
            checkpoint_every=500,
            resume=True,
        )

    def run(self) -> tp.Report:
        """Without `--steps`, a run that ends outside its bounds goes on, to four times as long."""
        for factor in (1,) if self._options.steps else (1, 2, 4):
            report = self._fit(factor * self._steps)
            if report.feasible and report.round == factor * self._steps:
                break
        if self._options.steps and self._method.round > self._steps:
            notify(f"the run is at round {self._method.round:,}, past --steps, and stays there.")
        return report
