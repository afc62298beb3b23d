"""Measures one model against every agent's cost and constraints."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch, empty_agents
from torchpenal.backend.plans import Term
from torchpenal.binding import LocalConstraint, LocalProblem
from torchpenal.constraints.averages import Averages, Tallies
from torchpenal.errors import agents_in_words, listing, number
from torchpenal.network.world import World
from torchpenal.training.report import Report


class Point(NamedTuple):
    """One model's numbers."""

    row: Tensor
    frozen: list[Tensor]
    buffers: list[Tensor]


@dataclass
class Finding:
    """One constraint over the whole network, by holder."""

    local: LocalConstraint
    holders: Tensor
    violations: Tensor
    skipped: list[int]  # holders with no rows for some element
    tolerance: float
    ambiguous_output: bool = False  # logits and probabilities would give different results

    @property
    def worst(self) -> float:
        return float(self.violations.max())

    @property
    def met(self) -> bool:
        return self.worst <= self.tolerance

    def at_fault(self) -> str:
        if self.local.constraint.pooled:
            return f"{self.local.name!r} (pooled)"
        faulty = self.holders[~(self.violations <= self.tolerance)]
        return f"{self.local.name!r} at {agents_in_words(faulty.tolist())}"


@dataclass
class Verdict:
    point: Point
    cost: float
    costs: Tensor  # by agent, unweighted
    findings: list[Finding]
    empty: list[int]  # agents without rows

    @property
    def feasible(self) -> bool:
        return all(finding.met for finding in self.findings)

    @property
    def max_violation(self) -> float:
        worst = [finding.worst for finding in self.findings]
        return math.nan if any(map(math.isnan, worst)) else max(worst, default=0.0)

    @property
    def share_met(self) -> float:
        """Of all pairs of a constraint and a holder."""
        met = [finding.violations <= finding.tolerance for finding in self.findings]
        return float(torch.cat(met).double().mean()) if met else 1.0

    def unmet(self) -> str:
        """The constraints that fail, their agents, and by how much."""
        unmet = [finding for finding in self.findings if not finding.met]
        worst = float(torch.cat([finding.violations for finding in unmet]).max())
        text = f"{listing([finding.at_fault() for finding in unmet])} by up to {worst:.3g}"
        if any(finding.ambiguous_output for finding in unmet):
            text += " (its output could be logits or probabilities, so say which with output=)"
        return text


