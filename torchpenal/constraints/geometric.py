"""Constraints on `w`, the model's trainable parameters flattened as in `Agents.weight`."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.errors import flag, number
from torchpenal.problem import Equality, Inequality


def _flat_parameters(model: nn.Module | Tensor) -> Tensor:
    if isinstance(model, Tensor):
        return model.flatten()
    return torch.cat([p.flatten() for p in model.parameters() if p.requires_grad])


def _as_tensor(name: str, value: Any) -> Tensor:
    tensor = value
    if not isinstance(value, Tensor):  # on the CPU, since not every device has float64
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    if tensor.isnan().any():
        raise ValueError(f"{name} holds a NaN. Give numbers only.")
    return tensor


def _require_width(name: str, what: str, width: int, w: Tensor) -> None:
    if width != w.shape[0]:
        raise ValueError(
            f"constraint {name!r}: {what} has {width} entries a row, but the model has "
            f"{w.shape[0]} trainable parameters. Give one entry to each, the biases too."
        )


# Module-level functions, unlike closures, let a constraint be pickled.
def _residual(
    name: str, shared: tuple[Tensor, ...], model: Any, batch: Any, *own: Tensor
) -> Tensor:
    a, b = own or shared
    w = _flat_parameters(model)
    _require_width(name, "a", a.shape[-1], w)
    return a.to(w) @ w - b.to(w)


def _outside_box(
    name: str, sizes: list[int], sides: list[tuple[int, Tensor]], model: Any, batch: Any
) -> Tensor:
    w = _flat_parameters(model)
    for size in sizes:
        _require_width(name, "a bound", size, w)
    return torch.stack([sign * (w - bound.to(w)) for sign, bound in sides])


def _outside_ball(
    name: str, radius: float, center: Tensor | None, model: Any, batch: Any
) -> Tensor:
    w = _flat_parameters(model)
    if center is not None:
        _require_width(name, "center", len(center), w)
        w = w - center.to(w)
    return torch.linalg.vector_norm(w) - radius


def linear(
    a: Any,
    b: Any,
    *,
    equality: bool = False,
    agents: Iterable[int] | None = None,
    penalty: Any = None,
    name: str = "linear",
) -> Inequality | Equality:
    """`a @ w <= b`, or `a @ w == b`.

    Args:
        a: `[M]` or `[K, M]`, the same at every holder; or `[holders, K, M]`, one set for each.
            These then become the constraint's `args`, `(a, b)`.
        b: `a`'s shape without the last dimension, or one number.
        equality: Whether to require `==`.
        agents: The holders. The default is everyone.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    rows, bounds = _as_tensor("a", a), _as_tensor("b", b)
    if not 1 <= rows.ndim <= 3 or bounds.shape not in ((), rows.shape[:-1]):
        raise ValueError(
            f"a has shape {tuple(rows.shape)} and b has {tuple(bounds.shape)}. Give a as [M], "
            "[K, M] or [holders, K, M], and b as one number, or one for each row of a."
        )
    residual = partial(_residual, name, (rows, bounds))
    args = (rows, bounds.expand(rows.shape[:-1]).contiguous()) if rows.ndim == 3 else ()
    kind = Equality if flag("equality", equality) else Inequality
    return kind(residual, args=args, agents=agents, penalty=penalty, name=name)


def box(
    low: Any = None,
    high: Any = None,
    *,
    agents: Iterable[int] | None = None,
    penalty: Any = None,
    name: str = "box",
) -> Inequality:
    """`low <= w <= high`.

    Args:
        low: One number, or one for each parameter. None and infinite entries set no bound.
        high: The upper bound, in the same forms as `low`.
        agents: The holders. The default is everyone.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    if low is None and high is None:
        raise ValueError("box has neither low nor high. Give at least one.")
    floor = _as_tensor("low", -math.inf if low is None else low)
    ceiling = _as_tensor("high", math.inf if high is None else high)
    sizes = {bound.numel() for bound in (floor, ceiling) if bound.ndim}
    if len(sizes) > 1 or (floor.flatten().cpu() > ceiling.flatten().cpu()).any():
        raise ValueError(
            f"low is {low} and high is {high}. Give each one number or one per parameter, with "
            "low <= high."
        )
    sides = [(-1, floor.flatten())] * (low is not None)
    sides += [(1, ceiling.flatten())] * (high is not None)
    outside = partial(_outside_box, name, list(sizes), sides)
    return Inequality(outside, agents=agents, penalty=penalty, name=name)


def norm_ball(
    radius: float,
    *,
    center: Any = None,
    agents: Iterable[int] | None = None,
    penalty: Any = None,
    name: str = "norm_ball",
) -> Inequality:
    """`|w - center| <= radius`, in the Euclidean norm.

    Args:
        radius: At least zero.
        center: One entry per parameter. The default is the origin.
        agents: The holders. The default is everyone.
        penalty: As for `Inequality`.
        name: For logs, reports and errors.
    """
    radius = number("radius", radius)
    middle = None if center is None else _as_tensor("center", center).flatten()
    outside = partial(_outside_ball, name, radius, middle)
    return Inequality(outside, agents=agents, penalty=penalty, name=name)
