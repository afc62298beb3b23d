"""Shorter messages between agents. Give one of these to a method as `compress=`.

An agent sends the compressed difference between its vector and what its neighbours already know of
it. So what one message leaves out is sent later, and a run still ends at the optimum.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal import randomness
from torchpenal.errors import integer, number, positive

__all__ = ["Quantize", "TopK"]

Message = tuple[Tensor, Tensor]
"""Two tensors, each with a row per agent."""

_BLOCK = 256  # entries that share a scale, which then adds an eighth of a bit to each
_LARGEST_IN_DEVIATIONS = 3.0  # of a block of normal numbers
_TIE = 1e-4  # entries within this share of each other count as equally large
_GOLDEN = 40503  # 2^16 over the golden ratio, whose multiples put nearby places far apart


def _as_bytes(rows: Tensor) -> Tensor:
    return rows.contiguous().view(torch.uint8)


def _from_bytes(rows: Tensor, dtype: torch.dtype) -> Tensor:
    return rows.clone(memory_format=torch.contiguous_format).view(dtype)  # a copy is aligned


def _regroup(digits: Tensor, bits: int, new_bits: int) -> Tensor:
    """Rows of numbers of `bits` bits, as numbers of `new_bits`, padded with zeros."""
    old, new = (torch.arange(n, dtype=torch.uint8, device=digits.device) for n in (bits, new_bits))
    flat = ((digits[..., None] >> old) & 1).flatten(1)
    flat = F.pad(flat, (0, -flat.shape[1] % new_bits)).unflatten(1, (-1, new_bits))
    return (flat << new).sum(-1, dtype=torch.uint8)


class Compressor:
    """What a method needs of a compressor. `size` is the number of entries in a row."""

    def fidelity(self, size: int) -> float:
        """The share of a row's squared norm that a message can be counted on to carry."""
        raise NotImplementedError

    def message_bytes(self, size: int, dtype: torch.dtype) -> int:
        raise NotImplementedError

    def encode(self, rows: Tensor, agents: Tensor, key: int) -> Message:
        """Random choices depend only on `key` and on the agents' global numbers."""
        raise NotImplementedError

    def decode(self, message: Message, size: int) -> Tensor:
        raise NotImplementedError

    def pack(self, message: Message, size: int) -> Tensor:
        """The bytes that cross a link, `[agents, message_bytes]`."""
        raise NotImplementedError

    def unpack(self, packed: Tensor, size: int, dtype: torch.dtype) -> Message:
        raise NotImplementedError


@dataclass(frozen=True)
class Quantize(Compressor):
    """Rounds each entry at random to a few levels, with one scale for every 256 entries.

    Args:
        bits: The bits for each entry, from 2 to 8.
    """

    bits: int = 4

    def __post_init__(self) -> None:
        if integer("bits", self.bits, low=2) > 8:
            raise ValueError(f"bits is {self.bits}. Give a whole number from 2 to 8.")

    @property
    def _levels(self) -> int:
        """On each side of zero."""
        return 2 ** (self.bits - 1) - 1

    def fidelity(self, size: int) -> float:
        # Random rounding to a grid of spacing d adds a variance of d^2 / 6 on average.
        return 1 / (1 + (_LARGEST_IN_DEVIATIONS / self._levels) ** 2 / 6)

    def message_bytes(self, size: int, dtype: torch.dtype) -> int:
        return math.ceil(size * self.bits / 8) + math.ceil(size / _BLOCK) * dtype.itemsize

    def encode(self, rows: Tensor, agents: Tensor, key: int) -> Message:
        size = rows.shape[1]
        scales = F.pad(rows.abs(), (0, -size % _BLOCK)).unflatten(1, (-1, _BLOCK)).amax(2)
        spacing = (scales / self._levels).repeat_interleave(_BLOCK, 1)[:, :size]
        # Adding an agent's and an entry's uniform numbers modulo 1 gives one for the pair.
        counters = (agents.to(rows.device) + 2**40, torch.arange(size, device=rows.device))
        own, common = (randomness.random_integers(key, c) / 2**randomness.BITS for c in counters)
        levels = (
            (rows / spacing).nan_to_num_(0, 0, 0).add_((own[:, None] + common).frac_()).floor_()
        )
        return (levels.clamp_(-self._levels, self._levels) + self._levels).to(torch.uint8), scales

    def decode(self, message: Message, size: int) -> Tensor:
        codes, scales = message
        # Shrunk, so that even two bits remove more of a difference than their noise adds.
        spacing = (scales * (self.fidelity(size) / self._levels)).repeat_interleave(_BLOCK, 1)
        return codes.to(scales.dtype).sub_(self._levels).mul_(spacing[:, :size])

    def pack(self, message: Message, size: int) -> Tensor:
        return torch.cat([_regroup(message[0], self.bits, 8), _as_bytes(message[1])], 1)

    def unpack(self, packed: Tensor, size: int, dtype: torch.dtype) -> Message:
        split = math.ceil(size * self.bits / 8)
        codes = _regroup(packed[:, :split], 8, self.bits)[:, :size]
        return codes, _from_bytes(packed[:, split:], dtype)


@dataclass(frozen=True)
class TopK(Compressor):
    """Sends only the largest entries, with their indices.

    Args:
        fraction: The share of the entries to send, above 0 and at most 1.
    """

    fraction: float

    def __post_init__(self) -> None:
        number("fraction", positive("fraction", self.fraction), high=1)

    def _count(self, size: int) -> int:
        return max(1, round(self.fraction * size))

    @staticmethod
    def _index_dtype(size: int) -> torch.dtype:
        return torch.uint8 if size <= 2**8 else torch.int16 if size <= 2**15 else torch.int32

    def fidelity(self, size: int) -> float:
        return self._count(size) / size

    def message_bytes(self, size: int, dtype: torch.dtype) -> int:
        return self._count(size) * (dtype.itemsize + self._index_dtype(size).itemsize)

    def encode(self, rows: Tensor, agents: Tensor, key: int) -> Message:
        # Ties are common: under a softmax, two classes' gradients mirror each other. Rounding would
        # decide between them, so each place has a slight, fixed advantage instead.
        size = rows.shape[1]
        spread = torch.arange(size, device=rows.device) * _GOLDEN % 2**16 / 2**16
        indices = rows.abs().mul_(1 + _TIE * spread).topk(self._count(size), sorted=False).indices
        return rows.gather(1, indices), indices

    def decode(self, message: Message, size: int) -> Tensor:
        values, indices = message
        return values.new_zeros(len(values), size).scatter_(1, indices, values)

    def pack(self, message: Message, size: int) -> Tensor:
        values, indices = message
        return torch.cat([_as_bytes(values), _as_bytes(indices.to(self._index_dtype(size)))], 1)

    def unpack(self, packed: Tensor, size: int, dtype: torch.dtype) -> Message:
        split = self._count(size) * dtype.itemsize
        indices = _from_bytes(packed[:, split:], self._index_dtype(size))
        return _from_bytes(packed[:, :split], dtype), indices.long()
