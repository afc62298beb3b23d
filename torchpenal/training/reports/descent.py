"""Searches for a better model nearby, since a step that is too small also stops a model."""

from torchpenal.backend.batches import Batch
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Evaluation

_MOVES = (0.05, 0.3)  # the lengths to try, as shares of the model's
_CLEAR_FALL = 0.01  # of the cost; a smaller gain is not worth calling the run stalled


def can_improve(evaluator: Evaluator, evaluation: Evaluation, batch: Batch) -> bool:
    """Whether a move down the cost's gradient is clearly cheaper, and violates nothing more."""
    point, local_problem = evaluation.point, evaluator.local_problem
    with evaluator.measuring(point.row.device):
        gradient = evaluator.gradient([local_problem.cost_term()], point, batch)
    gradient = evaluator.world.sum(gradient).to(point.row)
    if not gradient.any():
        return False
    downhill = -gradient / gradient.norm() * (float(point.row.norm()) or 1.0)
    for share in _MOVES:
        other = evaluator(point._replace(row=point.row + share * downhill), batch)
        pairs = zip(other.results, evaluation.results, strict=True)
        cheaper = other.cost < evaluation.cost - _CLEAR_FALL * abs(evaluation.cost)
        if cheaper and all(new.worst <= old.worst for new, old in pairs):
            return True
    return False
