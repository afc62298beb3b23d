"""Whether anything is hooked onto an object. Neither torch nor PyG has a public way to ask."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.backend.compat import switch

_optimizers: Any = switch.find("torch.optim.optimizer", "__dict__")
_profiler: Any = torch.autograd.profiler


def has_step_listeners(optimizer: Any) -> bool:
    """Whether a hook or the profiler wants to hear of `optimizer.step()`. True if unknown."""
    if not switch.use_private or _optimizers is None:
        return True
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _optimizers["_global_optimizer_pre_hooks"]
            or _optimizers["_global_optimizer_post_hooks"]
            or _profiler._is_profiler_enabled
        )
    except (AttributeError, KeyError):
        return True


def has_message_hooks(layer: Any) -> bool:
    """Whether a PyG layer has hooks that only `propagate` would run. True if unknown."""
    try:
        return not switch.use_private or bool(
            layer._propagate_forward_pre_hooks
            or layer._propagate_forward_hooks
            or layer._message_and_aggregate_forward_pre_hooks
            or layer._message_and_aggregate_forward_hooks
        )
    except AttributeError:
        return True


def has_gradient_hooks(tensor: Tensor) -> bool:
    """Whether `backward()` would run hooks on the tensor. False if unknown."""
    try:
        return switch.use_private and bool(
            tensor._backward_hooks or tensor._post_accumulate_grad_hooks
        )
    except AttributeError:
        return False


def has_call_hooks(module: nn.Module) -> bool:
    """Whether calling the module would run hooks of its own. False if unknown."""
    try:
        return switch.use_private and bool(
            module._forward_hooks or module._forward_pre_hooks or module._backward_hooks
        )
    except AttributeError:
        return False
