"""The transforms beneath `torch.func`, entered directly."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.compat import hugging_face, switch

_functorch = switch.find("torch._C", "_functorch")
_autograd = switch.find("torch._C", "_autograd")
_load_decompositions = switch.find("torch._functorch.vmap", "lazy_load_decompositions")
_set_notice: Any = getattr(_functorch, "_set_vmap_fallback_warning_enabled", None)
_CAN_ENTER = switch.TESTED_TORCH and None not in (_functorch, _autograd, _load_decompositions)


class quiet_vmap:
    """A block in which vmap does not say that it loops over an operator, such as LSTM.

    The result is right, and users can do nothing about it. Hugging Face models read no values of
    their attention masks in it.
    """

    def __enter__(self) -> None:
        self._filter, self._restore = None, hugging_face.pose_as_tracer()
        if switch.use_private and _set_notice is not None:
            _set_notice(False)
        else:
            self._filter = warnings.catch_warnings()
            self._filter.__enter__()
            warnings.filterwarnings("ignore", "There is a performance drop")

    def __exit__(self, *error: Any) -> None:
        if self._restore is not None:
            self._restore()
        if self._filter is None:
            _set_notice(True)
        else:
            self._filter.__exit__(*error)


class refusing_checkpoints:
    """A block in which non-reentrant checkpointing raises, as it does under `torch.func.grad`.

    Its backward pass would run the model after the agents' tensors have been taken out of it.
    """

    _MESSAGE = "vmap does not support saved tensor hooks"

    def __enter__(self) -> None:
        self._public = None
        if switch.use_private and _CAN_ENTER:  # this way, hooks around the block may stay
            self._earlier = _autograd._saved_tensors_hooks_get_disabled_error_message()
            _autograd._saved_tensors_hooks_disable(self._MESSAGE, False)
        else:
            self._public = torch.autograd.graph.disable_saved_tensors_hooks(self._MESSAGE)
            self._public.__enter__()

    def __exit__(self, *error: Any) -> None:
        if self._public is not None:
            self._public.__exit__(*error)
        elif self._earlier is None:
            _autograd._saved_tensors_hooks_enable()
        else:
            _autograd._saved_tensors_hooks_disable(self._earlier, False)


def direct_vmap_grad() -> Callable[..., Any] | None:
    """A faster `transforms.for_all_agents` for eager mode, or None if there is none here.

    On small models most of the time of `torch.func` goes into walking nested arguments.
    """
    return _directly if switch.use_private and _CAN_ENTER else None


def _directly(
    fn: Callable[..., Any], tensors: Sequence[Tensor], trainable: int, differentiate: bool
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    _load_decompositions()
    count, gradients = tensors[0].shape[0], []
    outer = _functorch._vmap_increment_nesting(count, "different")
    try:
        own = [_functorch._add_batch_dim(tensor, 0, outer) for tensor in tensors]
        inner = _functorch._grad_increment_nesting()
        try:
            with torch.enable_grad(), refusing_checkpoints():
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
