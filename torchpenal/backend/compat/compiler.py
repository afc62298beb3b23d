"""`torch.compile`, tuned for a round through Dynamo's guards and Inductor's passes."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import torch

from torchpenal.backend.compat import switch

# Like torch's own operators, a shorter loop starts no threads: they stall it if a core is busy.
_GRAIN = 32_768
_LIBRARY = re.compile(
    r"(\w+\()*G\['(__import_torch(penal)?(_dot_\w+)?|__builtins_dict_\w+)'\]"
    r"|(\w+\()*__import__\('torch'\)"
)


def _worth_checking(guards: Sequence[Any]) -> list[bool]:
    """Keep the guards on users' code and on the state. Those on library code cannot fail, and
    would take a third of a small round."""
    return [
        guard.guard_type != "FUNCTORCH_STACK_MATCH" and not _LIBRARY.match(guard.orig_guard.name)
        for guard in guards
    ]


def _threads_over_agents() -> AbstractContextManager[Any]:
    """A block in which Inductor parallelises over the agents.

    Inductor counts a loop that is shorter than a SIMD register, such as one over ten
    parameters, as no work. It then starts its CPU threads inside that loop, once for every agent.
    """
    LoopNest = switch.find("torch._inductor.codegen.cpp", "LoopNest")
    if not switch.TESTED_TORCH or LoopNest is None:
        return nullcontext()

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
    if switch.TESTED_TORCH and switch.find("torch._inductor.custom_graph_pass", "CustomGraphPass"):
        from torchpenal.backend.compat import rewrites  # it imports the compiler, which is slow

        options["post_grad_custom_pre_pass"] = rewrites.EarlySkips()
        options["post_grad_custom_post_pass"] = rewrites.Rewrites()
    with _threads_over_agents():
        return torch._inductor.compile(graph, inputs, options)


def compile_function(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, compiled to one graph for fixed shapes."""
    if switch.find("torch._inductor", "compile") is None:
        return torch.compile(fn, fullgraph=True, dynamic=False)
    options: Any = {"guard_filter_fn": _worth_checking}
    return torch.compile(fn, backend=_inductor, fullgraph=True, dynamic=False, options=options)


def compile_failure(error: Exception) -> str | None:
    """Why compiling failed; or None, if the error is not the compiler's and should be raised.

    Without Dynamo's classes, every error counts as the compiler's. Eager mode then raises the rest.
    """

    def is_a(name: str, if_unknown: bool = False) -> bool:
        kind = switch.find("torch._dynamo.exc", name)
        return if_unknown if kind is None else isinstance(error, kind)

    if is_a("RecompileError"):  # asked for, with Dynamo's error_on_recompile
        return None
    if is_a("FailOnRecompileLimitHit"):
        return (
            "it had to compile again and again, since a shape or a Python number keeps changing. "
            "Keep such a number in a tensor, or in a constraint's args"
        )
    if not is_a("TorchDynamoException", if_unknown=True):
        return None
    text = str(error)
    if "InvalidCxxCompiler" in f"{type(error).__name__} {text}":
        return "no working C++ compiler was found"
    return next((line for line in text.splitlines() if line.strip()), type(error).__name__)
