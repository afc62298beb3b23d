"""Notices a classifier that meets its bounds by giving every row the same class."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.folds import Max
from torchpenal.backend.plans import Term
from torchpenal.constraints.averages import Averages
from torchpenal.constraints.columns import BatchFormat, columns_of
from torchpenal.constraints.reading import (
    IGNORED,
    LabelForm,
    Predictions,
    Reader,
    is_undefined,
    predicted_classes,
)
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_LABEL = "the model's predictions"

Read = Callable[[Any, Batch], list[Predictions]]


def _class_range(read: Read, model: Any, batch: Batch) -> tuple[None, Tensor]:
    """The highest class and the negated lowest. A NaN output is no class, and makes both `inf`."""
    logits, labels, *_ = read(model, batch)[0]
    classes = predicted_classes(logits).float()
    ends = torch.stack([classes, -classes]).masked_fill(is_undefined(logits), torch.inf)
    ends = ends.masked_fill(labels.flatten() == IGNORED, -torch.inf)
    return None, F.pad(ends, (0, 1), value=-torch.inf).amax(1)  # a mask may have left no samples


def _plain_reader(batch: Batch) -> Read:
    """Reads `(x, y)` batches with any label values, for a strict bound of the user's own."""
    plain = BatchFormat(_LABEL)
    form = LabelForm.of([y.flatten(0, 1) for _, (y,) in columns_of(batch, plain)])
    reader = Reader(plain, form._replace(lowest=0, highest=0), multilabel=False)
    return lambda model, own: reader(model, own, plain(own))


@torch.no_grad()
def constant_class(evaluator: Evaluator, point: Point, batch: Batch) -> int | None:
    """The one class that the model predicts, if the problem bounds a classifier's rates."""
    constraints = [local.adapted for local in evaluator.local_problem.constraints]
    rates = [c for c in constraints if isinstance(c, Averages) and c.reads_classes]
    if not rates and not any(c.strict for c in constraints):
        return None
    w, batch = evaluator.broadcast(point, batch)
    runner = evaluator.local_problem.runner
    runner.warned.add(_LABEL)
    try:
        read = rates[0].read if rates else _plain_reader(batch)
        term = Term(_LABEL, partial(_class_range, read), missing=-torch.inf, fold=Max)
        with evaluator.measuring(w.device):
            (found,) = runner.values([term], w, batch)
    except Exception:  # a strict bound on something that is no classifier of (x, y) batches
        found = None
    nothing = torch.full((2,), -torch.inf, device=w.device)
    own = nothing if found is None else found.amax(0)
    own = own.float()  # one dtype in every process
    highest, negated_lowest = evaluator.world.max(own).tolist()
    return int(highest) if highest == -negated_lowest else None


def constant_warning(label: int) -> str:
    return (
        f"Every constraint holds, but only as a constant classifier that predicts {label} for "
        "every row: loosen the bounds, or give the model better features."
    )
