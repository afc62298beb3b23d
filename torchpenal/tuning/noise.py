"""Finds which callables are noisy, by calling them at one point in two successive rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.network.world import World
from torchpenal.parts.duals import DualRule
from torchpenal.parts.oracle import Oracle
from torchpenal.parts.state import Part, stored


@dataclass(frozen=True)
class NoiseConstants:
    """Where the test for noise samples, and what it puts down to rounding."""

    offset: float = 0.1  # of the model's length: a model of zeros has one loss on every batch
    rounding: float = 100.0  # values within so many epsilons of each other are the same


CONSTANTS = NoiseConstants()


@dataclass
class SampleState:
    """The value that a second call is compared with."""

    value: Tensor | None = stored("holder", "noise/sample", default=None)
    args: dict[str, Tensor] = stored("holder", "noise/arg", is_dict=True, keeps_dtype=True)


class Sample(Part[SampleState]):
    """One callable's first value, and the `args` that it was given."""

    State = SampleState


@dataclass
class NoiseState:
    """The weights at which both calls are made."""

    point: Tensor | None = stored("global", "noise/point", default=None)
    points: Tensor | None = stored("agent", "noise/points", default=None, keeps_dtype=True)


class NoiseTest(Part[NoiseState]):
    """Its first sample is part of the state, so that a checkpoint can fall between the two."""

    State = NoiseState

    def __init__(self, oracle: Oracle, duals: Sequence[DualRule[Any]]) -> None:
        super().__init__()
        self._oracle, self._duals = oracle, duals
        self._samples = [Sample(), *(Sample(constraint=dual.constraint) for dual in duals)]

    @property
    def has_begun(self) -> bool:
        return self.state.point is not None or self.state.points is not None

    def _values(self, batch: Batch) -> list[Tensor]:
        oracle, (point, points) = self._oracle, (self.state.point, self.state.points)
        if points is not None:
            w = points.to(self._duals[0].multiplier.dtype)
        else:
            assert point is not None
            w = point.expand(len(oracle.numbers), -1)
        with randomness.keeping_random_state(w.device):
            costs, values = oracle.costs(w, batch), oracle.values(w, batch, smooth=True)
        return [costs.to(w.dtype), *map(DualRule.as_state, self._duals, values)]

    def begin(self, center: Tensor, batch: Batch) -> None:
        """Take the first sample near `center`: one point `[M]`, or each agent's own `[N, M]`."""
        size = center.shape[-1]
        nudge = randomness.random_normal(0, (size,), center) / size**0.5
        length = torch.linalg.vector_norm(center, dim=-1, keepdim=True).clamp(min=1)
        point = center + CONSTANTS.offset * nudge * length
        # Any point will do, so a row per agent is kept in half the memory.
        self.state = NoiseState(point) if point.ndim == 1 else NoiseState(points=point.bfloat16())
        for sample, value in zip(self._samples, self._values(batch), strict=True):
            sample.state = SampleState(value.clone())
        for sample, dual in zip(self._samples[1:], self._duals, strict=True):
            if not dual.pooled or dual.local.rows is None:  # else their rows are not the state's
                sample.state.args = {str(i): arg.clone() for i, arg in enumerate(dual.local.args)}

    def end(self, batch: Batch, world: World) -> list[bool]:
        """Whether the cost, and then each constraint, gave another value this time."""
        current = [dual.local.args for dual in self._duals]
        for sample, dual, args in zip(self._samples[1:], self._duals, current, strict=True):
            # A constraint that moves with its args is not noisy.
            earlier = (sample.state.args.get(str(i)) for i in range(len(args)))
            dual.local.args = tuple(
                new if old is None or old.shape != new.shape else old.to(new.dtype)
                for old, new in zip(earlier, args, strict=True)
            )
        values = self._values(batch)
        for dual, args in zip(self._duals, current, strict=True):
            dual.local.args = args
        differs = []
        for sample, new in zip(self._samples, values, strict=True):
            assert sample.state.value is not None
            rounding = CONSTANTS.rounding * torch.finfo(new.dtype).eps
            differs.append(~sample.state.value.isclose(new, rounding, 0, equal_nan=True).all())
            sample.state = SampleState()
        self.state = NoiseState()
        return [bool(flag) for flag in world.max(torch.stack(differs).long()).tolist()]
