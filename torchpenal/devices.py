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


def widest_float(device: torch.device | str) -> torch.dtype:
    """The most precise floating dtype that the device has."""
    return torch.float64 if has_float64(device) else torch.float32


def widened(tensor: Tensor) -> Tensor:
    """The tensor in the most precise floating dtype of its device, and still on that device."""
    return tensor.to(widest_float(tensor.device))


def in_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64: on its own device if that has float64, and otherwise on the CPU."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()
