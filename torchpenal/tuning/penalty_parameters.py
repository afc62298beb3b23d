"""Chooses each constraint element's penalty parameter `rho`, up to one common factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.parts.multipliers import Multipliers
from torchpenal.tuning.probes import Probe, finite


@dataclass(frozen=True)
class UnitPenalties:
    """Finds the `rho` at which each agent's penalties together have a curvature of one.

    Each is the inverse of its element's squared slope, so the element's own scale drops out.
    """

    directions: int  # random directions in which the slopes are measured
    # A slope seen once may come back, so a share of it is kept: more where the element is slack.
    binding_memory: float
    slack_memory: float
    slack_weight: float  # below 1, a slack element leaves most of the curvature to those that bind
    slack_below: float = 1e-9  # of the largest multiplier

    def __call__(
        self, probe: Probe, duals: Sequence[Multipliers], scale: Tensor, remember: bool
    ) -> list[Tensor]:
        rhos, one = [], probe.one
        for dual, slope in zip(duals, probe.squared_slopes(scale, self.directions)[0], strict=True):
            sizes = torch.cat([dual.multiplier.abs().flatten(), 0 * one[None]])
            largest = probe.world.max(sizes.max())
            slack = dual.project(dual.multiplier).abs() <= self.slack_below * largest
            slack &= dual.local.is_inequality
            memory = torch.where(slack, self.slack_memory * one, self.binding_memory)
            slope = torch.maximum(slope, memory * dual.state.squared_slope)
            if remember:
                dual.state.squared_slope.copy_(slope)
            if dual.pooled:
                rhos.append(finite(1 / probe.largest_row(slope)))
            else:
                rhos.append(finite(torch.where(slack, self.slack_weight, one) / slope))
        return normalised(probe, rhos, scale, least=self.slack_weight)


def normalised(probe: Probe, rhos: list[Tensor], scale: Tensor, least: float) -> list[Tensor]:
    """Divide by each agent's curvature under all its penalties, since parallel ones add up."""
    rhos = [rho.expand_as(value) for rho, value in zip(rhos, probe.values, strict=True)]
    curvatures = probe.curvature(probe.terms(rhos=rhos), scale)
    divided = []
    for dual, rho in zip(probe.duals, rhos, strict=True):
        own = curvatures if dual.local.rows is None else curvatures[dual.local.rows]
        if dual.pooled:  # the shares keep their zero sum only if all use one rho
            own = probe.largest_row(curvatures).expand(len(rho))
        divided.append(rho / own.clamp(min=least).view(-1, *[1] * (rho.ndim - 1)))
    return divided
