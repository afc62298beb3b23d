"""Chooses the model to hand over: the cheapest that passes on the validation samples.

The models are put in order before those samples are looked at, and are tested until one fails. A
wrong certificate then needs the first model that breaks a bound to pass that bound's test. So each
test may take the whole risk, however many models, bounds and holders there are (Angelopoulos and
others, "Learn then Test", 2021).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchpenal.constraints.rates import Rate
from torchpenal.errors import warn
from torchpenal.methods.base import Method
from torchpenal.training.certificates import line
from torchpenal.training.certificates.examiner import Examiner
from torchpenal.training.certificates.judge import Measurement
from torchpenal.training.certificates.margins import TrainedBound
from torchpenal.training.certificates.stopping import BestRound
from torchpenal.training.certificates.verdicts import Certificate
from torchpenal.training.reports.monitor import ConvergenceMonitor
from torchpenal.training.reports.results import Evaluation, Figures, Point
from torchpenal.training.reports.violations import restored
from torchpenal.training.source import BatchSource

_STOPPING_SHARE = 0.15  # of the training samples, which only tell when to stop
_SAMPLES_PER_WEIGHT = 20  # a model with more has too little room to overfit
_INSIDE, _SHOWN = 1, 2  # the grades of a bound whose estimate, or whose interval, is inside

Grades = dict[str, np.ndarray]


class Delivered(NamedTuple):
    """The model's evaluation on the training samples, and what validation shows of it."""

    evaluation: Evaluation
    validation: Figures
    certificate: Certificate
    notes: list[str]


def _grades(measurements: Mapping[str, Measurement | str], risk: float) -> Grades:
    grades = {}
    for name, measured in measurements.items():
        if isinstance(measured, Measurement):
            found = measured.interval(risk)
            grades[name] = np.select(
                [measured.holds(found), measured.is_inside(found)], [_SHOWN, _INSIDE]
            )
    return grades


class Delivery:
    """What `fit` does with validation data. All processes must build and call it together.

    Attributes:
        best_round: Stops early, if the model could overfit and there are samples to tell by.
    """

    def __init__(
        self, method: Method, source: BatchSource, monitor: ConvergenceMonitor, examiner: Examiner
    ) -> None:
        self._source, self._evaluator, self._examiner = source, monitor.evaluator, examiner
        self.best_round: BestRound | None = None
        self._notes: list[str] = []
        examiner.data(start := monitor.average())  # faulty data fails before any round is spent
        found = examiner.measure(start)
        self._judgeable = {name for name in found if isinstance(found[name], Measurement)}
        for name in sorted(found.keys() - self._judgeable):
            warn(f"constraint {name!r} cannot be certified: {found[name]}.")
        if source.can_evaluate and examiner.flaw:
            warn(f"{examiner.flaw[0]}.")
        if source.stream is not None:  # its samples are new in every round
            return
        if source.has_eval_data:
            self.best_round = BestRound(method, monitor, source.latest, source.evaluation_batch)
        elif examiner.sizes[0].sum() < _SAMPLES_PER_WEIGHT * method.agents.weight.shape[1]:
            if (parts := source.set_aside(_STOPPING_SHARE, method.network.world)) is None:
                self._notes.append(
                    "The training data cannot be split, so nothing guarded against overfitting. "
                    "Give other samples as eval_data= to stop early on."
                )
            else:
                self.best_round = BestRound(method, monitor, *parts)

    def __call__(self, trained: Evaluation) -> Delivered:
        """Find the model to hand over, starting from the run's own."""
        with torch.no_grad():
            corners, notes = self._line(trained)
            passed, first = self._test_in_order(corners)
            evaluation = self._cheapest_feasible(passed, trained)
        if evaluation.point is not corners[0] and evaluation.point is not trained.point:
            notes.append(
                "Its weights were moved to leave room inside the bounds."
                if notes
                else "The trained weights were moved to leave room inside the bounds."
            )
        # A bound that the first model did not pass has used up its risk.
        barred = {name: grades < _SHOWN for name, grades in first.items()}
        validation, certificate = self._examiner(evaluation.point, barred)
        return Delivered(evaluation, validation, certificate, self._notes + notes)

    def _line(self, trained: Evaluation) -> tuple[list[Point], list[str]]:
        """The corners of the line to test, from the best round if the run has overfitted."""
        if self.best_round and (best := self.best_round.instead_of(trained.point)) is not None:
            corners = self._corners(best)
            # A threshold can always be moved, but other constraints may need the later rounds.
            if self._keeps_others(corners[-1], trained):
                note = (
                    f"The model is from round {self.best_round.round:,}, after which the run began "
                    "to overfit."
                )
                return corners, [note]
        return self._corners(restored(self._evaluator, trained.point) or trained.point), []

    def _corners(self, start: Point) -> list[Point]:
        evaluator, batch = self._evaluator, self._source.evaluation_batch
        trained, held_out = self._examiner.sizes
        ratios, bounds = held_out / trained.clamp(min=1), []
        for local in evaluator.local_problem.constraints:
            if local.name in self._judgeable:
                is_pool_of_copies = local.constraint.pooled and self._examiner.data.is_shared
                own = ratios / len(ratios) if is_pool_of_copies else ratios
                bounds.append(TrainedBound(evaluator, local, batch, own, start))
        return line.corners(evaluator, bounds, start, partial(restored, evaluator))

    def _keeps_others(self, point: Point, trained: Evaluation) -> bool:
        """Whether a model meets the constraints, other than rates, that the trained one does."""
        reading = self._evaluator.reading_data(point)
        needed = [
            r.met and r.local.name in reading and not isinstance(r.local.constraint, Rate)
            for r in trained.results
        ]
        if not any(needed):
            return True
        results = self._evaluator(point, self._source.evaluation_batch).results
        return all(r.met for r, is_needed in zip(results, needed, strict=True) if is_needed)

    def _test_in_order(self, corners: list[Point]) -> tuple[list[Point], Grades]:
        """The models before the first that does worse on some bound than the safest did."""
        risk, passed, first = 1 - self._examiner.confidence, [], None
        for point in line.models(corners, partial(restored, self._evaluator)):
            grades = _grades(self._examiner.measure(point), risk)
            first = grades if first is None else first
            if any(np.any(grades.get(name, 0) < needed) for name, needed in first.items()):
                break
            passed.append(point)
        return passed, first or {}

    def _cheapest_feasible(self, passed: list[Point], trained: Evaluation) -> Evaluation:
        """The last model that passed; or one before it, if that meets more on the training set."""
        best, back = None, 0
        while best is None or not best.feasible and back < 2 * len(passed) - 2:
            point = passed[max(len(passed) - 1 - back, 0)]
            found = (
                trained
                if point is trained.point
                else self._evaluator(point, self._source.evaluation_batch)
            )
            best = found if best is None or found.max_violation < best.max_violation else best
            back = 2 * back or 1
        return best
