"""Judges a ready-made rate or loss cap from its holders' tallies."""

import torch
from torch import Tensor

from torchpenal.constraints.averages import Averages, Tallies
from torchpenal.local_problem import LocalConstraint
from torchpenal.network.world import World
from torchpenal.training.reports.results import ConstraintResult


def check_groups(constraints: list[LocalConstraint], world: World) -> None:
    """Refuse a group column of all ones, under which any model would pass."""
    for local in constraints:
        rate = local.adapted
        if isinstance(rate, Averages) and rate.num_groups and not rate.group_was_chosen:
            found = world.gather(rate.groups_found)
            if {group for groups in found for group in groups} == {1}:
                raise ValueError(
                    f"{local.label}: every sample's group is 1, so there is nothing to "
                    "compare. If batch[2] is a mask or a weight, give the groups' place as "
                    "group_index=. If it is the groups, say so with group_index=2."
                )


def rate_result(
    local: LocalConstraint, rate: Averages, holders: Tensor, values: Tensor, tolerance: float
) -> ConstraintResult:
    """A rate's result from its holders' tallies. Where two readings fit, the worse one counts."""
    table = values.masked_fill(values.isneginf(), 0)  # no rows, no counts
    table = table.view(len(values), len(Tallies._fields), -1)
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
    largest = float((excess if ambiguous else excess[0]).max())
    return ConstraintResult(local, holders, violations, skipped, tolerance, ambiguous, largest)
