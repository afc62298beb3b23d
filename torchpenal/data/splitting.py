"""Splits each agent's samples in two, with every class and group in proportion."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchpenal import randomness
from torchpenal.backend.batches import Batch, RaggedBatch, take
from torchpenal.backend.packing import (
    Form,
    Packed,
    count_samples,
    is_empty,
    is_graph,
    pack,
    with_copies,
)
from torchpenal.data.loaders import Loaders, is_loader
from torchpenal.data.rows import FixedBatches, Rows
from torchpenal.data.samplers import keys_to_split, restricted
from torchpenal.data.twins import RandomStates, twin

_SPLIT_STREAM = 11  # keeps these draws apart from others with the same seed
_LABELS = {"y", "label", "labels", "target", "targets"}
_INPUTS = {"x", "input", "inputs", "features", "input_ids", "attention_mask", "token_type_ids"}
_FEW_VALUES = 20  # so many classes may each have only a sample or two

Store = Rows | FixedBatches | Loaders
Columns = dict[tuple[Any, ...], np.ndarray]
"""Arrays of shape `[samples, width]`, by their place in the batch and their width."""


def _beside_inputs(batch: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, Tensor]]:
    """The tensors that are not the model's inputs, each with the keys that lead to it."""
    if isinstance(batch, Tensor):
        yield from [(path, batch)] if path and batch.layout == torch.strided else []
    elif isinstance(batch, (tuple, list)):
        items = [*zip(getattr(batch, "_fields", range(len(batch))), batch, strict=True)]
        for key, item in items if path else items[1:]:
            yield from _beside_inputs(item, (*path, key))
    else:
        named = batch.to_dict() if is_graph(batch) else getattr(batch, "__dict__", {})
        for key, item in (batch if isinstance(batch, Mapping) else named).items():
            is_data = isinstance(item, (Tensor, tuple, list, Mapping)) and key not in _INPUTS
            yield from _beside_inputs(item, (*path, key)) if is_data else ()


