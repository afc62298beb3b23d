"""What users are told when a callable needs the loop, or fails at one agent."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from torchpenal.backend import compat
from torchpenal.errors import is_library_file, listing, warn

_RAISED_BY = "Raised by"


def _origin(cause: Exception) -> str:
    """The line that raised, outside torch; and if that is in a package, the user's own too."""
    frames = traceback.extract_tb(cause.__traceback__)
    outside = [frame for frame in frames if not is_library_file(frame.filename)]
    if not outside:
        return "in its backward pass"
    own = [frame for frame in outside if "-packages" not in frame.filename]
    places = dict.fromkeys(f"{f.filename}, line {f.lineno}" for f in [outside[-1], *own[-1:]])
    return "at " + ", called from ".join(places)


def warn_of_loop(label: str, cause: Exception) -> None:
    reason = str(cause).strip().split("\n")[0].split(". ")[0].removeprefix("vmap: ")
    if ".item()" in reason or "data-dependent control flow" in reason:
        reason = "it calls .item(), or branches on a value; torch.where can replace an `if`"
    elif "dynamic shape" in reason:
        reason = "a shape depends on the data, as with a boolean mask; multiply by the mask instead"
    elif any(frame.name == "checkpoint" for frame in traceback.extract_tb(cause.__traceback__)):
        reason = "it uses gradient checkpointing, which saves memory only in the loop"
    elif "requires_grad_()" in reason:
        reason = "it calls requires_grad_(), as Hugging Face's gradient checkpointing does"
    warn(
        f"{label} cannot be vectorised, so it runs in a loop over the agents, which is slower "
        f"and gives the same result. The cause, {_origin(cause)}: {reason}."
    )


def warn_of_carried_attributes(names: list[str]) -> None:
    warn(
        f"the model keeps {listing(names)} from one call to the next, so it runs in a slower loop, "
        "in which each agent has its own. Checkpoints do not hold them, and reports start from the "
        "template's. Register such a tensor as a buffer, or turn the cache off."
    )


def warn_of_shared_state(template: nn.Module) -> None:
    """Warn of state in the template that the agents cannot each have their own of."""
    for module in template.modules():
        kind = getattr(module, "original_name", type(module).__name__)
        if compat.has_filled_cache(module):
            warn(
                f"the template's {kind}(cached=True) has been called, so every agent will use "
                "the graph of that call, whatever its own is. Build the agents from a layer "
                "that has not been called, or set cached=False."
            )
        if isinstance(module, torch.jit.ScriptModule):
            graph = str(getattr(module, "graph", ""))
            written = set(re.findall(r'prim::SetAttr\[name="(\w+)"\]', graph))
            if names := sorted(written - dict(module.named_buffers()).keys()):
                warn(
                    f"the scripted {kind} writes {listing(names)}, which all agents will share. "
                    "Register such a tensor as a buffer, or give the module unscripted."
                )


def warn_of_changed_weights(label: str) -> None:
    warn(
        f"{label} changes the model's parameters in place, as Embedding(max_norm=...) does. A "
        "change to a trainable one lasts for that call, and has no effect on the agents' weights. "
        "Use a constraint. A frozen one stays changed, by reports too."
    )


def warn_of_late_write(labels: list[str]) -> None:
    warn(
        f"{' or '.join(labels)} has begun to write into its inputs in place, which has changed the "
        "weights, args or stored samples this once. From now on it gets copies. Write `x = x / 2` "
        "for `x /= 2`, and run it again."
    )


@contextmanager
def naming_the_agent(label: str, agent: int) -> Iterator[None]:
    """A block whose errors say where they arose."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and "more than 1 value per channel" in str(error):
            raise ValueError(
                f"{label} gave BatchNorm a single row at agent {agent}, but training it takes two "
                "or more. Give that agent more rows, set a batch_size of at least 2 (and in a "
                "DataLoader drop_last=True), or use LayerNorm or GroupNorm."
            ) from error
        error.add_note(f"{_RAISED_BY} {label}, at agent {agent}.")
        raise


def is_from_callable(error: Exception) -> bool:
    """Whether `naming_the_agent` has passed the error on."""
    return any(note.startswith(_RAISED_BY) for note in getattr(error, "__notes__", ()))
