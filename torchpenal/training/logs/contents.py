"""What the log says of a run, beyond its basic curves: test figures, overview and settings."""

import math
from typing import Any

from torchpenal.methods.base import Method
from torchpenal.network.aggregator import MEAN
from torchpenal.training.reports.results import Figures, mean_over_agents
from torchpenal.training.source import BatchSource

# TensorBoard opens on the group of tags that sorts first, and sorts its cards by their tags.
OVERVIEW = "Overview"
PICTURE_TAG = f"{OVERVIEW}/6. network"


def metric_scalars(prefix: str, figures: Figures) -> dict[str, float]:
    """Each metric's mean over the agents."""
    return {
        f"{prefix}/{name}": mean_over_agents(values, figures.evaluation)
        for name, values in figures.metrics.items()
    }


def held_out_scalars(test: Figures) -> dict[str, float]:
    """The cost, metrics and violations on the test data."""
    evaluation = test.evaluation
    scalars = {"test/cost": evaluation.cost, **metric_scalars("test", test)}
    if evaluation.results:
        scalars["test/max_violation"] = evaluation.max_violation
        scalars["test/feasible"] = float(evaluation.feasible)
    return scalars | {f"test/violation/{r.local.name}": r.worst for r in evaluation.results}


def overview(scalars: dict[str, Any], figures: Figures, test: Figures | None) -> dict[str, Any]:
    """The curves of the first page, numbered in the order in which to read them."""
    part = "test" if test else "train"
    cards = {"1. cost": scalars["cost"]}
    for name in figures.metrics or (["cost"] if test else []):
        cards[f"2. {part} {name}"] = scalars[f"{part}/{name}"]
    for prefix, source in (("3a.", figures), ("3b. test", test)):
        for result in source.evaluation.results if source else ():
            if result.excess != -math.inf:
                cards[f"{prefix} {result.local.name} - bound"] = result.excess
    for result in figures.evaluation.results:
        cards[f"4. {result.local.name} price"] = scalars.get(f"multiplier/{result.local.name}")
    cards["5. disagreement"] = scalars["disagreement"]
    return {f"{OVERVIEW}/{title}": value for title, value in cards.items()}


def settings(method: Method, source: BatchSource, **options: Any) -> dict[str, Any]:
    """What tells one run from another, as the numbers, flags and strings that HParams takes."""
    network = method.network
    tuned = {name: value for name, value in method.param_groups[0].items() if name != "params"}
    found = {
        "method": type(method).__name__,
        **tuned,
        **method.resume_options(),
        "agents": network.num_agents,
        "links": network.global_links.incoming.nnz // (2 if network.symmetric else 1),
        **(vars(network.faults) if network.faults else {}),
        "aggregate": None if network.aggregator == MEAN else network.aggregator,
        "parameters": method.agents.weight.shape[1],
        "personal": ", ".join(method.agents.personal) or None,
        "batch_size": None if source.shards is None else source.shards.batch_size,
        "constraints": ", ".join(method.problem.names) or None,
        **options,
    }
    return {
        name: value if isinstance(value, bool | int | float) else str(value)
        for name, value in found.items()
        if value is not None
    }
