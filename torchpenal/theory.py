"""The quantities in the theorems of Towfic and Sayed (2014), on penalised diffusion."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.agents import Agents
from torchpenal.errors import number

__all__ = ["mean_square_deviation", "step_size_bound"]


def _numbers(given: Any) -> Tensor:
    """A flat float64 tensor. It moves to the CPU first, since its device may lack that dtype."""
    given = given.detach().cpu() if isinstance(given, Tensor) else given
    return torch.as_tensor(given, dtype=torch.float64, device="cpu").flatten()


def step_size_bound(
    lambda_min: Any,
    lambda_max: Any,
    *,
    lambda_penalty: Any = 0.0,
    eta: float = 0.0,
    alpha: float = 0.0,
) -> float:
    """Theorem 2: penalised diffusion is stable in the mean square for any `lr` below this.

        min over k of   2 lambda_max / (lambda_max^2 + 2 alpha),
                        2 lambda_min / (lambda_min^2 + 2 alpha),
                        2 / (eta lambda_penalty)

    The bound is sufficient, not necessary. Each `lambda` is one number, or one per agent.

    Args:
        lambda_min: A lower bound, above zero, on the eigenvalues of an agent's cost Hessian.
        lambda_max: An upper bound on them.
        lambda_penalty: An upper bound on the eigenvalues of the Hessian of an agent's penalty.
        eta: The penalty parameter.
        alpha: The gradient noise has a variance of at most `alpha |w|^2 + sigma^2`.

    Examples:
        >>> import torchpenal as tp
        >>> tp.theory.step_size_bound(1, 4, lambda_penalty=2, eta=10)
        0.1
    """
    eta, alpha = number("eta", eta), number("alpha", alpha)
    given = [_numbers(bound) for bound in (lambda_min, lambda_max, lambda_penalty)]
    lengths = {len(bound) for bound in given}
    if 0 in lengths or len(lengths - {1}) > 1:
        raise ValueError(
            f"the bounds have {[len(bound) for bound in given]} entries. Give each as one "
            "number, or one an agent."
        )
    low, high, penalty = given
    if not ((low > 0) & (low <= high) & (high < math.inf) & (penalty >= 0)).all():
        raise ValueError(
            f"lambda_min is {lambda_min}, lambda_max {lambda_max} and lambda_penalty "
            f"{lambda_penalty}, but the theorem needs 0 < lambda_min <= lambda_max and "
            "lambda_penalty >= 0. A ridge term makes a cost strongly convex."
        )
    if eta and not penalty.any():
        raise ValueError(f"eta is {eta}, but it limits the step through lambda_penalty. Give both.")
    limits = [2 * bound / (bound**2 + 2 * alpha) for bound in (low, high)]
    if eta:
        limits.append(2 / (eta * penalty))
    return float(torch.cat(limits).min())


def mean_square_deviation(agents: Agents | Tensor, reference: Any) -> float:
    """The mean over the agents of `|w_k - reference|^2`.

    Args:
        agents: `Agents`, or their weights `[N, M]`.
        reference: A model like the agents', or its M parameters as a tensor or an array.

    Examples:
        >>> import torch, torchpenal as tp
        >>> tp.theory.mean_square_deviation(tp.Agents(torch.zeros(2), 5), [3.0, 4.0])
        25.0
    """
    w = torch.as_tensor(agents.weight if isinstance(agents, Agents) else agents)
    w = w.detach().cpu().double()
    if isinstance(reference, nn.Module):
        reference = torch.cat([p.flatten() for p in reference.parameters() if p.requires_grad])
    target = _numbers(reference)
    if w.ndim != 2 or w.shape[1] != len(target):
        raise ValueError(
            f"the agents' weights have shape {tuple(w.shape)}, but the reference has "
            f"{len(target)} parameters. Give a model like the agents' own."
        )
    return float((w - target).square().sum(1).mean())
