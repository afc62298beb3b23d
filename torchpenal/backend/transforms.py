"""`vmap(grad(...))` on a flat list of tensors whose first dimension is the agent."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import grad, vjp, vmap
from torch.overrides import TorchFunctionMode

from torchpenal.backend import compat
from torchpenal.backend.compat.functorch import direct_vmap_grad, quiet_vmap

PerAgent = Callable[..., tuple[Any, tuple[Tensor, ...]]]
"""Maps one agent's tensors to a scalar to differentiate, and tensors to hand back."""


@contextmanager
def without_onednn() -> Iterator[None]:
    """A block without oneDNN, whose fused float32 LSTM has no backward pass under vmap."""
    backend: Any = torch.backends.mkldnn
    enabled, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = enabled


class _NormsIn(TorchFunctionMode):
    """Runs normalisation layers in a given dtype, and casts their results back."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and func in (F.batch_norm, F.group_norm, F.instance_norm, F.layer_norm):
            return func(args[0].to(self._dtype), *args[1:], **(kwargs or {})).to(args[0].dtype)
        return func(*args, **(kwargs or {}))


def with_norms_in(dtype: torch.dtype, fn: PerAgent) -> PerAgent:
    """`fn`, with its norm layers run in `dtype`.

    Autocast hands them bfloat16 inputs with float32 weights, which vmap cannot mix.
    """

    def converting(*tensors: Tensor) -> Any:
        with _NormsIn(dtype):
            return fn(*tensors)

    return converting


def vectorised(fn: Callable[..., Any], *inputs: Any, in_dims: Any = 0, out_dims: Any = 0) -> Any:
    """`vmap`, with independent dropout for each agent."""
    batched = vmap(fn, in_dims, out_dims, randomness="different")
    if torch.compiler.is_compiling():
        return batched(*inputs)
    with quiet_vmap():
        return batched(*inputs)


def for_all_agents(
    fn: PerAgent,
    tensors: Sequence[Tensor],
    trainable: int,
    differentiate: bool,
    shared: bool = False,
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """The gradients for the first `trainable` tensors, if wanted, and what `fn` hands back.

    With `shared`, those tensors are the same for all agents, and the first agent's are used.
    """
    common = trainable if shared and trainable < len(tensors) else 0  # vmap must map something
    if not torch.compiler.is_compiling() and compat.uses_fast_paths:
        with quiet_vmap():
            return direct_vmap_grad(fn, tensors, trainable, differentiate, common)

    def tracked(*own: Tensor) -> Any:
        # The compiler sees requires_grad, which callables read, only on a derived tensor.
        return fn(
            *[parameter.view_as(parameter) for parameter in own[:trainable]], *own[trainable:]
        )

    dims = (None,) * common + (0,) * (len(tensors) - common)
    tensors = [*(tensor[0] for tensor in tensors[:common]), *tensors[common:]]
    if differentiate:
        differentiated = grad(tracked, tuple(range(trainable)), has_aux=True)
        return vectorised(differentiated, *tensors, in_dims=dims)

    def evaluate(*own: Tensor) -> Any:
        if not trainable:  # vjp needs a parameter
            return fn(*own)[1]

        # Under plain vmap the parameters would lose requires_grad, which callables read.
        def forward(*parameters: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            return parameters[0], fn(*parameters, *own[trainable:])[1]

        return vjp(forward, *own[:trainable], has_aux=True)[-1]

    return (), vectorised(evaluate, *tensors, in_dims=dims)
