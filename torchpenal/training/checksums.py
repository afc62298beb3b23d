"""A checksum of tensors, to compare them between processes and between runs."""

import zlib
from collections.abc import Iterable

import torch
from torch import Tensor


def checksum(tensors: Iterable[Tensor]) -> int:
    """The CRC-32 of the tensors' bytes, whatever their device and strides."""
    total = 0
    for tensor in tensors:
        flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
        flat.copy_(tensor.detach().flatten())
        total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return total
