"""Notices a classifier that meets its bounds by giving every row the same class."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.backend.folds import Max
from torchpenal.backend.plans import Term
from torchpenal.backend.runner import Runner
from torchpenal.constraints.averages import Averages
from torchpenal.constraints.reading import IGNORED, LabelForm, Reader, predicted_classes, samples_of
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_LABEL = "the model's predictions"


def _class_range(reader: Reader, model: Any, batch: Batch) -> tuple[None, Tensor]:
    logits, labels, *_ = reader(model, *batch[:2])
    classes = predicted_classes(logits).float()
    ends = torch.stack([classes, -classes]).masked_fill(labels.flatten() == IGNORED, -torch.inf)
    return None, ends.amax(1)


@torch.no_grad()
def constant_class(evaluator: Evaluator, point: Point, batch: Batch) -> int | None:
    """The one class that the model predicts, if the problem bounds a classifier's rates."""
    if not any(
        c.strict or (isinstance(c, Averages) and c.reads_classes)
        for c in evaluator.local_problem.problem.constraints
    ):
        return None
    w, batch = evaluator.broadcast(point, batch)
    runner: Runner = evaluator.local_problem.runner
    runner.warned.add(_LABEL)
    try:
        form = LabelForm.of([part[1] for part in samples_of(batch)])
        form = form._replace(lowest=0, highest=0)  # any label values will do
        rates = [c for c in evaluator.local_problem.problem.constraints if isinstance(c, Averages)]
        reader = Reader(_LABEL, form, next((rate.output for rate in rates if rate.output), None))
        term = Term(_LABEL, partial(_class_range, reader), missing=-torch.inf, fold=Max)
        with runner.template.evaluating(), randomness.keeping_random_state(w.device):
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
