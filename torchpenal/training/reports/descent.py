"""A last look for a better model nearby, since a step that is too small also stops a model."""

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.training.judge import Judge, Verdict


def can_improve(judge: Judge, verdict: Verdict, batch: Batch) -> bool:
    """Whether a move down the cost's gradient is clearly cheaper, and violates nothing more."""
    point, bound = verdict.point, judge.bound
    w, checked = judge.spread(point, batch)
    with bound.runner.template.evaluating(), randomness.keeping_random_state(w.device):
        gradient = bound.runner.gradient([bound.cost_term()], w, checked)[0]
    gradient = judge.world.sum(gradient.sum(0))
    if not gradient.any():
        return False
    downhill = -gradient / gradient.norm() * (float(point.row.norm()) or 1.0)
    for share in (0.05, 0.3):
        other = judge(point._replace(row=point.row + share * downhill), batch)
        pairs = zip(other.findings, verdict.findings, strict=True)
        cheaper = other.cost < verdict.cost - 0.01 * abs(verdict.cost)
        if cheaper and all(new.worst <= old.worst for new, old in pairs):
            return True
    return False
