"""Collects this process's state from a checkpoint, however its agents were divided then."""

from contextlib import suppress
from functools import reduce
from operator import getitem, or_
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpenal.agents import Agents, client_tensors, frozen_and_buffers
from torchpenal.backend.batches import map_tensors
from torchpenal.backend.buffers import overwrite
from torchpenal.backend.compat import tree_flatten
from torchpenal.methods.base import Method
from torchpenal.network.world import World
from torchpenal.training.checkpoints.migration import Content

Keys = tuple[str | int, ...]
"""The path to an entry of a checkpoint's content."""


def select_rows(
    parts: list[Content], wanted: Tensor, field: Keys, owners: Keys = ("agents",)
) -> Tensor:
    """Some agents' rows of a tensor that is split over a checkpoint's parts.

    Args:
        parts: The contents of the files that hold those agents.
        wanted: The agents' global numbers, in the order of the result.
        field: Where each part has its rows of the tensor.
        owners: Where each part has the global numbers of those rows.
    """
    numbers, pieces = [], []
    for part in parts:
        theirs, tensor = (reduce(getitem, keys, cast(Any, part)) for keys in (owners, field))
        rows = torch.isin(theirs, wanted)
        numbers.append(theirs[rows])
        pieces.append(tensor[rows])
    return torch.cat(pieces)[torch.cat(numbers).argsort()[wanted.argsort().argsort()]]


def restore_agents(parts: list[Content], agents: Agents, numbers: Tensor) -> None:
    """Give the agents with these global numbers their weights and buffers."""
    tensors = [agents.weight.detach(), *frozen_and_buffers(agents)[1]]
    saved = [[part["weight"], *part["buffers"]] for part in parts]
    if agents.stateless:
        for tensor, server_has in zip(tensors, saved[0], strict=True):
            overwrite(tensor, server_has)
        tensors, saved = client_tensors(agents), [part["clients"] for part in parts]
    alike = agents.template.first_buffers.alike([own[1:] for own in saved])
    parts = [p | {"rows": [own[0], *b]} for p, own, b in zip(parts, saved, alike, strict=True)]
    for place, tensor in enumerate(tensors):
        overwrite(tensor, select_rows(parts, numbers, ("rows", place)))


def _zeros(tensors: dict[str, Tensor], count: int) -> dict[str, Tensor]:
    return {key: x.new_zeros(()).expand(count, *x.shape[1:]) for key, x in tensors.items()}


def method_state(parts: list[Content], method: Method) -> Content:
    """The `state_dict` of `method` for the agents and the holders in this process."""
    state, numbers = dict(parts[0]["method"]), method.oracle.numbers
    # They agree, but for the models of a stateless cohort, of which each has its own.
    state["shared_memory"] = reduce(or_, (part["method"]["shared_memory"] for part in parts))
    # A rank that has had nobody to run lacks what began in a step. Its agents have zeros.
    known = reduce(or_, (part["method"]["memory"] for part in parts))
    parts = [
        part | {"memory": _zeros(known, len(part["agents"])) | part["method"]["memory"]}
        for part in parts
    ]
    state["memory"] = {key: select_rows(parts, numbers, ("memory", key)) for key in known}
    memories = state["holder_memory"] = dict(state["holder_memory"])
    for local in method.oracle.constraints:
        if local.name in memories:
            pooled = local.constraint.pooled  # then every agent keeps an estimate
            wanted = numbers if pooled else local.numbers
            owners = ("agents",) if pooled else ("holders", local.name)
            memories[local.name] = {
                key: select_rows(
                    parts, wanted, ("method", "holder_memory", local.name, key), owners
                )
                for key in memories[local.name]
            }
    return state


def source_state(parts: list[Content], numbers: Tensor, world: World, folder: Path) -> Content:
    """The state of a stream's `BatchSource` for the agents with these global numbers."""
    if all(world.gather(torch.equal(parts[0]["agents"], numbers))):
        return parts[0]["source"]
    states = [s for own in world.gather([part["stream"] for part in parts]) for s in own]
    if not all(_equal_states(state, states[0]) for state in states):
        raise ValueError(
            f"the processes' streams saved different states in {folder}, which cannot be "
            "divided among other processes. Resume on as many ranks as before, with the same "
            "ranks=."
        )

    def own_rows(*tensors: Tensor) -> Tensor:
        pieces = [part | {"rows": rows} for part, rows in zip(parts, tensors, strict=True)]
        return select_rows(pieces, numbers, ("rows",))

    source = None
    with suppress(KeyError, RuntimeError):  # no last batch, or one whose sizes differ by rank
        source = {"batch": map_tensors(own_rows, *(part["source"]["batch"] for part in parts))}
    return source if all(world.gather(source is not None)) and source else {}


def _equal_states(first: Any, second: Any) -> bool:
    """Whether two `state_dict`s are equal, tensors and arrays included."""
    (ours, form), (theirs, other_form) = tree_flatten(first), tree_flatten(second)
    return form == other_form and all(
        type(a) is type(b) and (torch.equal if isinstance(a, Tensor) else np.array_equal)(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )
