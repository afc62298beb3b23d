"""Finds a small move of the weights that gives every bound a margin.

The move is a sum of a few directions, each of which is tried once on the training samples. To first
order the outputs are linear in its coefficients `b`, which are scaled so that `|b|` is the size of
the change in the outputs. They minimise

    sum_j max(target - margin_j(b), 0)^2 + (damping |b|)^2.

Each new direction is the gradient of that sum in the weights, as in conjugate gradients. Its part
in the output layer's bias is a direction of its own, since that moves a threshold exactly.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torchpenal.training.certificates.margins import TrainedBound
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

Restore = Callable[[Point], Point | None]
"""Gives a model nearby that meets the constraints that read no data, if it finds one."""

_MOST_GRADIENTS = 5
_LEAST_GAIN = 0.1  # of the sum, for which another gradient is worth its pass over the data
_DAMPING = 0.03  # per root of a sample, since a margin grows with the root of the samples
_TRIAL_LENGTH = 0.3  # at which a direction is bent to meet the other constraints
_MOST_ITERATIONS = 8


class Moves:
    """Moves from one model, at which the bounds are anchored. All processes call it together."""

    def __init__(
        self, evaluator: Evaluator, bounds: Sequence[TrainedBound], origin: Point, restore: Restore
    ) -> None:
        self._evaluator, self._bounds = evaluator, bounds
        self._origin, self._restore = origin, restore
        self._entries = [bound.entries for bound in bounds]
        self._rows = origin.row.new_zeros(0, len(origin.row))
        self._changes = [own.outputs.new_zeros(0, *own.outputs.shape) for own in self._entries]
        self._b = np.zeros(0)
        samples = torch.cat([bound.margins(bound.entries).samples for bound in bounds])
        self._damping = _DAMPING * float(samples.mean().sqrt())

    def _moved(self, b: np.ndarray) -> list[Tensor]:
        return [torch.tensordot(own.new_tensor(b), own, 1) for own in self._changes]

    def _shortfalls(self, moves: list[Tensor], target: float) -> Tensor:
        triples = zip(self._bounds, self._entries, moves, strict=True)
        margins = [
            bound.margins(own._replace(outputs=own.outputs + move)) for bound, own, move in triples
        ]
        return (target - torch.cat([found.open_ended for found in margins])).relu()

    def _residuals(self, b: np.ndarray, target: float) -> np.ndarray:
        return np.concatenate([self._shortfalls(self._moved(b), target).numpy(), self._damping * b])

    def _solve(self, target: float) -> float:
        """Choose the coefficients, and return half the sum that they minimise."""
        if len(self._b):
            options = {"max_nfev": _MOST_ITERATIONS, "ftol": 1e-2, "xtol": 1e-2}
            found = least_squares(self._residuals, self._b, args=(target,), **options)
            self._b = found.x
            return float(found.cost)
        return float(np.square(self._residuals(self._b, target)).sum()) / 2

    def towards(self, target: float) -> tuple[Point, float]:
        """The moved model, and how far it is predicted to fall short of the target."""
        self._solve(target)
        row = self._origin.row + self._rows.new_tensor(self._b) @ self._rows
        shortfall = self._shortfalls(self._moved(self._b), target).norm()
        return self._origin._replace(row=row), float(shortfall)

    def find_directions(self, target: float) -> None:
        """Add directions for as long as they make it clearly cheaper to reach the target."""
        before = self._solve(target)
        for number in range(_MOST_GRADIENTS):
            bias, rest = self._gradient(target)
            is_bias_first = self._add(bias) and not number  # often it is all that is needed
            if not is_bias_first:
                self._add(rest)
            after = self._solve(target)
            if not is_bias_first and not after < (1 - _LEAST_GAIN) * before:
                break
            before = after

    def _gradient(self, target: float) -> tuple[Tensor, Tensor]:
        """The sum's gradient in the parameters that could be an output's bias, and in the rest."""
        moves = [move.requires_grad_() for move in self._moved(self._b)]
        with torch.enable_grad():
            total = self._shortfalls(moves, target).square().sum() / 2
        slopes = torch.autograd.grad(total, moves, materialize_grads=True)
        local_problem, origin = self._evaluator.local_problem, self._origin
        by_rows = torch.zeros_like(origin.rows_of(local_problem.numbers))
        for bound, slope, move in zip(self._bounds, slopes, moves, strict=True):
            by_rows += bound.gradient(origin, slope, self._damping**2 * move.detach())
        template, sizes = local_problem.runner.template, {1, *(b.channels for b in self._bounds)}
        is_bias = [
            len(shape) < 2 and size in sizes
            for shape, size in zip(template.shapes, template.sizes, strict=True)
        ]
        mask = torch.cat(
            [
                by_rows.new_full((size,), flag)
                for size, flag in zip(template.sizes, is_bias, strict=True)
            ]
        )
        bias, rest = (
            origin.total_gradient(by_rows * part, local_problem.numbers, self._evaluator.world)
            for part in (mask, 1 - mask)
        )
        return -bias, -rest

    def _try(self, step: Tensor) -> list[Tensor]:
        """What a step of the weights changes in each bound's outputs."""
        point = self._origin._replace(row=self._origin.row + step)
        pairs = zip(self._bounds, self._entries, strict=True)
        return [bound.read(point).outputs - own.outputs for bound, own in pairs]

    def _products(self, changes: list[Tensor]) -> Tensor:
        """The last change's inner products with the directions' changes, and with itself."""
        triples = zip(self._bounds, self._changes, changes, strict=True)
        return sum(bound.products(torch.cat([old, new[None]]))[-1] for bound, old, new in triples)

    def _add(self, direction: Tensor) -> bool:
        """Add what is new in a direction, scaled to length 1. False if nothing is."""
        origin = self._origin
        if not 0 < (norm := float(direction.norm())) < np.inf:
            return False
        small = 3 * torch.finfo(direction.dtype).eps ** 0.5 * max(float(origin.row.norm()), 1.0)
        step = direction * (small / norm)
        products = self._products(changes := self._try(step))
        if not 0 < products[-1] < np.inf:
            return False
        trial = origin._replace(
            row=origin.row + step * (_TRIAL_LENGTH / float(products[-1].sqrt()))
        )
        if (allowed := self._restore(trial)) is not None and allowed is not trial:
            step = allowed.row - origin.row
            products = self._products(changes := self._try(step))
        known, rest = products[:-1], float(products[-1] - products[:-1].square().sum())
        if not rest > 1e-4 * products[-1]:
            return False

        def extended(old: Tensor, new: Tensor) -> Tensor:  # Gram and Schmidt
            new = (new - torch.tensordot(known.to(old), old, 1)) / rest**0.5
            return torch.cat([old, new[None]])

        self._rows, self._b = extended(self._rows, step), np.append(self._b, 0.0)
        self._changes = list(map(extended, self._changes, changes))
        return True
