"""A probe of a few weights under linear constraints, which finds their matrices once.

That takes three calls for each weight. Every later question is then arithmetic, where an ordinary
probe would call the user's functions again.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchpenal.backend.plans import Term
from torchpenal.tuning.probes import CONSTANTS, Probe, finite

MOST_WEIGHTS = 16  # beyond this, an ordinary probe makes fewer calls


class _KnownTerms(list[Term]):
    """Terms, with each agent's Hessian of their sum, `[N, M, M]`."""

    hessian: Tensor


class DenseProbe(Probe):
    """It answers as an ordinary probe does if there are more weights, or a constraint bends."""

    @cached_property
    def _jacobians(self) -> list[Tensor] | None:
        """Each constraint's gradients: its values' shape, then `M`."""
        if self.size > MOST_WEIGHTS:
            return None
        step, eps = CONSTANTS.slope_radius * self.length, torch.finfo(self.w.dtype).eps
        shifts = step * torch.eye(self.size).to(self.w) if self.duals else ()
        ups = zip(*(self.values_at(self.w + shift) for shift in shifts), strict=True)
        downs = zip(*(self.values_at(self.w - shift) for shift in shifts), strict=True)
        jacobians, bends = [], self.one.new_zeros((), dtype=torch.bool)
        for here, above, below in zip(self.values, ups, downs, strict=True):
            up, down = torch.stack(above, -1), torch.stack(below, -1)
            rise, bend = finite(up - down) / 2, finite(up + down - 2 * here[..., None]).abs()
            rounding = math.sqrt(eps / self.size) * torch.linalg.vector_norm(rise, dim=-1)
            rounding += CONSTANTS.rounding * eps * finite(here).abs()
            bends |= (bend.mean(-1) > rounding).any()
            bends |= (here.isfinite()[..., None] & ~(up + down).isfinite()).any()  # a domain's edge
            jacobians.append(rise / step)
        return None if self.world.max(bends.long()) else jacobians

    def _hessian_matrix(self, terms: Sequence[Term]) -> Tensor:
        shifts, base = self.radius * torch.eye(self.size).to(self.w), self.gradient(terms)
        rows = torch.stack([self.gradient(terms, self.w + shift) for shift in shifts], 1)
        return finite((rows - base[:, None]) / self.radius)

    @cached_property
    def _cost_hessian(self) -> Tensor:
        return self._hessian_matrix(super().terms(cost=True))

    @cached_property
    def _lagrangian_hessian(self) -> Tensor:
        """A constraint that is linear in each weight, such as a product, may still add to it."""
        if not any(dual.multiplier.any() for dual in self.duals):
            return self._cost_hessian
        return self._hessian_matrix(super().terms(cost=True, multipliers=True))

    def terms(
        self, *, cost: bool = False, multipliers: bool = False, rhos: list[Tensor] | None = None
    ) -> list[Term]:
        terms = _KnownTerms(super().terms(cost=cost, multipliers=multipliers, rhos=rhos))
        if self._jacobians is None or (multipliers and not cost):
            return list(terms)
        hessian = self.w.new_zeros(len(self.w), self.size, self.size)
        if cost:
            hessian += self._lagrangian_hessian if multipliers else self._cost_hessian
        for dual, jacobian, rho in zip(self.duals, self._jacobians, rhos or (), strict=False):
            shape = (len(jacobian), math.prod(jacobian.shape[1:-1]), self.size)
            penalty = (rho[..., None] * jacobian).reshape(shape).mT @ jacobian.reshape(shape)
            everyone = dual.pooled or dual.local.rows is None
            hessian[slice(None) if everyone else dual.local.rows] += penalty
        terms.hessian = hessian
        return terms

    def hessian_product(
        self, terms: Sequence[Term], scale: Tensor, radius: float
    ) -> Callable[[Tensor], Tensor]:
        if not isinstance(terms, _KnownTerms):
            return super().hessian_product(terms, scale, radius)
        scaled = terms.hessian * scale * scale[..., None]
        return lambda vector: (vector[..., None] * scaled).sum(1)

    def squared_slopes(self, scale: Tensor, count: int) -> tuple[list[Tensor], list[Tensor]]:
        if self._jacobians is None:
            return super().squared_slopes(scale, count)
        norms = [(jacobian * scale).square().sum(-1) for jacobian in self._jacobians]
        return norms, [torch.ones_like(norm, dtype=torch.bool) for norm in norms]

    def column_norms(self, weights: list[Tensor], count: int) -> Tensor:
        if self._jacobians is None:
            return super().column_norms(weights, count)
        total = torch.zeros_like(self.w[0])
        for weight, jacobian in zip(weights, self._jacobians, strict=True):
            total += (weight[..., None] * jacobian.square()).reshape(-1, self.size).sum(0)
        return total
