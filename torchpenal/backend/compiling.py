"""Compiles the agents' local update, and falls back to eager mode where that cannot be done."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchpenal.backend import compat
from torchpenal.backend.compat.functorch import quiet_vmap
from torchpenal.errors import warn

_MANY_AGENTS = 200  # for whom starting threads takes longer than a small round


def _options(num_agents: int) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if num_agents > _MANY_AGENTS and torch.__version__ < "2.15":
        # Or else a loop over a few parameters counts as no work, and threads start inside it, once
        # for every agent.
        options["cpp.enable_loop_tail_vec"] = False
    if compat.uses_fast_paths:
        from torchpenal.backend.compat import rewrites  # it imports the compiler, which is slow

        options |= rewrites.options()
    return options


def _with_own_code(fn: Any) -> Callable[..., Any]:
    """A copy of `fn` with its own code object, since torch caps the compiled variants of each."""
    return types.FunctionType(fn.__code__.replace(), fn.__globals__, closure=fn.__closure__)


class Compiler:
    """One method's compiled functions. `compiler(fn, *arguments)` runs `fn` compiled."""

    def __init__(self, num_agents: int = 1) -> None:
        self.failed, self._num_agents = False, num_agents
        self._functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Compiler, (self._num_agents,)  # a copy compiles for itself

    def give_up(self, cause: str) -> None:
        """Note that the method must run eagerly, and warn of it once."""
        if not self.failed:
            self.failed = True
            warn(
                f"compile=True cannot be honoured, so the method runs eagerly. The cause: {cause}."
            )

    def __call__(self, fn: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with quiet_vmap():  # any call may trace
                if fn in self._functions:
                    return self._functions[fn](*arguments)
                with warnings.catch_warnings():  # torch's compiler uses deprecated parts of torch
                    warnings.filterwarnings("ignore", category=DeprecationWarning, module="torch")
                    self._functions[fn] = torch.compile(
                        _with_own_code(fn),
                        fullgraph=True,
                        dynamic=False,
                        options=_options(self._num_agents),
                    )
                    return self._functions[fn](*arguments)
        except Exception as error:
            if (cause := compat.compile_failure(error)) is None:
                raise
        result = fn(*arguments)  # a bug in a callable surfaces here, as itself
        self.give_up(cause)
        return result
