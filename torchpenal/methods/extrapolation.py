"""Anderson acceleration over windows of rounds, with a restart when it does not pay.

Each agent extrapolates from its own past states. The agents share only the few coefficients,
which come from inner products summed over the network.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpenal.devices import in_float64
from torchpenal.network.world import World

_DEPTH = 15
_LONGEST_JUMP = 1e4


class Variable(NamedTuple):
    """A tensor of the recursion. Its history lives in `store`, and so in checkpoints."""

    name: str
    value: Tensor
    store: dict[str, Tensor]
    metric: Tensor  # makes its moves comparable with those of the others

    def saved(self, what: str) -> Tensor:
        return self.store[f"{self.name}/{what}"]

    def save(self, what: str, tensor: Tensor) -> None:
        self.store[f"{self.name}/{what}"] = tensor


def squared_distance(variables: list[Variable], since: str, world: World) -> float:
    squares = [in_float64((v.value - v.saved(since)) * v.metric).square().sum() for v in variables]
    return float(world.sum(torch.stack(squares).sum()))


class Extrapolation:
    """`notes` holds its scalars, which are the same in every process."""

    def __init__(self, variables: list[Variable], notes: dict[str, Any], world: World) -> None:
        self._variables, self._notes, self._world = variables, notes, world

    def restart(self) -> None:
        """Forget the past windows, and begin one here."""
        self._notes.update(windows=0, to_beat=None, jump=self._notes.get("jump", 1.0))
        for variable in self._variables:
            for what in ("ends", "moves"):
                variable.save(what, variable.value[:, None][:, :0].clone())
        self.begin_window()

    def begin_window(self) -> None:
        for variable in self._variables:
            variable.save("start", variable.value.clone())

    def residual(self) -> float:
        """How far the state moved in the window that has just ended."""
        return squared_distance(self._variables, "start", self._world) ** 0.5

    def undo_if_worse(self, residual: float) -> bool:
        """Go back to the last plain state, if the extrapolation from it doubled the residual."""
        to_beat, self._notes["to_beat"] = self._notes["to_beat"], None
        if to_beat is None or residual <= 2 * to_beat:
            return False
        for variable in self._variables:
            variable.value.copy_(variable.saved("ends")[:, -1])
        self._notes["jump"] = max(1.0, self._notes["jump"] / 8)
        self.restart()
        return True

    def extrapolate(self, residual: float) -> None:
        notes = self._notes
        notes["windows"] = count = min(notes["windows"] + 1, _DEPTH + 1)
        products = in_float64(self._variables[0].value.new_zeros(count, count))
        size = products.new_zeros(())
        for v in self._variables:
            for what, new in (("ends", v.value), ("moves", v.value - v.saved("start"))):
                v.save(what, torch.cat([v.saved(what)[:, -_DEPTH:], new[:, None]], 1))
            moves = in_float64((v.saved("moves").movedim(1, 0) * v.metric).flatten(1))
            products += moves @ moves.T
            size += in_float64(v.value * v.metric).square().sum()
        eps = torch.finfo(self._variables[0].value.dtype).eps
        if count < 2 or residual <= 100 * eps * float(self._world.sum(size)) ** 0.5:
            return
        products = self._world.sum(products).cpu() / residual**2
        change = products.diff(dim=0).diff(dim=1)
        if change[-1, -1] < 0.05**2:
            # The same move twice: the state slides along a face, and may leap ahead.
            notes["jump"] = min(2 * notes["jump"], _LONGEST_JUMP)
            shifts = [notes["jump"] * v.saved("moves")[:, -1] for v in self._variables]
        else:
            ridge = max(1e-10, 10 * eps) * (change.trace() + 1) * torch.eye(count - 1).to(change)
            weights = torch.linalg.solve(change + ridge, products.diff(dim=0)[:, -1])
            shifts = [
                -v.saved("ends").diff(dim=1).movedim(1, -1) @ weights.to(v.value)
                for v in self._variables
            ]
            if not self._leads_onward(shifts, residual):
                return
        for variable, shift in zip(self._variables, shifts, strict=True):
            variable.value.add_(shift)
        notes["to_beat"] = residual

    def _leads_onward(self, shifts: list[Tensor], residual: float) -> bool:
        """A fixed point that lies behind the last move repels: it is a saddle or a maximum."""
        along = [
            in_float64(shift * v.metric * v.saved("moves")[:, -1] * v.metric).sum()
            for v, shift in zip(self._variables, shifts, strict=True)
        ]
        return float(self._world.sum(torch.stack(along).sum())) > -(residual**2)
