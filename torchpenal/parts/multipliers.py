"""The method of multipliers, for exact values and for noisy or hard-counted ones."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.plans import Term
from torchpenal.local_problem import LocalConstraint, shaped_like
from torchpenal.parts.duals import DualRule
from torchpenal.parts.exchange import Exchange
from torchpenal.parts.polynomials import HALF, Mixing
from torchpenal.parts.scalars import DeviceScalar
from torchpenal.parts.state import stored


@dataclass(frozen=True)
class MultiplierConstants:
    """Steps are shares of `rho`. Margins are in units of the value's usual jump."""

    exact_step: float = 0.5  # half the classical step, since the weights take only one step too
    strict_step: float = 0.1  # a count moves in jumps, which a longer step would chase
    noisy_step: float = 0.05  # averages over about twenty minibatches
    trend_rate: float = 0.2  # the trend remembers about five rounds
    jump_rate: float = 0.1  # the usual jump is a mean of about ten
    drift_rate: float = 0.01  # the drift remembers about a hundred rounds
    drift_noise: float = 0.08  # the drift that noise alone gives: about sqrt(drift_rate / 2) jumps
    max_boost: float = 5.0  # the most that a lasting drift lengthens the step
    strict_margin: float = 2.0  # samples by which a failing count aims inside its bound
    pooled_margin: float = 1.0  # the same for a pooled count, which is pushed all the time
    standard_errors: float = 2.0  # of the run's average, by which a noisy value aims inside
    warm_rounds: int = 100  # keeps that margin small in the first rounds
    noisy_strict_margin: float = 0.05  # hard predictions on minibatches need a little more


CONSTANTS = MultiplierConstants()


@dataclass
class MultiplierState:
    """Each field has an entry for each element of the constraint."""

    multiplier: Tensor = stored("holder")  # lambda
    rho: Tensor = stored("holder")  # the penalty parameter, 2 eta
    squared_slope: Tensor = stored("holder", "sensitivity")  # |grad g|^2, as last measured
    share: Tensor = stored("holder")  # of a pooled bound
    trend: Tensor = stored("holder")  # a short average of the error
    last_value: Tensor = stored("holder", "last")
    jump: Tensor = stored("holder")  # the usual change of the value between rounds
    drift: Tensor = stored("holder")  # a long average of the error


class _Change(NamedTuple):
    """A field of the state, and its next value."""

    field: Tensor
    value: Tensor


