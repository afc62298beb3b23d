"""Many copies of one model, held as the rows of one parameter."""

import operator
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from torchpenal.backend import compat
from torchpenal.backend.buffers import overwrite
from torchpenal.backend.diagnostics import warn_of_shared_state
from torchpenal.backend.forward import forward_all
from torchpenal.backend.template import Template
from torchpenal.errors import integer, listing, warn


def _buffer_container(names: list[list[str]], tensors: list[Tensor]) -> nn.Module:
    """A module that holds tensors as buffers, so that they move and save with the agents."""
    container = nn.Module()
    for aliases, tensor in zip(names, tensors, strict=True):
        container.register_buffer("/" + aliases[0].replace(".", "/"), tensor)
    return container


def _warn_of_hooks(template: nn.Module | Tensor) -> None:
    named = template.named_parameters() if isinstance(template, nn.Module) else [("it", template)]
    hooked = [name for name, p in named if compat.has_gradient_hooks(p)]
    if hooked:
        warn(
            f"the template has gradient hooks on {listing(hooked)}, which have no effect: the "
            "agents' parameters are copies. A hook on a module works, and so does .detach()."
        )


def _split_columns(template: Template, patterns: Any) -> tuple[tuple[str, ...], Tensor | None]:
    """The personal parameters' names, and the other columns of the weights. None is all."""
    patterns = [patterns] if isinstance(patterns, str) else list(patterns or ())
    if not patterns:
        return (), None
    names = template.trainable  # for each parameter, every name that it is tied under
    is_personal = torch.zeros(len(names), dtype=torch.bool, device="cpu")
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise TypeError(f"personal holds a {type(pattern).__name__}. Give parameters' names.")
        matches = [any(n == pattern or fnmatchcase(n, pattern) for n in tied) for tied in names]
        if not any(matches):
            known = listing([repr(tied[0]) for tied in names]) or "nameless, as it is a tensor"
            raise ValueError(
                f"personal has {pattern!r}, which matches no trainable parameter. The template's "
                f"are {known}. Give such a name, or a pattern such as 'head.*'."
            )
        is_personal |= is_personal.new_tensor(matches)
    if is_personal.all():
        raise ValueError("personal matches every parameter, so nothing is shared. Leave some out.")
    shared = (~is_personal).repeat_interleave(torch.tensor(template.sizes, device="cpu"))
    personal = tuple(tied[0] for tied, own in zip(names, is_personal, strict=True) if own)
    return personal, shared.nonzero()[:, 0]


