"""Tells weights that blow up from those that are on their way to a distant optimum."""

from collections.abc import Callable
from itertools import zip_longest

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.agents import rows_of
from torchpenal.backend.batches import Batch, checked, take_agents
from torchpenal.methods.base import Method, federation_of
from torchpenal.parts.oracle import Oracle

_SUSPECT_GROWTH = 100  # growth after which the weights must show that they are of some use
_FURTHER_GROWTH = 10  # of weights that stay worse than the start; a moving target explains less
_GRACE_ROUNDS = 50  # between two such findings, so that one jump of a target cannot cause both
_OVERSHOOT = 100  # times a violation at the start, up to which a run may still be on its way


class RunawayTest:
    """Weights have run away if they have grown, do worse than at the start, and go on growing."""

    def __init__(self, method: Method, start: Tensor, magnitude: float) -> None:
        self._method, self._start = method, start
        self._trusted = max(magnitude, 1)  # the largest magnitude that was of use
        self._suspected: tuple[int, float] | None = None  # the last round and the first magnitude

    @property
    def suspects(self) -> bool:
        return self._suspected is not None

    def fails(self, magnitude: float, batch_of: Callable[[int], Batch]) -> bool:
        round = self._method.round
        if magnitude <= _SUSPECT_GROWTH * self._trusted:
            self._suspected = None
        elif self._suspected is None or round >= self._suspected[0] + _GRACE_ROUNDS:
            if self._is_worse_than_the_start(batch_of(round - 1)):
                first = self._suspected[1] if self._suspected else magnitude
                self._suspected = round, first
                return magnitude > _FURTHER_GROWTH * first
            self._trusted, self._suspected = magnitude, None
        return False

    def _is_worse_than_the_start(self, batch: Batch) -> bool:
        """Whether the cohort's own weights are, or their mean. All are measured on one batch."""
        method, exchange = self._method, federation_of(self._method).exchange
        (w, buffers), world = rows_of(method.agents, exchange.cohort), method.network.world
        oracle = method.oracle.on(exchange.cohort, buffers)
        batch = checked(take_agents(batch, exchange.cohort.rows), len(w), w.device)
        start = (world.sum(self._start) / world.size).expand_as(w)
        mean = exchange.messages.write(w.clone(), exchange.model.weights())
        then, *found = (self._measure(oracle, x, batch) for x in (start, w, mean))
        # A higher cost may be the price of a bound that the start broke, even with an overshoot.
        return any(
            now[0] - then[0] > then[0].abs() and not (now[1:] < _OVERSHOOT * then[1:]).any()
            for now in found
        )

    @torch.no_grad()
    def _measure(self, oracle: Oracle, w: Tensor, batch: Batch) -> Tensor:
        """The total cost, and then each constraint's violation."""
        world = self._method.network.world
        with randomness.keeping_random_state(w.device):
            costs, values = oracle.costs(w, batch), oracle.values(w, batch, smooth=True)
        totals = [(costs if oracle.weights is None else oracle.weights * costs).sum()]
        for local, g in zip(oracle.constraints, values, strict=True):
            g = w.new_zeros(1) if g is None else g.masked_fill(g.isneginf(), 0)
            if local.constraint.pooled:  # every process then counts it, which scales it alike
                sums = world.gather(g.sum(0).flatten().tolist())
                g = g.new_tensor([sum(each) for each in zip_longest(*sums, fillvalue=0)])
            totals.append(local.constraint.violation(g).sum())
        return world.sum(torch.stack([total.cpu().double() for total in totals]))
