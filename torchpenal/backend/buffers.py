"""Keeps what a cost's forward pass has written into the agents' buffers."""

from collections.abc import Sequence

from torch import Tensor

from torchpenal.backend.plans import Index


def write_back(buffers: Sequence[Tensor], written: Sequence[tuple[Index, list[Tensor]]]) -> None:
    """Store each call's buffers in the rows of its agents."""
    for agents, found in written:
        for old, new in zip(buffers, found, strict=True):
            old[slice(None) if agents is None else agents] = new
