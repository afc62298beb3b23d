"""Takes the cost step with a `torch.optim` optimiser, whose state lives in the method's memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PREFIX = "optimizer/"
_MIXES_ROWS = ("Adafactor", "LBFGS", "Muon", "SparseAdam")


class CostStep:
    """An elementwise optimiser on `[N, M]` is N independent ones."""

    def __init__(self, factory: Callable[..., torch.optim.Optimizer], w: Tensor) -> None:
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
        self._factory = factory
        self._optimizer: Any = None

    def __call__(
        self,
        w: Tensor,
        gradient: Tensor,
        lr: float,
        memory: dict[str, Tensor],
        shared: dict[str, Any],
    ) -> Tensor:
        if self._point.device != w.device:  # the agents have moved
            self._point, self._optimizer = torch.nn.Parameter(w.new_empty(0, 0)), None
        point = self._point
        point.data, point.grad = w.clone(), None
        if self._optimizer is None or not any(
            name.startswith(_PREFIX) for name in (*memory, *shared)
        ):
            self._optimizer = self._factory([point])
        state = self._optimizer.state[point]
        for store in (memory, shared):
            state.update(
                {k.removeprefix(_PREFIX): v for k, v in store.items() if k.startswith(_PREFIX)}
            )
        point.grad = gradient
        self._optimizer.param_groups[0]["lr"] = lr
        self._optimizer.step()
        for name, value in state.items():
            by_agent = isinstance(value, Tensor) and value.shape == w.shape
            (memory if by_agent else shared)[_PREFIX + name] = value
        zeta, point.grad = point.detach(), None
        point.data = w.new_empty(0, 0)
        return zeta
