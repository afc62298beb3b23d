"""Compiles the agents' local update, and falls back to eager mode where that cannot be done."""

import dataclasses
import re
import types
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import torch

from torchpenal.backend.transforms import TESTED_TORCH
from torchpenal.errors import warn

_functorch: Any = torch._C._functorch
_set_fallback_notice = _functorch._set_vmap_fallback_warning_enabled
# Like torch's own operators, a shorter loop starts no threads: they stall it if a core is busy.
_GRAIN = 32_768
_LIBRARY = re.compile(
    r"(\w+\()*G\['(__import_torch(penal)?(_dot_\w+)?|__builtins_dict_\w+)'\]"
    r"|(\w+\()*__import__\('torch'\)"
)


def _private_copy(fn: Any) -> Callable[..., Any]:
    """Torch caches compiled code by code object, and caps how many variants each may have."""
    return types.FunctionType(fn.__code__.replace(), fn.__globals__, closure=fn.__closure__)


def _worth_checking(guards: Sequence[Any]) -> list[bool]:
    """Keep the guards on users' code and on the state. Those on library code cannot fail, and
    would take a third of a small round."""
    return [
        guard.guard_type != "FUNCTORCH_STACK_MATCH" and not _LIBRARY.match(guard.orig_guard.name)
        for guard in guards
    ]


def _threads_over_agents() -> AbstractContextManager[Any]:
    """Inductor counts a loop that is shorter than a SIMD register, such as one over ten
    parameters, as no work. It then starts its CPU threads inside that loop, once for every agent.
    """
    if not TESTED_TORCH:
        return nullcontext()
    from torch._inductor.codegen.cpp import LoopNest

    choose: Any = LoopNest.max_parallel_depth

    def outermost(nest: Any) -> Any:
        found = choose(nest)
        outer = (nest.loops or [])[: found.start_depth]
        if all(loop.size // loop.steps != 0 for loop in outer):
            return found
        return dataclasses.replace(found, start_depth=0, parallel_depth=len(outer))

    return mock.patch.object(LoopNest, "max_parallel_depth", outermost)


def _inductor(graph: torch.fx.GraphModule, inputs: Any, **_: Any) -> Any:
    options: dict[str, Any] = {
        "size_asserts": False,  # the guards already check every shape
        "cpp.min_chunk_size": max(_GRAIN // torch.get_num_threads(), 512),
    }
    if TESTED_TORCH:
        from torchpenal.backend import rewrites  # it imports the compiler, which is slow

        options["post_grad_custom_pre_pass"] = rewrites.EarlySkips()
        options["post_grad_custom_post_pass"] = rewrites.Rewrites()
    with _threads_over_agents():
        return torch._inductor.compile(graph, inputs, options)


def _cause(error: Exception) -> str:
    if isinstance(error, torch._dynamo.exc.FailOnRecompileLimitHit):
        return (
            "it had to compile again and again, since a shape or a Python number keeps changing. "
            "Keep such a number in a tensor, or in a constraint's args"
        )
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
        # Any call may trace, and vmap would then complain of operators that it loops over.
        _set_fallback_notice(False)
        try:
            if fn in self._functions:
                return self._functions[fn](*arguments)
            with warnings.catch_warnings():  # torch's compiler uses deprecated parts of torch
                warnings.filterwarnings("ignore", category=DeprecationWarning, module="torch")
                options: Any = {"guard_filter_fn": _worth_checking}
                compiled = torch.compile(
                    _private_copy(fn),
                    backend=_inductor,
                    fullgraph=True,
                    dynamic=False,
                    options=options,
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
        finally:
            _set_fallback_notice(True)
        result = fn(*arguments)  # a bug in a callable surfaces here, as itself
        self.give_up(cause)
        return result