class Agents(nn.Module):
    """`num_agents` copies of a module or a tensor.

    Frozen parameters are stored once, and tied ones stay tied. Buffers, such as BatchNorm's
    statistics, belong to each agent and are never mixed; only a cost's forward pass updates them.

    Args:
        template: The model that all agents start as, in its dtype and on its device. It is copied.
        num_agents: How many copies to hold.
        personal: Names of parameters, or glob patterns such as `"head.*"`, that stay with each
            agent and are never sent.

    Attributes:
        weight: The only parameter, `[N, M]`. `weight[k]` holds agent k's trainable parameters,
            flattened in `parameters()` order. You may write into it.
        personal: The names of the personal parameters.

    Examples:
        >>> import torch, torchpenal as tp
        >>> agents = tp.Agents(torch.nn.Linear(3, 2), num_agents=5)
        >>> agents.weight.shape, agents(torch.ones(5, 7, 3)).shape
        (torch.Size([5, 8]), torch.Size([5, 7, 2]))
    """

    _given_mode: bool | None = None

    def __init__(
        self, template: nn.Module | Tensor, num_agents: int, *, personal: Iterable[str] = ()
    ) -> None:
        super().__init__()
        num_agents = integer("num_agents", num_agents, low=1)
        self.template = Template(template)
        trainable, frozen, buffers = self.template.read(template)
        if not sum(self.template.sizes):
            raise ValueError(
                "the template has no trainable parameters. Give a module with some, or a tensor."
            )
        kinds = sorted({f"{tensor.dtype} on {tensor.device}" for tensor in trainable})
        if len(kinds) > 1 or not trainable[0].is_floating_point():
            raise ValueError(
                f"the template's trainable parameters are {' and '.join(kinds)}, but they must "
                "share one floating-point dtype and one device. Convert it with .to(...)."
            )
        self._personal, self.shared_columns = _split_columns(self.template, personal)
        _warn_of_hooks(template)
        if isinstance(template, nn.Module):
            warn_of_shared_state(template)
        row = torch.cat([tensor.flatten() for tensor in trainable])
        self.weight = nn.Parameter(row.repeat(num_agents, 1))
        self._frozen = _buffer_container(
            self.template.frozen, [tensor.clone() for tensor in frozen]
        )
        self._statistics = _buffer_container(
            self.template.buffers,
            [buffer.expand(num_agents, *buffer.shape).clone() for buffer in buffers],
        )
        self.training = getattr(template, "training", True)
        self.register_load_state_dict_pre_hook(_resize_as_saved)

    @property
    def num_agents(self) -> int:
        """The number of agents in this process."""
        return self.weight.shape[0]

    @property
    def personal(self) -> tuple[str, ...]:
        """The names of the parameters that are never sent."""
        return self._personal

    def __len__(self) -> int:
        return self.num_agents

    def __getitem__(self, agent: int) -> Any:
        """An independent copy of one agent's model, of the template's type."""
        agent = operator.index(agent)
        if not -len(self) <= agent < len(self):
            raise IndexError(f"there is no agent {agent}: they run from 0 to {len(self) - 1}.")
        frozen, buffers = frozen_and_buffers(self)
        return self.template.build(self.weight[agent], frozen, [b[agent] for b in buffers])

    def __iter__(self) -> Iterator[Any]:
        return (self[agent] for agent in range(len(self)))

    def average(self) -> Any:
        """An independent model with the agents' mean weights and buffers.

        An integer buffer, such as BatchNorm's counter, takes its largest value.

        Raises:
            ValueError: If there are personal parameters, whose mean is no agent's model.
        """
        if self.personal:
            raise ValueError(
                f"the agents have personal parameters ({listing(self.personal)}), whose mean is no "
                "agent's model. Use report.models[k] from tp.fit or tp.evaluate, or agents[k]."
            )
        frozen, buffers = frozen_and_buffers(self)
        counted = self.template.first_buffers.counted(buffers)
        merged = [
            (b[rows] if rows.any() else b).mean(0) if b.is_floating_point() else b.amax(0)
            for b, rows in zip(buffers, counted, strict=True)
        ]
        return self.template.build(self.weight.detach().mean(0), frozen, merged)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Map tensors `[N, ...]` to `[N, ...]`: each agent's model on its own entry.

        An argument that is a flag, a number or a string goes to every agent as it is.
        """
        if not self.template.is_module:
            raise TypeError("these agents hold a tensor, which has no forward. Read .weight.")
        return forward_all(self.template, self.weight, *frozen_and_buffers(self), args, kwargs)

    def train(self, mode: bool = True) -> "Agents":
        """Set every agent's model to training or evaluation mode."""
        self.template.train(mode)
        self._given_mode = mode
        return super().train(mode)

    def extra_repr(self) -> str:
        return f"num_agents={len(self)}, parameters={self.weight.shape[1]}"


def _resize_as_saved(agents: Agents, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let `load_state_dict` take buffers that a call has resized, in the state or here."""
    if getattr(state.get(prefix + "weight"), "shape", None) == agents.weight.shape:
        for name, buffer in agents._statistics.named_buffers(prefix + "_statistics"):
            if name in state and state[name].shape[:1] == buffer.shape[:1]:
                overwrite(buffer, state[name])


def given_mode(agents: Agents) -> bool | None:
    """The argument of the last `train`; or None, while each layer has its mode in the template."""
    return agents._given_mode


def frozen_and_buffers(agents: Agents) -> tuple[list[Any], list[Any]]:
    """The frozen parameters, which the agents share; and their buffers, each `[N, ...]`."""
    frozen, buffers = compat.buffers_of(agents._frozen), compat.buffers_of(agents._statistics)
    return [*frozen.values()], [*buffers.values()]
