"""Measures each bound on held-out samples, as moments from which its intervals follow."""

from dataclasses import dataclass
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.constraints.averages import Averages
from torchpenal.constraints.rates import Rate
from torchpenal.local_problem import LocalConstraint
from torchpenal.problem import Equality
from torchpenal.training.certificates import intervals
from torchpenal.training.certificates.intervals import POWERS, Interval, Mean
from torchpenal.training.certificates.outputs import (
    BlockReader,
    Entries,
    OutputReader,
    ReadyMadeReader,
)
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_FLATTENED = (
    "it gets more labels than there are samples, so it cannot tell which of them are independent. "
    "Keep the samples along the labels' first axis"
)


def why_unjudgeable(local: LocalConstraint) -> str | None:
    """Why a constraint that reads the data can have no interval, whatever the samples."""
    constraint = local.constraint
    if isinstance(constraint, Equality):
        return "no samples can show that an equality holds. Bound it from both sides instead"
    if constraint.over_batches == "max":
        return "a maximum over some samples does not bound the next. Bound a mean instead"
    if constraint.over_batches is None and not isinstance(constraint, Averages):
        return (
            "it is not known to be a mean over samples. If it is one, give it over_batches='mean', "
            "or a function that counts its samples"
        )
    return None


def reader_for(evaluator: Evaluator, local: LocalConstraint) -> OutputReader:
    kind = ReadyMadeReader if isinstance(local.constraint, Averages) else BlockReader
    return kind(evaluator, local)


def limits_of(local: LocalConstraint) -> tuple[float, float]:
    """The range in which a bound's own quantity must lie."""
    constraint = local.constraint
    limit = constraint.bound[0] if isinstance(constraint, Averages) else 0.0
    if isinstance(constraint, Rate) and constraint.num_groups:
        return -limit, limit
    is_minimum = isinstance(constraint, Rate) and constraint.is_minimum
    return (limit, np.inf) if is_minimum else (-np.inf, limit)


def pairs_of(local: LocalConstraint, cells: int) -> np.ndarray | None:
    """For a gap, the two cells of each difference, `[2, differences]`."""
    constraint = local.constraint
    if not isinstance(constraint, Rate) or not (groups := constraint.num_groups):
        return None
    pairs = np.array(list(combinations(range(groups), 2)))
    return (np.arange(0, cells, groups)[:, None, None] + pairs).reshape(-1, 2).T


@dataclass(frozen=True)
class Measurement:
    """One bound on some samples. Its figures are `[holders, parts]`, or `[1, parts]` if pooled.

    Attributes:
        holders: The agents, in the order of `moments`.
        parts: What each of a holder's figures is about, such as a class.
        moments: `[holders, cells, POWERS, POWERS]`.
        are_nodes: Whether the samples are the nodes of graphs.
    """

    local: LocalConstraint
    holders: list[int]
    parts: list[str]
    moments: np.ndarray
    are_nodes: bool = False

    @property
    def is_rate(self) -> bool:
        return isinstance(self.local.constraint, Rate)

    @property
    def is_gap(self) -> bool:
        return pairs_of(self.local, self.moments.shape[1]) is not None

    def _by_part(self, combine: np.ufunc, by_cell: np.ndarray) -> np.ndarray:
        if self.local.constraint.pooled:
            by_cell = combine.reduce(by_cell, 0, keepdims=True)
        pairs = pairs_of(self.local, by_cell.shape[1])
        return by_cell if pairs is None else combine.reduce(by_cell[:, pairs], 1)

    @property
    def samples(self) -> np.ndarray:
        """The samples that each figure rests on."""
        are_blocks = not isinstance(self.local.constraint, Averages)
        return self._by_part(np.add, self.moments[..., 0, int(are_blocks)])

    @property
    def is_approximate(self) -> np.ndarray:
        is_exact = intervals.are_single(self.moments) & self.is_rate & (not self.are_nodes)
        return self._by_part(np.logical_or, ~is_exact)

    def interval(self, risk: float, growth: np.ndarray | float = 1.0) -> Interval:
        """Each figure's interval; or what it would be on `growth` times as many such samples."""
        constraint, m = self.local.constraint, self.moments
        growth = np.asarray(growth)[..., None, None]
        if not isinstance(constraint, Averages):
            return self._of_own_mean(m * growth, risk)
        m = m.sum(0, keepdims=True) if constraint.pooled else m
        if (pairs := pairs_of(self.local, m.shape[1])) is not None:
            return intervals.of_gap(m[:, pairs[0]] * growth, m[:, pairs[1]] * growth, risk)
        if self.is_rate:
            return intervals.of_rate(m * growth, risk)
        return intervals.of_mean(Mean.of(m * growth), risk)

    def _of_own_mean(self, m: np.ndarray, risk: float) -> Interval:
        mean, count = Mean.of(m), m[..., 0, 1]
        if self.local.constraint.pooled:  # the holders' plain mean, as in reports
            mean, count = mean.over_first_axis(), count.min(0, keepdims=True)
        found = intervals.of_mean(mean, risk)
        if self.local.constraint.strict is None:
            return found
        # A count that no sample has moved may be a rare one, as in an exact interval.
        unseen = np.maximum(np.abs(mean.estimate), 1) * (1 - risk ** (1 / np.maximum(count, 1)))
        ends = (mean.estimate - unseen, mean.estimate + unseen)
        return Interval(mean.estimate, *np.where(mean.variance == 0, ends, found[1:]))

    def holds(self, found: Interval) -> np.ndarray:
        """Where the whole interval is inside the bound."""
        lowest, highest = limits_of(self.local)
        return (found.low >= lowest) & (found.high <= highest) & ~np.isnan(found.estimate)

    def fails(self, found: Interval) -> np.ndarray:
        """Where the whole interval is outside the bound."""
        lowest, highest = limits_of(self.local)
        return (found.high < lowest) | (found.low > highest)


