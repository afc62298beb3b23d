"""Tells whether a batch's first dimension, which must count agents, counts samples instead."""

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, tensors_in


def _is_class_table(tensor: Tensor, others: list[Tensor]) -> bool:
    """Whether it is `[samples, classes]`: one-hot labels, or soft ones."""
    if tensor.ndim != 2 or tensor.layout != torch.strided or tensor.is_complex():
        return False
    count, width = tensor.shape
    if count <= width and any(t.ndim > 2 and t.shape[1] == width for t in others):
        return False  # a few agents may well have one positive sample each
    values = tensor.detach().float()
    return bool((values >= 0).all() and ((values.sum(1) - 1).abs() < 1e-2).all())


def looks_like_samples(batch: Batch) -> bool:
    """Whether each entry along the first dimension looks like one labelled sample.

    The signs are one number for each entry, one-hot or soft labels, and tables of different widths.
    """
    tensors = [tensor for tensor in tensors_in(batch) if tensor.ndim]
    if any(t.numel() == len(t) or _is_class_table(t, tensors) for t in tensors):
        return True
    return all(t.ndim == 2 for t in tensors) and len({t.shape[1] for t in tensors}) > 1


def has_sample_axis(batch: Batch) -> bool:
    """Whether the second dimension looks like each agent's samples, as in `[N, samples]` labels."""
    if looks_like_samples(batch):
        return False
    tensors = [tensor for tensor in tensors_in(batch) if tensor.ndim]
    widths = [tensor.shape[1] for tensor in tensors]
    if len(tensors) == 1:
        return tensors[0].ndim > 2 and widths[0] > 1
    return len(set(widths)) < len(widths)
