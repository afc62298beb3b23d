"""What one call takes and gives, and how the results of several calls are joined."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch, as_index, take, take_agents
from torchpenal.backend.plans import Index, PlannedCall, Term
from torchpenal.devices import upload


class NotFinite(NamedTuple):
    """Where a traced run first met a NaN or an infinity."""

    label: str
    row: int
    what: str
    weight: Tensor
    batch: Batch  # that agent's alone


class Inputs(NamedTuple):
    """A call's share of everything, with the agent as the first dimension."""

    parameters: list[Tensor]
    buffers: list[Tensor]
    batch: Batch
    rows: list[tuple[Tensor, ...]]


class Outputs(NamedTuple):
    """What a call on n agents gives: a gradient `[n, M]`, each term's values `[n, ...]`, the
    updated buffers `[n, ...]` and the differentiated sum `[n]`."""

    gradient: Tensor | None
    values: list[Tensor]
    buffers: list[Tensor]
    objective: Tensor | None


def accumulate(total: Tensor | None, gradient: Tensor, agents: Index, w: Tensor) -> Tensor:
    if agents is None:
        return gradient if total is None else total + gradient
    total = torch.zeros_like(w) if total is None else total
    if isinstance(agents, slice):
        total[agents] += gradient
        return total
    return total.index_add_(0, agents, gradient)


def padded(values: list[Tensor], missing: float) -> list[Tensor]:
    """The values, flattened and padded to one width if their shapes differ between agents."""
    if all(value.shape[1:] == values[0].shape[1:] for value in values):
        return values
    rows = [value.reshape(len(value), -1) for value in values]
    width = max(row.shape[1] for row in rows)
    return [F.pad(row, (0, width - row.shape[1]), value=missing) for row in rows]


def assemble(term: Term, pieces: list[tuple[Index, Tensor]], num_agents: int) -> Tensor | None:
    if not pieces:
        return None
    if pieces[0][0] is None:
        return pieces[0][1]
    values = padded([value for _, value in pieces], term.missing)
    num_holders = num_agents if term.holders is None else len(term.holders)
    by_holder = values[0].new_full((num_holders, *values[0].shape[1:]), term.missing)
    for (holders, _), value in zip(pieces, values, strict=True):
        by_holder[upload(holders, value.device) if isinstance(holders, Tensor) else holders] = value
    return by_holder


def with_piece(
    term: Term, so_far: Tensor | None, holders: Tensor | None, value: Tensor, num_agents: int
) -> Tensor | None:
    """What `assemble` gave for some holders, with further ones' values."""
    if so_far is None or holders is None or so_far.shape[1:] != value.shape[1:]:
        earlier: list[tuple[Index, Tensor]] = [] if so_far is None else [(slice(None), so_far)]
        return assemble(term, [*earlier, (holders, value)], num_agents)
    return so_far.index_copy_(0, upload(holders, value.device), value.to(so_far))


def first_fault(
    label: str, call: PlannedCall, outputs: Outputs, w: Tensor, batch: Batch
) -> NotFinite | None:
    value = outputs.values[0]
    faults = {"value": (value.isnan() | value.isposinf()).reshape(len(value), -1).any(1)}
    if outputs.gradient is not None:
        faults["gradient"] = ~outputs.gradient.isfinite().all(1)
    for what, faulty in faults.items():
        if faulty.any():
            row = int(take(torch.arange(len(w), device=w.device), call.agents)[faulty][0])
            return NotFinite(label, row, what, w[row].clone(), take_agents(batch, as_index([row])))
    return None


def in_order(terms: Sequence[Term], results: list[Outputs], rows: list[int]) -> Outputs:
    """The outputs of calls on parts of some agents as one. `rows` lists the parts' rows in turn."""
    if len(results) == 1:
        return results[0]
    order = torch.tensor(rows, device="cpu").argsort()

    def joined(pieces: Sequence[Any]) -> Any:
        return None if any(piece is None for piece in pieces) else torch.cat(list(pieces))[order]

    gradients, values, buffers, objectives = zip(*results, strict=True)
    by_term = zip(terms, zip(*values, strict=True), strict=True)
    return Outputs(
        joined(gradients),
        [joined(padded(list(pieces), term.missing)) for term, pieces in by_term],
        [joined(pieces) for pieces in zip(*buffers, strict=True)],
        joined(objectives),
    )
