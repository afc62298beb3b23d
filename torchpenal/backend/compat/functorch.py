"""The transforms beneath `torch.func`, entered directly."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.vmap import lazy_load_decompositions

from torchpenal.backend import compat

_functorch: Any = torch._C._functorch
_autograd: Any = torch._C._autograd


class quiet_vmap:
    """A block in which vmap does not say that it loops over an operator, such as LSTM.

    Hugging Face models also stay vectorised in it. They drop an attention mask of all ones unless
    `is_tracing(mask)`, which does not know vmap, so one of the tests that it looks up is widened.
    """

    def __enter__(self) -> None:
        _functorch._set_vmap_fallback_warning_enabled(False)
        module: Any = sys.modules.get("transformers.utils.import_utils")
        self._module = module
        self._test: Any = compat.uses_fast_paths and getattr(module, "is_jax_jitting", None)
        if self._test:
            module.is_jax_jitting = self._is_traced

    def _is_traced(self, x: Any) -> bool:
        return isinstance(x, Tensor) and _functorch.is_functorch_wrapped_tensor(x) or self._test(x)

    def __exit__(self, *error: Any) -> None:
        if self._test:
            self._module.is_jax_jitting = self._test
        _functorch._set_vmap_fallback_warning_enabled(True)


class refusing_checkpoints:
    """A block in which non-reentrant checkpointing raises, as it does under `torch.func.grad`.

    Its backward pass would run the model after the agents' tensors have been taken out of it.
    Unlike torch's public block, this one lets hooks around it stay.
    """

    def __enter__(self) -> None:
        self._earlier = _autograd._saved_tensors_hooks_get_disabled_error_message()
        _autograd._saved_tensors_hooks_disable("vmap does not support saved tensor hooks", False)

    def __exit__(self, *error: Any) -> None:
        if self._earlier is None:
            _autograd._saved_tensors_hooks_enable()
        else:
            _autograd._saved_tensors_hooks_disable(self._earlier, False)


def direct_vmap_grad(
    fn: Callable[..., Any],
    tensors: Sequence[Tensor],
    trainable: int,
    differentiate: bool,
    common: int = 0,
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """`transforms.for_all_agents` without `torch.func`'s walks over nested arguments."""
    lazy_load_decompositions()
    count, gradients = tensors[0].shape[0], []
    outer = _functorch._vmap_increment_nesting(count, "different")
    try:
        own = [tensor[0] for tensor in tensors[:common]]
        own += [_functorch._add_batch_dim(tensor, 0, outer) for tensor in tensors[common:]]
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