class Multipliers(DualRule[MultiplierState]):
    """One constraint's multipliers. On an exact value `g`:

        s      = max(lambda + rho g, 0)      (no max for an equality)
        lambda = (lambda + s) / 2

    A value that is noisy, or that counts hard predictions, is `filtered`:
    - `s` uses a trend of earlier values, since noise in both `s` and `grad g` would not cancel.
    - `lambda` may dip below zero, since clipping at zero would rectify the noise.
    - It aims a little inside the bound, since the model hovers to both sides of its aim.

    A pooled constraint is a local one whose bound each agent shifts by its `share`. The shares
    sum to zero, and flow towards the agents whose multipliers are highest until all agree.
    """

    State = MultiplierState

    def __init__(self, local: LocalConstraint, num_agents: int, local_steps: int = 1) -> None:
        super().__init__(local, num_agents)
        # Between exchanges a pooled multiplier sees only its own share, so it steps once in all.
        self._exact_rate = CONSTANTS.exact_step / (local_steps if self.pooled else 1)
        self._margin_scalar = DeviceScalar()
        self.set_noisy(False)

    def start(self, zeros: Tensor) -> None:
        self.state = MultiplierState(*(zeros.clone() for _ in dataclasses.fields(MultiplierState)))

    def set_noisy(self, noisy: bool) -> None:
        """Say whether the value differs between two calls at one point."""
        self.noisy, self.filtered = noisy, noisy or self.strict
        quiet_step = CONSTANTS.strict_step if self.strict else self._exact_rate
        self.step = CONSTANTS.noisy_step if noisy else quiet_step
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        if self.state is not None:
            self._is_noisy = self.state.rho.new_full((), self.noisy, dtype=torch.bool)
            self._step = self.state.rho.new_full((), self.step)

    def prepare(self, age: int) -> None:
        """Set how far inside the bound this round aims."""
        margin = 0.0
        if self.noisy:
            margin = CONSTANTS.standard_errors / math.sqrt(age + CONSTANTS.warm_rounds)
            margin += CONSTANTS.noisy_strict_margin if self.strict else 0.0
        elif self.strict:
            margin = CONSTANTS.pooled_margin if self.pooled else CONSTANTS.strict_margin
        margin = margin / math.sqrt(self.num_agents) if self.pooled else margin
        self._margin = self._margin_scalar(margin, self.state.rho)

    def _holds_both_rules(self) -> bool:
        """Compiled code does, so that finding noise causes no recompilation."""
        return torch.compiler.is_compiling() and not self.strict

    def _exact_offset(self) -> Tensor:
        state = self.state
        return state.multiplier - state.rho * state.share if self.pooled else state.multiplier

    def _filtered_offset(self) -> Tensor:
        return self.state.multiplier + self.state.rho * self.state.trend

    def term(self) -> Term:
        """A term whose gradient is `s . grad g`, and whose value is `g`."""
        local, rho = self.local, self.state.rho
        if self._holds_both_rules():
            offset = self._filtered_offset().where(self._is_noisy, self._exact_offset())
            rho = torch.zeros_like(rho).where(self._is_noisy, rho)
        elif self.strict or self.noisy:
            offset, rho = self._filtered_offset(), torch.zeros_like(rho)
        else:
            offset = self._exact_offset()

        def augmented(model: Any, batch: Batch, *rows: Tensor) -> tuple[Tensor, Tensor]:
            smooth, g = local.both(model, batch, rows[2:])
            s = shaped_like(rows[0], g, local.label)
            if torch.compiler.is_compiling() or not self.filtered:
                s = self.weights(s, shaped_like(rows[1], g, local.label), g.detach())
            else:
                s = self.project(s)
            return (s * smooth).sum(), g

        return local.term(augmented, self.at_holders(offset), self.at_holders(rho))

    def update(self, value: Tensor | None) -> None:
        """The multipliers' step, given the value of `term`."""
        state, g = self.state, self.as_state(value)
        excess = g - state.share if self.pooled else g
        if self._holds_both_rules():
            changes = self._filtered_step(g, excess)
            if_exact = [self._exact_step(excess), *[change.field for change in changes[1:]]]
            changes = [
                _Change(field, new.where(self._is_noisy, exact))
                for (field, new), exact in zip(changes, if_exact, strict=True)
            ]
        elif self.strict or self.noisy:
            changes = self._filtered_step(g, excess)
        else:
            changes = [_Change(state.multiplier, self._exact_step(excess))]
        for field, new in changes:
            field.copy_(new)

    def _exact_step(self, excess: Tensor) -> Tensor:
        multiplier = self.state.multiplier
        s = self.weights(multiplier, self.state.rho, excess)
        return multiplier.lerp(s, self._exact_rate)

    def _filtered_step(self, g: Tensor, excess: Tensor) -> list[_Change]:
        """The new multiplier, and then the other fields that change."""
        state, changes, error, floor = self.state, [], excess, None
        if self.local.is_inequality:
            applies = ~g.isneginf()
            last_value = torch.where(applies, g, state.last_value)
            change = (last_value - state.last_value).abs()
            jump = torch.where(change > 0, state.jump.lerp(change, CONSTANTS.jump_rate), state.jump)
            changes += [_Change(state.last_value, last_value), _Change(state.jump, jump)]
            # An exact count may stand a sliver outside its bound, and still be a whole sample
            # from meeting it. It is pushed only while it fails, so a recall of 1 is reached.
            push = self._margin * jump
            push = push if self.pooled else push * ((g > 0) | self._is_noisy)
            error, floor = torch.where(applies, excess + push, 0), -state.rho * jump
        step = self._step * state.rho
        if self.strict and not self.pooled:  # the shares' step assumes a constant one
            # A surrogate may be much steeper than the count, which makes the step timid. An
            # error that keeps its sign beyond what noise explains calls for a longer one.
            drift = state.drift.lerp(error, CONSTANTS.drift_rate)
            evidence = (state.drift / (CONSTANTS.drift_noise * jump)).nan_to_num(0).square()
            step = step * torch.where(self._is_noisy, evidence.clamp(1, CONSTANTS.max_boost), 1)
            changes.append(_Change(state.drift, drift))
        multiplier = state.multiplier + step * error
        return [
            _Change(state.multiplier, multiplier if floor is None else multiplier.maximum(floor)),
            _Change(state.trend, state.trend.lerp(error, CONSTANTS.trend_rate)),
            *changes,
        ]

    def mix(self, exchange: Exchange, mixing: Mixing = HALF) -> None:
        """Average a pooled constraint's multipliers with the neighbours', and move its shares."""
        if self.pooled:
            state = self.state
            change = mixing.strength * mixing.differences(exchange, state.multiplier)
            state.multiplier -= change
            state.share += (1 / exchange.local_steps) * torch.where(
                state.rho > 0, change / (self.step * state.rho), 0
            )
