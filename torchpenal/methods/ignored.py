"""Notices what an ordinary optimiser would act on, and a method does not."""

from collections.abc import Collection, Iterator
from typing import Any

from torchpenal.agents import Agents
from torchpenal.backend import compat

# What torch and its schedulers keep in a parameter group for their own use.
_TORCH_KEYS = frozenset(
    "params param_names initial_lr max_lr min_lr swa_lr max_momentum base_momentum".split()
)


def ignored_settings(group: dict[str, Any], honoured: Collection[str], name: str) -> Iterator[str]:
    """A sentence for each key of the parameter group that the method never reads."""
    for key in sorted(group.keys() - _TORCH_KEYS - set(honoured), key=str):
        advice = " Add the squared norm of the weights to the cost." * (key == "weight_decay")
        yield (
            f"param_groups[0][{key!r}] has no effect: {name} reads only "
            f"{', '.join(map(repr, honoured))} there.{advice}"
        )


def ignored_on(agents: Agents) -> Iterator[str]:
    """A sentence for each thing done to the agents that a round passes by."""
    weight = agents.weight
    if weight.grad is not None:
        yield (
            "agents.weight.grad has no effect: a method takes its own gradients, of the problem's "
            "cost and constraints. Put that loss in the cost, and leave out backward()."
        )
    if compat.has_gradient_hooks(weight):
        yield (
            "hooks on agents.weight have no effect: a method takes its gradients without "
            "backward(). To change a gradient, subclass tp.Method."
        )
    if compat.has_call_hooks(agents):
        yield (
            "hooks on the agents have no effect in a round, which never calls agents(x). "
            "Register them on the template, before you build the agents."
        )
    if not weight.requires_grad:
        yield (
            "requires_grad_(False) on the agents has no effect: a method moves all of "
            "agents.weight. Freeze parameters in the template, before you build the agents."
        )
