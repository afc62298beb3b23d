"""A model's cost and metrics at each agent, beside its constraints' results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.errors import listing
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Evaluation, Figures

Metrics = Mapping[str, Callable[[Any, Any], Any]]
"""Functions `fn(model, batch)` that give one number, by name."""

# The log's tags and the data frame's columns use these.
_TAKEN_NAMES = ("cost", "feasible", "max_violation", "name")
_TAKEN_PREFIXES = ("test/", "violation/")


def checked_metrics(metrics: Metrics | None) -> dict[str, Callable[..., Any]]:
    """The user's `metrics`, once they are known to be functions with free names."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise TypeError(
            f"metrics is a {type(metrics).__name__}. Give a dict of functions by name, as in "
            'metrics={"accuracy": accuracy}.'
        )
    for name, fn in metrics.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"a metric's name is {name!r}. Give a string that is not empty.")
        if name in _TAKEN_NAMES or name.startswith(_TAKEN_PREFIXES):
            raise ValueError(
                f"a metric is named {name!r}, which reports use for their own figures. Rename it."
            )
        if not callable(fn) or isinstance(fn, type):
            raise TypeError(
                f"the metric {name!r} is {fn!r}, but it must be a function fn(model, batch)."
            )
    return dict(metrics)


def measure(
    evaluator: Evaluator, evaluation: Evaluation, batch: Batch, metrics: Metrics
) -> Figures:
    """An evaluation on `batch`, with its model's metrics. All processes must call it together."""
    own = evaluator.per_agent(evaluation.point, batch, dict(metrics)) if metrics else {}
    here = (evaluator.local_problem.numbers, own, evaluator.metrics_in_batches)
    all_numbers, parts, in_batches = zip(*evaluator.world.gather(here), strict=True)
    numbers = torch.cat(all_numbers)
    if names := listing([repr(name) for name in metrics if name in set().union(*in_batches)]):
        note = f"The samples were not joined for {names}, so its figure is a mean over batches."
        evaluation = replace(evaluation, notes=(*evaluation.notes, note))

    def by_agent(by_rank: Tensor) -> Tensor:
        values = torch.empty_like(by_rank).index_copy_(0, numbers, by_rank)
        values[evaluation.empty] = torch.nan
        return values

    found = {name: by_agent(torch.cat([part[name] for part in parts])) for name in metrics}
    return Figures(evaluation, by_agent(evaluation.costs), found)
