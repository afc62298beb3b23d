"""When exact diffusion measures its steps, tests for noise and extrapolates.

This is the only part of the method that reduces over the whole network.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, map_tensors
from torchpenal.methods.extrapolation import Extrapolation, Variable, squared_distance
from torchpenal.methods.noise import NoiseTest
from torchpenal.methods.probes import Probe, finite
from torchpenal.methods.step_size import StepRule

if TYPE_CHECKING:
    from torchpenal.methods.exact import ExactDiffusion

WINDOW = 25
_SMALL = 2**17  # weights in the whole network, up to which a history of them is cheap


def is_due(notes: dict[str, object]) -> bool:
    age, due = notes["age"], notes["due"]
    assert isinstance(age, int) and isinstance(due, int)
    return age <= 1 or age >= due - 1 or (age % WINDOW == 0 and bool(notes["balanced"]))


class Review:
    """What the method does before a round for which `is_due`."""

    def __init__(self, method: "ExactDiffusion", w: Tensor, batch: Batch) -> None:
        def full_precision(tensor: Tensor) -> Tensor:
            return tensor.to(w.dtype) if tensor.dtype in (torch.bfloat16, torch.half) else tensor

        self.method, self.w = method, w
        autocast = torch.is_autocast_enabled(w.device.type)
        self.batch = map_tensors(full_precision, batch) if autocast else batch
        self.notes, self.world = method._shared_memory, method.network.world
        self.center = self.world.sum(w.sum(0)) / method.network.num_agents

    def run(self) -> None:
        with torch.autocast(self.w.device.type, enabled=False):  # differences need every digit
            self._run()

    def _run(self) -> None:
        method, notes = self.method, self.notes
        age, measure = notes["age"], notes["age"] >= notes["due"]
        noise = NoiseTest(method.oracle, method._duals, method.memory, notes)
        if "noise/point" in notes:
            noisy = noise.end(self.batch, self.world)
            measure |= noisy != notes["noisy"]
            notes["noisy"] = noisy
            method._bind_duals()
        if measure or age % WINDOW == 0:
            self._tune(measure)
        if age in (0, notes["due"] - 1):
            noise.begin(self.center, self.batch)

    def _is_deep(self) -> bool:
        layers = [
            module
            for module in self.method.agents.template.modules()
            if any(parameter.requires_grad for parameter in module.parameters(recurse=False))
        ]
        return len(layers) > 1 or any(isinstance(layer, torch.nn.RNNBase) for layer in layers)

    def _can_balance(self) -> bool:
        method = self.method
        return (
            method._given("lr") is None
            and method._given("eta") is None
            and not any(self.notes["noisy"])
            and not any(dual.rough for dual in method._duals)
            and not self._is_deep()
            and method.network.num_agents * self.w.shape[1] <= _SMALL
        )

    def _variables(self) -> list[Variable]:
        """The weights, then the duals, in the metric in which the recursion contracts."""
        method, mu = self.method, self.notes["mu"]
        variables = [
            Variable("w", self.w, method.memory, mu.rsqrt()),
            Variable("u", method.memory["u"], method.memory, (2 * mu).sqrt()),
        ]
        for dual in method._duals:
            state, step = dual.state, dual.beta * dual.state["rho"]
            variables += [Variable("multiplier", state["multiplier"], state, finite(step.rsqrt()))]
            if dual.pooled:
                variables += [Variable("share", state["share"], state, (2 * step).sqrt())]
        return variables

    def _tune(self, measure: bool) -> None:
        notes = self.notes
        was_balanced, notes["balanced"] = notes["balanced"], self._can_balance()
        if not (was_balanced and notes["balanced"]):
            if measure or was_balanced:
                self._forget_history()
                self._measure(None)
            if notes["balanced"]:
                self._anchor()
                Extrapolation(self._variables(), notes, self.world).restart()
            return
        extrapolation = Extrapolation(self._variables(), notes, self.world)
        residual, before = extrapolation.residual(), notes.get("residual", math.inf)
        undone = extrapolation.undo_if_worse(residual)
        notes["residual"] = before if undone else residual
        factor, notes["factor"] = notes.get("factor"), self.method.param_groups[0]["lr"]
        # A residual that grows by itself means that the steps have become too long.
        unstable = not undone and residual > 4 * before and residual > 1e-4 * self._size()
        if measure or unstable:
            changed = self._measure(self._imbalance() if measure else None)
            self._anchor()
            if changed:
                notes["residual"] = math.inf
                Extrapolation(self._variables(), notes, self.world).restart()
                return
        if undone:
            return
        if factor != notes["factor"] or self.method.network.faults or not 0 < residual < math.inf:
            extrapolation.restart()  # successive windows are not the same map
            return
        extrapolation.extrapolate(residual)
        self._repair()
        extrapolation.begin_window()
        self._set_reach()

    def _size(self) -> float:
        return float(self.world.sum((self.w.square() / self.notes["mu"]).sum())) ** 0.5

    def _repair(self) -> None:
        """Extrapolation magnifies rounding in the zero sums, and may cross a multiplier's floor."""
        method = self.method
        for sums in (method.memory["u"], *(d.state["share"] for d in method._duals if d.pooled)):
            sums -= self.world.sum(sums.sum(0)) / method.network.num_agents
        for dual in method._duals:
            dual.state["multiplier"].copy_(dual.clip(dual.state["multiplier"]))

    def _anchor(self) -> None:
        for variable in self._variables():
            variable.save("anchor", variable.value.clone())

    def _forget_history(self) -> None:
        for store in (self.method.memory, *self.method._holder_memory.values()):
            for name in [*store]:
                if name.endswith(("/anchor", "/start", "/ends", "/moves")):
                    del store[name]
        for name in ("columns", "scale", "residual"):
            self.notes.pop(name, None)

    def _imbalance(self) -> float | None:
        weights, *duals = self._variables()
        primal = squared_distance([weights], "anchor", self.world) ** 0.5
        dual = squared_distance(duals, "anchor", self.world) ** 0.5
        if not max(primal, dual) > 1000 * torch.finfo(self.w.dtype).eps * self._size():
            return None  # only rounding is left
        return dual / primal if primal else math.inf

    def _set_reach(self) -> float:
        """The longest step that an agent may take: a bound on the harm of a stale step size."""
        length = max(float(self.center.norm().nan_to_num(0, 0)), 1.0)
        self.notes["reach"] = length / (10 if self._is_deep() else 4)
        return length

    def _measure(self, imbalance: float | None) -> bool:
        """Renew the steps. Whether they changed by enough to matter."""
        method, notes, age = self.method, self.notes, self.notes["age"]
        if notes["balanced"]:
            gap = max(100, 3 * age // 10) if age else WINDOW
        else:  # a network's curvature moves fast at first, and never stops
            gap = min(max(3 * age // 10, min(age, 50), WINDOW), 500)
        notes["due"] = (age + gap) // WINDOW * WINDOW if age > 1 or notes["balanced"] else 10
        lr, eta = method._given("lr"), method._given("eta")
        if lr is not None and eta is not None:
            return False
        length = self._set_reach()
        probe = Probe(method.oracle, method._duals, self.w, self.batch, length)
        rule = StepRule(probe, method._duals, self.world, notes, self.w.new_ones(()), length)
        if notes["balanced"]:
            mu, rhos = rule.balanced(imbalance)
        elif self._is_deep() and lr is None and eta is None:
            mu, rhos = rule.bold()
        else:
            mu, rhos = rule.simple(any(notes["noisy"]), lr, eta)
        old = [notes["mu"], *(dual.state["rho"] for dual in method._duals)]
        close = [a.isclose(b, 0.15, 0).all() for a, b in zip([mu, *rhos], old, strict=True)]
        if notes["balanced"] and age and not self.world.max((~torch.stack(close)).long().max()):
            return False
        notes["mu"] = mu.expand_as(notes["mu"]).clone()
        for dual, rho in zip(method._duals, rhos, strict=True):
            dual.state["rho"].copy_(rho)
        notes["least_mu"] = float(mu.min())
        sizes = torch.cat([self.w.new_zeros(1), *(rho.flatten() for rho in rhos)])
        notes["largest_eta"] = float(self.world.max(sizes.max())) / 2
        return True
