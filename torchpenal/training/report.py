"""What a model costs, and which constraints it meets."""

import math
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from torchpenal.backend.template import Template
from torchpenal.errors import agents_in_words
from torchpenal.text import align_columns
from torchpenal.training.reports.results import Evaluation

Status = Literal["converged", "unfinished", "infeasible"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """The result of `fit` or `evaluate`. Print it for a table of the constraints.

    Attributes:
        model: The model to deploy, in evaluation mode. The cost, the violations and `feasible`
            describe this model.
        cost: The agents' costs, weighted and summed.
        violations: By name, how far outside its bound each holder is, or else zero.
            A pooled constraint has the same figure at every holder.
        holders: For each constraint's name, the agents that those figures belong to.
        met: For each constraint's name, whether it holds.
        max_violation: The largest of the violations.
        feasible: Whether every violation is within the tolerance. A `strict` one must be zero.
        disagreement: How far the farthest agent's weights are from the agents' average.
        status: `"converged"`, `"unfinished"` or `"infeasible"`. None from `evaluate`.
        message: One sentence on what to do next, which names the constraints and agents at fault.
        notes: Further things to know, such as a rate that an agent has no rows for.
        round: The method's round at the end of `fit`.
        log_dir: Where `fit` wrote its log.
    """

    model: Any
    cost: float
    violations: dict[str, Tensor]
    holders: dict[str, Tensor]
    met: dict[str, bool]
    max_violation: float
    feasible: bool
    disagreement: float
    message: str
    status: Status | None = None
    notes: tuple[str, ...] = ()
    round: int | None = None
    log_dir: Path | None = None
    _pooled: frozenset[str] = field(default=frozenset(), repr=False)

    def _table(self) -> list[str]:
        rows = [("constraint", "worst holder", "violation", "met")]
        for name, violations in self.violations.items():
            worst = int(violations.argmax())
            holder = f"agent {int(self.holders[name][worst])}" if violations[worst] else "-"
            rows.append(
                (
                    name if name.isprintable() else repr(name),
                    "pooled" if name in self._pooled else holder,
                    f"{float(violations[worst]):.3g}",
                    "yes" if self.met[name] else "NO",
                )
            )
        return align_columns(rows)

    def __str__(self) -> str:
        figures = f"cost {self.cost:.6g}, disagreement {self.disagreement:.2g}"
        lines = [
            f"{self.status} after {self.round:,} rounds: {figures}" if self.status else figures
        ]
        if self.violations:
            lines += ["", *self._table()]
        lines.append("")
        for sentence in (self.message, *self.notes):
            lines += textwrap.wrap(sentence, 88, break_on_hyphens=False)
        return "\n".join(lines)

    __repr__ = __str__


def build_report(
    evaluation: Evaluation, template: Template, notes: list[str], **fields: Any
) -> Report:
    """The report on an evaluated model. `fields` are those that no evaluation holds."""
    model = template.build(*evaluation.point)
    results = {result.local.name: result for result in evaluation.results}
    return Report(
        model=model if isinstance(model, Tensor) else model.eval(),
        cost=evaluation.cost,
        violations={name: result.violations for name, result in results.items()},
        holders={name: result.holders.clone() for name, result in results.items()},
        met={name: result.met for name, result in results.items()},
        max_violation=evaluation.max_violation,
        feasible=evaluation.feasible,
        notes=(*_notes(evaluation), *notes),
        _pooled=frozenset(n for n, result in results.items() if result.local.constraint.pooled),
        **fields,
    )


def _notes(evaluation: Evaluation) -> list[str]:
    """Sentences on what could not be measured, or not for certain."""
    notes = [*evaluation.notes]
    if math.isnan(evaluation.cost):
        notes.append("The cost is NaN: look for missing values in the data.")
    if evaluation.empty:
        notes.append(
            f"There are no rows at {agents_in_words(evaluation.empty)}, so the cost and the "
            "constraints that read data are skipped there."
        )
    for result in evaluation.results:
        if result.ambiguous_output:
            notes.append(
                f"{result.local.name!r} is not counted as met. The model's output was read as "
                "logits, but on every sample it could be a probability or the logarithm of one, "
                'and the result would then differ. Give the constraint output="logits", '
                '"probabilities" or "log_probabilities".'
            )
        skipped = sorted(set(result.skipped) - set(evaluation.empty))
        if skipped:
            notes.append(
                f"{result.local.name!r} is skipped at {agents_in_words(skipped)}, where there "
                "are no rows of a class or group that it needs."
            )
    return notes
