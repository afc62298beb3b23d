"""Lays out models from the safest to the cheapest, without a look at the validation samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch

from torchpenal.training.certificates.margins import Margins, TrainedBound
from torchpenal.training.certificates.moves import TYPICAL_MARGIN, Moves, Restore
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_GROWTH = 3.0  # of the margin from one corner to the next
_FARTHEST = 4.0  # the last margin, per root of a sample; a rate's log-odds have then moved by 8
_LEAST_RISE = 0.05  # in `_danger`, that ends the line
_LEAST_DISTANCE = 0.01  # between two corners, as a share of the outputs' spread
_SATURATED = 0.2  # the share of its models that a side gets if the margins no longer grow on it

Recipe = Callable[[], Point | None]
"""Makes a model, unless it cannot meet the constraints. Hundreds of models would not fit."""


class Corner(NamedTuple):
    """A model, and how likely it is to fail as far as the training samples show."""

    point: Point
    danger: float = 0.0


def _margins(bounds: Sequence[TrainedBound], point: Point | None = None) -> Margins:
    """The margins at the bounds' anchor, which moves to `point` if that is given."""
    if point is not None:
        for bound in bounds:
            bound.anchor(bound.read(point))
    return Margins(*map(torch.cat, zip(*(bound.anchored for bound in bounds), strict=True)))


def _shortfall(margins: Margins, target: float) -> float:
    return float(margins.shortfalls(target).norm())


def _danger(margins: Margins) -> float:
    """Falls as the least margins grow. Its tails are heavy, since training margins flatter."""
    return float((-margins.plain / 2).logsumexp(0))


def _targets(margins: Margins) -> Iterator[float]:
    """The margins to aim for in turn: zero, if the model has less, and then ever more."""
    least, extra = float(margins.open_ended.min()), 1.0
    if least < -extra:
        yield 0.0
    while extra < _GROWTH * _FARTHEST * float(margins.samples.max().sqrt()):
        yield max(least, 0) + extra
        extra *= _GROWTH


def corners(
    evaluator: Evaluator, bounds: Sequence[TrainedBound], start: Point, restore: Restore
) -> list[Corner]:
    """The model at which the bounds are anchored, and then ever safer ones.

    They end where a bound would become less safe, as when another is opposed to it.
    """
    if not bounds or not len((margins := _margins(bounds)).plain):
        return [Corner(start)]
    if not margins.open_ended.isfinite().all():
        return [Corner(start)]
    found, moves = [Corner(start, _danger(margins))], None
    typical = max(float(margins.open_ended.min()), 0) + TYPICAL_MARGIN
    for target in _targets(margins):
        is_fresh, before = moves is None, _shortfall(margins, target)
        last, safest = found[-1].point, min(corner.danger for corner in found)
        if moves is None:
            moves = Moves(evaluator, bounds, last, restore)
            moves.find_directions(max(target, typical))
        aim = moves.towards(target)
        if aim.distance < _LEAST_DISTANCE:
            continue
        for share in (1, 1 / 2, 1 / 4):  # the outputs are linear only for small moves
            point = restore(aim.point._replace(row=last.row.lerp(aim.point.row, share)))
            if point and _danger(margins := _margins(bounds, point)) < safest + _LEAST_RISE:
                found.append(Corner(point, _danger(margins)))
                moves.correct(point, share)
                break
        else:
            if is_fresh or not aim.shortfall < before / 2:
                break
            margins = _margins(bounds, last)
        if aim.shortfall < before / 2 < _shortfall(margins, target):
            moves = None  # these directions no longer do what they promise
    return found


def models(corners: Sequence[Corner], count: int, restore: Restore) -> Iterator[Recipe]:
    """About `count` models along the sides between the corners, from the last to the first."""

    def between(safer: Point, cheaper: Point, share: float) -> Point | None:
        return restore(safer._replace(row=safer.row.lerp(cheaper.row, share)))

    sides = list(pairwise(reversed(corners)))
    shares = [1 if b.danger - a.danger > _LEAST_RISE else _SATURATED for a, b in sides]
    for ((safer, _), (cheaper, _)), share in zip(sides, shares, strict=True):
        steps = math.ceil(count * share / sum(shares))
        yield from (partial(between, safer, cheaper, step / steps) for step in range(steps))
    yield lambda: corners[0].point
