"""The agents' own forward pass, which autograd can differentiate from outside."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.batching.batches import map_tensors, take
from torchpenal.batching.runner import warn_of_loop
from torchpenal.batching.template import Template
from torchpenal.batching.transforms import vectorised


def _needs_loop(module: nn.Module) -> bool:
    """Backward through vmap fails on recurrent layers, and trains an embedding's padding."""
    return isinstance(module, (nn.RNNBase, nn.RNNCellBase)) or (
        getattr(module, "padding_idx", None) is not None
    )


def forward_all(
    template: Template,
    w: Tensor,
    frozen: list[Tensor],
    buffers: list[Tensor],
    inputs: tuple[tuple[Any, ...], dict[str, Any]],
) -> Any:
    """Each agent's model on that agent's entry of the positional and keyword `inputs`."""

    def one_agent(parameters: Any, own_buffers: Any, own: Any) -> Any:
        def forward(model: nn.Module) -> Any:
            return model(*own[0], **own[1])

        return template.call(forward, parameters, frozen, own_buffers, ())[0]

    stacked = (template.split(w), buffers, inputs)
    cause = None
    if not any(_needs_loop(module) for module in template.modules()):
        try:
            return vectorised(one_agent, *stacked)
        except Exception as error:
            cause = error
    outputs = [one_agent(*take(stacked, agent)) for agent in range(len(w))]
    if cause is not None:
        warn_of_loop("the template's forward", cause)
    return map_tensors(lambda *tensors: torch.stack(tensors), *outputs)
