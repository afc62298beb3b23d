"""From a shard, in any form that users hold it, to tensors with one entry a sample."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from torchpenal.backend.batches import Batch, tensors_in
from torchpenal.errors import warn

_MOST_COLUMNS = 4  # of one shape, such as a transformer's tokens, mask, segments and labels


def _form(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {key: _form(value) for key, value in item.items()}
    if isinstance(item, (tuple, list)):
        return [_form(value) for value in item]
    return tuple(getattr(item, "shape", ()))


def _has_scalar(form: Any) -> bool:
    if isinstance(form, tuple):
        return not form
    return any(map(_has_scalar, form.values() if isinstance(form, dict) else form))


def _lists_samples(shards: list[Any]) -> bool:
    """Whether the shards that are sequences hold samples, and not columns such as `[x, y]`."""
    listed = [shard for shard in shards if isinstance(shard, (list, tuple)) and shard]
    if not listed or any(isinstance(s, tuple) and isinstance(s[0], Tensor) for s in listed):
        return False
    forms = [_form(item) for shard in listed for item in shard]
    lengths = {len(shard) for shard in listed}
    if len(lengths) > 1 or all(map(_has_scalar, forms)):
        return True  # columns would be refused
    if any(form != forms[0] for form in forms):
        return False
    if max(lengths) <= _MOST_COLUMNS and isinstance(listed[0], list):
        warn(
            f"each shard is a list of {max(lengths)} items of one shape, which are read as "
            "columns. Write columns as a tuple, as in (x, y), and join samples with torch.stack."
        )
    return max(lengths) > _MOST_COLUMNS


def _collated(samples: Sequence[Any], agent: int) -> Batch:
    try:
        return default_collate(list(samples)) if samples else None
    except (RuntimeError, TypeError, KeyError) as error:
        raise ValueError(
            f"the samples of agent {agent} cannot be stacked ({error}). Give them one form and "
            "one shape, by padding if need be."
        ) from error


def _in_memory(shard: Any, agent: int, lists_samples: bool) -> Batch:
    if isinstance(shard, IterableDataset):
        return _collated(list(shard), agent)
    if isinstance(shard, Dataset):
        return _collated([shard[row] for row in range(len(shard))], agent)  # type: ignore[arg-type]
    if isinstance(shard, (list, tuple)) and (lists_samples or not shard):
        return _collated(shard, agent)
    return shard


def read_shards(shards: Iterable[Any], numbers: Sequence[int] | None) -> list[Batch]:
    """Each shard as a nest of tensors, or None if it has nothing to show its form."""
    shards, nests = list(shards), []
    lists_samples = _lists_samples(shards)
    for place, shard in enumerate(shards):
        agent = numbers[place] if numbers and place < len(numbers) else place
        nests.append(_in_memory(shard, agent, lists_samples))
        if any(tensor.layout != torch.strided for tensor in tensors_in(nests[-1])):
            raise TypeError(
                f"the shard of agent {agent} holds a sparse tensor, but shards are stored dense. "
                "Convert it with .to_dense(), or give the columns' numbers to an EmbeddingBag."
            )
    return nests
