"""Makes a certificate from a run's held-out data, once it is seen to be fit for one."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress

import numpy as np
from torch import Tensor

from torchpenal.backend.batches import samples_by_agent
from torchpenal.constraints.averages import Averages
from torchpenal.errors import agents_in_words, listing
from torchpenal.methods.base import Method
from torchpenal.training.certificates.judge import Judge, Measurement
from torchpenal.training.certificates.leaks import Leak, Leaks
from torchpenal.training.certificates.verdicts import Certificate
from torchpenal.training.reports.held_out import HeldOutData
from torchpenal.training.reports.personal import of_all_agents
from torchpenal.training.reports.results import Figures, Point
from torchpenal.training.source import BatchSource

_MOST_MISPLACED = 0.1  # of a pool's samples, before its mixture of agents counts as another


class Examiner:
    """Judges models on held-out data. All processes must call it together."""

    def __init__(
        self, method: Method, source: BatchSource, data: HeldOutData, confidence: float
    ) -> None:
        self.data, self.confidence = data, confidence
        self._method, self._source, self._world = method, source, method.network.world
        self.leaks = Leaks(method, source, data)

    def measure(self, point: Point) -> dict[str, Measurement | str]:
        """What `Judge` gives. The data must have been evaluated before."""
        self.data.collect_args()
        with self.data.reading():
            return Judge(self.data.evaluator, self.data.batch)(point) | self.data.left_out

    def tests(self, point: Point) -> dict[str, np.ndarray]:
        """Where each bound's interval is inside it. A shared set must say so in every process."""
        found = self.measure(point).items()
        risk = 1 - self.confidence
        own = {name: m.holds(m.interval(risk)) for name, m in found if isinstance(m, Measurement)}
        everyone = self._world.gather(own) if self.data.is_one_set else [own]
        names = [name for name in own if all(name in theirs for theirs in everyone)]
        return {name: np.all([theirs[name] for theirs in everyone], 0) for name in names}

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """Every agent's training samples, and its held-out ones."""
        numbers, count = self._method.oracle.numbers, self._method.network.num_agents
        trained, held_out = (
            of_all_agents(samples_by_agent(batch).expand(len(numbers)), numbers, count, self._world)
            for batch in (self._source.evaluation_batch, self.data.batch)
        )
        return trained.double(), held_out.double()

    def __call__(
        self, point: Point, passes: Mapping[str, np.ndarray] | None = None
    ) -> tuple[Figures, Certificate]:
        """A model's figures and its certificate. `passes` is as in `Certificate.of`."""
        figures, measurements = self.data(point), self.measure(point)
        sampled = {name: m for name, m in measurements.items() if isinstance(m, Measurement)}
        pools = [m for m in sampled.values() if m.local.constraint.pooled]
        notes: list[str] = []
        if self.data.num_clients:
            notes += self._on_other_clients()
        elif self.data.is_shared and not self.data.is_one_set:
            why = "the agents' own models share one set of samples. Give each agent its own"
            measurements |= {measured.local.name: why for measured in pools}
        elif not self.data.is_shared:
            for measured in pools:
                if (leak := self._on_mixture(measured)) and leak.voids:
                    measurements[measured.local.name] = leak.text
                elif leak:
                    notes.append(f"{leak.text}.")
        if sampled and self.data.is_shared and len(self.sizes[0]) > 1:
            notes.append("One set stands for all agents, so the verdicts are about its population.")
        for leak in self.leaks.found() if sampled else ():
            if leak.voids:
                measurements |= dict.fromkeys(sampled, leak.text)
            else:
                notes.append(f"{leak.text}.")
        certificate = Certificate.of(figures.evaluation, measurements, self.confidence, passes)
        certificate.notes += notes
        return figures, certificate

    def _on_other_clients(self) -> list[str]:
        """Notes that also give away a forgotten shard."""
        notes = [
            f"The number of shards ({self.data.num_clients:,}) is not that of the agents "
            f"({self._method.network.num_agents:,}), so they were read as clients that took no "
            "part in training. Figures and verdicts are about these clients, and no others."
        ]
        if names := listing(sorted(map(repr, self.data.left_out))):
            notes.append(f"Bounds on particular agents' data were not judged: {names}.")
        return notes

    def _on_mixture(self, measured: Measurement) -> Leak | None:
        """What to say if a pooled rate weights the agents otherwise than it did in training."""
        if not isinstance(measured.local.constraint, Averages):
            return None
        trained, held_out = (sizes[measured.holders] for sizes in self.sizes)
        trained, held_out = trained / trained.sum(), held_out / held_out.sum()
        if (scarce := trained - 2 * held_out > _MOST_MISPLACED / 2).any():
            agents = agents_in_words(list(compress(measured.holders, scarce)))
            text = (
                f"the pool in {self.data.role} has far too few samples of {agents} to stand for "
                "the pool in training. Hold out the same share at each agent"
            )
            return Leak(text, voids=True)
        text = (
            f"The agents' shares of {self.data.role} differ from their shares in training, and the "
            f"verdict on the pooled {measured.local.name!r} is about the former"
        )
        return Leak(text, False) if (trained - held_out).relu().sum() > _MOST_MISPLACED else None
