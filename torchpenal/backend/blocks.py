"""Cuts a call on many agents into blocks, so that memory follows a block."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpenal.backend.batches import (
    IDLE,
    Batch,
    RaggedBatch,
    as_slice,
    is_on_demand,
    samples_by_agent,
    take,
    take_agents,
)
from torchpenal.backend.plans import Index, Term

_MOST_WEIGHTS = 2**24  # in a block's gradient
_MOST_PRODUCTS = 2**30  # of its samples and the weights, which stands in for the activations
_ENOUGH_AGENTS = 256  # for a call's overhead to be small, however small the model


def block_size(num_weights: int, active: int = 0) -> int:
    """The agents in a block. `active` agents are known to fit, since training runs as many."""
    return max(1, min(_MOST_WEIGHTS // max(num_weights, 1), max(_ENOUGH_AGENTS, active)))


class Block(NamedTuple):
    """Some agents' rows, the terms and the batch as they hold them, and for each term their
    places among all its holders. None stands for all."""

    rows: Tensor | None
    terms: Sequence[Term]
    batch: Batch
    places: Sequence[Tensor | None]


def take_rows(tensor: Tensor, rows: Index) -> Tensor:
    """Some rows. One row that was expanded to all agents is not copied."""
    if isinstance(rows, Tensor) and is_expanded(tensor):
        return tensor[:1].expand(len(rows), *tensor.shape[1:])
    return take(tensor, rows)


def is_expanded(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and len(tensor) > 1 and tensor.stride(0) == 0


def _cut(rows: Tensor, size: int, samples: Tensor | None, most: int) -> Iterator[Tensor]:
    """Runs of up to `size` rows. Their `samples`, which ascend, add up to `most` if they can."""
    while len(rows):
        count = size
        if samples is not None:
            count = max(1, int((samples[rows[:size]].cumsum(0) <= most).sum()))
        yield rows[:count]
        rows = rows[count:]


def blocks_of(terms: Sequence[Term], batch: Batch, w: Tensor, size: int) -> Iterator[Block]:
    """The agents that have a term to run, at most `size` at a time."""
    everyone, samples = torch.arange(len(w), device="cpu"), None
    tables, is_needed = [], torch.zeros_like(everyone, dtype=torch.bool)
    for term in terms:
        holders = everyone if term.holders is None else term.holders
        tables.append(
            torch.full_like(everyone, -1).index_copy_(0, holders, everyone[: len(holders)])
        )
        is_needed[holders] = True
    if type(batch) is RaggedBatch or is_on_demand(batch):  # other lazy ones would have to be read
        samples = samples_by_agent(batch) if is_on_demand(batch) else batch.layout.sizes
        everyone = samples.argsort(stable=True)  # shards of one size share a call
        is_needed &= samples != IDLE
    most = _MOST_PRODUCTS // max(w.shape[1], 1)
    for rows in _cut(everyone[is_needed[everyone]], size, samples, most):
        narrowed, places = [], []
        for term, table in zip(terms, tables, strict=True):
            own = (table[rows] >= 0).nonzero()[:, 0]
            places.append(table[rows[own]])
            given = take(term.rows, as_slice(places[-1]))
            narrowed.append(
                replace(term, rows=given, holders=None if term.holders is None else own)
            )
        yield Block(rows, narrowed, take_agents(batch, rows), places)