def _moments(reader: OutputReader, entries: Entries) -> Tensor:
    """The moments of a batch, `[holders, places, cells, POWERS, POWERS]`."""
    terms = torch.stack(reader.fractions(entries), -1)
    places, samples = int(entries.place.max()) + 1, int(entries.sample.max()) + 1
    keys = (entries.holder * places + entries.place) * samples + entries.sample
    keys, inverse = keys.unique(return_inverse=True)
    sums, counts = (
        terms.new_zeros(len(keys), *terms.shape[1:]).index_add_(0, inverse, terms).unbind(-1)
    )
    table = terms.new_zeros(len(reader.local.numbers) * places, terms.shape[1], POWERS, POWERS)
    for a in range(POWERS):
        power = (counts > 0) * sums**a
        for b in range(POWERS - a):
            table[..., a, b].index_add_(0, keys // samples, power * counts**b)
    return table.unflatten(0, (-1, places)).cpu()


def _alike(tables: list[Tensor]) -> list[Tensor]:
    """Tables of moments, padded to the same places."""
    places = max(table.shape[1] for table in tables)
    return [F.pad(table, (0,) * 7 + (places - table.shape[1],)) for table in tables]


class _Share(NamedTuple):
    """All that a process sends of one bound: sums, and what its `OutputReader` calls them."""

    holders: Tensor
    moments: Tensor | None
    places: dict[int, str]
    cells: list[str]
    are_nodes: bool
    fault: str | None


class Judge:
    """Measures the bounds that read the data. All processes must call it together.

    The evaluator must have seen the data, which settles how labels and loaders are read.
    """

    def __init__(self, evaluator: Evaluator, data: Batch) -> None:
        self.evaluator, self.data = evaluator, data

    def __call__(self, point: Point) -> dict[str, Measurement | str]:
        """By name, each such bound's measurement, or why it has none."""
        reading = self.evaluator.reading_data(point)
        return {
            local.name: why_unjudgeable(local) or self._measure(local, point)
            for local in self.evaluator.local_problem.constraints
            if local.name in reading
        }

    def _share(self, local: LocalConstraint, point: Point) -> _Share:
        reader, total = reader_for(self.evaluator, local), None
        try:
            for batch in self.evaluator.batches(local, self.data):
                blocks = reader.by_block(point, batch)
                for chunk in chain.from_iterable(map(Entries.chunks, blocks)):
                    table = _moments(reader, chunk)
                    total = table if total is None else torch.add(*_alike([total, table]))
            fault = _FLATTENED if reader.are_flattened else None
        except Exception as error:
            if isinstance(reader, ReadyMadeReader):
                raise
            fault = f"it must be called on a few samples at a time, but then raised {error!r}"
        return _Share(local.numbers, total, reader.places, reader.cells, reader.are_nodes, fault)

    def _measure(self, local: LocalConstraint, point: Point) -> Measurement | str:
        shares: list[_Share] = self.evaluator.world.gather(self._share(local, point))
        if faults := [share.fault for share in shares if share.fault]:
            return faults[0]
        if not (found := [share for share in shares if share.moments is not None]):
            return "none of its holders has samples"
        tables = _alike([share.moments for share in shares if share.moments is not None])
        holders = torch.cat([share.holders for share in shares]).sort().values
        moments = tables[0].new_zeros(len(holders), *tables[0].shape[1:])
        for share, table in zip(found, tables, strict=True):
            moments[torch.searchsorted(holders, share.holders)] = table
        places = dict(sorted(item for share in found for item in share.places.items()))
        return Measurement(
            local,
            holders.tolist(),
            _parts(local, list(places.values()), found[0].cells),
            moments[:, list(places)].flatten(1, 2).numpy(),
            any(share.are_nodes for share in found),
        )


def _parts(local: LocalConstraint, places: list[str], cells: list[str]) -> list[str]:
    groups = local.constraint.num_groups if isinstance(local.constraint, Rate) else None
    pairs = [f"group {a} - {b}" for a, b in combinations(range(groups or 0), 2)] or [""]
    return [", ".join(filter(None, names)) for names in product(places, cells, pairs)]
