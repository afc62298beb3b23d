"""Chooses exact diffusion's steps: `mu` for the weights, and a `rho` for each constraint element.

Both follow from one stiffness `omega`. Each element's `rho` is `omega` over its squared slope, so
its own scale drops out, and `mu` is the inverse of the largest curvature that results.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpenal.devices import in_float64
from torchpenal.methods.multipliers import Multipliers
from torchpenal.methods.probes import Probe, finite
from torchpenal.network.world import World

# The jumps of a noisy or a strict constraint would shake the model, so it gets less stiffness.
_NOISY_SHARE, _STRICT_SHARE = 0.2, 0.8
_IDLE_WEIGHT = 0.1  # an element that does not bind leaves most of the stiffness to those that do


@dataclass
class StepRule:
    """One measurement of the steps. `notes` keeps what the next one needs."""

    probe: Probe
    duals: list[Multipliers]
    world: World
    notes: dict[str, Any]
    one: Tensor
    length: float

    def _largest(self, values: Tensor) -> float:
        return float(self.world.max(finite(values).max()))

    def _typical(self, values: Tensor) -> float:
        """The mean, over the whole network, of the values above zero."""
        values = in_float64(finite(values))
        total, count = self.world.sum(torch.stack([values.sum(), (values > 0).sum()])).tolist()
        return total / max(count, 1)

    def _cost_stiffness(self, scale: Tensor) -> float:
        """The cost's curvature; or, if it is nearly linear, what keeps a step short."""
        terms = self.probe.terms(cost=True, pulls=False)
        curvature = self._largest(self.probe.curvature(terms, scale))
        slope = self._largest(torch.linalg.vector_norm(self.probe.gradient(terms) * scale, dim=1))
        return max(curvature, slope / self.length) or self.notes.get("omega", 1.0)

    def _unit_rhos(self, scale: Tensor, exact: bool) -> list[Tensor]:
        """The `rho` at which each agent's constraints together have a curvature of one."""
        norms, _ = self.probe.sensitivities(scale, 16 if exact else 6)
        springs = []
        for dual, norm in zip(self.duals, norms, strict=True):
            idle = dual.clip(dual.state["multiplier"]).abs() <= 1e-9 * self._size(dual)
            idle &= dual.local.is_inequality
            # A slope seen once may come back, above all where the constraint is slack now.
            known = dual.state["sensitivity"]
            fading = 0.1 if exact else torch.where(idle, self.one, 0.7)
            norm = torch.maximum(norm, fading * known)
            if self.notes["age"]:  # the start, often all zeros, is no guide
                known.copy_(norm)
            spring = torch.where(idle & exact & (not dual.pooled), _IDLE_WEIGHT, self.one) / norm
            springs.append(finite(1 / self._common(norm) if dual.pooled else spring))
        return self._uncrowded(springs, scale, least=_IDLE_WEIGHT if exact else 1.0)

    def _uncrowded(self, springs: list[Tensor], scale: Tensor, least: float) -> list[Tensor]:
        """Divide by each agent's curvature under all its springs, since parallel ones add up."""
        springs = [s.expand_as(value) for s, value in zip(springs, self.probe.values, strict=True)]
        crowding = self.probe.curvature(self.probe.terms(False, False, springs), scale)
        rhos = []
        for dual, spring in zip(self.duals, springs, strict=True):
            own = crowding if dual.local.rows is None else crowding[dual.local.rows]
            if dual.pooled:  # the shares keep their zero sum only if all use one rho
                own = self._common(crowding).expand(len(spring))
            rhos.append(spring / own.clamp(min=least).view(-1, *[1] * (spring.ndim - 1)))
        return rhos

    def _size(self, dual: Multipliers) -> Tensor:
        sizes = torch.cat([dual.state["multiplier"].abs().flatten(), 0 * self.one[None]])
        return self.world.max(sizes.max())

    def _common(self, rows: Tensor) -> Tensor:
        return self.world.max(rows.amax(0))

    def simple(
        self, noisy: bool, lr: float | None, eta: float | None
    ) -> tuple[Tensor, list[Tensor]]:
        """One step for all coordinates: for noise, hard predictions and large problems."""
        probe, one = self.probe, self.one
        caution = 0.5 if noisy else 0.7
        if eta is not None:
            rhos = [torch.full_like(value, 2 * eta) for value in probe.values]
            curvature = self._largest(probe.curvature(probe.terms(True, True, rhos), one))
            return one * caution / max(curvature, self._cost_stiffness(one)), rhos
        omega = 0.5 / lr if lr else self._cost_stiffness(one)
        if not lr:  # a cost that flattens for a while must not send the step soaring
            omega = self.notes["omega"] = max(omega, self.notes.get("omega", 0.0) / 1.5)
        shares = [
            _NOISY_SHARE if d.noisy else _STRICT_SHARE if d.rough else 1.0 for d in self.duals
        ]
        rhos = [omega * s * rho for s, rho in zip(shares, self._unit_rhos(one, False), strict=True)]
        if lr:
            return one * lr, rhos
        curvature = omega
        if self.duals and self.notes["age"]:
            curvature = max(omega, self._largest(probe.curvature(probe.terms(True, True), one)))
        return one * caution / (curvature + omega * max(shares, default=0.0)), rhos

    def bold(self) -> tuple[Tensor, list[Tensor]]:
        """One step for a deep model.

        Such a model sharpens until its step is barely stable, so a step that follows the
        curvature shrinks without end. This one starts from the first curvature, keeps a round's
        move to a small share of the model, and comes down to the stable step only slowly.
        """
        probe, one, notes = self.probe, self.one, self.notes
        terms = probe.terms(cost=True, pulls=True)
        curvatures = probe.curvature(terms, one, wide=True)
        notes.setdefault("first_curvature", self._typical(curvatures))
        annealed = notes["first_curvature"] * (1 + notes["age"] / 1000)
        slope = self._typical(torch.linalg.vector_norm(probe.gradient(terms), dim=1))
        omega = max(min(annealed, 2 * self._largest(curvatures)), slope / (0.07 * self.length))
        # Multipliers that last need a stable step. A model that swings would break two opposed
        # bounds in turn, and their multipliers would feed the swing.
        pulls = probe.curvature(probe.terms(cost=False, pulls=True), one, wide=True)
        omega = max(omega, min(notes["age"] / 1000, 1) ** 2 * self._largest(pulls))
        omega = notes["omega"] = max(omega, notes.get("omega", 0.0) / 1.5) or 1.0
        springs = []
        for dual, norm in zip(self.duals, probe.sensitivities(one, 6)[0], strict=True):
            # An element that is saturated now may soon be as steep as the others.
            known = dual.state["sensitivity"]
            known.copy_(torch.maximum(norm.clamp(min=self._typical(norm)), 0.8 * known))
            springs.append(finite(1 / (self._common(known) if dual.pooled else known)))
        rhos = self._uncrowded([s / 3 for s in springs], one, least=1.0)
        shares = [0.3 if dual.rough else 0.1 for dual in self.duals]
        return one / omega, [omega * share * rho for share, rho in zip(shares, rhos, strict=True)]

    def balanced(self, imbalance: float | None) -> tuple[Tensor, list[Tensor]]:
        """A step for each coordinate, for small exact problems.

        `imbalance` is how far the duals moved since the last measurement, over how far the
        weights did. As in PDLP, `omega` goes halfway to where the two would be equal.
        """
        probe, notes = self.probe, self.notes
        if "columns" not in notes:
            notes["columns"] = self._equilibrate()
            notes["omega"] = notes["first_omega"] = self._cost_stiffness(notes["columns"])
            notes["scale"] = notes["columns"].clone()
        if imbalance is not None and not 0.5 < imbalance < 2:
            omega = notes["omega"] * math.sqrt(min(max(imbalance, 1e-2), 1e2))
            notes["omega"] = min(
                max(omega, 1e-6 * notes["first_omega"]), 1e9 * notes["first_omega"]
            )
        omega, columns, scale = notes["omega"], notes["columns"], notes["scale"]
        rhos = [omega * rho for rho in self._unit_rhos(columns, exact=True)]
        rows = self.world.max(probe.hessian_rows(probe.terms(True, True), scale, 8))
        scale = notes["scale"] = (rows / scale**2 + omega / columns**2).rsqrt()
        curvature = self._largest(probe.curvature(probe.terms(True, True, rhos), scale))
        return scale**2 / max(curvature, 0.5), rhos

    def _equilibrate(self) -> Tensor:
        """Ruiz's scaling, as in OSQP: units that give the linear constraints even columns."""
        scale = self.one.repeat(self.probe.size)
        for _ in range(4):
            norms, linear = self.probe.sensitivities(scale, 8)
            weights = [finite(flat / norm) for norm, flat in zip(norms, linear, strict=True)]
            columns = self.world.sum(self.probe.column_norms(weights, 8)) * scale**2
            present = columns > 0
            if not present.any():
                break
            relative = columns / columns[present].log().mean().exp()
            scale = (scale * torch.where(present, relative**-0.35, 1)).clamp(1e-2, 1e2)
        return scale
