"""Measures slopes and curvatures by finite differences, at every agent at once.

Differences need only the first derivatives that a round needs, so they work with every layer
and in the loop. Each agent probes its own callables along directions that all agents share.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.backend.plans import Term
from torchpenal.binding import LocalProblem, shaped_like
from torchpenal.methods.multipliers import Multipliers

_POWER_STEPS = 10


def finite(tensor: Tensor) -> Tensor:
    """A probe may leave a callable's domain, and an element may not apply."""
    return tensor.nan_to_num(0, 0, 0)


def _unit(rows: Tensor) -> Tensor:
    return finite(rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True))


class Probe:
    """The problem around the weights `w`, on one batch. `length` is the size of a model."""

    def __init__(
        self, bound: LocalProblem, duals: list[Multipliers], w: Tensor, batch: Batch, length: float
    ) -> None:
        self._bound, self._duals, self._w, self._batch = bound, duals, w, batch
        self._length, self.size = length, w.shape[1]
        self._radius = length * (1e-5 if w.dtype == torch.float64 else 1e-2)
        self.values = self._values(w)

    def _values(self, w: Tensor) -> list[Tensor]:
        with randomness.keeping_random_state(w.device):  # the same dropout in every probe
            values = self._bound.values(w, self._batch, smooth=True)
        return [dual.fitted(value) for dual, value in zip(self._duals, values, strict=True)]

    def gradient(self, terms: Sequence[Term], w: Tensor | None = None) -> Tensor:
        with randomness.keeping_random_state(self._w.device):
            return self._bound.runner.gradient(terms, self._w if w is None else w, self._batch)[0]

    def _directions(self, count: int) -> Iterator[Tensor]:
        """Vectors whose mean outer product is near the identity, and is it for a small model."""
        w, size = self._w, self._w.shape[1]
        if size <= count:
            yield from math.sqrt(size) * torch.eye(size, dtype=w.dtype, device=w.device)
            return
        for number in range(count):
            normal = randomness.random_normal(number, (size,), w)
            yield normal.sign() * (0.85 + 0.3 * normal.abs().tanh())  # uneven, so none cancel

    def sensitivities(self, scale: Tensor, count: int) -> tuple[list[Tensor], list[Tensor]]:
        """For each element, its gradient's squared norm at its bound, and whether it is linear.

        Coordinate j is measured in units of `scale[j]`.
        """
        slopes = [torch.zeros_like(value) for value in self.values]
        bends = [torch.zeros_like(value) for value in self.values]
        step = 0.03 * self._length / float((scale * torch.ones_like(self._w[0])).norm())
        used = 0
        for direction in self._directions(count) if self._duals else ():
            shift, used = step * scale * direction, used + 1
            sides = self._values(self._w + shift), self._values(self._w - shift)
            for slope, bend, here, up, down in zip(slopes, bends, self.values, *sides, strict=True):
                slope += finite((up - down) / (2 * step)).square()
                bend += finite(up + down - 2 * here).abs() / step**2
        norms, linear = [], []
        eps = torch.finfo(self._w.dtype).eps
        for slope, bend, here in zip(slopes, bends, self.values, strict=True):
            slope, bend, gap = slope / used, bend / used, finite(here).abs()
            straight = bend * step**2 <= math.sqrt(eps) * step * slope.sqrt() + 30 * eps * gap
            # On the way to the bound, a curved constraint's squared slope grows by 2 |g| g''.
            norms.append(slope + torch.where(straight, 0, 2 * gap * bend / self._w.shape[1]))
            linear.append(straight)
        return norms, linear

    def column_norms(self, weights: list[Tensor], count: int) -> Tensor:
        """`sum_i weights[i] * (dg_i / dw_j)**2` over the agents here, for each coordinate j."""
        total = torch.zeros_like(self._w[0])
        for number in range(count):
            terms = []
            for place, (dual, weight) in enumerate(zip(self._duals, weights, strict=True)):
                stream = randomness.key(number, place) % 2**31
                signs = randomness.random_normal(stream, weight.shape[1:], weight).sign()
                terms.append(dual.local.pull_term(dual.at_holders(signs * weight.sqrt())))
            total += finite(self.gradient(terms)).square().sum(0)
        return total / count

    def terms(self, cost: bool, pulls: bool, springs: list[Tensor] | None = None) -> list[Term]:
        """Terms whose Hessian sums the cost's, the multipliers' `s . H_g`, and `J' springs J`."""
        terms = [self._bound.cost_term()] if cost else []
        for place, dual in enumerate(self._duals if pulls or springs else ()):
            here = finite(self.values[place])
            slope = dual.clip(dual.state["multiplier"]) if pulls else torch.zeros_like(here)
            spring = springs[place] if springs else torch.zeros_like(here)
            terms.append(_spring_term(dual, slope, spring, here))
        return terms

    def _hessian(
        self, terms: Sequence[Term], scale: Tensor, radius: float
    ) -> Callable[[Tensor], Tensor]:
        base = self.gradient(terms)

        def times(vector: Tensor) -> Tensor:
            # A row for each agent is written over, since a large model has no memory to spare.
            point = (
                vector.mul_(scale) if vector.ndim == 2 else (scale * vector).repeat(len(base), 1)
            )
            step = finite(radius / torch.linalg.vector_norm(point, dim=1, keepdim=True))
            product = self.gradient(terms, point.mul_(step).add_(self._w)).sub_(base)
            return product.mul_(scale).div_(step).nan_to_num_(0, 0, 0)

        return times

    def curvature(self, terms: Sequence[Term], scale: Tensor, wide: bool = False) -> Tensor:
        """Each agent's largest Hessian eigenvalue in modulus, by power iteration.

        A `wide` difference averages over kinks, such as ReLU's.
        """
        if not terms:
            return self._w.new_zeros(len(self._w))
        times = self._hessian(terms, scale, 0.05 * self._length if wide else self._radius)
        vector = _unit(randomness.random_normal(0, self._w.shape[1:], self._w))
        for _ in range(min(_POWER_STEPS, 2 * self._w.shape[1])):
            vector = times(vector)
            largest = torch.linalg.vector_norm(vector, dim=1)
            vector = vector.div_(largest[:, None]).nan_to_num_(0, 0, 0)
        return largest

    def hessian_rows(self, terms: Sequence[Term], scale: Tensor, count: int) -> Tensor:
        """The norm of each row of the scaled Hessian, at the agent here where it is largest."""
        times = self._hessian(terms, scale, self._radius)
        squares = [times(direction).square() for direction in self._directions(count)]
        return torch.stack(squares).mean(0).amax(0).sqrt()


def _spring_term(dual: Multipliers, slope: Tensor, spring: Tensor, rest: Tensor) -> Term:
    local = dual.local

    def stretched(model: Any, batch: Batch, *rows: Tensor) -> tuple[Tensor, Tensor]:
        g = local.smooth(model, batch, rows[3:])
        slope, spring, rest = (shaped_like(row, g, local.label) for row in rows[:3])
        return ((slope + spring * finite(g.detach() - rest)) * g).sum(), g

    return local.term(stretched, *map(dual.at_holders, (slope, spring, rest)))
