"""`vmap(grad(...))` on a flat list of tensors whose first dimension is the agent.

On small models most of the time of `torch.func` goes into walking nested arguments. For the
torch releases that the tests cover, eager rounds therefore enter the same two transforms
directly. Other releases, and compiled code, go through the public functions.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import grad, vjp, vmap
from torch.overrides import TorchFunctionMode

PerAgent = Callable[..., tuple[Any, tuple[Tensor, ...]]]
"""Maps one agent's tensors to a scalar to differentiate, and tensors to hand back."""

_functorch: Any = torch._C._functorch
TESTED_TORCH = torch.__version__.split(".")[:2] == ["2", "13"]
if TESTED_TORCH:
    from torch._functorch.vmap import lazy_load_decompositions


@contextmanager
def _no_fallback_notice() -> Iterator[None]:
    """Torch loops over an operator that has no batching rule, such as LSTM, and says so.

    The result is right, and users can do nothing about it.
    """
    _functorch._set_vmap_fallback_warning_enabled(False)
    try:
        yield
    finally:
        _functorch._set_vmap_fallback_warning_enabled(True)


@contextmanager
def without_onednn() -> Iterator[None]:
    """The CPU's fused float32 LSTM has no backward pass under vmap; the plain one has."""
    backend: Any = torch.backends.mkldnn
    enabled, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = enabled


class _NormsIn(TorchFunctionMode):
    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and func in (F.batch_norm, F.group_norm, F.instance_norm, F.layer_norm):
            return func(args[0].to(self._dtype), *args[1:], **(kwargs or {})).to(args[0].dtype)
        return func(*args, **(kwargs or {}))


def with_norms_in(dtype: torch.dtype, fn: PerAgent) -> PerAgent:
    """Autocast hands norm layers bfloat16 rows with float32 weights, which vmap cannot mix."""

    def converting(*tensors: Tensor) -> Any:
        with _NormsIn(dtype):
            return fn(*tensors)

    return converting


def vectorised(fn: Callable[..., Any], *inputs: Any, out_dims: Any = 0) -> Any:
    """`vmap`, with independent dropout for each agent."""
    batched = vmap(fn, out_dims=out_dims, randomness="different")
    if torch.compiler.is_compiling():
        return batched(*inputs)
    with _no_fallback_notice():
        return batched(*inputs)


def for_all_agents(
    fn: PerAgent, tensors: Sequence[Tensor], trainable: int, differentiate: bool
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """The gradients for the first `trainable` tensors, if wanted, and what `fn` hands back."""
    if TESTED_TORCH and not torch.compiler.is_compiling():
        with _no_fallback_notice():
            return _directly(fn, tensors, trainable, differentiate)

    def tracked(*own: Tensor) -> Any:
        # The compiler sees requires_grad, which callables read, only on a derived tensor.
        return fn(
            *[parameter.view_as(parameter) for parameter in own[:trainable]], *own[trainable:]
        )

    if differentiate:
        return vectorised(grad(tracked, tuple(range(trainable)), has_aux=True), *tensors)

    def evaluate(*own: Tensor) -> Any:
        # Under plain vmap the parameters would lose requires_grad, which callables read.
        def forward(*parameters: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            return parameters[0], fn(*parameters, *own[trainable:])[1]

        return vjp(forward, *own[:trainable], has_aux=True)[-1]

    return (), vectorised(evaluate, *tensors)


def _directly(
    fn: PerAgent, tensors: Sequence[Tensor], trainable: int, differentiate: bool
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    lazy_load_decompositions()
    count, gradients = tensors[0].shape[0], []
    outer = _functorch._vmap_increment_nesting(count, "different")
    try:
        own = [_functorch._add_batch_dim(tensor, 0, outer) for tensor in tensors]
        inner = _functorch._grad_increment_nesting()
        try:
            with torch.enable_grad():
                own = [_functorch._wrap_for_grad(tensor, inner) for tensor in own]
                _functorch.set_inplace_requires_grad_allowed(True)
                parameters = [tensor.requires_grad_() for tensor in own[:trainable]]
                _functorch.set_inplace_requires_grad_allowed(False)
                total, outputs = fn(*own)
                if differentiate and total.requires_grad:
                    gradients = [*torch.autograd.grad(total, parameters, materialize_grads=True)]
                elif differentiate:
                    gradients = [torch.zeros_like(parameter) for parameter in parameters]
            found = [_functorch._unwrap_for_grad(t, inner) for t in (*gradients, *outputs)]
        finally:
            _functorch._grad_decrement_nesting()
        found = [_functorch._remove_batch_dim(tensor, outer, count, 0) for tensor in found]
    finally:
        _functorch._vmap_decrement_nesting()
    return found[: len(gradients)], found[len(gradients) :]
