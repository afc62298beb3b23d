"""From a shard, in any form that users hold it, to tensors with one entry per sample."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from torchpenal.backend.batches import Batch, tensors_in
from torchpenal.backend.packing import holds_graph_or_encoding, pack
from torchpenal.data.loaders import is_loader
from torchpenal.data.twins import RandomStates
from torchpenal.errors import agents_in_words, warn

_MOST_COLUMNS = 4  # of one shape, such as a transformer's tokens, mask, segments and labels
_REREAD = 16  # items of a data set; a random flip leaves them all alone once in 65,536 times


def _form(item: Any) -> Any:
    """The item's nesting, with each leaf's shape and dtype in its place."""
    if isinstance(item, Mapping):
        return {key: _form(value) for key, value in item.items()}
    if isinstance(item, (tuple, list)):
        return [_form(value) for value in item]
    return tuple(getattr(item, "shape", ())), getattr(item, "dtype", None)


def _leaf_shapes(form: Any) -> list[tuple[int, ...]]:
    if isinstance(form, tuple):
        return [form[0]]
    children = form.values() if isinstance(form, dict) else form
    return [shape for child in children for shape in _leaf_shapes(child)]


def _is_written_as_columns(shard: Sequence[Any]) -> bool:
    """Whether it is a named tuple, or a short tuple of tensors such as `(x, y)`."""
    is_short_tuple = isinstance(shard, tuple) and len(shard) <= _MOST_COLUMNS
    if is_short_tuple and isinstance(shard[-1], Tensor) and holds_graph_or_encoding(pack(shard[0])):
        return True
    return hasattr(shard, "_fields") or (is_short_tuple and isinstance(shard[0], Tensor))


def hold_samples(shards: list[Any]) -> bool:
    """Whether the shards that are sequences hold samples, not columns. It warns if both fit."""
    sequences = [shard for shard in shards if isinstance(shard, (list, tuple)) and shard]
    if all(map(_is_written_as_columns, sequences)):
        return False
    forms = [_form(item) for shard in sequences for item in shard]
    count, shapes = len(sequences[0]), _leaf_shapes(forms[0])
    if any(len(shard) != count for shard in sequences):
        return True  # all shards have the same columns
    if all(() in _leaf_shapes(form) for form in forms):
        return True  # a column is no scalar
    if any(form != forms[0] for form in forms):
        return False  # all samples have the same form
    if len({shape[0] for shape in shapes}) > 1:
        return True  # a shard's columns have the same length
    is_nested = not isinstance(forms[0], tuple)
    if count == 1 or (is_nested and count > _MOST_COLUMNS):
        return count > 1
    # Vectors make a table, whose longer side is more likely to be the samples.
    are_samples = not is_nested and len(shapes[0]) == 1 and count > max(_MOST_COLUMNS, shapes[0][0])
    warn(
        f"each shard is a {type(sequences[0]).__name__} of {count} items of one shape, which could "
        f"be columns or samples. They are read as {'samples' if are_samples else 'columns'}. Join "
        f"samples with torch.stack, and write columns as a tuple of up to {_MOST_COLUMNS} tensors, "
        "a named tuple or a dict."
    )
    return are_samples


def _collated(samples: Sequence[Any], agent: int) -> Batch:
    """The samples stacked along a new first axis, or None if there are none."""
    try:
        return default_collate(list(samples)) if samples else None
    except (RuntimeError, TypeError, KeyError) as error:
        raise ValueError(
            f"the samples of agent {agent} cannot be stacked ({error}). Give them one form and "
            "one shape, by padding if need be, or give each agent a DataLoader (PyG's, for "
            "graphs). For a list of whole batches, that is DataLoader(batches, batch_size=None)."
        ) from error


def _samples(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, IterableDataset):
        return iter(dataset)
    return (dataset[row] for row in range(len(dataset)))


def _changes(dataset: Any, nest: Batch) -> bool:
    """Whether a data set's first items, read again, differ from those in `nest`."""
    with RandomStates([dataset]).in_use():
        again = list(islice(_samples(dataset), _REREAD))
    try:
        old, new = pack(nest).tensors, pack(default_collate(again)).tensors if again else ()
        return not all(
            bool(((a[: len(b)] == b) | (b != b)).all()) for a, b in zip(old, new, strict=False)
        )
    except RuntimeError:  # their shapes have changed
        return True


def in_memory(shard: Any, agent: int, holds_samples: bool) -> Batch:
    if isinstance(shard, Dataset):
        return _collated(list(_samples(shard)), agent)
    if isinstance(shard, (list, tuple)) and (holds_samples or not shard):
        return _collated(shard, agent)
    return shard


def read_shards(shards: list[Any], numbers: Sequence[int], holds_samples: bool) -> list[Batch]:
    """Each shard as one batch, or None if it has nothing to show its form. Loaders stay."""
    nests, changing = [], []
    for agent, shard in zip(numbers, shards, strict=True):
        nests.append(shard if is_loader(shard) else in_memory(shard, agent, holds_samples))
        if isinstance(shard, Dataset) and _changes(shard, nests[-1]):
            changing.append(agent)
    if changing:
        warn(
            f"the items of the Dataset of {agents_in_words(changing)} change between reads, as "
            "with random augmentation, but a Dataset is read once, so one draw is kept for the "
            "whole run. For fresh ones, give each agent a DataLoader."
        )
    return nests


def require_dense(nest: Batch, agent: int) -> None:
    if any(tensor.layout != torch.strided for tensor in tensors_in(nest)):
        raise TypeError(
            f"the shard of agent {agent} holds a sparse tensor, but shards are stored dense. "
            "Convert it with .to_dense(), or give the columns' numbers to an EmbeddingBag."
        )
