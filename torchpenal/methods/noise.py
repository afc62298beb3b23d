"""Finds which callables are noisy, by calling them at one point in two successive rounds."""

from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch
from torchpenal.binding import LocalProblem
from torchpenal.methods.multipliers import Multipliers
from torchpenal.network.world import World


class NoiseTest:
    """Its first sample waits in the method's memory, so that a checkpoint can fall between."""

    def __init__(
        self,
        bound: LocalProblem,
        duals: list[Multipliers],
        memory: dict[str, Tensor],
        notes: dict[str, Any],
    ) -> None:
        self._bound, self._duals, self._memory, self._notes = bound, duals, memory, notes

    def _sample(self, batch: Batch) -> list[Tensor]:
        bound = self._bound
        w = self._notes["noise/point"].expand(len(bound.numbers), -1)
        with randomness.keeping_random_state(w.device):
            costs, values = bound.costs(w, batch), bound.values(w, batch, smooth=True)
        return [costs.to(w.dtype), *map(Multipliers.fitted, self._duals, values)]

    def _stores(self) -> list[dict[str, Tensor]]:
        return [self._memory, *(dual.state for dual in self._duals)]

    def begin(self, center: Tensor, batch: Batch) -> None:
        # Off the centre, since a model of zeros gives the same loss on every batch.
        nudge = randomness.random_normal(0, center.shape, center) / len(center) ** 0.5
        self._notes["noise/point"] = center + 0.1 * nudge * center.norm().clamp(min=1)
        for store, sample in zip(self._stores(), self._sample(batch), strict=True):
            store["noise/sample"] = sample.clone()
        for dual in self._duals:
            if not dual.pooled or dual.local.rows is None:
                dual.state.update(
                    {f"noise/arg{i}": a.clone() for i, a in enumerate(dual.local.args)}
                )

    def end(self, batch: Batch, world: World) -> list[bool]:
        """Whether the cost, and then each constraint, gave another value this time."""
        current = [dual.local.args for dual in self._duals]
        for dual, args in zip(self._duals, current, strict=True):
            # A constraint that moves with its args is not noisy.
            earlier = (dual.state.pop(f"noise/arg{i}", None) for i in range(len(args)))
            dual.local.args = tuple(
                new if old is None or old.shape != new.shape else old.to(new.dtype)
                for old, new in zip(earlier, args, strict=True)
            )
        samples = self._sample(batch)
        for dual, args in zip(self._duals, current, strict=True):
            dual.local.args = args
        del self._notes["noise/point"]
        differs = []
        for store, new in zip(self._stores(), samples, strict=True):
            rounding = 100 * torch.finfo(new.dtype).eps
            same = store.pop("noise/sample").isclose(new, rounding, 0, equal_nan=True)
            differs.append(~same.all())
        return [bool(flag) for flag in world.max(torch.stack(differs).long()).tolist()]
