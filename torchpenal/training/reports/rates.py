"""Judges a ready-made rate or loss cap from its holders' tallies."""

import torch
from torch import Tensor

from torchpenal.constraints.averages import Averages, Tallies
from torchpenal.local_problem import LocalConstraint
from torchpenal.network.world import World
from torchpenal.training.reports.results import ConstraintResult


def check_groups(constraints: list[LocalConstraint], world: World) -> None:
    """Agree on the labels' form, and refuse groups of all ones, under which any model passes."""
    for local in constraints:
        if not isinstance(rate := local.adapted, Averages):
            continue
        rate.share_form(world)
        if rate.num_groups and not rate.group_was_chosen:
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
    """A rate's result from its holders' tallies. Where several readings fit, the worst counts."""
    if values.isneginf().all():  # no holder has samples
        return ConstraintResult(local, holders, values[:, 0].relu(), holders.tolist(), tolerance)
    table = values.masked_fill(values.isneginf(), 0)  # no rows, no counts
    table = table.view(len(values), -1, len(Tallies._fields))
    if rate.pooled:
        table = table.sum(0).expand_as(table)
    # Padding may lie among the doubted cells, so they are all those from the first one on.
    doubted = Tallies(*table.unbind(2)).doubted.any(0).cumsum(0) > 0
    tallies, others = (Tallies(*table[:, cells].unbind(2)) for cells in (~doubted, doubted))
    in_range = not tallies.out_of_range.any()
    if rate.output is not None and not in_range:
        allowed = "from 0 to 1" if rate.output == "probabilities" else "of at most 0"
        raise ValueError(
            f"{local.label} has output={rate.output!r}, but the model gave other values than "
            f"those {allowed}. Correct output=, or the model's last layer."
        )
    # An output of zeros is a logit model at its start, and no probability.
    could_be_either = in_range and bool(tallies.nonzero.any())
    is_same_either_way = torch.equal(tallies.sums, tallies.second_sums)
    excess, second = _excess(rate, tallies)
    worst, doubts = excess.amax(1), []
    rivals = {"output": second.amax(1)} if could_be_either else {}
    if doubted.any():
        rivals["multilabel"] = _excess(rate, others)[: 1 + could_be_either].amax((0, 2))
    for option, rival in rivals.items():
        if not torch.equal(worst <= tolerance, rival <= tolerance):
            worst = worst.maximum(rival)
            doubts.append(option)
    undefined = tallies.undefined.any(1)
    worst = worst.masked_fill(undefined, torch.nan)
    return ConstraintResult(
        local,
        holders,
        rate.violation(worst),
        holders[excess.isneginf().any(1)].tolist(),
        tolerance,
        ambiguous_output="output" in doubts,
        excess=float(worst.max()),
        ambiguous_labels="multilabel" in doubts,
        unstated=tuple(o for o in rivals if o != "output" or not is_same_either_way),
        undefined_output=rate.reads_classes and bool(undefined.any()),
    )


def _excess(rate: Averages, tallies: Tallies) -> Tensor:
    """The elements under each reading of the output, `[2, holders, elements]`."""
    excess = rate.excess(torch.stack([tallies.sums, tallies.second_sums]), tallies.counts)
    return excess.masked_fill(excess.abs() < 1e-15, 0)  # 0.4 - 0.3 rounds to above 0.1
