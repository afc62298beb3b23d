"""Notices a classifier that meets its bounds by giving every row the same class."""

from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.batching.batches import Batch
from torchpenal.batching.plans import Term
from torchpenal.batching.runner import Runner
from torchpenal.constraints.averages import Averages
from torchpenal.training.judge import Judge, Point

_LABEL = "the model's predictions"


def _class_range(model: Any, batch: Batch) -> tuple[None, Tensor]:
    x, y = batch[:2]
    logits = (model(x) if callable(model) else x @ model).reshape(y.numel(), -1)
    classes = (logits[:, 0] > 0) if logits.shape[1] == 1 else logits.argmax(1)
    return None, torch.stack([classes.float().max(), -classes.float().min()])


@torch.no_grad()
def constant_class(judge: Judge, point: Point, batch: Batch) -> int | None:
    """The one class that the model predicts, if the problem bounds a classifier's rates."""
    if not any(c.strict or isinstance(c, Averages) for c in judge.bound.problem.constraints):
        return None
    w, batch = judge.spread(point, batch)
    runner: Runner = judge.bound.runner
    runner.warned.add(_LABEL)
    try:
        with runner.template.evaluating(), randomness.keeping_random_state(w.device):
            (found,) = runner.values([Term(_LABEL, _class_range, missing=-torch.inf)], w, batch)
    except Exception:  # a strict bound on something that is no classifier of (x, y) batches
        found = None
    nothing = torch.full((2,), -torch.inf, device=w.device)
    own = nothing if found is None else found.amax(0)
    highest, negated_lowest = judge.world.max(own.float()).tolist()  # one dtype in every process
    return int(highest) if highest == -negated_lowest else None


def constant_warning(label: int) -> str:
    return (
        f"Every constraint holds, but only as a constant classifier that predicts {label} for "
        "every row: loosen the bounds, or give the model better features."
    )
