"""Looks for proof that constraints cannot hold together.

It minimises the sum of squared violations, starting from the model. For convex constraints, a
minimum above zero is a proof, however far the run has come: the violations there weight the
constraints into one function that is positive everywhere (Farkas's lemma). Those with no weight
take no part in the conflict.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.binding import LocalConstraint
from torchpenal.devices import in_float64
from torchpenal.errors import agents_in_words, listing
from torchpenal.training.judge import Judge, Point


class _Decided(Exception):
    """Ends the search early."""


class _Height:
    """The loss for the line search. A change that rounding would hide is taken from the slopes."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, float, Tensor, float] | None = None

    def at(self, row: Tensor, loss: float, gradient: Tensor, rounding: float) -> float:
        height = loss
        if self._last is not None:
            old_row, old_loss, old_gradient, old_height = self._last
            change = loss - old_loss
            by_slopes = float((gradient + old_gradient) @ (row - old_row)) / 2
            height = old_height + (by_slopes if abs(by_slopes - change) <= rounding else change)
        self._last = (row, loss, gradient, height)
        return height


class _Search:
    def __init__(self, judge: Judge, point: Point, batch: Batch) -> None:
        self.judge, self.world, self.start = judge, judge.world, point.row
        _, self.batch = judge.spread(point, batch)
        self.length = max(float(point.row.norm()), 1.0)
        # A stand-in that cannot be met says nothing about the strict value behind it.
        self.local = [local for local in judge.bound.constraints if not local.constraint.strict]

    def _spread(self, row: Tensor) -> Tensor:
        return row.expand(len(self.judge.bound.numbers), -1)

    def _direction(self, number: int) -> Tensor:
        normal = randomness.random_normal(number, self.start.shape, self.start)
        return self.length * normal / normal.norm()

    def values(self, row: Tensor) -> list[Tensor]:
        """By holder; a pooled constraint's mean is at every holder."""
        terms = [local.value_term() for local in self.local]
        found = self.judge.bound.runner.values(terms, self._spread(row), self.batch)
        return [self._filled(local, value) for local, value in zip(self.local, found, strict=True)]

    def _filled(self, local: LocalConstraint, value: Tensor | None) -> Tensor:
        if value is None:
            value = self.start.new_full((len(local.numbers), 1), local.missing)
        value = in_float64(value).reshape(len(value), math.prod(value.shape[1:]))
        if not local.constraint.pooled:
            return value
        applies = ~value.isneginf()
        parts = self.world.gather((value.where(applies, 0).sum(0).cpu(), applies.sum(0).cpu()))
        # A process without holders does not know how many elements there are.
        totals, counts = (pad_sequence(list(column)).sum(1) for column in zip(*parts, strict=True))
        mean = (totals / counts.clamp(min=1))[: value.shape[1]]
        return torch.where(applies, mean.to(value.device), value)

    def _total(self, tensors: list[Tensor]) -> float:
        return float(self.world.sum(torch.stack([tensor.sum() for tensor in tensors]).sum()))

    def measure_units(self) -> None:
        """Scale each element to a distance, so that none dwarfs another. Flat ones drop out."""
        here, count = self.values(self.start), 6
        squares = [torch.zeros_like(value) for value in here]
        for number in range(count):
            there = self.values(self.start + 0.1 * self._direction(number))
            for square, a, b in zip(squares, here, there, strict=True):
                square += (a - b).nan_to_num(0, 0, 0).square()
        spread = count * (0.1 * self.length) ** 2 / len(self.start)
        self.units = [(spread / square).sqrt().nan_to_num(0, 0, 0) for square in squares]

    def gaps(self, values: list[Tensor]) -> list[Tensor]:
        """Signed violations, as distances."""
        return [
            (value.relu() if local.is_inequality else value) * unit
            for local, value, unit in zip(self.local, values, self.units, strict=True)
        ]

    def evaluate(self, row: Tensor) -> tuple[float, Tensor, list[Tensor]]:
        """Half the sum of squared gaps, its gradient, and the constraints' values."""
        values = self.values(row)
        gaps = self.gaps(values)
        terms = [
            local.pull_term((gap * unit).to(row))
            for local, gap, unit in zip(self.local, gaps, self.units, strict=True)
        ]
        gradient = self.judge.bound.runner.gradient(terms, self._spread(row), self.batch)[0]
        gradient = self.world.sum(in_float64(gradient).sum(0))
        return self._total([gap.square() for gap in gaps]) / 2, gradient, values

    def within_tolerance(self, values: list[Tensor]) -> bool:
        return not self._total(
            [
                (local.constraint.violation(value) > self.judge.tolerance) & (unit > 0)
                for local, value, unit in zip(self.local, values, self.units, strict=True)
            ]
        )

    def minimise(self, budget: int) -> tuple[Tensor, list[Tensor], float] | None:
        """A point where the violations cannot fall, its values, and the gradient's norm there."""
        first = self.evaluate(self.start)[0]
        if not 0 < first < math.inf:
            return None
        unit, calls, height = math.sqrt(first), 0, _Height()
        eps, start = torch.finfo(self.start.dtype).eps, in_float64(self.start)
        best: tuple[Tensor, list[Tensor], float] | None = None
        best_clearance, best_loss = 0.0, 0.0

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, best_clearance, best_loss, calls
            exact = start + torch.from_numpy(x * unit).to(start.device)
            row = exact.to(self.start)
            loss, gradient, values = self.evaluate(row)
            calls += 1
            slope = float(gradient.norm())
            if self.within_tolerance(values) or not math.isfinite(loss + slope):
                best = None
                raise _Decided
            # By convexity, no feasible point is nearer than 2 * loss / slope.
            clearance = 2 * loss / (slope or 1e-300) / (self.length + math.sqrt(2 * loss))
            blur = 4 * eps * (float(row.norm()) + math.sqrt(2 * loss))  # rounding in a gap
            if loss < 0.99 * best_loss:  # that was no minimum, only a gentle slope
                best, best_clearance, best_loss = None, 0.0, 0.0
            if clearance > max(best_clearance, 30 if slope <= blur else 1e4):
                best, best_clearance, best_loss = (row, values, slope), clearance, loss
            if clearance > 1e7 or calls >= budget:
                raise _Decided
            level = height.at(exact, loss, gradient, 4 * blur * math.sqrt(2 * loss))
            return level / first, gradient.cpu().numpy() / unit

        with suppress(_Decided):
            options = {"ftol": 0, "gtol": 0, "maxcor": 20 if len(self.start) < 10_000 else 3}
            minimize(
                objective, np.zeros(len(self.start)), jac=True, method="L-BFGS-B", options=options
            )
        return None if best is None or self._falls_far_off(best[0]) else best

    def _falls_far_off(self, row: Tensor) -> bool:
        """A slope too gentle for the line search shows where its tangent reaches zero."""
        loss, gradient, _ = self.evaluate(row)
        steepness = float(gradient.square().sum())
        if not steepness:
            return False
        return self.evaluate(row - (loss / steepness * gradient).to(row))[0] < 0.99 * loss

    def looks_convex(self, row: Tensor, values: list[Tensor]) -> bool:
        """Whether the weighted constraints stay positive, and bend upwards, along a few rays."""
        weights = [gap * unit for gap, unit in zip(self.gaps(values), self.units, strict=True)]

        def combined(at: list[Tensor]) -> tuple[float, float]:
            terms = [torch.where(y != 0, y * g, 0) for y, g in zip(weights, at, strict=True)]
            return self._total(terms), self._total([term.abs() for term in terms])

        least = combined(values)[0]
        for number in range(6):
            ray, before = (-1) ** number * self._direction(number // 2), least
            for reach in (0.25, 0.5, 1, 2, 4, 8):
                value, size = combined(self.values(row + reach * ray))
                bends_up = reach == 0.25 or value + least >= 2 * before - 1e-3 * size
                if not (bends_up and value > least / 2 - 1e-3 * size):
                    return False
                before = value
        return True

    def culprits(self, values: list[Tensor], slope: float) -> list[str]:
        names = []
        gaps = [gap.abs().amax(1) for gap in self.gaps(values)]
        floor = max(10 * slope, 1e-9 * self._total(gaps))
        for local, gap in zip(self.local, gaps, strict=True):
            own = local.numbers[gap.cpu() > floor].tolist()
            agents = sorted(agent for part in self.world.gather(own) for agent in part)
            if agents:
                where = "(pooled)" if local.constraint.pooled else f"at {agents_in_words(agents)}"
                names.append(f"{local.name!r} {where}")
        return names


@torch.no_grad()
def find_conflict(judge: Judge, point: Point, batch: Batch, budget: int) -> str | None:
    """The constraints that cannot hold together, with their agents; or None, without proof."""
    search = _Search(judge, point, batch)
    if not search.local:
        return None
    template = judge.bound.runner.template
    with template.evaluating(), randomness.keeping_random_state(point.row.device):
        search.measure_units()
        found = search.minimise(budget)
        if found is None or not search.looks_convex(*found[:2]):
            return None
        return listing(search.culprits(*found[1:]), most=20) or None
