"""Connected graphs for `Network`.

Each graph is a PyG `Data` on the CPU, with `num_nodes` and an `edge_index` of shape
`[2, 2 * links]`: every link once in each direction, and no self-loops. The random graphs leave the
global random state alone.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree
from torch import Tensor
from torch_geometric.data import Data

from torchpenal.errors import integer

__all__ = [
    "complete",
    "erdos_renyi",
    "exponential",
    "geometric",
    "grid",
    "one_peer_exponential",
    "path",
    "ring",
    "star",
]

_MAX_DRAWS = 50
# Distances this close count as equal, so that rounding does not break ties in a lattice.
_TIE = 1 + 1e-6

# The two ends of every link, each link listed once.
_Links = tuple[np.ndarray, np.ndarray]


def ring(num_agents: int) -> Data:
    """Link each agent to the next, and the last to the first."""
    n = _count(num_agents)
    return _graph(n, _shifted(n, 1))


def path(num_agents: int) -> Data:
    """Link each agent to the next, in a line."""
    n = _count(num_agents)
    return _graph(n, (np.arange(n - 1), np.arange(1, n)))


def star(num_agents: int) -> Data:
    """Link agent 0 to every other agent."""
    n = _count(num_agents)
    return _graph(n, (np.zeros(n - 1, dtype=np.int64), np.arange(1, n)))


def complete(num_agents: int) -> Data:
    """Link every pair of agents. Memory grows with the square of their number."""
    n = _count(num_agents)
    first, second = np.triu_indices(n, 1)
    return _graph(n, (first, second))


def grid(num_agents: int) -> Data:
    """Lay the agents out row by row, and link those side by side or one above the other.

    There are `floor(sqrt(num_agents))` rows. The last is short if they do not divide the agents.
    """
    n = _count(num_agents)
    columns = math.ceil(n / math.isqrt(n))
    left = np.flatnonzero(np.arange(1, n) % columns)
    upper = np.arange(n - columns)
    return _graph(n, (left, left + 1), (upper, upper + columns))


def exponential(num_agents: int) -> Data:
    """Link each agent to those 1, 2, 4, 8 and so on places further round a ring.

    It mixes far faster than a ring, with about `2 log2(num_agents)` neighbours per agent.
    """
    n = _count(num_agents)
    hops = {min(2**power, n - 2**power) for power in range(n.bit_length())}
    return _graph(n, *(_shifted(n, hop) for hop in sorted(hops)))


class OnePeerSchedule(NamedTuple):
    """One-way links that change in every exchange, for `Network`."""

    num_nodes: int


def one_peer_exponential(num_agents: int) -> OnePeerSchedule:
    """In exchange t, agent i sends only to agent `i + 2 ** (t mod ceil(log2 N))`, modulo N.

    Each agent averages its vector with the one that it receives. If N is a power of two, `log2 N`
    exchanges give the exact mean (Ying and others, 2021).
    """
    return OnePeerSchedule(_count(num_agents))


def erdos_renyi(num_agents: int, p: float | None = None, *, seed: int = 0) -> Data:
    """Link each pair of agents with probability `p`, drawing again until they are connected.

    Args:
        num_agents: The number of agents, `N`.
        p: The default, `2 ln(N) / N`, is twice the threshold at which such graphs connect.
        seed: The same seed gives the same graph.

    Raises:
        ValueError: If 50 draws give no connected graph.
    """
    n = _count(num_agents)
    default = 2 * math.log(n) / n
    if p is None:
        p = default
    if not 0 <= p <= 1:
        raise ValueError(f"p is {p!r}, but must be between 0 and 1. Leave it out for a default.")
    rng = np.random.default_rng(integer("seed", seed))
    num_pairs = n * (n - 1) // 2
    for _ in range(_MAX_DRAWS):
        pairs = rng.choice(num_pairs, rng.binomial(num_pairs, p), replace=False, shuffle=False)
        # Pairs are numbered round a ring: first all those one place apart, then two, and so on.
        skipped, first = np.divmod(pairs, n)
        links = first, (first + skipped + 1) % n
        if _num_pieces(n, links) == 1:
            return _graph(n, links)
    raise ValueError(
        f"p={p:g} left {n} agents in pieces in all {_MAX_DRAWS} draws, but a network must be "
        f"connected. Raise p, or leave it out to use {default:.3g}."
    )


def geometric(
    num_agents: int,
    radius: float | None = None,
    *,
    positions: Tensor | ArrayLike | None = None,
    seed: int = 0,
) -> Data:
    """Link the agents that lie within `radius` of each other, by Euclidean distance.

    The graph's `pos` holds the positions, as float64 of shape `[N, d]`.

    Args:
        num_agents: The number of agents, `N`.
        radius: In the unit of the positions. With `positions`, the default is the smallest that
            connects them. Without, it is `sqrt(2 (1 + ln N) / (pi N))`.
        positions: One point per agent, of shape `[N, d]`. By default they are drawn uniformly from
            the unit square, again and again until the graph is connected.
        seed: Seeds that draw, so it cannot be combined with `positions`.

    Raises:
        ValueError: If `radius` does not connect `positions`, or any of 50 draws.
    """
    n = _count(num_agents)
    if radius is not None and not radius >= 0:
        raise ValueError(
            f"radius is {radius!r}, but must be zero or more. Leave it out for a default."
        )
    if positions is None:
        points, links = _scatter(n, radius, seed)
    elif seed != 0:
        raise ValueError(
            f"seed={seed!r} came with positions, but it only serves to draw them. Give just one."
        )
    else:
        points = _points(n, positions)
        links = _within(points, _connecting_radius(points) if radius is None else radius)
        if (pieces := _num_pieces(n, links)) > 1:
            raise ValueError(
                f"radius={radius:g} leaves these positions in {pieces} pieces, but a network must "
                "be connected. Raise it, or leave it out to use the smallest that connects them."
            )
    graph = _graph(n, links)
    graph.pos = torch.from_numpy(points)
    return graph


def _count(num_agents: int) -> int:
    return integer("num_agents", num_agents, low=1)


def _graph(n: int, *parts: _Links) -> Data:
    first, second = zip(*parts, strict=True)
    ends = np.concatenate([*first, *second, *second, *first], dtype=np.int64)
    return Data(edge_index=torch.from_numpy(ends.reshape(2, -1)), num_nodes=n)


def _shifted(n: int, hop: int) -> _Links:
    """Link each agent to the one `hop` places further round a ring."""
    agents = np.arange(n)
    # A whole turn gives only self-loops, and half a turn gives each link twice.
    count = 0 if hop % n == 0 else hop if 2 * hop == n else n
    return agents[:count], np.roll(agents, -hop)[:count]


def _num_pieces(n: int, links: _Links) -> int:
    adjacency = coo_matrix((np.ones(len(links[0])), links), shape=(n, n))
    return connected_components(adjacency, directed=False, return_labels=False)


def _within(points: np.ndarray, radius: float) -> _Links:
    first, second = KDTree(points).query_pairs(radius, output_type="ndarray").T
    return first, second


def _scatter(n: int, radius: float | None, seed: int) -> tuple[np.ndarray, _Links]:
    """Draw points in the unit square until `radius` connects them."""
    default = math.sqrt(2 * (1 + math.log(n)) / (math.pi * n))
    if radius is None:
        radius = default
    rng = np.random.default_rng(integer("seed", seed))
    for _ in range(_MAX_DRAWS):
        points = rng.random((n, 2))
        links = _within(points, radius)
        if _num_pieces(n, links) == 1:
            return points, links
    raise ValueError(
        f"radius={radius:g} left {n} agents in pieces in all {_MAX_DRAWS} draws, but a network "
        f"must be connected. Raise it, or leave it out to use {default:.3g}."
    )


def _points(n: int, positions: Tensor | ArrayLike) -> np.ndarray:
    if isinstance(positions, Tensor):
        positions = positions.detach().cpu().double().numpy()
    points = np.array(positions, dtype=np.float64, order="C")
    if points.ndim != 2 or len(points) != n or points.size == 0:
        raise ValueError(
            f"positions has shape {list(points.shape)}, but {n} agents need shape [{n}, d]. "
            "Give each agent one row of coordinates."
        )
    unknown = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(unknown):
        raise ValueError(
            f"positions[{unknown[0]}] is {points[unknown[0]].tolist()}, but coordinates must be "
            "finite. Fill in that agent's position."
        )
    return points


def _connecting_radius(points: np.ndarray) -> float:
    """Return the longest link of a minimum spanning tree, without listing all pairs."""
    points = np.unique(points, axis=0)  # SciPy would read a distance of zero as no link.
    n = len(points)
    if n == 1:
        return 0.0
    # No radius can connect before the loneliest point has a neighbour.
    radius = max(KDTree(points).query(points, k=2)[0].max() * _TIE, np.finfo(float).tiny)
    while _num_pieces(n, links := _within(points, radius)) > 1:
        radius *= 1.5
    lengths = np.linalg.norm(points[links[0]] - points[links[1]], axis=1)
    return float(minimum_spanning_tree(coo_matrix((lengths, links), shape=(n, n))).max()) * _TIE
