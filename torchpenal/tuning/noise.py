"""Finds which callables are noisy, by calling them at one point in two rounds."""

import copy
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
    """The values that second calls are compared with."""

    value: Tensor | None = stored("holder", "noise/sample", default=None)
    args: dict[str, Tensor] = stored("holder", "noise/arg", is_dict=True, keeps_dtype=True)
    is_taken: Tensor | None = stored("holder", "noise/taken", default=None)  # None is everyone's


class Sample(Part[SampleState]):
    """One callable's first value at each holder, and the `args` that it was given."""

    State = SampleState


@dataclass
class NoiseState:
    """The weights at which all calls are made."""

    point: Tensor | None = stored("global", "noise/point", default=None)
    points: Tensor | None = stored("agent", "noise/points", default=None, keeps_dtype=True)
    # Under sampling, the equal values that each callable must still give to count as exact.
    wanted: list[int] | None = stored("global", "noise/wanted", default=None)


class NoiseTest(Part[NoiseState]):
    """Its first samples are part of the state, so that a checkpoint can fall between the calls.

    Under sampling it reads only those who are drawn, and so lasts until enough have come twice.
    """

    State = NoiseState

    def __init__(self, duals: Sequence[DualRule[Any]]) -> None:
        super().__init__()
        self._duals = duals
        self._samples = [Sample(), *(Sample(constraint=dual.constraint) for dual in duals)]

    @property
    def has_begun(self) -> bool:
        return self.state.point is not None or self.state.points is not None

    def _value(self, oracle: Oracle, place: int, batch: Batch) -> Tensor:
        """The cost's values at place 0, and then each constraint's."""
        point, points, dual = self.state.point, self.state.points, self._duals[place - 1 : place]
        if points is not None:
            w = points.to(self._duals[0].multiplier.dtype)
        else:
            assert point is not None
            w = point.expand(len(oracle.numbers), -1)
        with randomness.keeping_random_state(w.device):
            if not place:
                return oracle.costs(w, batch).to(w.dtype, copy=True)
            local = copy.copy(dual[0].local)
            local.statistics = None  # they move with the model, which is no noise
            (value,) = oracle.runner.values([local.value_term(smooth=True)], w, batch)
        return dual[0].as_state(value).clone()

    def _args(self, place: int) -> tuple[Tensor, ...]:
        """A callable's `args`, if they have its sample's rows."""
        dual = self._duals[place - 1] if place else None
        return dual.local.args if dual and (not dual.pooled or dual.local.rows is None) else ()

    def _holds(self, place: int, like: Tensor) -> Tensor:
        """Which of a sample's rows are holders'."""
        holds, dual = like.new_ones(len(like), dtype=torch.bool), self._duals[place - 1]
        return dual.local.holders.widened(dual.local.holders.of(holds)) if dual.pooled else holds

    def begin(self, oracle: Oracle, center: Tensor, batch: Batch, drawn: int | None = None) -> None:
        """Take the first samples near `center`: one point `[M]`, or each agent's own `[N, M]`.

        `drawn` is the size of a cohort, if there are cohorts. The cost is then not tested.
        """
        size = center.shape[-1]
        nudge = randomness.random_normal(0, (size,), center) / size**0.5
        length = torch.linalg.vector_norm(center, dim=-1, keepdim=True).clamp(min=1)
        point = center + CONSTANTS.offset * nudge * length
        # Any point will do, so a row per agent is kept in half the memory.
        self.state = NoiseState(point) if point.ndim == 1 else NoiseState(points=point.bfloat16())
        if drawn is not None:
            self.state.wanted = [0, *(min(drawn, dual.num_holders) for dual in self._duals)]
        for place, sample in list(enumerate(self._samples))[drawn is not None :]:
            value = self._value(oracle, place, batch)
            args = {str(i): arg.clone() for i, arg in enumerate(self._args(place))}
            sample.state = SampleState(value, args, self._holds(place, value) if drawn else None)

    def compare(self, oracle: Oracle, batch: Batch, world: World) -> list[bool | None]:
        """Whether the cost, and then each constraint, is noisy; None where that is no news."""
        wanted = self.state.wanted or [1] * len(self._samples)
        verdicts: list[bool | None] = [None] * len(wanted)
        for place in (place for place, count in enumerate(wanted) if count > 0):
            differ, compared = world.sum(self._compared(oracle, place, batch)).tolist()
            wanted[place] = 0 if differ or self.state.wanted is None else wanted[place] - compared
            if wanted[place] <= 0:
                verdicts[place], self._samples[place].state = bool(differ), SampleState()
        if max(wanted) <= 0:
            self.state = NoiseState()
        return verdicts

    def _compared(self, oracle: Oracle, place: int, batch: Batch) -> Tensor:
        """How many holders give another value than before, and how many had given one."""
        sample, now = self._samples[place].state, self._args(place)
        assert sample.value is not None
        is_taken = sample.is_taken
        if is_taken is None:
            is_taken = sample.value.new_ones(len(sample.value), dtype=torch.bool)

        def first(old: Tensor | None, new: Tensor) -> Tensor:
            if old is None or old.shape != new.shape:
                return new
            return old.to(new.dtype).where(is_taken.view(-1, *[1] * (new.ndim - 1)), new)

        # A constraint that moves with its args is not noisy.
        sample.args = {str(i): first(sample.args.get(str(i)), arg) for i, arg in enumerate(now)}
        if now:
            self._duals[place - 1].local.args = tuple(sample.args.values())
        value = self._value(oracle, place, batch)
        if now:
            self._duals[place - 1].local.args = now
        sample.value = first(sample.value, value)
        rounding = CONSTANTS.rounding * torch.finfo(value.dtype).eps
        differs = ~sample.value.isclose(value, rounding, 0, equal_nan=True)
        if sample.is_taken is not None:
            sample.is_taken = self._holds(place, value)
        return torch.stack([differs.sum(), is_taken.sum()])
