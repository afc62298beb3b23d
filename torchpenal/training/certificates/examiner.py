"""Makes a certificate from a run's held-out data, once it is seen to be fit for one."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpenal.backend.batches import samples_by_agent
from torchpenal.constraints.averages import Averages
from torchpenal.data.overlap import Overlap, count_overlap
from torchpenal.methods.base import Method
from torchpenal.training.certificates.judge import Judge, Measurement
from torchpenal.training.certificates.verdicts import DEFAULT_CONFIDENCE, Certificate
from torchpenal.training.reports.held_out import HeldOutData
from torchpenal.training.reports.personal import of_all_agents
from torchpenal.training.reports.results import Figures, Point
from torchpenal.training.source import BatchSource

_MOST_MISPLACED = 0.1  # of a pool's samples, before its mixture of agents counts as another


class Examiner:
    """Judges models on held-out data. All processes must call it together.

    Attributes:
        is_asked: Whether the user gave a confidence.
    """

    def __init__(
        self, method: Method, source: BatchSource, data: HeldOutData, confidence: float | None
    ) -> None:
        self.data, self.is_asked = data, confidence is not None
        self.confidence = confidence or DEFAULT_CONFIDENCE
        self._method, self._source, self._world = method, source, method.network.world
        self._judge = Judge(data.evaluator, data.batch)

    def measure(self, point: Point) -> dict[str, Measurement | str]:
        """What `Judge` gives. The data must have been evaluated before."""
        self.data.collect_args()
        with self.data.reading():
            return self._judge(point)

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """Every agent's training samples, and its held-out ones."""
        numbers, count = self._method.oracle.numbers, self._method.network.num_agents
        trained, held_out = (
            of_all_agents(samples_by_agent(batch).expand(len(numbers)), numbers, count, self._world)
            for batch in (self._source.evaluation_batch, self.data.batch)
        )
        return trained.double(), held_out.double()

    def _overlaps(self) -> list[Overlap]:
        """The held-out samples, compared with each set that had a say in the model."""
        source, found = self._source, []
        with self.data.reading():
            for batch in [source.latest] * source.has_eval_data + [source.evaluation_batch]:
                own = count_overlap(batch, self.data.samples)
                total = Overlap(*map(sum, zip(*self._world.gather(own), strict=True)))
                if self.data.is_shared:  # every process has counted it
                    total = total._replace(
                        held_out=own.held_out, repeated_held_out=own.repeated_held_out
                    )
                found.append(total)
        return found

    @cached_property
    def flaw(self) -> tuple[str, bool] | None:
        """What suggests that the samples are not new and independent, and whether that is sure."""
        overlaps, role = self._overlaps(), self.data.role
        for overlap, other in zip(overlaps, ("training samples", "in eval_data"), strict=False):
            if overlap.is_beyond_chance or (overlap.shared and not overlap.repeated):
                text = (
                    f"{overlap.shared:,} of the {overlap.held_out:,} samples in {role} are also "
                    f"{other}. Hold them out first, as with data.split(0.3)"
                )
                return text, overlap.is_beyond_chance or 2 * overlap.shared > overlap.held_out
        if (overlap := overlaps[0]).has_repeats_beyond_chance:
            return (
                f"{overlap.repeated_held_out:,} of the {overlap.held_out:,} samples in {role} "
                "repeat another, so they are not independent. Give each once, and a set that all "
                "agents share without tp.AgentData"
            ), True
        return None

    def __call__(
        self, point: Point, passes: Mapping[str, np.ndarray] | None = None
    ) -> tuple[Figures, Certificate]:
        """A model's figures and its certificate. `passes` is as in `Certificate.of`."""
        figures, measurements = self.data(point), self.measure(point)
        sampled = {name: m for name, m in measurements.items() if isinstance(m, Measurement)}
        pools = [m for m in sampled.values() if m.local.constraint.pooled]
        notes: list[str] = []
        if self.data.is_shared and not self.data.is_one_set:
            why = "the agents' own models share one set of samples. Give each agent its own"
            measurements |= {measured.local.name: why for measured in pools}
        elif not self.data.is_shared:
            notes += filter(None, map(self._on_mixture, pools))
        if sampled and self.data.is_shared and len(self.sizes[0]) > 1:
            notes.append("One set stands for all agents, so the verdicts are about its population.")
        if sampled and self.flaw:
            text, is_sure = self.flaw
            if is_sure:
                measurements |= dict.fromkeys(sampled, text)
            else:
                notes.append(f"{text}.")
        certificate = Certificate.of(figures.evaluation, measurements, self.confidence, passes)
        certificate.notes += notes
        return figures, certificate

    def _on_mixture(self, measured: Measurement) -> str | None:
        """A note, if a pooled rate weights the agents otherwise than it did in training."""
        trained, held_out = (sizes[measured.holders] for sizes in self.sizes)
        misplaced = torch.dist(trained / trained.sum(), held_out / held_out.sum(), 1) / 2
        if isinstance(measured.local.constraint, Averages) and misplaced > _MOST_MISPLACED:
            return (
                f"The agents' shares of {self.data.role} differ from their shares in training, "
                f"and the verdict on the pooled {measured.local.name!r} is about the former."
            )
        return None
