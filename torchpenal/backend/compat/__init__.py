"""Every private name of torch, PyG and transformers in use, each with a public fallback.

A fallback is taken when its private name is missing, or when the environment variable
`TORCHPENAL_PRIVATE_APIS` is 0. Training gives the same result either way. The fallbacks are
slower, and cannot warn of hooks that have no effect.
"""

from torchpenal.backend.compat.functorch import direct_vmap_grad, quiet_vmap, refusing_checkpoints
from torchpenal.backend.compat.hooks import (
    has_call_hooks,
    has_gradient_hooks,
    has_message_hooks,
    has_step_listeners,
)
from torchpenal.backend.compat.modules import (
    MODULE_BOOKKEEPING,
    TensorSwap,
    buffers_of,
    has_filled_cache,
    parameter_of,
    submodule_of,
)
from torchpenal.backend.compat.runtime import (
    compile_failure,
    default_store,
    loader_batch_size,
    set_grad_enabled,
    tensor_version,
    write_counts,
)
from torchpenal.backend.compat.trees import tree_flatten, tree_map_only, tree_unflatten

__all__ = [
    "MODULE_BOOKKEEPING",
    "TensorSwap",
    "buffers_of",
    "compile_failure",
    "default_store",
    "direct_vmap_grad",
    "has_call_hooks",
    "has_filled_cache",
    "has_gradient_hooks",
    "has_message_hooks",
    "has_step_listeners",
    "loader_batch_size",
    "parameter_of",
    "quiet_vmap",
    "refusing_checkpoints",
    "set_grad_enabled",
    "submodule_of",
    "tensor_version",
    "tree_flatten",
    "tree_map_only",
    "tree_unflatten",
    "write_counts",
]
