"""Early stopping: remembers the round at which the model did best on samples it was not shown."""

import math
from typing import Any

from torch import Tensor

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch
from torchpenal.backend.compat import tree_map_only
from torchpenal.methods.base import Method
from torchpenal.problem import Problem
from torchpenal.training.reports.evaluator import evaluator_like
from torchpenal.training.reports.monitor import ConvergenceMonitor
from torchpenal.training.reports.results import Point
from torchpenal.training.reports.violations import restored

_SAMPLES_PER_WEIGHT = 20
_FIRST_CHECK, _SPACING = 4, 1.3  # each check comes this much later in the run than the last
_CLEAR_RISE = 0.02  # of the cost; the last model is otherwise better, for it has met its bounds
_PATIENCE = 4  # times the best model's age, before `stop_early` gives up on a better one


def could_overfit(agents: Agents, samples: float) -> bool:
    """Whether the model has enough weights to memorise much of so many samples."""
    return samples < _SAMPLES_PER_WEIGHT * agents.weight.shape[1]


class BestRound:
    """Follows the cost on `unseen` samples. Its checks depend on the round alone."""

    def __init__(
        self, method: Method, monitor: ConvergenceMonitor, seen: Batch, unseen: Batch
    ) -> None:
        self._method, self._monitor, self._seen, self._unseen = method, monitor, seen, unseen
        problem = Problem(method.problem.cost, agent_weights=method.problem.agent_weights)
        self._on_seen, self._on_unseen = (evaluator_like(method, problem, 0.0) for _ in range(2))
        self._state: dict[str, Any] = {"checked": 0, "best": None}

    @property
    def round(self) -> int:
        return self._state["best"]["round"]

    @property
    def _elapsed(self) -> int:
        return self._method.round - self._monitor.first_round

    def is_due(self) -> bool:
        return self._elapsed >= math.ceil(max(_SPACING * self._state["checked"], _FIRST_CHECK))

    def check(self) -> None:
        """Keep the agents' average, if it is the best so far."""
        state = self._state
        # Early models have yet to meet their constraints, and must not gain by that.
        if (point := restored(self._monitor.evaluator, self._monitor.average())) is not None:
            cost = self._on_unseen(point, self._unseen).cost
            if cost < (state["best"]["cost"] if state["best"] else math.inf):
                buffers = [buffer.clone() for buffer in point.buffers]
                state["best"] = dict(
                    row=point.row, buffers=buffers, cost=cost, round=self._method.round
                )
        state["checked"] = self._elapsed

    def _best(self, like: Point) -> Point:
        return like._replace(row=self._state["best"]["row"], buffers=self._state["best"]["buffers"])

    def instead_of(self, last: Point) -> Point | None:
        """The best model, if `last` has overfitted.

        Meeting a bound raises the cost on all samples alike, so only the rest of a rise counts.
        """
        if self._state["best"] is None:
            return None
        best, cost = self._best(last), self._state["best"]["cost"]
        rise = self._on_unseen(last, self._unseen).cost - cost - _CLEAR_RISE * abs(cost)
        if not rise > 0:
            return None
        price = self._on_seen(last, self._seen).cost - self._on_seen(best, self._seen).cost
        return best if rise > price else None

    def is_long_past(self) -> bool:
        """Whether the check of this round has found the run far past its best."""
        first, elapsed = self._monitor.first_round, self._elapsed
        if self._state["best"] is None or self._state["checked"] != elapsed:
            return False
        is_late = elapsed >= max(_PATIENCE * (self.round - first), self._monitor.min_interval)
        return is_late and self.instead_of(self._monitor.average()) is not None

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        device = self._method.agents.weight.device
        self._state |= tree_map_only(Tensor, lambda tensor: tensor.to(device), state or {})
