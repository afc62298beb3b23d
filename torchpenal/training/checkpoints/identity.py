"""What a checkpoint must share with the run that resumes it."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from torchpenal.agents import frozen_and_buffers
from torchpenal.methods.base import Method
from torchpenal.network.network import Network
from torchpenal.network.stored import fingerprint
from torchpenal.training.source import Source


def checksum(tensors: Iterable[Tensor]) -> int:
    total = 0
    for tensor in tensors:
        flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
        flat.copy_(tensor.detach().flatten())
        total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return total


def same_state(first: Any, second: Any) -> bool:
    """Whether two `state_dict`s are equal, tensors and arrays included."""
    (ours, form), (theirs, other_form) = tree_flatten(first), tree_flatten(second)
    return form == other_form and all(
        type(a) is type(b) and (torch.equal if isinstance(a, Tensor) else np.array_equal)(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )


def of_network(network: Network) -> dict[str, Any]:
    links, links_checksum = fingerprint(network)
    faults = network.faults
    return {
        "network's number of links": links,
        "network's links and weights (checksum)": links_checksum,
        "network's link_failure, agent_dropout and seed": faults and tuple(vars(faults).values()),
    }


def of_method(method: Method) -> dict[str, Any]:
    agents = method.agents
    template, (frozen, buffers) = agents.template, frozen_and_buffers(agents)
    names = [aliases[0] for aliases in template.trainable] or ["tensor"]
    return {
        "method": type(method).__name__,
        **method.resume_options(),
        "number of agents": method.network.num_agents,
        "model's parameters": dict(zip(names, template.shapes, strict=True)),
        "model's layers": [type(m).__name__ for m in template.modules() if not any(m.children())],
        "model's buffers": [tuple(buffer.shape[1:]) for buffer in buffers],
        "model's frozen parameters (checksum)": checksum(frozen),
        "model's dtype": str(agents.weight.dtype),
        "constraints": {
            local.name: (
                "inequality" if local.is_inequality else "equality",
                "pooled" if local.constraint.pooled else "each",
                "everyone" if local.constraint.agents is None else local.constraint.agents,
            )
            for local in method.oracle.constraints
        },
    }


def of_inputs(method: Method, source: Source) -> dict[str, Any]:
    """What a run may resume without, though it is then no longer the same run."""
    bound, data = method.oracle, source.shards

    def over_agents(values: Tensor | None) -> str | None:
        """It does not depend on which process holds whom."""
        own = None if values is None else float((values.double() * (bound.numbers + 1)).sum())
        parts = [part for part in method.network.world.gather(own) if part is not None]
        return f"{sum(parts):.9g}" if parts else None

    return {
        "agent_weights (checksum)": over_agents(bound.exact_weights),
        "shards' sizes (checksum)": over_agents(None if data is None else data.sizes),
        "data's batch_size and seed": data and data.batch_size and (data.batch_size, data.seed),
    }


def differences(saved: dict[str, Any], here: dict[str, Any]) -> list[str]:
    def brief(value: Any) -> str:
        text = str(value)
        return text if len(text) <= 200 else text[:200] + "..."

    return [
        f"the {what} ({brief(value)} there, {brief(here.get(what))} here)"
        for what, value in saved.items()
        if value != here.get(what)
    ]
