"""Decides which agents and callables share each vectorised call."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, RaggedBatch, as_slice
from torchpenal.backend.folds import Mean, Sum
from torchpenal.devices import upload

Index = Tensor | slice | None
"""Some rows of a tensor. None is all of them."""


@dataclass(eq=False)
class Term:
    """A callable that some agents run.

    `fn(model, batch, *rows)` returns a scalar to differentiate and a value to hand back.
    """

    label: str  # names the user's callable in messages, and identifies the term in plans
    fn: Callable[..., tuple[Tensor | None, Tensor]]
    rows: tuple[Any, ...] = ()  # one row per holder
    holders: Tensor | None = None  # None is every agent
    missing: float = 0.0  # the value of a holder that has no data to run on
    is_cost: bool = False
    updates_buffers: bool = False
    fold: Callable[[float], Sum] = Mean  # combines its values on the batches of a pass


@dataclass(eq=False)
class PlannedCall:
    """One call: some terms, on some agents, with one part of the batch."""

    terms: list[int]
    part: int | None  # None for agents without data
    agents: Index = None
    in_part: Index = None
    in_holders: Index = None
    by_chance: bool = False  # the agents have one shape in this batch, in which others differ


def plan(
    terms: Sequence[Term],
    batch: Batch,
    w: Tensor,
    chunk_size: int | None,
    runs_alone: Callable[[Term], bool],
    runs_without_data: Callable[[Term, int, int], bool],
) -> list[PlannedCall]:
    """The calls that run each term at each of its holders, for weights `w` of shape `[N, M]`.

    Terms that every agent holds form one term group, and so share a backward pass.
    """
    together = [i for i, term in enumerate(terms) if term.holders is None and not runs_alone(term)]
    term_groups = [together] if together else []
    term_groups += [[i] for i in range(len(terms)) if i not in together]
    everyone = torch.arange(len(w), device="cpu")
    groups = batch.layout.groups if isinstance(batch, RaggedBatch) else [everyone]
    calls = []
    for term_group in term_groups:
        holders = terms[term_group[0]].holders
        place = everyone
        if holders is not None:
            place = torch.full_like(everyone, -1).index_copy_(0, holders, everyone[: len(holders)])
        parts: list[tuple[int | None, Tensor, list[int]]] = [
            (part, group, term_group) for part, group in enumerate(groups)
        ]
        if isinstance(batch, RaggedBatch):
            empty = batch.layout.empty[place[batch.layout.empty] >= 0]
            if len(empty):
                agent = int(empty[0])
                able = [
                    i for i in term_group if runs_without_data(terms[i], agent, int(place[agent]))
                ]
                parts += [(None, empty, able)] if able else []
        num_holders = len(w) if holders is None else len(holders)
        for part, group, members in parts:
            for in_part in _chunks((place[group] >= 0).nonzero().flatten(), chunk_size):
                agents = group[in_part]
                calls.append(
                    PlannedCall(
                        members,
                        part,
                        _cheapest(agents, len(w), w.device),
                        _cheapest(in_part, len(group), w.device),
                        _cheapest(place[agents], num_holders, w.device),
                    )
                )
    return calls


def _chunks(rows: Tensor, size: int | None) -> Iterator[Tensor]:
    if len(rows):
        yield from rows.split(size or len(rows))


def _cheapest(rows: Tensor, total: int, device: torch.device) -> Index:
    """Consecutive rows are a view, which copies nothing."""
    index = as_slice(rows)
    if isinstance(index, Tensor):
        return upload(index, device)
    return None if len(rows) == total else index
