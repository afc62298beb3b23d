"""Splits a graph into parts of equal size, with few links between them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

# The factors of a well-knit graph get too dense once it is beyond both of these.
_SPECTRAL_NODES, _SPECTRAL_LINKS = 3000, 8000


def _orders(graph: sp.csr_array) -> Iterator[np.ndarray]:
    """Lines through the graph, along which neighbours tend to lie close."""
    size = graph.shape[0]
    yield np.arange(size)
    yield csgraph.reverse_cuthill_mckee(sp.csr_matrix(graph), symmetric_mode=True)
    if size > 4 and (size <= _SPECTRAL_NODES or max(size, graph.nnz // 2) <= _SPECTRAL_LINKS):
        laplacian = sp.csc_array(csgraph.laplacian(graph))
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = linalg.eigsh(laplacian, k=3, sigma=-1e-6, v0=start, tol=1e-6)
        _, first, second = vectors.T[values.argsort()]
        # On a square grid these two tie, and the best line is some mixture of them.
        for angle in np.linspace(0, np.pi, 16, endpoint=False):
            yield (np.cos(angle) * first + np.sin(angle) * second).argsort(kind="stable")


def _bisect(graph: sp.csr_array, first: int) -> np.ndarray:
    """A mask of `first` nodes: the end of whichever line cuts the fewest links."""
    links = sp.coo_array(graph)
    places = [order.argsort() for order in _orders(graph)]
    masks = [mask for p in places for mask in (p < first, p >= len(p) - first)]
    return min(masks, key=lambda mask: np.count_nonzero(mask[links.row] != mask[links.col]))


def balanced_parts(incoming: sp.csr_array, count: int) -> np.ndarray:
    """Each node's part, by recursive bisection. Sizes differ by one at most."""
    size = incoming.shape[0]
    edges = np.arange(count + 1) * size // count
    parts = np.zeros(size, dtype=np.int64)

    def split(graph: sp.csr_array, nodes: np.ndarray, low: int, high: int) -> None:
        middle = (low + high) // 2
        if middle == low:
            parts[nodes] = low
            return
        mask = _bisect(graph, edges[middle] - edges[low])
        split(graph[mask][:, mask], nodes[mask], low, middle)
        split(graph[~mask][:, ~mask], nodes[~mask], middle, high)

    split(sp.csr_array((incoming + incoming.T) > 0, dtype=np.float64), np.arange(size), 0, count)
    return parts
