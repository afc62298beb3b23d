"""Penalties: elementwise functions of a constraint's violation.

An inequality's violation is `v = max(g, 0)`, and an equality's is `v = |h|`. Each penalty here
has value and slope zero at `v = 0`, so it never acts on a constraint that is met.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Cubic", "Quadratic", "SmoothAbs"]


@dataclass(frozen=True)
class Quadratic:
    """The default penalty, `v²`."""

    def __call__(self, violation: Tensor) -> Tensor:
        return violation**2


@dataclass(frozen=True)
class Cubic:
    """The penalty `v³`: smooth at the boundary, but weak on small violations."""

    def __call__(self, violation: Tensor) -> Tensor:
        return violation**3


@dataclass(frozen=True)
class SmoothAbs:
    """The penalty `sqrt(v² + rho²) - rho`, whose slope never exceeds one.

    Args:
        rho: The violation at which it turns from quadratic to linear. Its curvature at zero is
            `1 / rho`, so a smaller `rho` needs a smaller step.
    """

    rho: float = 0.01

    def __post_init__(self) -> None:
        if not 0 < self.rho < math.inf:
            raise ValueError(
                f"SmoothAbs: rho is {self.rho!r}, but must be positive and finite. "
                "Use a violation that you consider small, such as rho=0.01."
            )

    def __call__(self, violation: Tensor) -> Tensor:
        # Rearranged so that small violations do not cancel and large ones do not overflow.
        root = torch.hypot(violation, torch.full_like(violation, self.rho))
        return violation * (violation / (root + self.rho))
