"""What a checkpoint must share with the run that resumes it."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from torchpenal.methods.base import Method
from torchpenal.network.network import Network
from torchpenal.problem import name_of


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
    links, fingerprint = network._fingerprint()
    faults = network._faults
    return {
        "network's number of links": links,
        "network's links and weights (checksum)": fingerprint,
        "network's link_failure, agent_dropout and seed": faults and tuple(vars(faults).values()),
    }


def of_method(method: Method) -> dict[str, Any]:
    agents = method.agents
    template, (frozen, buffers) = agents._template, agents._other_tensors()
    names = [aliases[0] for aliases in template.trainable] or ["tensor"]
    cost_step = getattr(method, "_cost_step", None)
    return {
        "method": type(method).__name__,
        "optimizer": cost_step and name_of(cost_step._factory, "a function"),
        "number of agents": method.network.num_agents,
        "model's parameters": dict(zip(names, template.shapes, strict=True)),
        "model's layers": [type(m).__name__ for m in template.modules() if not any(m.children())],
        "model's buffers": [tuple(buffer.shape[1:]) for buffer in buffers],
        "model's frozen parameters (checksum)": checksum(frozen),
        "model's dtype": str(agents.weight.dtype),
        "constraints": {
            held.name: (
                "inequality" if held.is_inequality else "equality",
                "pooled" if held.constraint.pooled else "each",
                "everyone" if held.constraint.agents is None else held.constraint.agents,
            )
            for held in method._bound.constraints
        },
    }


def of_options(method: Method) -> dict[str, Any]:
    """What processes must share besides, though a run may resume with others."""
    first = getattr(method, "_first_network", None)
    return {
        "method's order": getattr(method, "_order", None),
        "method's split": getattr(method, "_split", None),
        "use of first_network": first is not None,
        "model's training mode": method.agents.training,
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
