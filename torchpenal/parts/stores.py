"""Where the agents' state is while they do not take part, and how a cohort borrows its rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpenal.agents import (
    client_tensors,
    frozen_and_buffers,
    only_personal,
    personal_buffers,
    rows_of,
    shared_weights,
)
from torchpenal.backend.buffers import overwrite
from torchpenal.network.cohort import Cohort
from torchpenal.parts.duals import DualRule
from torchpenal.parts.exchange import Exchange
from torchpenal.parts.exchange.server_model import ModelState
from torchpenal.parts.oracle import Oracle
from torchpenal.parts.state import Part, Slot, slots, stored


class DenseStore:
    """Every agent's model is a row of the agents' own tensors."""

    def load(
        self, exchange: Exchange[Any], everyone: Tensor, stacks: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The cohort's weights and buffers, given everyone's."""
        if not exchange.is_sampled:
            return everyone, stacks
        return exchange.cohort.of(everyone), [*map(exchange.cohort.of, stacks)]

    def save(
        self, exchange: Exchange[Any], everyone: Tensor, w: Tensor, buffers: list[Tensor]
    ) -> None:
        if exchange.is_sampled:  # or else they are no copies
            exchange.cohort.put(everyone, w)
            _write_buffers(exchange, frozen_and_buffers(exchange.agents)[1], buffers)

    def check_room(self, slot: Slot, oracle: Oracle) -> None:
        """Refuse to keep some new state for every agent, if that is not what the store is for."""


@dataclass
class StatelessState:
    """The cohort's numbers, weights and buffers between local steps, by `rank/place`."""

    in_progress: dict[str, Tensor] = stored("global", "cohort/", is_dict=True, keeps_dtype=True)


class StatelessStore(Part[StatelessState]):
    """The agents hold the server's model once. A client has its own only during an exchange."""

    State = StatelessState
    _cohort: Cohort | None = None  # whose tensors are in progress, if that is known
    _spare: Tensor | None = None  # the last cohort's weights

    def refresh(self) -> None:
        self._cohort = None

    def load(
        self, exchange: Exchange[Any], everyone: Tensor, stacks: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        by_rank: dict[str, list[Tensor]] = {}
        for key, tensor in self.state.in_progress.items() if not exchange.is_first_step else ():
            by_rank.setdefault(key.partition("/")[0], []).append(tensor)
        self._model = exchange.model_state()
        if not by_rank:
            _publish(exchange, self._model)
        elif self._cohort is exchange.cohort:
            ((_, w, *buffers),) = by_rank.values()
            return w, buffers
        w, buffers = rows_of(exchange.agents, exchange.cohort, None if by_rank else self._spare)
        for theirs, *saved in by_rank.values():  # after a resume, perhaps on other ranks
            numbers, theirs = exchange.numbers, theirs.cpu()
            here, there = Cohort.among(numbers, theirs), Cohort.among(theirs, numbers)
            rows, *others = (there.of(x).to(y) for x, y in zip(saved, [w, *buffers], strict=True))
            here.put(w, rows)
            first = exchange.agents.template.first_buffers
            first.write_back(buffers, [(here.index(w.device), others)])
        return w, buffers

    def save(
        self, exchange: Exchange[Any], everyone: Tensor, w: Tensor, buffers: list[Tensor]
    ) -> None:
        if exchange.agents.personal:
            weights, *stacks = client_tensors(exchange.agents)
            own, *others = only_personal(exchange.agents, w, buffers)
            exchange.cohort.put(weights, own)
            _write_buffers(exchange, stacks, others)
        tensors = [] if exchange.is_due else [exchange.numbers, w, *buffers]
        rank, self._cohort, self._spare = exchange.network.world.rank, exchange.cohort, w
        self.state.in_progress = {f"{rank}/{place}": x for place, x in enumerate(tensors)}
        if exchange.is_due:
            model, held = exchange.model_state(), shared_weights(exchange.agents)
            # What the user has written since the exchange began stands.
            model.copies["w"] = model.copies["w"].where(held == self._model.copies["w"], held)
            _publish(exchange, model)

    def check_room(self, slot: Slot, oracle: Oracle) -> None:
        size = sum(oracle.runner.template.sizes)
        if slot.place == ("memory",) and slot.container[slot.name].shape[1:] == (size,):
            raise ValueError(
                f"the agents are stateless, but the method keeps {slot.key!r}, a vector of the "
                "model's size, for each. Use tp.FedAdam, or leave out stateless=True."
            )


def _write_buffers(exchange: Exchange[Any], stacks: list[Tensor], rows: list[Tensor]) -> None:
    place = exchange.cohort.index(exchange.agents.weight.device)
    exchange.agents.template.first_buffers.write_back(stacks, [(place, rows)])


def _publish(exchange: Exchange[Any], model: ModelState) -> None:
    """Write a server's model into stateless agents."""
    agents = exchange.agents
    exchange.messages.write(agents.weight.detach(), model.copies["w"])
    for place, (stack, is_own) in enumerate(
        zip(frozen_and_buffers(agents)[1], personal_buffers(agents), strict=True)
    ):
        if not is_own:
            overwrite(stack, model.buffers[str(place)])


def _owners(slot: Slot, cohort: Cohort, oracle: Oracle) -> Cohort:
    """Those of the cohort that a tensor has rows for."""
    for local in oracle.constraints if slot.place[1:] else ():
        if local.name == slot.place[1] and not local.constraint.pooled:
            return local.cohort
    return cohort


def _by_agent(parts: list[Part[Any]], memory: dict[str, Tensor]) -> list[Slot]:
    own = [slot for slot in slots(parts) if slot.place != ("shared_memory",)]
    own += [Slot(("memory",), key, memory, key, False, None) for key in memory]
    # A number, such as a field's default, stands for every agent.
    return [slot for slot in own if getattr(slot.container[slot.name], "ndim", 0)]


@contextmanager
def lent(
    parts: list[Part[Any]],
    memory: dict[str, Tensor],
    cohort: Cohort,
    oracle: Oracle,
    check_room: Callable[[Slot, Oracle], None],
) -> Iterator[None]:
    """A block in which a method's state has only the rows of a cohort, whose `oracle` this is.

    State that begins in the block has zeros for the other agents.
    """
    borrowed: dict[Any, Tensor] = {}
    duals = [(part, part.local) for part in parts if isinstance(part, DualRule)]
    for slot in (before := _by_agent(parts, memory)):
        everyone = slot.container[slot.name]
        if not everyone.is_contiguous() or any(everyone is x for x in borrowed.values()):
            everyone = everyone.clone(memory_format=torch.contiguous_format)  # it is written into
        borrowed[slot.place, slot.key] = everyone
        slot.container[slot.name] = _owners(slot, cohort, oracle).of(everyone)
    for dual, local in duals:
        dual.serve(next(own for own in oracle.constraints if own.name == local.name))
    try:
        _refresh(before)
        yield
    finally:
        for slot in (after := _by_agent(parts, memory)):
            own, owners = slot.container[slot.name], _owners(slot, cohort, oracle)
            everyone = borrowed.get((slot.place, slot.key))
            if everyone is not None and everyone.shape[1:] == own.shape[1:]:
                slot.container[slot.name] = owners.put(everyone.to(own), own)
            else:
                check_room(slot, oracle)
                slot.container[slot.name] = owners.widened(own)
        for dual, local in duals:
            dual.serve(local)
        _refresh(after)


def _refresh(changed: list[Slot]) -> None:
    for part in {id(slot.part): slot.part for slot in changed if slot.part}.values():
        part.refresh()
