"""The gradients that a round takes, for all agents at once."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.plans import Term
from torchpenal.binding import LocalConstraint, LocalProblem
from torchpenal.penalties import Quadratic

_DEFAULT_PENALTY = Quadratic()


def descend(w: Tensor, step: Tensor, gradient: Tensor) -> Tensor:
    """`w - step * gradient`, written over the gradient to spare an allocation."""
    if torch.compiler.is_compiling():
        return w - step * gradient
    return torch.addcmul(w, step, gradient, value=-1, out=gradient)


def _penalty_term(local: LocalConstraint) -> Term:
    penalty = local.constraint.penalty or _DEFAULT_PENALTY

    def penalised(model: Any, batch: Batch, *args: Tensor) -> tuple[Tensor, Tensor]:
        smooth, value = local.both(model, batch, args)
        if value is not smooth:  # the true value, with the stand-in's gradient
            smooth = smooth.clamp(min=torch.finfo(smooth.dtype).min)
            value = value + (smooth - smooth.detach())
        penalties = penalty(local.constraint.violation(value))
        return penalties.sum() if penalties.ndim else penalties, value

    return local.term(penalised)


class Gradients:
    """Compiled code gets this, and not the method: torch's compiler treats optimisers apart."""

    def __init__(self, bound: LocalProblem) -> None:
        self._bound = bound
        self.costs: Tensor | None = None  # each agent's, from the latest gradient of the cost

    def of_cost(self, w: Tensor, batch: Batch) -> Tensor:
        return self.of_cost_and([], w, batch)[0]

    def of_penalties(
        self, constraints: Iterable[LocalConstraint], w: Tensor, batch: Batch
    ) -> Tensor:
        return self._bound.runner.gradient([_penalty_term(c) for c in constraints], w, batch)[0]

    def of_cost_and(
        self, terms: list[Term], w: Tensor, batch: Batch
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The gradient of the cost and the terms, in one backward pass, and the terms' values."""
        cost = self._bound.cost_term(updates_buffers=True)
        gradient, values = self._bound.runner.gradient([cost, *terms], w, batch)
        # A cost such as `w[0]` is a view of the weights, which the round overwrites.
        self.costs = w.new_zeros(w.shape[0]) if values[0] is None else values[0].clone()
        return gradient, values[1:]
