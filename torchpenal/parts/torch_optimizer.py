"""A primal transform that wraps a `torch.optim` class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpenal.parts.state import Part, stored

_MIXES_ROWS = ("Adafactor", "LBFGS", "Muon", "SparseAdam")


@dataclass
class OptimizerState:
    """The optimiser's own state: what is shaped like the weights, and the rest."""

    rows: dict[str, Tensor] = stored("agent", "optimizer/", is_dict=True)
    scalars: dict[str, Any] = stored("global", "optimizer/", is_dict=True)


class TorchOptimizer(Part[OptimizerState]):
    """One elementwise optimiser on the weights `[N, M]`, which is N independent ones."""

    State = OptimizerState

    def __init__(self, factory: Callable[..., torch.optim.Optimizer], w: Tensor) -> None:
        super().__init__()
        if not callable(factory):
            raise TypeError(
                f"optimizer is {type(factory).__name__}(...), but it must build one. Give a class "
                "such as torch.optim.Adam, or functools.partial(torch.optim.Adam, eps=1e-6)."
            )
        if "lr" in getattr(factory, "keywords", {}):
            raise ValueError("optimizer sets its own lr. Give the step as the method's lr instead.")
        self._point = torch.nn.Parameter(w.new_empty(0, 0))
        sample = factory([self._point])
        name = type(sample).__name__
        mixes_rows = any(kind.__name__ in _MIXES_ROWS for kind in type(sample).__mro__)
        if mixes_rows or not isinstance(sample, torch.optim.Optimizer):
            raise ValueError(
                f"optimizer built a {name}, which cannot step on each weight by itself, as agents "
                "must. Use an elementwise one, such as SGD, Adam, AdamW or RMSprop."
            )
        # Some, like Adagrad, make their state when built, and so need the real shape.
        self.factory = factory
        self._optimizer: Any = None

    def refresh(self) -> None:
        self._optimizer = None

    def descend(self, w: Tensor, lr: float, gradient: Tensor) -> Tensor:
        """The weights after one step of the optimiser. `w` is left as it is."""
        if self._optimizer is None:
            self._point = torch.nn.Parameter(w.clone())
            self._optimizer = self.factory([self._point])
        else:
            self._point.data = w.clone()
        point, state = self._point, self.state
        own = self._optimizer.state[point]
        own.update(state.rows | state.scalars)
        point.grad, self._optimizer.param_groups[0]["lr"] = gradient, lr
        self._optimizer.step()
        for name, value in own.items():
            per_agent = isinstance(value, Tensor) and value.shape == w.shape
            (state.rows if per_agent else state.scalars)[name] = value
        stepped, point.grad = point.detach(), None
        point.data = w.new_empty(0, 0)
        return stepped
