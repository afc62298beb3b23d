"""A sparse matrix made of dense tensors, for a device that has no sparse products."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BLOCK = 2**24  # the most numbers that a product gathers at once


class Entries(NamedTuple):
    """The stored entries of a matrix, in the order of its rows."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, ...]
    by_links: Callable[[Tensor], Tensor] | None = None  # see `Operators.laplacian`

    @classmethod
    def of(cls, matrix: Tensor, like: Tensor) -> "Entries":
        """The entries of a sparse tensor, in the dtype and on the device of `like`."""
        matrix = matrix.to_sparse_coo().coalesce()
        rows, columns = matrix.indices().to(like.device)
        return cls(rows, columns, matrix.values().to(like), tuple(matrix.shape))

    def on_cpu(self) -> Tensor:
        """The matrix as a sparse tensor."""
        places = torch.stack([self.rows, self.columns]).cpu()
        matrix = torch.sparse_coo_tensor(
            places, self.values.cpu(), self.shape, device="cpu", check_invariants=False
        )
        vars(matrix).update(by_links=self.by_links)
        return matrix


Matrix = Tensor | Entries


def multiply(matrix: Matrix, x: Tensor, into: Tensor, *, add: bool = False) -> Tensor:
    """Write `matrix @ x` to `into`, or add it there. In place, so autocast keeps its precision."""
    if isinstance(matrix, Tensor):
        return into.addmm_(matrix, x, beta=int(add))
    if not add:
        into.zero_()
    block = max(_BLOCK // max(x.shape[1], 1), 1)
    for start in range(0, len(matrix.values), block):
        part = slice(start, start + block)
        terms = x.index_select(0, matrix.columns[part]) * matrix.values[part, None]
        into.index_add_(0, matrix.rows[part], terms)
    return into
