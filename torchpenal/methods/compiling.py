"""Compiles the agents' local update, and falls back to eager mode where that cannot be done."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchpenal.errors import warn


def _private_copy(fn: Any) -> Callable[..., Any]:
    """Torch caches compiled code by code object, and caps how many variants each may have."""
    return types.FunctionType(fn.__code__.replace(), fn.__globals__, closure=fn.__closure__)


def _cause(error: Exception) -> str:
    text = str(error)
    if "InvalidCxxCompiler" in f"{type(error).__name__} {text}":
        return "no working C++ compiler was found"
    return next((line for line in text.splitlines() if line.strip()), type(error).__name__)


class Compiler:
    """One method's compiled functions."""

    def __init__(self) -> None:
        self.failed = False
        self._functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Compiler, ()  # a copy compiles for itself

    def give_up(self, cause: str) -> None:
        if not self.failed:
            self.failed = True
            warn(
                f"compile=True cannot be honoured, so the method runs eagerly. The cause: {cause}."
            )

    def __call__(self, fn: Callable[..., Any], *arguments: Any) -> Any:
        try:
            if fn in self._functions:
                return self._functions[fn](*arguments)
            with warnings.catch_warnings():  # torch's compiler uses deprecated parts of torch
                warnings.filterwarnings("ignore", category=DeprecationWarning, module="torch")
                compiled = torch.compile(
                    _private_copy(fn), fullgraph=True, dynamic=False, options=_OPTIONS
                )
                self._functions[fn] = compiled
                return compiled(*arguments)
        except torch._dynamo.exc.RecompileError:
            raise  # asked for, with torch._dynamo.config.error_on_recompile
        except (
            torch._dynamo.exc.TorchDynamoException,
            torch._dynamo.exc.FailOnRecompileLimitHit,
        ) as error:
            cause = _cause(error)
        result = fn(*arguments)  # a bug in a callable surfaces here, as itself
        self.give_up(cause)
        return result


# The guards already check every shape.
_OPTIONS: dict[str, Any] = {"size_asserts": False}
