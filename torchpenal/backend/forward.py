"""The agents' own forward pass, which autograd can differentiate from outside."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.backend.batches import checked, take
from torchpenal.backend.compat import tree_flatten, tree_unflatten
from torchpenal.backend.compat.functorch import refusing_checkpoints
from torchpenal.backend.diagnostics import naming_the_agent, warn_of_loop
from torchpenal.backend.recomputing import has_reentrant_checkpoint
from torchpenal.backend.template import Template
from torchpenal.backend.transforms import vectorised

_LABEL = "the template's forward"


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
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """Each agent's model on that agent's entry of the tensors among the arguments."""
    given: dict[Any, Any] = {**dict(enumerate(args)), **kwargs}
    inputs = {key: x for key, x in given.items() if not isinstance(x, int | float | str | None)}
    leaves: list[Any] = []
    structure: Any = None

    def one_agent(
        parameters: Any, own_buffers: Any, own: Any, lasting: bool = False
    ) -> list[Tensor]:
        nonlocal leaves, structure

        def forward(model: nn.Module) -> Any:
            named = given | own
            positional = [named.pop(position) for position in range(len(args))]
            return model(*positional, **named)

        if lasting:  # a checkpoint will run it again, in the caller's backward pass
            output = forward(
                template.holding([*parameters, *frozen, *map(torch.clone, own_buffers)])
            )
        else:
            output = template.call(forward, parameters, frozen, own_buffers, ())[0]
        # vmap takes and returns only tensors, so None and the like go round it.
        leaves, structure = tree_flatten(output)
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]

    def rebuilt(tensors: Any) -> Any:
        found = iter(tensors)
        return tree_unflatten([next(found) if torch.is_tensor(x) else x for x in leaves], structure)

    stacked = (template.split(w), buffers, checked(inputs, len(w), w.device))

    def alone(agent: int) -> list[Tensor]:
        parameters, own_buffers, own = take(stacked, agent)
        own_buffers = template.first_buffers.of_one_agent(own_buffers)
        # An error that is not a checkpoint's comes again below.
        with suppress(RuntimeError), refusing_checkpoints():
            outputs = one_agent(parameters, own_buffers, own)
            if not has_reentrant_checkpoint(outputs):
                return outputs
        return one_agent(parameters, own_buffers, own, lasting=True)

    attributes, cause = template.attributes, None
    is_ragged = template.first_buffers.any_blank(buffers)
    if not is_ragged and template.training not in attributes.observed_modes:
        with naming_the_agent(_LABEL, 0):
            attributes.observe(one_agent, stacked, w.device)
        attributes.observed_modes.add(template.training)
    if not (is_ragged or attributes.carried or any(map(_needs_loop, template.modules()))):
        try:
            with refusing_checkpoints():
                return rebuilt(vectorised(one_agent, *stacked))
        except Exception as error:
            cause = error
    outputs = []
    for agent in range(len(w)):
        with naming_the_agent(_LABEL, agent), attributes.of_one_agent({}, keep=False):
            outputs.append(alone(agent))
    if cause is not None:
        warn_of_loop(_LABEL, cause)
    return rebuilt(map(torch.stack, zip(*outputs, strict=True)))