def _exact(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def _term(local: LocalConstraint) -> Term:
    """Rates come as sums and counts, so that they pool exactly, on any data."""
    constraint = local.adapted
    if not isinstance(constraint, Averages):
        return local.value_term()
    return Term(local.label, lambda *given: (None, constraint.tallies(*given)), (), local.rows)


class Judge:
    """Every process gets the same verdict."""

    def __init__(self, bound: LocalProblem, world: World, tolerance: float) -> None:
        self.bound, self.world = bound, world
        self.tolerance = number("tolerance", tolerance)
        # Each process judges every holder, so it must know the bounds that the others have.
        facts: dict[str, Any] = {"the constraints": bound.problem.names}
        for local in bound.constraints:
            c = local.constraint
            facts[f"the holders of {local.label}"] = c.agents
            facts[f"the kind of {local.label}"] = (type(c).__name__, c.pooled, bool(c.strict))
            facts[f"the bound of {local.label}"] = c.bound if isinstance(c, Averages) else None
            facts[f"the output= of {local.label}"] = c.output if isinstance(c, Averages) else None
        world.require_same(facts)
        self._checked_groups = False

    def spread(self, point: Point, batch: Batch) -> tuple[Tensor, Batch]:
        """The model as every agent's row, without copies, and the checked batch."""
        count = len(self.bound.numbers)
        w = point.row.expand(count, -1)
        buffers = [buffer.expand(count, *buffer.shape) for buffer in point.buffers]
        return w, self.bound.prepare(w, point.frozen, buffers, batch)

    @torch.no_grad()
    def __call__(self, point: Point, batch: Batch) -> Verdict:
        bound = self.bound
        w, batch = self.spread(point, batch)
        for local in bound.constraints:
            local.adapt_to(batch, w)
        if not self._checked_groups:
            self._refuse_masks_as_groups()
            self._checked_groups = True
        terms = [bound.cost_term(), *map(_term, bound.constraints)]
        with bound.runner.template.evaluating(), randomness.keeping_random_state(w.device):
            found = bound.runner.values(terms, w, batch)
        costs, *values = (None if value is None else _exact(value) for value in found)
        costs = _exact(w.new_zeros(len(w))) if costs is None else costs
        q = bound.exact_weights
        shares = [(local.numbers, v) for local, v in zip(bound.constraints, values, strict=True)]
        total = float((costs if q is None else q * costs).sum())
        empty = bound.numbers[empty_agents(batch)].tolist()
        everyone = self.world.gather((total, costs, empty, shares))
        return Verdict(
            point,
            sum(part[0] for part in everyone),
            torch.cat([part[1] for part in everyone]),
            [
                self._finding(local, [part[3][i] for part in everyone])
                for i, local in enumerate(bound.constraints)
            ],
            sorted(agent for part in everyone for agent in part[2]),
        )

    def _refuse_masks_as_groups(self) -> None:
        """A column of ones would leave no groups to compare, and any model would pass."""
        for local in self.bound.constraints:
            rate = local.adapted
            if isinstance(rate, Averages) and rate.num_groups and not rate.group_was_chosen:
                found = self.world.gather(rate.groups_found)
                if {group for groups in found for group in groups} == {1}:
                    raise ValueError(
                        f"{local.label}: every sample's group is 1, so there is nothing to "
                        "compare. If batch[2] is a mask or a weight, give the groups' place as "
                        "group_index=. If it is the groups, say so with group_index=2."
                    )

    def _finding(
        self, local: LocalConstraint, shares: list[tuple[Tensor, Tensor | None]]
    ) -> Finding:
        constraint = local.constraint
        holders, values = _by_holder(local, shares)
        tolerance = 0.0 if constraint.strict else self.tolerance
        if isinstance(constraint, Averages):
            return _rate_finding(local, constraint, holders, values, tolerance)
        applies = ~values.isneginf() if local.is_inequality else torch.ones_like(values).bool()
        if constraint.pooled:
            mean = values.where(applies, 0).sum(0) / applies.sum(0).clamp(min=1)
            values = mean.expand_as(values)
        violations = constraint.violation(values).amax(1)
        return Finding(local, holders, violations, holders[~applies.any(1)].tolist(), tolerance)

    def report(self, verdict: Verdict, notes: list[str], **fields: Any) -> Report:
        model = self.bound.runner.template.build(*verdict.point)
        findings = {finding.local.name: finding for finding in verdict.findings}
        return Report(
            model=model if isinstance(model, Tensor) else model.eval(),
            cost=verdict.cost,
            violations={name: finding.violations for name, finding in findings.items()},
            holders={name: finding.holders.clone() for name, finding in findings.items()},
            met={name: finding.met for name, finding in findings.items()},
            max_violation=verdict.max_violation,
            feasible=verdict.feasible,
            notes=(*_notes(verdict), *notes),
            _pooled=frozenset(n for n, f in findings.items() if f.local.constraint.pooled),
            **fields,
        )


def _rate_finding(
    local: LocalConstraint, rate: Averages, holders: Tensor, values: Tensor, tolerance: float
) -> Finding:
    """A rate's result from its holders' tallies. Where two readings fit, the worse one counts."""
    table = values.clamp(min=0).view(len(values), len(Tallies._fields), -1)  # no rows, no counts
    if rate.pooled:
        table = table.sum(0).expand_as(table)
    tallies = Tallies(*table.unbind(1))
    in_range = not tallies.out_of_range.any()
    if rate.output is not None and not in_range:
        allowed = "from 0 to 1" if rate.output == "probabilities" else "of at most 0"
        raise ValueError(
            f"{local.label} has output={rate.output!r}, but the model gave other values than "
            f"those {allowed}. Correct output=, or the model's last layer."
        )
    excess = rate.excess(torch.stack([tallies.sums, tallies.second_sums]), tallies.counts)
    excess = excess.masked_fill(excess.abs() < 1e-15, 0)  # 0.4 - 0.3 rounds to above 0.1
    first, second = rate.violation(excess).amax(-1)
    # An output of zeros is a logit model at its start, and no probability.
    could_be_either = in_range and bool(tallies.nonzero.any())
    ambiguous = could_be_either and not torch.equal(first <= tolerance, second <= tolerance)
    violations = first.maximum(second) if ambiguous else first
    skipped = holders[excess[0].isneginf().any(1)].tolist()
    return Finding(local, holders, violations, skipped, tolerance, ambiguous)


def _by_holder(
    local: LocalConstraint, shares: list[tuple[Tensor, Tensor | None]]
) -> tuple[Tensor, Tensor]:
    """The processes' shares as one table, in the order of the constraint's `agents`."""
    holders = torch.cat([numbers for numbers, _ in shares])
    width = max(
        [
            len(Tallies._fields) if isinstance(local.constraint, Averages) else 1,
            *(value[0].numel() for _, value in shares if value is not None),
        ]
    )
    table = torch.full((len(holders), width), local.missing, dtype=torch.float64, device="cpu")
    blocks = table.split([len(numbers) for numbers, _ in shares])
    for block, (_, value) in zip(blocks, shares, strict=True):
        if value is not None:
            block[:, : value[0].numel()] = value.reshape(len(value), -1)
    if len(shares) == 1:
        return holders, table
    order = holders.argsort()
    if local.constraint.agents is not None:
        order = order[order.new_tensor(local.constraint.agents).argsort().argsort()]
    return holders[order], table[order]


def _notes(verdict: Verdict) -> list[str]:
    notes = []
    if math.isnan(verdict.cost):
        notes.append("The cost is NaN: look for missing values in the data.")
    if verdict.empty:
        notes.append(
            f"There are no rows at {agents_in_words(verdict.empty)}, so the cost and the "
            "constraints that read data are skipped there."
        )
    for finding in verdict.findings:
        if finding.ambiguous_output:
            notes.append(
                f"{finding.local.name!r} is not counted as met. The model's output was read as "
                "logits, but on every sample it could be a probability or the logarithm of one, "
                'and the result would then differ. Give the constraint output="logits", '
                '"probabilities" or "log_probabilities".'
            )
        skipped = sorted(set(finding.skipped) - set(verdict.empty))
        if skipped:
            notes.append(
                f"{finding.local.name!r} is skipped at {agents_in_words(skipped)}, where there "
                "are no rows of a class or group that it needs."
            )
    return notes
