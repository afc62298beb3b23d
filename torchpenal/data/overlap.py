"""Counts held-out samples that are also training samples, or that repeat each other."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from torchpenal.backend.batches import (
    Batch,
    MixedBatch,
    Pass,
    RaggedBatch,
    count_agents,
    in_portions,
    is_on_demand,
    map_tensors,
    take,
    tensors_in,
)
from torchpenal.backend.packing import Packed, is_graph, pack

_FALSE_ALARMS = 1e-4
_FEWEST_DISTINCT, _FEWEST_VALUES = 30, 4  # below which halves show nothing
_CHUNK = 2**16  # values at a time, which bounds the memory and stays in the cache
_SIMPLE = (str, bytes, Number, np.generic, type(None))


class Overlap(NamedTuple):
    """Counts of samples, which add up over processes."""

    shared: int  # held-out samples that equal a training sample
    held_out: int
    repeated: int  # training samples that equal another
    training: int
    repeated_held_out: int  # held-out samples less the distinct ones
    distinct: int = 0  # samples of either kind
    distinct_halves: int = 0  # the same, going by every other value

    @property
    def twins_are_copies(self) -> bool:
        """Whether half of a sample's values already tell it from the others. Samples that agree
        by chance would often agree in only a half."""
        return self.distinct >= _FEWEST_DISTINCT and self.distinct_halves >= 0.99 * self.distinct

    @property
    def is_beyond_chance(self) -> bool:
        """Whether more held-out samples are in training than its own duplicates explain."""
        return self._is_too_many(self.shared, self.held_out)

    @property
    def has_repeats_beyond_chance(self) -> bool:
        """Whether the held-out samples repeat far more than the training samples do."""
        # A sample's chance of a twin grows at most in proportion to the samples before it.
        surplus = max(0, self.held_out - self.training) ** 2 / max(1, 2 * self.training)
        return self._is_too_many(self.repeated_held_out, self.held_out + surplus)

    def _is_too_many(self, count: int, trials: float) -> bool:
        # A binomial test on pairs of twins, which vary more than larger clusters do. In a random
        # split, those that lie across it and those within training are as 2 * trials to training.
        if not (count and self.training):
            return False
        chance = 2 * trials / (2 * trials + self.training)
        return bool(betainc(count, self.repeated / 2 + 1, chance) < _FALSE_ALARMS)


class _NoSamples(Exception):
    """A batch's samples cannot be told apart."""


@lru_cache(maxsize=32)
def _multipliers(column: int, width: int) -> np.ndarray:
    return np.random.PCG64(column).random_raw(width) | np.uint64(1)


