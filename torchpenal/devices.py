"""What a device can compute. Apple's MPS has no float64, and few sparse kernels."""

import torch
from torch import Tensor

# The types of device that have only dense tensors, of at most single precision.
LIMITED = {"mps"}


def has_float64(device: torch.device | str) -> bool:
    """Whether the device can hold a float64 tensor."""
    return torch.device(device).type not in LIMITED


def has_sparse(device: torch.device | str) -> bool:
    """Whether the device can multiply by a sparse matrix."""
    return torch.device(device).type not in LIMITED


def in_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64: on its own device if that has float64, and otherwise on the CPU."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def keep_freed_pages() -> None:
    """Allocate a large block on the CPU, and free it untouched.

    glibc keeps free memory up to twice the largest block yet freed, counting those below 32 MiB.
    It would otherwise return the activations' pages after each round, and fault them in again.
    """
    torch.UntypedStorage(31 * 2**20, device="cpu")
