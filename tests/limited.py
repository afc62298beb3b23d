"""A simulated device with the limits of Apple's MPS: no float64, and no sparse tensors.

Its tensors live on the CPU, and are known by their storage. A tensor gets there by `.to(DEVICE)`,
by `device=DEVICE` or by being computed from one that is there, and it leaves by `.cpu()`.
"""

from contextlib import contextmanager
from unittest.mock import patch
from weakref import WeakSet

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpenal import devices

DEVICE = torch.device("cpu", 1)  # torch accepts the index, and then drops it
_storages = WeakSet()


class Unsupported(BaseException):
    """No `Exception`, so that no fallback can swallow it."""


def _plain(tensor):
    while is_functorch_wrapped_tensor(tensor):
        tensor = get_unwrapped(tensor)
    return tensor


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


def is_on_device(tensor):
    with torch._C.DisableTorchFunction():
        tensor = _plain(tensor)
        return tensor.layout == torch.strided and tensor.untyped_storage() in _storages


def _require_supported(tensor, operation):
    if tensor.dtype == torch.float64 or tensor.layout != torch.strided:
        raise Unsupported(f"{operation} needs {tensor.dtype}, {tensor.layout} on the device")


def _place(tensor, operation):
    with torch._C.DisableTorchFunction():
        _require_supported(tensor, operation)
        _storages.add(_plain(tensor).untyped_storage())
    return tensor


class _Kernels(TorchDispatchMode):
    """What is computed from a tensor on the device is there too."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result, given = func(*args, **(kwargs or {})), _tensors(args, kwargs)
            if func is not torch.ops.aten.copy_.default and any(map(is_on_device, given)):
                for tensor in given:
                    if tensor.ndim:  # a number on the CPU may join any operation
                        _require_supported(tensor, func)
                for tensor in _tensors(result):
                    _place(tensor, func)
            return result


def _destination(func, args, kwargs):
    if func is Tensor.cpu:
        return torch.device("cpu")
    for given in (kwargs.get("device"), *(args[1:2] if func is Tensor.to else ())):
        if isinstance(given, Tensor):
            return DEVICE if is_on_device(given) else given.device
        if isinstance(given, (str, torch.device)):
            return torch.device(given)
    return None


class _Moves(TorchFunctionMode):
    """A move within the CPU reaches no kernel, so it is caught here."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        starts_there = bool(args) and isinstance(args[0], Tensor) and is_on_device(args[0])
        if starts_there and func == Tensor.device.__get__:
            return DEVICE
        if starts_there and func is Tensor.numpy:
            raise Unsupported("NumPy cannot read the device")
        destination = _destination(func, args, kwargs)
        if destination is None:
            return func(*args, **kwargs)
        if starts_there and destination != DEVICE:
            copy = args[0].clone()
            _storages.discard(_plain(copy).untyped_storage())
            return func(copy, *args[1:], **kwargs)
        if starts_there and func is Tensor.to:  # the dropped index would force a copy
            return args[0].to(func(*args, **kwargs).dtype)
        result = func(*args, **kwargs)
        if destination == DEVICE and isinstance(result, Tensor):
            return _place(result.clone() if args and result is args[0] else result, func)
        return result


@contextmanager
def limited_device(declared=True):
    """`declared` is whether the library is told of the limits."""
    with patch.object(devices, "LIMITED", {"cpu"} if declared else set()), _Moves(), _Kernels():
        yield
