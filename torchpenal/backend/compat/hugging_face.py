"""Keeps transformers from branching on the values of an attention mask, which vmap forbids.

It drops a mask of all ones as a shortcut, unless `is_tracing(mask)`. That knows several tracers,
but not vmap. Modules import it by name, so one of the tests that it looks up is widened instead.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchpenal.backend.compat import switch

_is_wrapped = getattr(switch.find("torch._C", "_functorch"), "is_functorch_wrapped_tensor", None)
_TEST = "is_jax_jitting"


def pose_as_tracer() -> Callable[[], None] | None:
    """Make `is_tracing` true of tensors under vmap. Returns what undoes that, if it was done."""
    module = sys.modules.get("transformers.utils.import_utils")
    original = getattr(module, _TEST, None)
    if original is None or _is_wrapped is None or not switch.use_private:
        return None

    def is_traced(x: Any) -> bool:
        return (isinstance(x, Tensor) and _is_wrapped(x)) or original(x)

    setattr(module, _TEST, is_traced)
    return partial(setattr, module, _TEST, original)