def _of_rows(rows: Tensor, column: int) -> np.ndarray:
    """Fingerprints of each row and of its half, `[rows, 2]`. Padding with zeros changes neither."""
    found = np.zeros((len(rows), 2), np.uint64)
    step = max(1, _CHUNK * len(rows) // max(1, rows.numel()))
    for start in range(0, len(rows), step):
        part = rows[start : start + step].detach().cpu()
        part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
        values = part.to(torch.double if part.is_floating_point() else torch.long).numpy()
        values = np.where(values == values, values + 0, -1 if values.dtype.kind == "i" else np.nan)
        words = values.reshape(len(part), -1).view(np.uint64)
        words ^= words >> np.uint64(32)  # a product carries bits only upwards
        words *= np.uint64(0xBF58476D1CE4E5B9)
        words ^= words >> np.uint64(32)
        multipliers = _multipliers(column, words.shape[1])
        found[start : start + step, 0] = words @ multipliers
        if words.shape[1] >= _FEWEST_VALUES:
            found[start : start + step, 1] = words[:, ::2] @ multipliers[::2]
    return found


def _of_one(value: Any) -> int:
    """The fingerprint of one sample, such as a graph or a text."""
    value = value.to_dict() if is_graph(value) else value
    if isinstance(value, Mapping):
        return hash(frozenset((key, _of_one(item)) for key, item in value.items()))
    if isinstance(value, (list, tuple, np.ndarray)):
        return hash(tuple(map(_of_one, value)))
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested:
        return hash((value.shape, int(_of_rows(value[None], 0)[0, 0])))
    if isinstance(value, _SIMPLE):
        return hash(repr(value))
    raise _NoSamples


def _is_one_sample(value: Any) -> bool:
    return isinstance(value, _SIMPLE) or (is_graph(value) and not hasattr(value, "to_data_list"))


def _columns(batch: Any) -> Iterator[Tensor]:
    """One agent's batch as tensors that should each have an entry per sample."""
    if is_graph(batch):
        if any("input_id" in store or "batch_size" in store for store in batch.stores):
            raise _NoSamples  # seed nodes, among neighbours that were drawn at random
        yield from _columns([batch] if _is_one_sample(batch) else batch.to_data_list())
    elif isinstance(batch, Tensor) and batch.layout == torch.strided and not batch.is_nested:
        yield from [batch] if batch.ndim else []
    elif isinstance(batch, Mapping):
        for key in sorted(batch, key=str):
            yield from _columns(batch[key])
    elif isinstance(batch, (list, tuple)) and not all(map(_is_one_sample, batch)):
        for item in batch:
            yield from _columns(item)
    elif isinstance(batch, (list, tuple, np.ndarray)):
        yield torch.tensor([_of_one(item) for item in batch], device="cpu")
    elif pack(batch).tensors and hasattr(batch, "__dict__"):  # a dataclass or a namespace
        yield from _columns(vars(batch))
    elif not isinstance(batch, _SIMPLE):
        raise _NoSamples


def _of_samples(batch: Any) -> Iterator[np.ndarray]:
    with suppress(_NoSamples):
        columns = list(_columns(batch))
        if len({len(column) for column in columns}) == 1:
            # The widest columns are the inputs. An index beside them must not hide a copy.
            widest = max(column.numel() for column in columns)
            inputs = [column for column in columns if column.numel() == widest]
            yield np.sum([_of_rows(rows, place) for place, rows in enumerate(inputs)], axis=0)


def _fingerprints(batch: Batch) -> Iterator[np.ndarray]:
    if isinstance(batch, Pass):
        for step, _ in batch.source.steps(batch.rows):
            yield from _fingerprints(step)
    elif is_on_demand(batch):
        for _, portion in in_portions(batch):
            yield from _fingerprints(portion)
    elif isinstance(batch, RaggedBatch):
        for part in batch.parts:
            yield from _fingerprints(part)
    elif isinstance(batch, (Packed, MixedBatch)):
        for row in range(count_agents(batch) or 0):
            yield from _of_samples(take(batch, row).unpack())
    elif len({x.shape[:2] for x in tensors_in(batch)}) == 1 and tensors_in(batch)[0].ndim > 1:
        agents, values = len(tensors_in(batch)[0]), sum(x.numel() for x in tensors_in(batch))
        step = max(1, 16 * _CHUNK * agents // max(1, values))  # flattening may copy
        for start in range(0, agents, step):
            some = take(batch, slice(start, start + step))
            yield from _of_samples(map_tensors(lambda x: x.flatten(0, 1), some))


def count_overlap(training: Batch, held_out: Batch) -> Overlap:
    """Compare the samples of all agents in two whole batches. A graph is one sample.

    A batch whose samples cannot be told apart counts as having none.
    """
    old, new = (
        np.concatenate([np.zeros((0, 2), np.uint64), *_fingerprints(batch)])
        for batch in (training, held_out)
    )
    (known, times), (own, counts) = (np.unique(x[:, 0], return_counts=True) for x in (old, new))
    shared, repeated = counts[np.isin(own, known, assume_unique=True)].sum(), times[times > 1].sum()
    distinct = (len(np.unique(column)) for column in np.concatenate([old, new]).T)
    return Overlap(int(shared), len(new), int(repeated), len(old), len(new) - len(own), *distinct)
