"""Watching the ATen operations that a function runs, and running them again with less overhead."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch

from torchpenal.backend.compat import switch

_Mode = switch.find("torch.utils._python_dispatch", "TorchDispatchMode")
_module = switch.find("torch.nn.modules", "module")
_C: Any = torch._C


def can_record() -> bool:
    """Whether operations can be recorded. There is no public way, so the fallback is not to."""
    return switch.use_private and switch.TESTED_TORCH and _Mode is not None


def is_plain_eager() -> bool:
    """Whether nothing is active that would change a call's operations, or wants to see them."""
    return not (
        _C._len_torch_dispatch_stack()
        or _C._is_torch_function_mode_enabled()
        or _C._is_any_autocast_enabled()
        or _C._are_functorch_transforms_active()
        or torch.autograd.profiler._is_profiler_enabled
        or torch.is_anomaly_enabled()
        or torch.is_inference_mode_enabled()
        or _module._global_forward_hooks
        or _module._global_forward_pre_hooks
        or _module._global_backward_hooks
        or _module._global_backward_pre_hooks
    )


def watching_operations(run: Callable[..., Any]) -> AbstractContextManager[Any]:
    """A block in which each operation becomes `run(operation, args, kwargs)`."""

    class Watcher(_Mode):  # type: ignore[misc, valid-type]
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False

        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return run(func, args, kwargs or {})

    return Watcher()


class Schema(NamedTuple):
    """What an operation says of itself."""

    name: str  # such as "aten::mul"
    arguments: list[str]
    written: list[str]  # the arguments that it changes in place


def schema_of(operation: Any) -> Schema:
    schema = operation._schema
    written = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
    return Schema(schema.name, [argument.name for argument in schema.arguments], written)


def direct_call(operation: Any) -> Callable[..., Any]:
    """The operation, without its Python wrapper."""
    return getattr(operation, "_op", operation)


def below_autograd() -> AbstractContextManager[Any]:
    """A block whose operations skip autograd's bookkeeping, as in inference mode.

    Unlike that mode's, its results can be changed in place afterwards.
    """
    return _C._AutoDispatchBelowADInplaceOrView()
