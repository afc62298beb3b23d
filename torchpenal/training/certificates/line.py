"""Lays out models from the safest to the cheapest, without a look at the validation samples."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch

from torchpenal.training.certificates.margins import Margins, TrainedBound
from torchpenal.training.certificates.moves import TYPICAL_MARGIN, Moves, Restore
from torchpenal.training.reports.evaluator import Evaluator
from torchpenal.training.reports.results import Point

_GROWTH = 3.0  # of the margin from one corner to the next
_FARTHEST = 4.0  # the last margin, per root of a sample; a rate's log-odds have then moved by 8
_LEAST_RISE = 0.05  # in `_danger`, that ends the line
_LEAST_DISTANCE = 0.01  # between two corners, as a share of the outputs' spread
_MODELS_PER_SIDE = 8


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
) -> list[Point]:
    """The model at which the bounds are anchored, and then ever safer ones.

    They end where a bound would become less safe, as when another is opposed to it.
    """
    points, moves = [start], None
    if not bounds or not len((margins := _margins(bounds)).plain):
        return points
    if not margins.open_ended.isfinite().all():
        return points
    safest, typical = _danger(margins), max(float(margins.open_ended.min()), 0) + TYPICAL_MARGIN
    for target in _targets(margins):
        is_fresh, before = moves is None, _shortfall(margins, target)
        if moves is None:
            moves = Moves(evaluator, bounds, points[-1], restore)
            moves.find_directions(max(target, typical))
        aim = moves.towards(target)
        if aim.distance < _LEAST_DISTANCE:
            continue
        for share in (1, 1 / 2, 1 / 4):  # the outputs are linear only for small moves
            point = restore(aim.point._replace(row=points[-1].row.lerp(aim.point.row, share)))
            if point and _danger(margins := _margins(bounds, point)) < safest + _LEAST_RISE:
                points.append(point)
                moves.correct(point, share)
                safest = min(safest, _danger(margins))
                break
        else:
            if is_fresh or not aim.shortfall < before / 2:
                break
            margins = _margins(bounds, points[-1])
        if aim.shortfall < before / 2 < _shortfall(margins, target):
            moves = None  # these directions no longer do what they promise
    return points


def models(points: Sequence[Point], restore: Restore) -> Iterator[Point]:
    """Models along the sides between the corners, from the last corner to the first."""
    for safer, cheaper in pairwise(reversed(points)):
        for step in range(_MODELS_PER_SIDE):
            row = safer.row.lerp(cheaper.row, step / _MODELS_PER_SIDE)
            if (point := restore(safer._replace(row=row))) is not None:
                yield point
    yield points[0]