def _is_discrete(values: Tensor, count: int) -> bool:
    """Whether each sample has one whole number, or one vector of zeros and ones."""
    if values.numel() != count:
        is_table = values.numel() and values.shape == (count, values.numel() // count)
        return bool(is_table and ((values == 0) | (values == 1)).all())
    if values.is_floating_point():
        return not (values.frac().abs() > 0).any()  # NaN, a missing label, is a stratum too
    return not values.is_complex()


def _as_rows(values: Any, count: int) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    values = np.asarray(values)
    if count > 1 and count not in (len(np.atleast_1d(values)), values.size):
        raise ValueError(
            f"by gave values of shape {values.shape} for {count} samples. Return a tensor with "
            "one entry for each sample, or a tuple of them."
        )
    return values.reshape(count, -1)


def _first_alike(rows: np.ndarray) -> np.ndarray:
    """For each row, the place of the first that equals it."""
    axis = 0 if rows.shape[1] > 1 else None
    _, firsts, inverse = np.unique(rows, return_index=True, return_inverse=True, axis=axis)
    return firsts[inverse.ravel()]


def _priority(path: tuple[Any, ...], rows: np.ndarray) -> tuple[bool, bool, bool]:
    """The class goes first. Identifiers and masks go last, since nothing balances within them."""
    distinct = len(np.unique(_first_alike(rows)))
    is_identifier = distinct == len(rows) or distinct > max(len(rows) / 2, _FEW_VALUES)
    is_multi_hot = rows.shape[1] > 1 and bool(rows.sum(1).max() > 1)
    return is_identifier, _LABELS.isdisjoint(path), is_multi_hot


def _own(batch: Batch, row: int) -> Any:
    """One agent's part of a batch, in its own types."""
    if isinstance(batch, RaggedBatch):
        group, place = batch.layout.places[row].tolist()
        return None if group < 0 else _own(batch.parts[group], place)
    own = take(batch, row)
    return own.unpack() if isinstance(own, Packed) else own


def _holds_graph(form: Form) -> bool:
    return is_graph(form.example) or any(map(_holds_graph, form.children))


def _taken(shard: Any, chosen: np.ndarray, agent: int) -> Any:
    """The samples at which `chosen` is true, in the shard's own form."""
    rows = np.flatnonzero(chosen)

    def taken(value: Any) -> Any:
        is_array = isinstance(value, (Tensor, np.ndarray))
        if not (value.ndim if is_array else isinstance(value, Sized)) or isinstance(value, str):
            return value
        if len(value) != len(chosen) or not (is_array or type(value) in (list, tuple)):
            raise TypeError(
                f"the shard of agent {agent} has {len(chosen)} samples, but holds a "
                f"{type(value).__name__} of {len(value)} entries, so it cannot be split. Build "
                "one AgentData for each part."
            )
        return value[rows] if is_array else type(value)(value[row] for row in rows)

    own = pack(shard)
    tensors, objects = tuple(map(taken, own.tensors)), tuple(map(taken, own.objects))
    return replace(own, tensors=tensors, objects=objects).unpack() if len(rows) else None


@dataclass(frozen=True)
class Splitter:
    """Gives each agent's (rest, held out). A part without samples is None."""

    share: float
    seed: int
    by: Callable[[Any], Any] | None

    def parts(self, store: Store, agents: Sequence[int]) -> Iterator[tuple[Any, Any]]:
        if not isinstance(store, Loaders):
            whole = store.whole()
            yield from (self._shard(_own(whole, row), agent) for row, agent in enumerate(agents))
            return
        memos: list[dict[int, Any]] = [{}, {}]
        for loader, agent in zip(store.loaders, agents, strict=True):
            if isinstance(loader, list):  # a shard among loaders, as its one batch
                yield self._shard(loader[0] if loader else None, agent)
            else:
                yield self._loader(loader, agent, memos)

    def part(self, side: int, data: Any, agent: int) -> Any:
        """The rest (0) or the held-out part (1) of one agent's shard or loader."""
        if is_loader(data):
            return self._loader(data, agent, [{}, {}])[side]
        return self._shard(data, agent)[side]

    def _loader(self, loader: Any, agent: int, memos: list[dict[int, Any]]) -> tuple[Any, Any]:
        rest, held = self._keys(loader, agent)
        return restricted(loader, rest, memos[0]), restricted(loader, held, memos[1])

    def _shard(self, shard: Any, agent: int) -> tuple[Any, Any]:
        if shard is None or not (count := count_samples(pack(shard))):
            return None, None
        if _holds_graph(pack(shard).form):
            raise TypeError(
                f"the shard of agent {agent} is a graph, whose nodes cannot be parted without "
                "cutting edges. Build one AgentData for each part, with masks that differ; or, "
                "for many graphs, give each agent PyG's DataLoader."
            )
        held = self._held_out([self._columns(shard, count)], count, agent)
        return _taken(shard, ~held, agent), _taken(shard, held, agent)

    def _keys(self, loader: Any, agent: int) -> tuple[list[Any], list[Any]]:
        keys = keys_to_split(loader, agent)
        found = self._read(loader, keys, agent)
        read = [key for batch, _ in found for key in batch]
        is_held = self._held_out([columns for _, columns in found], len(read), agent)
        held = dict.fromkeys(compress(read, is_held))
        return [key for key in keys if key not in held], list(held)

    def _read(self, loader: Any, keys: list[Any], agent: int) -> list[tuple[list[Any], Columns]]:
        """The keys and the columns of each batch that has samples."""
        collate = loader.collate_fn
        is_pyg = type(collate).__module__.startswith("torch_geometric.")
        # Any other collate_fn may sort or drop samples, which would part them from their keys.
        size = loader.batch_sampler.batch_size if collate is default_collate or is_pyg else 1
        batches = [keys[start : start + size] for start in range(0, len(keys), size)]
        reader = twin(loader)
        vars(reader).update(
            batch_sampler=batches, in_order=True, persistent_workers=False, pin_memory=False
        )
        with RandomStates([loader]).in_use():
            pairs = zip(batches, _batches_of(reader, size, agent), strict=True)
            return [(own, self._columns(b, len(own))) for own, b in pairs if not is_empty(pack(b))]

    def _columns(self, batch: Any, count: int) -> Columns:
        if self.by is None:
            found = {path: x for path, x in _beside_inputs(batch) if _is_discrete(x, count)}
        else:
            given = self.by(with_copies(batch))
            several = isinstance(given, (tuple, list)) and any(hasattr(x, "shape") for x in given)
            found = {(place,): x for place, x in enumerate(given if several else [given])}
        rows = {path: _as_rows(values, count) for path, values in found.items()}
        return {(*path, values.shape[1]): values for path, values in rows.items()}

    def _held_out(self, batches: list[Columns], count: int, agent: int) -> np.ndarray:
        """Systematic sampling: any run of the sorted samples gets its share to within one."""
        held = np.zeros(count, dtype=bool)
        if count < 2:
            return held
        paths = [path for path in batches[0] if all(path in batch for batch in batches)]
        columns = {path: np.concatenate([batch[path] for batch in batches]) for path in paths}
        if self.by is None:
            paths.sort(key=lambda path: _priority(path, columns[path]))
        stream = randomness.key(_SPLIT_STREAM, self.seed, agent)
        draws = randomness.random_integers(stream, torch.arange(count + 1, device="cpu")).numpy()
        order = draws[1:].argsort(kind="stable")
        # Strata go by their first sample in a random order, so their values leave no pattern.
        strata = [_first_alike(columns[path][order]) for path in paths]
        order = order[np.lexsort([np.arange(count), *reversed(strata)])]
        offset = (draws[0] + 0.5) / 2**randomness.BITS
        held[order] = np.diff(np.floor(np.arange(count + 1) * self.share + offset)) > 0
        held[order[0]] &= not held.all()  # one stays to train on
        return held


def _batches_of(reader: Any, size: int, agent: int) -> Iterator[Any]:
    try:
        yield from reader
    except Exception as error:
        raise TypeError(
            f"the loader of agent {agent} cannot be split, since reading its samples {size} at a "
            f"time raised {error!r}. Split its data set, and build one AgentData for each part."
        ) from error
