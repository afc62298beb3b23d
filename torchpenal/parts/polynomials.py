"""Stronger mixing for exact diffusion: a polynomial of `I - A` in place of `(I - A) / 2`.

The recursion needs only a symmetric matrix whose eigenvalues lie between 0 and 1, and are 0 where
the agents agree. The nearer the others are to 1, the sooner it converges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from torchpenal.parts.exchange import Exchange


@dataclass(frozen=True)
class PolynomialConstants:
    """When a network is thin, and how it is then mixed. Ratios are of eigenvalues of `I - A`."""

    thin_above: float = 20.0  # the largest over the spectral gap: a ring of 15
    exchanges: int = 4  # in a round; more save few further rounds
    even_within: float = 36.0  # a wider range would leave some fast modes as slow as the slowest


CONSTANTS = PolynomialConstants()


class Mixing(NamedTuple):
    """The matrix `strength * q(A) (I - A)`, which takes an exchange more for each degree of `q`."""

    strength: float
    coefficients: tuple[float, ...] = ()  # of q, falling, after a leading 1

    @property
    def exchanges(self) -> int:
        return 1 + len(self.coefficients)

    def differences(self, exchange: Exchange, x: Tensor, channel: str | None = None) -> Tensor:
        """`q(A) (x - A x)`, by Horner's rule. Its rounding vanishes as the agents come to agree."""
        first = exchange.differences(x, channel) if channel else exchange.scalar_differences(x)
        total = first
        for coefficient in self.coefficients:
            out = torch.empty_like(first)
            if channel is None:
                total = exchange.network(total, out=out)
            else:
                total = exchange.mix(total, channel, out)
            total.add_(first, alpha=coefficient)
        return total


HALF = Mixing(0.5)  # suits any network


def strongest_mixings(exchange: Exchange) -> tuple[Mixing, Mixing]:
    """The strongest mixing in one exchange, and the one that converges in the fewest rounds.

    On a thin network the second is Chebyshev's (Scaman and others, 2017). Local steps are there to
    save exchanges, so they never get it.
    """
    network = exchange.network
    links = network.global_links.incoming
    if not exchange.is_fixed_map or not network.symmetric or not links.nnz:
        return HALF, HALF
    largest = 2 * float(links.sum(1).max())  # Gershgorin's bound on the eigenvalues of I - A
    single = Mixing(1 / largest)
    if exchange.local_steps > 1 or largest <= CONSTANTS.thin_above * network.mixing_rate:
        return single, single
    return single, _chebyshev(largest)


def _chebyshev(largest: float) -> Mixing:
    even = [1 - largest, 1 - largest / CONSTANTS.even_within]  # eigenvalues of A
    ripple = Chebyshev.basis(CONSTANTS.exchanges, domain=even).convert(kind=Polynomial)
    peak = ripple(1.0)
    q = (peak - ripple) / (peak + 1) // Polynomial([1, -1])
    leading, *others = q.coef[::-1].tolist()
    return Mixing(leading, tuple(other / leading for other in others))
