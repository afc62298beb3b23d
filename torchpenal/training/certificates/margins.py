"""Predicts from training samples how far inside its bound a model will be on the held-out ones.

A margin is in standard errors of the held-out estimate. It is a smooth function of the model's
outputs, so trying a move costs no pass through the model.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpenal.backend.batches import Batch, is_on_demand, tensors_in
from torchpenal.constraints.averages import Averages
from torchpenal.constraints.rates import Rate
from torchpenal.local_problem import LocalConstraint
from torchpenal.training.certificates.judge import limits_of, pairs_of, reader_for
from torchpenal.training.certificates.outputs import Entries
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_MOST_BYTES = 2**28  # of a loader's batches that are kept, so that every read sees the same
_MOST_OUTPUTS = 2**19  # beyond which a random part of the entries stands for all
_SOFTNESS = 0.1  # the temperature that smooths a prediction, as a share of the logits' spread
_SPARE = 1.5  # samples to keep in hand: half for an exact test, and one for a miss
_TINY = 1e-15


def _thinned(batches: Iterable[Batch]) -> tuple[list[Batch], int]:
    """Every `stride`-th batch, and the least stride at which they fit in memory."""
    kept: list[tuple[Batch, int]] = []
    stride = 1
    for number, batch in enumerate(batches):
        if number % stride == 0:
            held = () if is_on_demand(batch) else tensors_in(batch)
            kept.append((batch, sum(tensor.nbytes for tensor in held)))
            if len(kept) > 1 and sum(size for _, size in kept) > _MOST_BYTES:
                kept, stride = kept[::2], 2 * stride
    return [batch for batch, _ in kept], stride


def _centred(outputs: Tensor) -> Tensor:
    """Logits without their common part, which changes no prediction."""
    return outputs - outputs.mean(-1, keepdim=True) if outputs.shape[-1] > 1 else outputs


class Margins(NamedTuple):
    """For each element of a bound at each holder, `[elements]`.

    Attributes:
        plain: The distance from the limit, which for a rate cannot pass that of a perfect one.
        open_ended: The same; but a rate's is in log-odds, and grows for as long as the model moves.
        ceiling: The most that is worth aiming for, as for a gap of zero.
        samples: The held-out samples that are expected to count.
    """

    plain: Tensor
    open_ended: Tensor
    ceiling: Tensor
    samples: Tensor

    def shortfalls(self, target: float) -> Tensor:
        return (self.ceiling.clamp(max=target) - self.open_ended).relu()


class TrainedBound:
    """One bound on the training samples. All processes must call it together.

    Args:
        ratios: Each agent's held-out samples for one training sample, `[N]`.

    Attributes:
        entries: Those of this process, at the model that was last given to `anchor`.
        anchored: That model's margins.
        channels: The outputs that the model has for one sample.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        local: LocalConstraint,
        data: Batch,
        ratios: Tensor,
        start: Point,
    ) -> None:
        self.local, self._world = local, evaluator.world
        self._reader = reader_for(evaluator, local)
        batches, stride = _thinned(evaluator.batches(local, data))
        found = [(batch, self._reader.read(start, batch)) for batch in batches]
        self._batches = [(batch, own.holder) for batch, own in found if own is not None]
        tables = [own for _, own in found if own is not None]
        form = None
        if tables:
            widest = max(int(own.place.max()) for own in tables) + 1
            cells = self._reader.fractions(tables[0].take(slice(1)))[0].shape[1]
            form = (widest, cells, tables[0].outputs.shape[1], list(self._reader.places))
        forms = [own for own in self._world.gather(form) if own] or [(1, 1, 1, [])]
        self._places, self._cells, width = (max(own[i] for own in forms) for i in range(3))
        self._bounded = sorted({place for own in forms for place in own[3]})
        self.channels = self._places * width
        count = sum(len(own.holder) for own in tables)
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")
        self._kept = order[: _MOST_OUTPUTS // width].sort().values
        self._ratios = ratios
        # Thinning differs between processes, so each counts its own entries up again.
        self._weight = stride * count / max(len(self._kept), 1)
        nothing = torch.zeros(0, dtype=torch.long, device="cpu")
        self._nothing = Entries(nothing.double().view(0, width), *[nothing] * 5)
        self._spread = 0.0
        self.anchor(self._joined(tables))

    def _joined(self, tables: list[Entries]) -> Entries:
        if not tables:
            return self._nothing
        return Entries(*map(torch.cat, zip(*tables, strict=True))).take(self._kept)

    def read(self, point: Point) -> Entries:
        found = (self._reader.read(point, batch) for batch, _ in self._batches)
        return self._joined([own for own in found if own is not None])

    def _total(self, tensor: Tensor) -> Tensor:
        """The sum over the processes, on the CPU. Its gradient goes to this one's part."""
        own = tensor.cpu() * self._weight
        return own if self._world.size == 1 else self._world.sum(own) + (own - own.detach())

    def _by_agent(self, entries: Entries, *terms: Tensor) -> Tensor:
        """The sums of terms `[entries, cells]`, as `[terms, agents, bounded places, cells]`."""
        rows = self.local.numbers.to(entries.holder.device)[entries.holder]
        table = terms[0].new_zeros(len(self._ratios) * self._places, len(terms), self._cells)
        table = table.index_add(0, rows * self._places + entries.place, torch.stack(terms, 1))
        return self._total(table).unflatten(0, (-1, self._places))[:, self._bounded].movedim(2, 0)

    def _fractions(self, entries: Entries, soft: bool = True) -> tuple[Tensor, Tensor]:
        constraint = self.local.adapted
        if not len(entries.holder):
            nothing = entries.outputs[:, :1].expand(0, self._cells)  # it keeps the autograd graph
            return nothing, nothing
        if not (soft and isinstance(constraint, Rate)):
            return self._reader.fractions(entries)
        softened = entries._replace(outputs=entries.outputs / (_SOFTNESS * self._spread))
        return self._reader.fractions(softened, constraint.soft)

    def _averages(self, entries: Entries, soft: bool = True) -> tuple[Tensor, Tensor]:
        """Each cell's average, and its expected held-out samples."""
        sums, counts = self._by_agent(entries, *self._fractions(entries, soft))
        expected = counts * self._ratios[:, None, None]
        if self.local.constraint.pooled:
            if not isinstance(self.local.constraint, Averages):  # its holders count alike
                sums, counts = sums / counts.clamp(min=_TINY), (counts > 0).double()
            sums, counts, expected = (x.sum(0, keepdim=True) for x in (sums, counts, expected))
        return sums / counts.clamp(min=_TINY), expected

    def anchor(self, entries: Entries) -> None:
        """Take a model's entries as those from which moves and standard errors are measured."""
        self.entries, constraint = entries, self.local.constraint
        outputs = _centred(entries.outputs)
        weights = torch.ones_like(outputs[:, 0])
        if isinstance(constraint, Averages) and constraint.reads_classes:
            powers = torch.stack([(outputs**power).sum(0) for power in range(3)])
            count, sums, squares = self._total(powers)
            spread = float((squares / count - (sums / count) ** 2).sum().sqrt())
            self._spread = self._spread or (spread if spread > 1e-6 else 1.0)
            chances = torch.cat([outputs, 0 * outputs], 1) if outputs.shape[1] == 1 else outputs
            weights = 1 - chances.softmax(1).square().sum(1) + 1e-6  # where a move changes the loss
        rates, expected = self._averages(entries)
        if isinstance(constraint, Rate):
            # A gap has a narrow window, which the error of smoothing could miss.
            self._unsmoothing = self._averages(entries, soft=False)[0] - rates
            rates = (rates * expected + 1) / (expected + 2)
            self._variances = rates * (1 - rates)
        else:
            self._variances = self._variances_of(entries)
            self._spread = self._spread or float(self._variances.mean().sqrt())
        self._weights = weights / (float(self._total(weights.sum())) * self._spread**2 or 1.0)
        self._applies = expected > 0
        self.anchored = self.margins(entries)

    def _variances_of(self, entries: Entries) -> Tensor:
        """The variance of one sample's loss, in each cell."""
        s, n = self._fractions(entries)
        table = self._by_agent(entries, s, n, s**2 / n.clamp(min=1), (n > 0).double())
        sums, counts, squares, units = (
            table.sum(1, keepdim=True) if self.local.constraint.pooled else table
        )
        deviations = squares - sums**2 / counts.clamp(min=_TINY)
        return (deviations / (units - 1).clamp(min=1)).clamp(min=_TINY)

    def margins(self, entries: Entries) -> Margins:
        """The margins of the model that gives these entries."""
        (averages, samples), applies = self._averages(entries), self._applies
        lowest, highest = limits_of(self.local)
        samples = samples.clamp(min=_TINY)
        if (pairs := pairs_of(self.local, self._cells)) is not None:
            applies = applies[..., pairs].all(-2)
            gaps = (averages + self._unsmoothing)[..., pairs].diff(dim=-2).squeeze(-2)[applies]
            error = (self._variances / samples)[..., pairs].sum(-2).sqrt()[applies]
            plain = torch.cat([highest - gaps, gaps - lowest]) / error.repeat(2)
            samples = samples[..., pairs].amin(-2)[applies]
            return Margins(plain, plain, highest / error.repeat(2), samples.repeat(2))
        averages, samples = averages[applies], samples[applies]
        endless = torch.full_like(samples, math.inf)
        sign, limit = (1, lowest) if math.isinf(highest) else (-1, highest)
        if not isinstance(self.local.constraint, Rate):
            plain = (limit - averages) * (samples / self._variances[applies]).sqrt()
            return Margins(plain, plain, endless, samples)
        limit = min(max(limit, 1e-4), 1 - 1e-4)
        variance, odds = limit * (1 - limit), math.log(limit / (1 - limit))
        room = sign * (averages - limit) - _SPARE / (samples + _SPARE)
        plain = room * (samples / variance).sqrt()
        open_ended = sign * (averages.logit(_TINY) - odds) * (samples * variance).sqrt()
        return Margins(plain, open_ended, endless, samples)

    def products(self, moves: Tensor, move: Tensor) -> Tensor:
        """The inner products of some moves of the outputs, `[K, entries, width]`, with one more.

        A length of 1 moves the outputs by their own spread.
        """
        return self._total(torch.tensordot(moves, _centred(move) * self._weights[:, None], 2))

    def gradient(self, point: Point, slopes: Tensor, move: Tensor) -> Tensor | float:
        """This process's gradient in `point.row` of a function with these slopes in the
        outputs, plus that of half a move's squared length.

        A rate's slopes are shared out within each agent and group. The direction then moves
        thresholds, and cannot fit single samples' labels.
        """
        entries, weights = self.entries, self._weights[:, None] * self._weight
        if not self._batches:
            return 0.0
        if isinstance(self.local.constraint, Rate):
            groups, group = entries.group.unique(return_inverse=True)
            keys = (entries.holder * self._places + entries.place) * len(groups) + group
            cell = keys.unique(return_inverse=True)[1]
            both = torch.cat([slopes, weights], 1)
            totals = torch.zeros_like(both).index_add_(0, cell, both)[cell]
            slopes = weights * totals[:, :-1] / totals[:, -1:]
        sizes = [len(holder) for _, holder in self._batches]
        full = slopes.new_zeros(sum(sizes), slopes.shape[1])
        full[self._kept] = slopes + weights * _centred(move)
        parts = zip(self._batches, full.split(sizes), strict=True)
        return sum(self._reader.gradient(point, *batch, own) for batch, own in parts)
