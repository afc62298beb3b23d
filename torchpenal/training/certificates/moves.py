"""Finds a small move of the weights that gives every bound a margin.

The move is a sum of a few directions, each of which is tried once on the training samples. To first
order the outputs are linear in its coefficients `b`, which are scaled so that `|b|` is the size of
the change in the outputs. They minimise

    sum_j max(target - margin_j(b), 0)^2 + (damping |b|)^2.

Each new direction is the gradient of that sum in the weights, as in conjugate gradients. Its part
in the output layer's bias is a direction of its own, since that moves a threshold exactly.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torchpenal.devices import in_float64
from torchpenal.training.certificates.margins import TrainedBound
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

Restore = Callable[[Point], Point | None]
"""Gives a model nearby that meets the constraints that read no data, if it finds one."""

TYPICAL_MARGIN = 4.0
"""What a model tends to need on its training samples, to pass on others."""
_MOST_GRADIENTS, _GRADIENTS_FOR_A_GAP = 5, 2
_LEAST_GAIN = 1 / 3  # of the sum; a direction that gains less mostly fits the samples' noise
_DAMPING = 0.1  # per root of a sample, since a margin grows with the root of the samples
_TRIAL_LENGTH = 0.3  # at which a direction is bent to meet the other constraints
_SOLVER = {"max_nfev": 8, "ftol": 1e-2, "xtol": 1e-2}


class Aim(NamedTuple):
    """A moved model, how far it is predicted to fall short, and its distance from the last one."""

    point: Point
    shortfall: float
    distance: float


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
        self._reached: Any = 0.0  # the coefficients of the last model that was really made
        self._samples = float(torch.cat([bound.anchored.samples for bound in bounds]).mean())

    def _damping(self, target: float) -> float:
        """It fades at large targets, where opposed bounds must be balanced at any price."""
        return _DAMPING * self._samples**0.5 / max(target / TYPICAL_MARGIN, 1)

    def _moved(self, b: np.ndarray) -> list[Tensor]:
        return [torch.tensordot(own.new_tensor(b), own, 1) for own in self._changes]

    def _shortfalls(self, moves: list[Tensor], target: float) -> Tensor:
        shortfalls = [
            bound.margins(own._replace(outputs=own.outputs + move)).shortfalls(target)
            for bound, own, move in zip(self._bounds, self._entries, moves, strict=True)
        ]
        return torch.cat(shortfalls)

    def _residuals(self, b: np.ndarray, target: float) -> np.ndarray:
        shortfalls = self._shortfalls(self._moved(b), target).numpy()
        return np.concatenate([shortfalls, self._damping(target) * b])

    def _solve(self, target: float) -> np.ndarray:
        """Choose the coefficients, and return the terms whose squares they minimise."""
        if not len(self._b):
            return self._residuals(self._b, target)
        found = least_squares(self._residuals, self._b, args=(target,), **_SOLVER)
        self._b = found.x
        return found.fun

    def towards(self, target: float) -> Aim:
        """The model that gets nearest to a margin of `target` on every bound."""
        residuals = self._solve(target)
        row = self._origin.row + self._rows.new_tensor(self._b) @ self._rows
        lengths = (residuals[: len(residuals) - len(self._b)], self._b - self._reached)
        return Aim(self._origin._replace(row=row), *(float(np.linalg.norm(x)) for x in lengths))

    def correct(self, point: Point, share: float) -> None:
        """Go on from the bounds' new anchor, which was made `share` of the way to the last aim."""
        self._b = self._reached = self._reached + share * (self._b - self._reached)
        self._origin = point._replace(row=point.row - self._rows.new_tensor(self._b) @ self._rows)
        self._entries = [
            bound.entries._replace(outputs=bound.entries.outputs - move)
            for bound, move in zip(self._bounds, self._moved(self._b), strict=True)
        ]

    def find_directions(self, target: float) -> None:
        """Add directions for as long as they make it clearly cheaper to reach the target."""
        # A threshold closes a gap only by flagging all or none, so it must not come first.
        has_gap = any(bound.anchored.ceiling.isfinite().any() for bound in self._bounds)
        total = np.square(self._solve(target)).sum()
        for number in range(_MOST_GRADIENTS):
            is_needed = has_gap and number < _GRADIENTS_FOR_A_GAP
            before, (bias, rest) = total, self._gradient(target)
            if self._add(bias) and not is_needed:
                total = np.square(self._solve(target)).sum()
                if total < (1 - _LEAST_GAIN) * before:
                    continue
            kept = self._rows, self._changes, self._b
            self._add(rest)
            after = np.square(self._solve(target)).sum()
            # Without any direction there is no line, so the first is kept whatever it gains.
            if len(kept[2]) and not is_needed and not after < (1 - _LEAST_GAIN) * total:
                self._rows, self._changes, self._b = kept
                break
            total = after

    def _gradient(self, target: float) -> tuple[Tensor, Tensor]:
        """The sum's gradient in the parameters that could be an output's bias, and in the rest."""
        moves = [move.requires_grad_() for move in self._moved(self._b)]
        with torch.enable_grad():
            total = self._shortfalls(moves, target).square().sum() / 2
        slopes = torch.autograd.grad(total, moves, materialize_grads=True)
        origin, gradient = self._origin, in_float64(torch.zeros_like(self._origin.row))
        for bound, slope, move in zip(self._bounds, slopes, moves, strict=True):
            gradient += bound.gradient(origin, slope, self._damping(target) ** 2 * move.detach())
        downhill = -self._evaluator.world.sum(gradient).to(origin.row)
        template = self._evaluator.local_problem.runner.template
        is_bias = downhill.new_zeros(sum(template.sizes))
        sizes = {1, *(bound.channels for bound in self._bounds)}
        for piece in template.split(is_bias):
            piece.fill_(piece.ndim < 2 and piece.numel() in sizes)
        is_bias = is_bias if origin.personal is None else origin.personal.spread(is_bias)
        return downhill * is_bias, downhill * (1 - is_bias)

    def _try(self, step: Tensor) -> tuple[list[Tensor], Tensor]:
        """What a step changes in each bound's outputs; and the inner products of that change with
        each direction's, and with itself."""
        point = self._origin._replace(row=self._origin.row + step)
        changes, products = [], []
        for bound, own, known in zip(self._bounds, self._entries, self._changes, strict=True):
            changes.append(change := bound.read(point).outputs - own.outputs)
            products.append(bound.products(torch.cat([known, change[None]]), change))
        return changes, torch.stack(products).sum(0)

    def _add(self, direction: Tensor) -> bool:
        """Add what is new in a direction, scaled to length 1. False if nothing is."""
        origin = self._origin
        if not 0 < (norm := float(direction.norm())) < np.inf:
            return False
        small = 3 * torch.finfo(direction.dtype).eps ** 0.5 * max(float(origin.row.norm()), 1.0)
        changes, products = self._try(step := direction * (small / norm))
        if not 0 < products[-1] < np.inf:
            return False
        scale = _TRIAL_LENGTH / float(products[-1].sqrt())
        allowed = self._restore(trial := origin._replace(row=origin.row + scale * step))
        if allowed is not None and allowed is not trial:
            changes, products = self._try(step := allowed.row - origin.row)
        known, rest = products[:-1], float(products[-1] - products[:-1].square().sum())
        if not rest > 1e-4 * products[-1]:
            return False

        def extended(old: Tensor, new: Tensor) -> Tensor:  # Gram and Schmidt
            new = (new - torch.tensordot(known.to(old), old, 1)) / rest**0.5
            return torch.cat([old, new[None]])

        self._rows, self._b = extended(self._rows, step), np.append(self._b, 0.0)
        self._changes = list(map(extended, self._changes, changes))
        return True
