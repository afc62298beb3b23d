"""Makes one model's tensors of several agents', over all the processes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpenal.backend.template import Template
from torchpenal.devices import upload
from torchpenal.network.aggregator import MEAN, Aggregator, weights_for
from torchpenal.network.cohort import Cohort
from torchpenal.network.world import World


def merged(
    stack: Tensor, world: World, weights: Tensor | None = None, aggregate: Aggregator = MEAN
) -> Tensor:
    """The aggregate of a stack's rows, exact where they agree. Integers take their largest."""
    if len(stack) == world.size == 1:
        return stack[0].clone()
    if stack.is_complex():
        return torch.view_as_complex(merged(torch.view_as_real(stack), world, weights, aggregate))
    rows = stack.unsqueeze(-1).flatten(1)
    if not rows.is_floating_point():
        lowest = rows.new_full((1, rows.shape[1]), torch.iinfo(torch.long).min, dtype=torch.long)
        found = world.max(torch.cat([rows.long(), lowest]).amax(0)).to(stack.dtype)
    else:
        ends = rows.new_full((2, rows.shape[1]), -torch.inf)
        if len(rows):
            ends[0], ends[1] = rows.amax(0), -rows.amin(0)
        highest, negated_lowest = world.max(ends)
        mean = aggregate.across(world, rows, weights_for(rows, weights))
        found = highest.where(highest == -negated_lowest, mean)
    return found.view(stack.shape[1:])


def in_common_shapes(template: Template, stacks: Sequence[Tensor], world: World) -> list[Tensor]:
    """The agents' buffers, with blanks where only other processes have resized theirs."""
    if not stacks or world.size == 1:
        return list(stacks)
    others = [
        [stack.new_empty(0, *shape) for stack, shape in zip(stacks, shapes, strict=True)]
        for shapes in world.gather([tuple(stack.shape[1:]) for stack in stacks])
    ]
    return template.first_buffers.alike([stacks, *others])[0]


def merged_buffers(
    template: Template,
    stacks: Sequence[Tensor],
    world: World,
    weights: Tensor | None = None,
    aggregate: Aggregator = MEAN,
) -> list[Tensor]:
    """One model's buffers. Blank rows are left out, and `weights` are on the CPU."""
    if not (stacks := in_common_shapes(template, stacks, world)):
        return []
    counted = torch.stack(template.first_buffers.counted(stacks))
    table = counted.float() if weights is None else counted * weights.float()
    table[world.sum(table.sum(1)) == 0] = 1
    found = []
    for stack, own, sent in zip(stacks, table, upload(table, stacks[0].device), strict=True):
        some = Cohort(None if own.all() else own.nonzero()[:, 0], len(own))
        found.append(merged(some.of(stack), world, some.of(sent), aggregate))
    return found
