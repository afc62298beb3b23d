"""Follows the agents' average: whether it has settled, and steadier versions of it."""

import math
from typing import Any

import torch
from torch import Tensor

_POWERS = (2, 12)  # sample n weighs n**power: roughly the last half, and the last eighth
_TURNS = 6


class Progress:
    """It sees the average at a few rounds only, ever further apart."""

    def __init__(self, start: Tensor) -> None:
        self.start = self.position = start
        self.step: Tensor | None = None  # the move between the last two looks
        self.rounds = [0]
        self.speeds: list[float] = []  # distance a round, up to each look
        self.turns: list[float] = []  # cosines between successive moves
        self.steadier: list[Tensor] = []
        self.samples = 0

    def sample(self, row: Tensor) -> None:
        """Add to the running averages."""
        self.samples += 1
        self.steadier = [
            old.lerp(row, (power + 1) / (self.samples + power))
            for old, power in zip(self.steadier or [row] * len(_POWERS), _POWERS, strict=True)
        ]

    def look(self, elapsed: int, row: Tensor, row_before: Tensor | None) -> None:
        """`row_before` is one round old. It shows a cycle that the looks would step over."""
        step = row - self.position
        speed = float(step.norm()) / (elapsed - self.rounds[-1])
        if row_before is not None:
            wobble = float((row - row_before).norm())
            speed = max(speed, wobble if wobble > self._rounding(row) else 0.0)
        if self.step is not None:
            self.turns.append(float(torch.cosine_similarity(step, self.step, dim=0, eps=1e-30)))
        self.rounds.append(elapsed)
        self.speeds.append(speed)
        self.position, self.step = row, step

    def _rounding(self, row: Tensor) -> float:
        return 32 * torch.finfo(row.dtype).eps * float(row.norm())

    @property
    def scale(self) -> float:
        """The length that distances are relative to."""
        return max(float(self.position.norm()), float((self.position - self.start).norm()))

    def distance_left(self) -> float:
        """How far the average has yet to go, if its speed keeps falling at the same rate."""
        if len(self.speeds) < 3:
            return math.inf
        end, speed = self.rounds[-1], max(self.speeds[-2:])
        if speed * (end - self.rounds[-3]) <= self._rounding(self.position):
            return 0.0
        looks = list(zip(self.rounds[1:-2], self.speeds[:-2], strict=True))
        then, earlier = max([(s, t) for t, s in looks if 2 * t >= end] or [looks[-1][::-1]])[::-1]
        if speed <= 1e-6 * max(self.speeds):  # rounding noise, which has stopped falling
            return speed * end
        if earlier <= speed:
            return math.inf
        return speed * (end - then) / math.log(earlier / speed)

    def only_jitters(self) -> bool:
        """Pflug's test: moves that undo each other are noise, and moves that agree are drift."""
        return self.rounds[-1] >= 200 and sum(self.turns[-_TURNS:]) <= 0

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
