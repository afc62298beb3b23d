"""All the agents' convolutions and pooling on a CPU, with their channels side by side and last.

vmap also joins the agents' convolutions into a grouped one, but it copies the activations to
another layout for each pooling and back again. Here they stay in the layout that oneDNN is
fastest on: `[rows, *positions, agents, channels]` in memory.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from torchpenal.backend import compat
from torchpenal.backend.plans import Term
from torchpenal.backend.transforms import PerAgent, for_all_agents

Stack = tuple[Tensor, int | None]  # a tensor, and the agents' dimension unless they share it
SMALL = (
    2**17
)  # on no more activations than these, in all agents, the bookkeeping outweighs the gain
# Each function, with the number of dimensions of its input.
_CONVOLUTIONS = {F.conv1d: 3, F.conv2d: 4, F.conv3d: 5}
_POOLS = {
    getattr(F, f"{kind}_pool{positions}d"): positions + 2
    for kind in ("avg", "max", "adaptive_avg", "adaptive_max")
    for positions in (1, 2, 3)
}
# They share memory with a contiguous input, and copy one whose channels are last.
_RESHAPES: dict[Any, Any] = {
    Tensor.view: Tensor.reshape,
    Tensor.view_as: Tensor.reshape_as,
    **{f: f for f in (Tensor.reshape, Tensor.reshape_as, Tensor.flatten, Tensor.ravel)},
    **{f: f for f in (Tensor.contiguous, torch.reshape, torch.flatten, torch.ravel)},
}


class _NeedsUsualLayout(RuntimeError):
    """The callable does something that would go wrong with the channels last."""


def gains(modules: Sequence[nn.Module]) -> bool:
    """Whether a model of these modules is faster with its channels last.

    Norm layers and padding modes undo the layout, and strided convolutions are slower in it.
    """
    found = [m for m in modules if isinstance(m, (nn.Conv1d, nn.Conv2d, nn.Conv3d))]
    return (
        bool(found)
        and all(m.padding_mode == "zeros" and max(m.stride) == 1 for m in found)
        and not any("Norm" in type(module).__name__ for module in modules)
    )


def _keep_freed_pages() -> None:
    """Allocate a large block, and free it untouched.

    glibc keeps free memory up to twice the largest block yet freed, counting those below 32 MiB.
    It would otherwise return the activations' pages after each round, and fault them in again.
    """
    torch.UntypedStorage(31 * 2**20, device="cpu")


class Layouts:
    """Runs term groups with their channels last where that works, and as usual where it does not.

    It does not if they read strides, take second derivatives or have transforms of their own.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._convolves = gains([*modules])
        if self._convolves:
            _keep_freed_pages()
        self._usual: set[tuple[str, ...]] = set()  # by their terms' labels

    def run(
        self,
        term_group: Sequence[Term],
        fn: PerAgent,
        tensors: Sequence[Tensor],
        trainable: int,
        differentiate: bool,
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """`for_all_agents`, for the function that runs a term group."""
        if self._convolves and _runs_on_onednn(tensors[0]) and compat.beneath_vmap():
            labels = tuple(term.label for term in term_group)
            if labels not in self._usual:
                draws = torch.get_rng_state()
                with suppress(Exception):  # an error that is not the layout's comes again below
                    converted = partial(_with_channels_last, len(tensors[0]), fn)
                    return for_all_agents(converted, tensors, trainable, differentiate)
                torch.set_rng_state(draws)
                self._usual.add(labels)
        return for_all_agents(fn, tensors, trainable, differentiate)


def _runs_on_onednn(weights: Tensor) -> bool:
    """Whether it runs several agents' convolutions eagerly. Compiled code has its own layouts."""
    onednn: Any = torch.backends.mkldnn
    return (
        not torch.compiler.is_compiling()
        and weights.is_cpu
        and weights.dtype == torch.float32
        and len(weights) > 1
        and onednn.is_available()
        and onednn.enabled
        and not torch.is_autocast_enabled("cpu")
    )


def _with_channels_last(agents: int, fn: PerAgent, *tensors: Tensor) -> Any:
    with _ChannelsLast(agents) as mode:
        result = fn(*tensors)
    if any(compat.tensor_version(tensor) != version for tensor, version in mode.unshared):
        raise _NeedsUsualLayout("it writes to an activation that it has reshaped")
    return result


class _ChannelsLast(TorchFunctionMode):
    def __init__(self, agents: int) -> None:
        self.unshared: list[tuple[Tensor, int]] = []  # with their versions when they were reshaped
        self._agents = agents
        self._least = SMALL / agents  # for one agent
        self._has_begun = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _CONVOLUTIONS and self._pays(func, *args, **kwargs):
            self._has_begun = True
            return _convolve(self._agents, func, *args, **kwargs)
        if self._has_begun and func in _POOLS:
            x, options = (args[0], args[1:]) if args else (kwargs.pop("input"), ())
            if x.ndim == _POOLS[func] and x.stride(1) == 1 and x.numel() > self._least:
                return _Layer(self._agents, lambda joined: func(joined, *options, **kwargs))(x)
            return func(x, *options, **kwargs)
        if self._has_begun and func in _RESHAPES:
            x = args[0] if args else kwargs["input"]
            if x.ndim > 1 and not x.is_contiguous():
                result = _RESHAPES[func](*args, **kwargs)
                self.unshared += [(each, compat.tensor_version(each)) for each in (x, result)]
                return result
        return func(*args, **kwargs)

    def _pays(self, func: Any, input: Tensor, weight: Tensor, *_: Any, **__: Any) -> bool:
        # Agents share a frozen weight, and vmap makes one plain convolution of all their rows.
        if not weight.requires_grad or input.ndim != _CONVOLUTIONS[func]:
            return False
        channels = input.shape[1]
        return input.numel() * max(channels, weight.shape[0]) > self._least * channels


def _convolve(
    agents: int,
    func: Callable[..., Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    if func is F.conv1d:  # it would put the channels first again
        padding = padding if isinstance(padding, str) else _below(0, padding)
        options = _below(1, stride), padding, _below(1, dilation), groups
        flat = _convolve(agents, F.conv2d, input.unsqueeze(2), weight.unsqueeze(2), bias, *options)
        return flat.squeeze(2)

    def grouped(x: Tensor, weights: Tensor, biases: Tensor | None = None) -> Tensor:
        return func(x, weights, biases, stride, padding, dilation, groups * agents)

    return _Layer(agents, grouped)(input, weight, *([] if bias is None else [bias]))


def _below(height: int, width: int | Sequence[int]) -> tuple[int, ...]:
    """An option of a 1-D convolution, for the same one on images that are one pixel high."""
    return (height, width) if isinstance(width, int) else (height, *width)


def _join(tensor: Tensor, dim: int | None, agents: int, channels: int) -> Tensor:
    """The agents' tensors, stacked in `dim` or shared, as one that has all their channels."""
    if dim is None:
        tensor, dim = tensor.expand(agents, *tensor.shape), 0
    tensor = tensor.movedim(dim, channels)
    if channels == 0:
        return tensor.flatten(0, 1)
    return tensor.movedim((1, 2), (-2, -1)).contiguous().flatten(-2).movedim(-1, 1)


def _part(tensor: Tensor, agents: int, channels: int) -> Stack:
    """Undoes `_join`."""
    return tensor.unflatten(channels, (agents, -1)), channels


def _channel_dim(position: int) -> int:
    """Where a layer's argument has its channels. The activations come first, then parameters."""
    return 1 if position == 0 else 0


class _Layer:
    """One call of `joined(activations, *parameters)` on all the agents' channels.

    Plain autograd differentiates it, beneath vmap.
    """

    def __init__(self, agents: int, joined: Callable[..., Tensor]) -> None:
        self._agents, self._joined = agents, joined
        self._graph: Any = None

    def __call__(self, *tensors: Tensor) -> Tensor:
        apply = compat.beneath_vmap()
        assert apply is not None
        return apply(self, *tensors)

    def forward(self, stacks: Sequence[Stack], wanted: Sequence[bool]) -> list[Stack]:
        inputs = [
            _join(tensor, dim, self._agents, _channel_dim(i)).detach()
            for i, (tensor, dim) in enumerate(stacks)
        ]
        leaves = {i: x.requires_grad_() for i, x in enumerate(inputs) if wanted[i]}
        with torch.enable_grad():
            output = self._joined(*inputs)
            if leaves:
                self._graph = get_gradient_edge(output), leaves
        return [_part(output.detach(), self._agents, 1)]

    def backward(self, stacks: Sequence[Stack]) -> list[Stack]:
        if self._graph is None:
            raise _NeedsUsualLayout("it differentiates a layer twice")
        (output, leaves), self._graph = self._graph, None
        slope = _join(*stacks[0], self._agents, 1)
        found = torch.autograd.grad([output], [*leaves.values()], [slope])
        return [_part(x, self._agents, _channel_dim(i)) for i, x in zip(leaves, found, strict=True)]
