"""Measures one model against every agent's cost and constraints."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.backend.batches import Batch, Pass, empty_agents
from torchpenal.backend.folds import Sum
from torchpenal.backend.plans import Term
from torchpenal.constraints.averages import Averages, Tallies
from torchpenal.errors import number
from torchpenal.local_problem import LocalConstraint, LocalProblem
from torchpenal.network.world import World
from torchpenal.training.reports.batchwise import AVERAGE, Batchwise, note_on
from torchpenal.training.reports.rates import check_groups, rate_result
from torchpenal.training.reports.results import ConstraintResult, Evaluation, Point


def _as_cpu_float64(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def _term(local: LocalConstraint) -> Term:
    """The term that measures a constraint. A rate gives sums and counts, which pool exactly."""
    constraint = local.adapted
    if not isinstance(constraint, Averages):
        return local.value_term()
    return Term(
        local.label, lambda *given: (None, constraint.tallies(*given)), (), local.rows, fold=Sum
    )


def _scalar(label: str, fn: Callable[..., Any], model: Any, batch: Batch) -> tuple[None, Tensor]:
    """`fn(model, batch)`, which may be a Python number, as a floating scalar."""
    value = fn(model, batch)
    if isinstance(value, Real):
        value = torch.tensor(float(value), dtype=torch.float64, device="cpu")
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"{label} returned {found}, but it must return one number. Reduce it with .mean()."
        )
    return None, (value if value.is_floating_point() else value.float()).reshape(())


class Evaluator:
    """Measures a model on every agent's data.

    All processes must call it together, and all get the same `Evaluation`.
    """

    def __init__(self, local_problem: LocalProblem, world: World, tolerance: float) -> None:
        self.local_problem, self.world = local_problem, world
        self.tolerance = number("tolerance", tolerance)
        # Each process evaluates every holder, so it must know the bounds that the others have.
        facts: dict[str, Any] = {"the constraints": local_problem.problem.names}
        for local in local_problem.constraints:
            c = local.constraint
            facts[f"the holders of {local.label}"] = c.agents
            facts[f"the kind of {local.label}"] = (type(c).__name__, c.pooled, bool(c.strict))
            facts[f"the bound of {local.label}"] = c.bound if isinstance(c, Averages) else None
            facts[f"the output= of {local.label}"] = c.output if isinstance(c, Averages) else None
        world.require_same(facts)
        self._checked_groups = False
        # The constraints whose mean over batches was not their value, in the latest evaluation.
        self.inexact_in_batches: list[LocalConstraint] = []

    def broadcast(self, point: Point, batch: Batch) -> tuple[Tensor, Batch]:
        """The weights that each agent here is judged on, and the checked batch."""
        numbers = self.local_problem.numbers
        w, buffers = point.rows_of(numbers), point.buffers_of(numbers)
        return w, self.local_problem.prepare(w, point.frozen, buffers, batch)

    @torch.no_grad()
    def __call__(self, point: Point, batch: Batch) -> Evaluation:
        local_problem = self.local_problem
        w, batch = self.broadcast(point, batch)
        for local in local_problem.constraints:
            local.adapt_to(batch, w)
        if not self._checked_groups:
            check_groups(local_problem.constraints, self.world)
            self._checked_groups = True
        own = {
            local: Batchwise(local)
            for local in local_problem.constraints
            if isinstance(batch, Pass) and not isinstance(local.constraint, Averages)
        }
        terms = [local_problem.cost_term()]
        terms += [own[c].term() if c in own else _term(c) for c in local_problem.constraints]
        with local_problem.runner.template.evaluating(), randomness.keeping_random_state(w.device):
            found = local_problem.runner.values(terms, w, batch)
        costs, *values = (None if value is None else _as_cpu_float64(value) for value in found)
        costs = _as_cpu_float64(w.new_zeros(len(w))) if costs is None else costs
        q = local_problem.exact_weights
        shares = [
            (local.numbers, v) for local, v in zip(local_problem.constraints, values, strict=True)
        ]
        total = float((costs if q is None else q * costs).sum())
        empty = local_problem.numbers[empty_agents(batch)].tolist()
        findings = [own[c].finding if c in own else AVERAGE for c in local_problem.constraints]
        everyone = self.world.gather(
            (total, costs, empty, shares, findings, isinstance(batch, Pass))
        )
        findings = [max(column) for column in zip(*(part[4] for part in everyone), strict=True)]
        pairs = list(zip(local_problem.constraints, findings, strict=True))
        in_batches = any(part[5] for part in everyone)
        self.inexact_in_batches = [
            local
            for local, finding in pairs
            if in_batches and (finding != AVERAGE or isinstance(local.constraint, Averages))
        ]
        return Evaluation(
            point,
            sum(part[0] for part in everyone),
            torch.cat([part[1] for part in everyone]),
            [
                self._result(local, [part[3][i] for part in everyone])
                for i, local in enumerate(local_problem.constraints)
            ],
            sorted(agent for part in everyone for agent in part[2]),
            tuple(note_on(local, finding) for local, finding in pairs if finding != AVERAGE),
        )

    @torch.no_grad()
    def per_agent(
        self, point: Point, batch: Batch, fns: dict[str, Callable[..., Any]]
    ) -> dict[str, Tensor]:
        """Each local agent's value of each `fn(model, batch)` on all its data, in float64.

        An agent without rows has NaN. A name stands for one function as long as this object lives.
        """
        w, batch = self.broadcast(point, batch)
        runner, values = self.local_problem.runner, {}
        for name, fn in fns.items():
            label = f"the metric {name!r}"
            term = Term(label, partial(_scalar, label, fn), missing=math.nan, is_cost=True)
            with runner.template.evaluating(), randomness.keeping_random_state(w.device):
                (found,) = runner.values([term], w, batch)
            values[name] = _as_cpu_float64(
                w.new_full((len(w),), math.nan) if found is None else found
            )
        return values

    def _result(
        self, local: LocalConstraint, shares: list[tuple[Tensor, Tensor | None]]
    ) -> ConstraintResult:
        """A constraint's result, from each process's holders and their values."""
        constraint = local.constraint
        holders, values = _by_holder(local, shares)
        tolerance = 0.0 if constraint.strict else self.tolerance
        if isinstance(constraint, Averages):
            return rate_result(local, constraint, holders, values, tolerance)
        applies = ~values.isneginf() if local.is_inequality else torch.ones_like(values).bool()
        if constraint.pooled:
            mean = values.where(applies, 0).sum(0) / applies.sum(0).clamp(min=1)
            values = mean.expand_as(values)
        violations = constraint.violation(values).amax(1)
        skipped = holders[~applies.any(1)].tolist()
        excess = float((values if local.is_inequality else violations).max())
        return ConstraintResult(local, holders, violations, skipped, tolerance, excess=excess)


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
