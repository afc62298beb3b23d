"""The simplest dual rule: a constraint's weight is the slope of a penalty on its violation."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.plans import Term
from torchpenal.local_problem import LocalConstraint
from torchpenal.parts.oracle import Oracle
from torchpenal.penalties import Quadratic

_DEFAULT_PENALTY = Quadratic()


def _penalty_term(local: LocalConstraint) -> Term:
    penalty = local.constraint.penalty or _DEFAULT_PENALTY

    def penalised(model: Any, batch: Batch, *args: Tensor) -> tuple[Tensor, Tensor]:
        smooth, value = local.both(model, batch, args)
        if value is not smooth:  # the true value, with the surrogate's gradient
            smooth = smooth.clamp(min=torch.finfo(smooth.dtype).min)
            value = value + (smooth - smooth.detach())
        penalties = penalty(local.constraint.violation(value))
        return penalties.sum() if penalties.ndim else penalties, value

    return local.term(penalised)


def penalty_gradient(
    oracle: Oracle, constraints: Iterable[LocalConstraint], w: Tensor, batch: Batch
) -> Tensor:
    """`grad p_k(w_k)`, `[N, M]`, where `p_k` sums agent k's penalties for these constraints."""
    return oracle.gradient([_penalty_term(local) for local in constraints], w, batch)
