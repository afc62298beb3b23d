"""The agents' buffers, each stacked as `[N, ...]`, which a cost's forward pass may resize once.

A quantisation observer takes its shape from its first input. An agent may come to that call rounds
after the others, or never. Until then its row of the resized stack is *blank*: it is all NaN, or
the lowest integer, and stands for the template's buffer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpenal.backend.plans import Index


def _blank(dtype: torch.dtype) -> float | None:
    if dtype.is_floating_point or dtype.is_complex:
        return torch.nan
    return torch.iinfo(dtype).min if dtype.is_signed else None


def _by_row(holds: Tensor) -> Tensor:
    """Whether each row has entries, and all are true."""
    return holds[..., None].flatten(1).all(1) & (holds.numel() > 0)


def overwrite(tensor: Tensor, source: Tensor) -> None:
    """Give a tensor the shape and the values of another, in place."""
    if tensor.shape != source.shape:
        tensor.data = tensor.new_empty(source.shape)
    tensor.copy_(source)


class FirstBuffers:
    """The template's buffers, which every agent starts with."""

    def __init__(self, names: list[list[str]], buffers: Sequence[Tensor]) -> None:
        self._names, self._values = names, [buffer.clone() for buffer in buffers]
        self.shapes = [tuple(buffer.shape) for buffer in buffers]
        dense = [(i, b) for i, b in enumerate(buffers) if b.layout == torch.strided]
        self._infinite = [i for i, b in dense if not b.is_meta and _by_row(b[None].isinf())]

    def blanks(self, stacks: Sequence[Tensor]) -> dict[int, Tensor]:
        """Which rows are blank, `[N]`, for the position of each stack that has been resized."""
        found = {}
        for i, stack in enumerate(stacks):
            if stack.shape[1:] != self.shapes[i] and (blank := _blank(stack.dtype)) is not None:
                same = stack == blank if blank == blank else stack.isnan()
                found[i] = _by_row(same)
        return found

    def any_blank(self, stacks: Sequence[Tensor]) -> bool:
        """Whether the agents' buffers differ in shape, so that they need the loop."""
        return any(rows.any() for rows in self.blanks(stacks).values())

    def of_one_agent(self, rows: Sequence[Tensor]) -> list[Tensor]:
        """An agent's buffers, from its row of each stack. They are not copies."""
        blanks = self.blanks([row[None] for row in rows])
        return [self._values[i].to(row) if blanks.get(i) else row for i, row in enumerate(rows)]

    def alike(self, groups: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
        """Several groups of agents' stacks, with blanks where only other groups have resized."""
        result = [list(group) for group in groups]
        for i, stacks in enumerate(zip(*groups, strict=True)):
            shapes = dict.fromkeys(tuple(stack.shape[1:]) for stack in stacks)
            if len(shapes) == 1:
                continue
            new, *others = (shape for shape in shapes if shape != self.shapes[i])
            for group, stack in zip(result, stacks, strict=True):
                if stack.shape[1:] == new:
                    continue
                blank, first = _blank(stack.dtype), self._values[i].to(stack)
                if others or (
                    len(stack) and (blank is None or not stack.isclose(first, 0, 0, True).all())
                ):
                    raise ValueError(
                        f"the buffer {self._names[i][0]!r} has the shapes "
                        f"{' and '.join(map(str, shapes))}, at different agents or in different "
                        "rounds. A buffer may be resized once, to the same shape at every agent. "
                        "Register it with a fixed shape, or call the model once before tp.Agents; "
                        "or keep the tensor in a plain attribute."
                    )
                group[i] = stack.new_full((len(stack), *new), blank or 0)
        return result

    def write_back(
        self, stacks: Sequence[Tensor], written: Sequence[tuple[Index, list[Tensor]]]
    ) -> None:
        """Store each call's buffers in the rows of its agents."""
        places = [slice(None) if agents is None else agents for agents, _ in written]
        calls = [found for _, found in written]
        pairs = [pair for found in calls for pair in zip(stacks, found, strict=True)]
        if any(old.shape[1:] != new.shape[1:] for old, new in pairs):
            if torch.compiler.is_compiling():  # the method then warns, and runs eagerly
                raise RuntimeError("compiled code cannot resize a buffer")
            rest = torch.ones(len(stacks[0]), dtype=torch.bool, device=stacks[0].device)
            for place in places:
                rest[place] = False
            kept, *calls = self.alike([[stack[rest] for stack in stacks], *calls])
            for stack, rows in zip(stacks, kept, strict=True):
                if stack.shape[1:] != rows.shape[1:]:
                    overwrite(stack, rows.new_zeros(len(stack), *rows.shape[1:]))
                    stack[rest] = rows
        for place, found in zip(places, calls, strict=True):
            for old, new in zip(stacks, found, strict=True):
                old[place] = new

    def have_changed(self, stacks: Sequence[Tensor]) -> Tensor:
        """Which agents `[N]` have any buffer that is not the template's, on the CPU."""
        changed = torch.zeros(len(stacks[0]), dtype=torch.bool, device="cpu")
        for stack, first in zip(stacks, self._values, strict=True):
            if stack.shape[1:] != first.shape or first.is_meta or stack.is_meta:
                return ~torch.zeros_like(changed)  # blank rows tell then, or nothing does
            changed |= (stack != first.to(stack))[..., None].flatten(1).any(1).cpu()
        return changed

    def counted(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """For each stack, which rows `[N]` belong in the agents' mean."""
        # An observer of a whole tensor keeps its shape, and is infinite until it has run.
        blanks = {i: _by_row(stacks[i].isinf()) for i in self._infinite} | self.blanks(stacks)
        if not blanks:
            return [torch.ones(len(stack), dtype=torch.bool, device="cpu") for stack in stacks]
        # An agent that has filled none of these has not run yet.
        has_not_run = torch.stack([*blanks.values()]).all(0)
        return [~blanks.get(i, has_not_run).cpu() for i in range(len(stacks))]
