"""A network's links as sparse matrices, in one dtype on one device."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchpenal.devices import is_limited
from torchpenal.network.entries import Entries, Matrix, multiply

# The largest product that runs on one thread: in stored entries, and in multiplications.
_SMALL_ENTRIES, _SMALL_WORK = 512, 32_768


def _csr(crow: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta state")
        return torch.sparse_csr_tensor(
            crow, columns, values, shape, device=values.device, check_invariants=False
        )


def _with_values(matrix: Matrix, values: Tensor) -> Matrix:
    if isinstance(matrix, Entries):
        return matrix._replace(values=values)
    if not matrix.is_sparse:
        return _csr(matrix.crow_indices(), matrix.col_indices(), values, matrix.shape)
    return torch.sparse_coo_tensor(
        matrix.indices(),
        values,
        matrix.shape,
        device=values.device,
        check_invariants=False,
        is_coalesced=True,
    )


def is_small(incoming: sp.csr_array, x: Tensor) -> bool:
    """Whether to combine `x` on one thread.

    MKL's CSR product wakes its threads for any size. That keeps a second core spinning through a
    small round, and stalls the round if the core is busy. Torch's COO product wakes none.
    """
    entries = len(incoming.data) + len(incoming.indptr)
    return x.is_cpu and entries <= _SMALL_ENTRIES and entries * x.shape[1] <= _SMALL_WORK


def _rows_of(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_diagonal(incoming: sp.csr_array) -> sp.csr_array:
    """The transposed combination matrix. Its diagonal is stored even where it is zero."""
    mixing = sp.csr_array(incoming + sp.eye_array(*incoming.shape))
    mixing.sort_indices()
    mixing.data[_rows_of(mixing) == mixing.indices] = np.maximum(1 - incoming.sum(1), 0)
    return mixing


class Operators:
    """The sparse matrices that mix rows and take their differences, built on first use.

    Their rows are this process's agents. Their columns are the same agents, then their neighbours
    in other processes; `numbers` holds each column's global agent number.
    """

    def __init__(
        self,
        incoming: sp.csr_array,
        numbers: np.ndarray,
        dtype: torch.dtype,
        device: torch.device,
        small: bool,
        symmetric: bool,
    ) -> None:
        self._symmetric = symmetric
        self._numbers, self._round, self._small = numbers, -1, small
        self._incoming, self._dtype, self._device = incoming, dtype, device
        self._alive: Tensor | None = None
        self._mixing: Matrix | None = None
        self._laplacian: Matrix | None = None

    @torch.inference_mode(False)  # it is kept, and a later call may need gradients
    def _sparse(self, matrix: sp.csr_array) -> Matrix:
        values = torch.tensor(matrix.data, dtype=self._dtype, device=self._device)
        if is_limited(self._device):
            rows, columns = (
                torch.tensor(a, dtype=torch.int64, device=self._device)
                for a in (_rows_of(matrix), matrix.indices)
            )
            return Entries(rows, columns, values, matrix.shape)
        # 32-bit indices are what MKL takes; torch would convert others in every product.
        index = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64
        crow, columns = (
            torch.tensor(a, dtype=index, device=self._device)
            for a in (matrix.indptr, matrix.indices)
        )
        csr = _csr(crow, columns, values, matrix.shape)
        return csr.to_sparse_coo() if self._small else csr

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two ends and the weight of each link, once. A one-way link's receiver is first."""
        upper = sp.coo_array(sp.triu(self._incoming) if self._symmetric else self._incoming)
        return upper.row.astype(np.int64), upper.col.astype(np.int64), upper.data

    @cached_property
    def _without_faults(self) -> Matrix:
        return self._sparse(with_diagonal(self._incoming))

    @cached_property
    def _identity(self) -> Tensor:
        """The identity's entries in the stored places."""
        mixing = with_diagonal(self._incoming)
        return torch.tensor(_rows_of(mixing) == mixing.indices, device=self._device).to(self._dtype)

    @cached_property
    def _gains(self) -> Matrix:
        """What each working link adds to the identity's entries."""
        mixing, (a, b, weight) = with_diagonal(self._incoming), self.ends
        size, width = mixing.shape
        keys = _rows_of(mixing) * width + mixing.indices
        rows, columns = np.concatenate([a, a, b, b]), np.concatenate([a, b, b, a])
        changes = np.concatenate([-weight, weight, -weight, weight])
        links, here = np.tile(np.arange(len(a)), 4), rows < size
        here[2 * len(a) :] &= self._symmetric  # a one-way link changes only its receiver
        entries = np.searchsorted(keys, (rows * width + columns)[here])
        shape = (mixing.nnz, len(a))
        return self._sparse(sp.csr_array((changes[here], (entries, links[here])), shape=shape))

    @cached_property
    def _global_ends(self) -> list[Tensor]:
        return [torch.tensor(self._numbers[end], device=self._device) for end in self.ends[:2]]

    def draw(self, strengths: Callable[[Tensor, Tensor], Tensor], round: int) -> None:
        """Find, once, what each link's weight is multiplied by in this round: 0 if it is lost."""
        if round != self._round and self._incoming.nnz:
            self._alive = strengths(*self._global_ends).to(self._dtype)[:, None]
            self._round, self._mixing, self._laplacian = round, None, None

    def num_working(self) -> Tensor | int:
        """The links that work in the round that was drawn."""
        return len(self.ends[0]) if self._alive is None else self._alive.count_nonzero()

    def mixing(self) -> Matrix:
        """The round's transposed combination matrix."""
        if self._alive is None:
            return self._without_faults
        if self._mixing is None:
            with torch.inference_mode(False):
                values = multiply(
                    self._gains, self._alive, self._identity[:, None].clone(), add=True
                )
                self._mixing = _with_values(self._without_faults, values[:, 0])
        return self._mixing

    def laplacian(self) -> Matrix:
        """The identity minus `mixing`. Its `by_links` multiplies by it without biased rounding."""
        if self._laplacian is None:
            mixing = self.mixing()
            values = mixing.values if isinstance(mixing, Entries) else mixing.values()
            self._laplacian = _with_values(mixing, self._identity - values)
            if isinstance(self._laplacian, Entries):
                self._laplacian = self._laplacian._replace(by_links=self._differences)
            else:
                vars(self._laplacian).update(by_links=self._differences)
        return self._laplacian

    @cached_property
    def _incidence(self) -> list[tuple[slice, Matrix, Matrix]]:
        """Blocks of links, each no larger than the agents, to bound the memory of the flows."""
        (a, b, weight), (size, width) = self.ends, self._incoming.shape
        block = max(width + width // 4, 256)
        blocks = []
        for start in range(0, len(a), block):
            part = slice(start, start + block)
            count = len(a[part])
            places = (np.tile(np.arange(count), 2), np.concatenate([a[part], b[part]]))
            across = sp.csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, width))
            moved = across if self._symmetric else across.maximum(0)
            back = sp.csr_array((sp.diags_array(weight[part]) @ moved).T)[:size]
            blocks.append((part, self._sparse(across), self._sparse(back)))
        return blocks

    def _differences(self, x: Tensor) -> Tensor:
        """`sum_l a[l, k] (x[k] - x[l])`, subtracting along each link first."""
        out = x.new_empty(self._incoming.shape[0], x.shape[1])
        if not self._incidence:
            return out.zero_()
        for number, (part, across, back) in enumerate(self._incidence):
            flows = multiply(across, x, x.new_empty(across.shape[0], x.shape[1]))
            if self._alive is not None:
                flows *= self._alive[part]
            multiply(back, flows, out, add=number > 0)
        return out
