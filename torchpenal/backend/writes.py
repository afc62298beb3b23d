"""Keeps a callable that writes into its inputs, as `x /= 255` does, from changing the originals.

A trial at one agent finds such callables, which then always get copies. Small tensors are copied
for every callable, since one may begin to write later in the run.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpenal.backend import compat

_SMALL = 2**20  # bytes, whose copy takes no noticeable share of a round


class WroteToInputs(RuntimeError):
    """One of the terms that share a call has written into the inputs that the others read."""


def protected(tensors: Sequence[Tensor], trainable: int, writes: bool) -> list[Tensor]:
    """What to give a call, whose first `trainable` tensors are the parameters."""
    return [
        x.clone() if writes or (i >= trainable and x.numel() * x.element_size() <= _SMALL) else x
        for i, x in enumerate(tensors)
    ]


def differ(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    pairs = zip(first, second, strict=True)
    return not all(a.shape == b.shape and ((a == b) | (b != b) & (a != a)).all() for a, b in pairs)


def watch(tensors: Sequence[Tensor]) -> Callable[[], list[int]]:
    """A function that gives the places of the tensors that have been written into since."""
    tensors = () if torch.compiler.is_compiling() else tensors
    before = compat.write_counts(tensors)
    return lambda: [i for i, count in enumerate(compat.write_counts(tensors)) if count != before[i]]
