"""Odds and ends: a tensor's version, a loader's batch size, the store and the compiler's errors."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchpenal.backend.compat import switch

_set_grad_enabled = switch.find("torch._C", "_set_grad_enabled")


def set_grad_enabled(enabled: bool) -> None:
    """Set the gradient mode. The public call builds an object, which slows a compiled round."""
    if switch.use_private and _set_grad_enabled is not None:
        _set_grad_enabled(enabled)
    else:
        torch.set_grad_enabled(enabled)


def tensor_version(tensor: Tensor) -> int:
    """A number that changes when the tensor's values are changed in place."""
    if tensor.is_inference() or tensor.is_meta:
        return 0
    if switch.use_private and hasattr(tensor, "_version"):
        return tensor._version
    values = tensor.detach().cpu().to_dense().flatten().contiguous()
    return hash(values.view(torch.uint8).numpy().tobytes())


def write_counts(tensors: Sequence[Tensor]) -> list[int]:
    """How often each tensor has been written into, without reading it. Empty if that is unknown."""
    try:
        return [tensor._version for tensor in tensors] if switch.use_private else []
    except (AttributeError, RuntimeError):  # inference mode counts none
        return []


def default_store() -> "dist.Store":
    """A key-value store that all processes of the default group share."""
    if get := switch.find("torch.distributed.distributed_c10d", "_get_default_store"):
        return get()
    assert dist.group.WORLD is not None
    return dist.group.WORLD.get_group_store()


def loader_batch_size(stream: Any) -> int | None:
    """The batch size of a `DataLoader` or of its iterator. None if it is not known."""
    sampler = getattr(stream, "_index_sampler", None) if switch.use_private else None
    return getattr(getattr(stream, "batch_sampler", sampler), "batch_size", None)


def compile_failure(error: Exception) -> str | None:
    """Why compiling failed; or None, if the error is not the compiler's and should be raised.

    Without Dynamo's classes, every error counts as the compiler's. Eager mode then raises the rest.
    """

    def is_a(name: str, if_unknown: bool = False) -> bool:
        kind = switch.find("torch._dynamo.exc", name)
        return if_unknown if kind is None else isinstance(error, kind)

    if is_a("RecompileError"):  # asked for, with Dynamo's error_on_recompile
        return None
    if is_a("FailOnRecompileLimitHit"):
        return (
            "it had to compile again and again, since a shape or a Python number keeps changing. "
            "Keep such a number in a tensor, or in a constraint's args"
        )
    if not is_a("TorchDynamoException", if_unknown=True):
        return None
    text = str(error)
    if "InvalidCxxCompiler" in f"{type(error).__name__} {text}":
        return "no working C++ compiler was found"
    return next((line for line in text.splitlines() if line.strip()), type(error).__name__)
