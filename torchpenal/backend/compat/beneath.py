"""Layers that see all the agents' tensors at once, beneath `direct_vmap_grad`.

A public `autograd.Function` with a vmap rule does the same, for about a millisecond a layer.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.compat import switch
from torchpenal.backend.compat.functorch import direct_vmap_grad

_functorch = switch.find("torch._C", "_functorch")
_Base: Any = switch.find("torch.autograd.function", "_SingleLevelFunction")
_allowed = switch.find("torch._functorch.utils", "enable_single_level_autograd_function")
_cleared = switch.find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack")
_VMAP, _GRAD = 1, 2  # the levels of the transforms


def beneath_vmap() -> Callable[..., Tensor] | None:
    """`apply(layer, *tensors)` for use in a function that `direct_vmap_grad` runs, or None.

    `layer.forward(stacks, wanted)` returns the output, and `layer.backward(stacks)` the gradients
    of the inputs that were wanted. A stack is a tensor and the agents' dimension in it, if any.
    Second derivatives and further transforms raise.
    """
    return _apply if direct_vmap_grad() and None not in (_Base, _allowed, _cleared) else None


def _apply(layer: Any, *tensors: Tensor) -> Tensor:
    with _allowed():
        return _Beneath.apply(layer, *tensors)


def _lowered(fn: Callable[..., Any], tensors: Sequence[Tensor], *rest: Any) -> list[Tensor]:
    if _functorch.maybe_current_level() != _GRAD:
        raise RuntimeError("a layer beneath vmap cannot be transformed again")
    stacks = [
        _functorch._unwrap_batched(_functorch._unwrap_for_grad(tensor, _GRAD), _VMAP)
        for tensor in tensors
    ]
    with _cleared():
        results = fn(stacks, *rest)
    return [
        _functorch._wrap_for_grad(_functorch._add_batch_dim(tensor, dim, _VMAP), _GRAD)
        for tensor, dim in results
    ]


class _Beneath(_Base or object):  # type: ignore[misc]
    @staticmethod
    def forward(ctx: Any, layer: Any, *tensors: Tensor) -> Tensor:
        ctx.layer = layer
        return _lowered(layer.forward, tensors, ctx.needs_input_grad[1:])[0]

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("a layer beneath vmap has no second derivative")
        found = iter(_lowered(ctx.layer.backward, [slope]))
        return tuple(next(found) if wanted else None for wanted in ctx.needs_input_grad)
