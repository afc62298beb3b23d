"""Gradient checkpointing, whose backward pass runs parts of the model again.

The agent's tensors must still be in the model then, so it takes the loop over the agents.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def has_reentrant_checkpoint(outputs: Sequence[Tensor]) -> bool:
    """Whether `checkpoint(..., use_reentrant=True)` is in the outputs' history."""
    waiting = [output.grad_fn for output in outputs if output.grad_fn is not None]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if "Checkpoint" in type(node).__name__:
            return True
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)
    return False


def with_backward(
    fn: Callable[..., Any], parameters: Sequence[Tensor], slopes: list[Tensor]
) -> Callable[..., Any]:
    """A term's `fn` that also differentiates its objective, and adds the gradients to `slopes`."""

    def differentiating(*arguments: Any) -> Any:
        objective, value = fn(*arguments)
        if objective is None or not objective.requires_grad:
            return objective, value
        found: Sequence[Tensor]
        if has_reentrant_checkpoint([objective]):  # it hides its parameters from `autograd.grad`
            objective.backward()
            found = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
            for parameter in parameters:
                parameter.grad = None
        else:
            found = torch.autograd.grad(objective, parameters, materialize_grads=True)
        slopes[:] = map(torch.add, slopes, found) if slopes else found
        return objective, value

    return differentiating
