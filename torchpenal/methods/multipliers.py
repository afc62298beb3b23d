"""One constraint's multipliers, and their share of a round of exact diffusion."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch, take
from torchpenal.backend.plans import Term
from torchpenal.binding import LocalConstraint, shaped_like
from torchpenal.network.network import Network

# The multipliers' step, as a share of rho.
_BETA, _STRICT_BETA, _NOISY_BETA = 0.5, 0.1, 0.05
_SMOOTHING = 0.2
State = dict[str, Tensor]
_STATE = ("multiplier", "rho", "sensitivity", "share", "trend", "last", "jump", "drift")


def blank_state(
    local: LocalConstraint, shapes: list[tuple[int, ...] | None], w: Tensor
) -> dict[str, Tensor]:
    """Zeros for every element, given each process's shape of one holder's value."""
    known = {shape for shape in shapes if shape is not None} or {()}
    shape = known.pop() if len(known) == 1 else (max(map(math.prod, known)),)
    rows = len(w) if local.constraint.pooled else len(local.numbers)
    return {name: w.new_zeros((rows, *shape)) for name in _STATE}


class Multipliers:
    """The state has a row for each holder. If the constraint is pooled, every agent has a row.

    A pooled constraint is a local one whose bound each agent shifts by its `share`. The shares
    sum to zero, and flow towards the agents whose multipliers are highest until all agree.

    A value that is `rough`, being noisy or a count of hard predictions, needs three changes:
    - The pull uses a trend of earlier values, since noise in both factors would not cancel.
    - The multiplier may dip below zero, since clipping at zero would rectify the noise.
    - It aims a little inside the bound, since the model hovers to both sides of its aim.
    """

    def __init__(self, local: LocalConstraint, state: dict[str, Tensor], noisy: bool) -> None:
        self.local, self.state, self.noisy = local, state, noisy
        self.pooled = local.constraint.pooled
        self._strict = local.constraint.strict is not None
        self.rough = noisy or self._strict
        self.beta = _NOISY_BETA if noisy else _STRICT_BETA if self.rough else _BETA
        self._is_noisy = torch.tensor(noisy, device=state["rho"].device)
        self._rows = None if local.rows is None else local.rows.to(state["rho"].device)
        self._rough_beta = state["rho"].new_full((), self.beta)

    def clip(self, slope: Tensor) -> Tensor:
        return slope.relu() if self.local.is_inequality else slope

    def at_holders(self, rows: Tensor) -> Tensor:
        return take(rows, self._rows) if self.pooled else rows

    def fitted(self, value: Tensor | None) -> Tensor:
        """The holders' values in the shape of the state."""
        like, local = self.state["multiplier"], self.local
        if value is None:
            value = like.new_full((len(local.numbers), *like.shape[1:]), local.missing)
        elif value.shape[1:] != like.shape[1:]:
            flat = value.reshape(len(value), -1)
            flat = F.pad(flat, (0, like[0].numel() - flat.shape[1]), value=local.missing)
            value = flat.view(-1, *like.shape[1:])
        value = value if value.dtype == like.dtype else value.to(like.dtype)
        if not self.pooled:
            return value
        value = value.masked_fill(value.isneginf(), 0)  # adds nothing to the pooled sum
        if self._rows is None:
            return value
        return torch.zeros_like(like).index_copy(0, self._rows, value)

    def _either(self, rough: Callable[[], State], exact: Callable[[], State]) -> State:
        """Compiled code holds both forms, so that finding noise causes no recompilation."""
        if self._strict or not torch.compiler.is_compiling():
            return rough() if self._strict or self.noisy else exact()
        if_exact = exact()
        return {
            key: new.where(self._is_noisy, if_exact[key] if key in if_exact else self.state[key])
            for key, new in rough().items()
        }

    def term(self) -> Term:
        """A term whose gradient is `s . grad g`, and whose value is `g`."""
        local, state = self.local, self.state
        multiplier, rho = state["multiplier"], state["rho"]

        def rough() -> State:
            return {"offset": multiplier + rho * state["trend"], "gain": torch.zeros_like(rho)}

        def exact() -> State:
            offset = multiplier - rho * state["share"] if self.pooled else multiplier
            return {"offset": offset, "gain": rho}

        def augmented(model: Any, batch: Batch, *rows: Tensor) -> tuple[Tensor, Tensor]:
            smooth, g = local.both(model, batch, rows[2:])
            s = shaped_like(rows[0], g, local.label)
            if torch.compiler.is_compiling() or not self.rough:
                s = self._slope(s, shaped_like(rows[1], g, local.label), g.detach())
            else:
                s = self.clip(s)
            return (s * smooth).sum(), g

        pull = self._either(rough, exact)
        return local.term(augmented, self.at_holders(pull["offset"]), self.at_holders(pull["gain"]))

    def _slope(self, offset: Tensor, rho: Tensor, g: Tensor) -> Tensor:
        if not self.local.is_inequality:
            return torch.addcmul(offset, rho, g)
        return torch.addcmul(offset, rho, g.clamp(min=torch.finfo(g.dtype).min)).relu()  # 0 * -inf

    def update(self, value: Tensor | None, margin: Tensor) -> None:
        """The local step of the multipliers. `margin` is in units of the value's usual jump."""
        state, g = self.state, self.fitted(value)
        multiplier, rho = state["multiplier"], state["rho"]
        excess = g - state["share"] if self.pooled else g

        def exact() -> State:
            return {"multiplier": multiplier.lerp(self._slope(multiplier, rho, excess), _BETA)}

        def rough() -> State:
            new, error, floor = {}, excess, None
            if self.local.is_inequality:
                applies = ~g.isneginf()
                new["last"] = torch.where(applies, g, state["last"])
                change, jump = (new["last"] - state["last"]).abs(), state["jump"]
                new["jump"] = jump = torch.where(change > 0, jump.lerp(change, 0.1), jump)
                # An exact count may stand a sliver outside its bound, and still be a whole row
                # from meeting it. It is pushed only while it fails, so a recall of 1 is reached.
                push = margin * jump if self.pooled else margin * jump * ((g > 0) | self._is_noisy)
                error, floor = torch.where(applies, excess + push, 0), -rho * jump
            step = self._rough_beta * rho
            if self._strict and not self.pooled:  # the shares' step assumes a constant one
                # A stand-in may be much steeper than the count, which makes the step timid. An
                # error that keeps its sign beyond what noise explains calls for a longer one.
                new["drift"] = state["drift"].lerp(error, 0.01)
                evidence = (state["drift"] / (0.08 * jump)).nan_to_num(0).square()
                step = step * torch.where(self._is_noisy, evidence.clamp(1, 5), 1)
            stepped = multiplier + step * error
            new["multiplier"] = stepped if floor is None else stepped.maximum(floor)
            return new | {"trend": state["trend"].lerp(error, _SMOOTHING)}

        for key, tensor in self._either(rough, exact).items():
            state[key].copy_(tensor)

    def margin(self, age: int, num_agents: int) -> float:
        """How far inside the bound to aim, in units of the value's usual jump."""
        if not self.rough:
            return 0.0
        if not self.noisy:
            margin = 1.0 if self.pooled else 2.0  # rows of data
        else:  # two standard errors of the run's average; hard predictions need a little more
            margin = 2 / math.sqrt(age + 100) + (0.05 if self.local.constraint.strict else 0.0)
        return margin / math.sqrt(num_agents) if self.pooled else margin

    def diffuse(self, network: Network) -> None:
        """Average a pooled constraint's copies with the neighbours'."""
        multiplier, rho = self.state["multiplier"], self.state["rho"]
        half = network.differences(multiplier) / 2
        multiplier -= half
        self.state["share"] += torch.where(rho > 0, half / (self.beta * rho), 0)
