"""From a graph or a matrix to the weights of its links."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components, shortest_path
from torch import Tensor

from torchpenal.errors import choice, listing, warn
from torchpenal.network.aggregator import MEAN, Aggregator


class Links(NamedTuple):
    """The combination matrix off its diagonal, which the rest of each column fills to one."""

    incoming: sp.csr_array  # [k, l] is the weight that agent k gives to its neighbour l
    names: list[Any] | None = None
    symmetric: bool = True
    kind: str = "graph"  # or "directed", "one_peer", or "server", which has no links between agents
    aggregate: Aggregator = MEAN  # a server's


def _from_networkx(graph: nx.Graph) -> tuple[np.ndarray, int, list[Any] | None]:
    names = list(graph)
    numbered = set(names) == set(range(len(names)))
    row = {name: int(name) if numbered else k for k, name in enumerate(names)}
    edges = np.array([(row[a], row[b]) for a, b in graph.edges()], dtype=np.int64)
    return edges.reshape(-1, 2).T, len(names), None if numbered else names


def edges_of(graph: Any, both_ways: bool = False) -> tuple[np.ndarray, int, list[Any] | None]:
    """`edge_index`, the number of agents and their names.

    `both_ways` lists each edge of an undirected networkx graph in both directions.
    """
    if isinstance(graph, nx.Graph):
        graph = graph.to_directed(as_view=True) if both_ways else graph
        return _from_networkx(graph)
    edge_index = getattr(graph, "edge_index", graph)
    if not isinstance(edge_index, Tensor):
        raise TypeError(
            f"graph is a {type(graph).__name__}. Give a networkx graph, a PyG Data, an edge_index "
            "tensor or one of tp.topologies; for a file, use tp.Network.read."
        )
    if edge_index.ndim != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        raise ValueError(
            f"edge_index is {edge_index.dtype} of shape {tuple(edge_index.shape)}, but it must "
            "hold integers in shape (2, links). For a matrix of weights, use Network.from_matrix."
        )
    edges = edge_index.cpu().numpy()
    size = int(edges.max(initial=0)) + 1
    if edge_index is not graph and any(key in graph for key in ("num_nodes", "x", "pos")):
        size = graph.num_nodes
    if edges.size and (edges.min() < 0 or edges.max() >= size):
        raise ValueError(
            f"edge_index runs from {edges.min()} to {edges.max()}, but the graph has {size} "
            f"nodes. Number them from 0 to {size - 1}."
        )
    return edges, size, None


def _require_connected(incoming: sp.csr_array, symmetric: bool) -> None:
    if not incoming.shape[0]:
        raise ValueError("the graph has no nodes. Give one node to each agent.")
    count, labels = connected_components(incoming, directed=not symmetric, connection="strong")
    if count > 1:
        sizes = sorted(np.bincount(labels).tolist(), reverse=True)
        raise ValueError(
            f"the network has {count} components, of sizes {listing(sizes)}, but every agent must "
            "be able to reach every other. Add links between them, or keep one component."
        )


def _require_aperiodic(incoming: sp.csr_array) -> None:
    """The period is the greatest common divisor of the lengths of all cycles."""
    hops = shortest_path(incoming, unweighted=True, indices=0).astype(np.int64)
    starts, ends = incoming.nonzero()
    period = np.gcd.reduce(hops[starts] + 1 - hops[ends])
    if period > 1:
        raise ValueError(
            f"the matrix passes values round in a cycle of {period} rounds, so the agents would "
            "never agree. Let them keep some weight for themselves, as in (A + I) / 2."
        )


def links_of_graph(graph: Any, rule: str) -> Links:
    """Links are two-way, whatever their direction in `graph`."""
    choice("weights", rule, ("metropolis", "max_degree"))
    edges, size, names = edges_of(graph)
    a, b = edges[:, edges[0] != edges[1]]
    both_ways = (np.concatenate([a, b]), np.concatenate([b, a]))
    incoming = sp.csr_array((np.ones(2 * len(a)), both_ways), shape=(size, size))
    _require_connected(incoming, symmetric=True)
    degrees = np.diff(incoming.indptr)
    if rule == "metropolis":
        incoming.data = 1 / (1 + np.maximum(np.repeat(degrees, degrees), degrees[incoming.indices]))
    else:
        incoming.data = np.full(incoming.nnz, 1 / (1 + degrees.max()))
    return Links(incoming, names)


def _as_sparse(matrix: Any) -> tuple[sp.csr_array, float]:
    """The matrix in float64, and the rounding that its own dtype allows."""
    if not sp.issparse(matrix) and not isinstance(matrix, Tensor):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"the matrix has shape {tuple(matrix.shape)}, but it must be square: one row and one "
            "column per agent."
        )
    rounding = 1e-9 if "64" in str(matrix.dtype) else 1e-5
    if isinstance(matrix, Tensor):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce().to(torch.float64)
        places = tuple(entries.indices().numpy())
        matrix = sp.coo_array((entries.values().numpy(), places), shape=tuple(matrix.shape))
    return sp.csr_array(matrix, dtype=np.float64, copy=True), rounding


def links_of_matrix(matrix: Any) -> Links:
    """`matrix[l, k]` is agent k's weight for agent l."""
    a, rounding = _as_sparse(matrix)
    faulty = a.data[~(np.isfinite(a.data) & (a.data >= 0))]
    if len(faulty):
        raise ValueError(
            f"the matrix holds {faulty[0]}, so it is not stochastic. Its weights must be "
            "finite and at least 0."
        )
    sums = a.sum(0)
    if (abs(sums - 1) > 1e-5).any():
        worst = int(abs(sums - 1).argmax())
        rows_do = " Its rows do: pass its transpose." if np.allclose(a.sum(1), 1) else ""
        raise ValueError(
            f"the matrix is not left-stochastic: column {worst} sums to {sums[worst]:.6g}, but "
            f"every column must sum to 1.{rows_do or ' Divide each column by its sum.'}"
        )
    incoming = sp.csr_array(a.T - sp.diags_array(a.diagonal()))
    incoming.eliminate_zeros()
    symmetric = not incoming.nnz or abs(incoming - incoming.T).max() <= rounding
    if symmetric:
        incoming = sp.csr_array((incoming + incoming.T) / 2)
    _require_connected(incoming, symmetric)
    if not a.diagonal().any():
        _require_aperiodic(incoming)
    if (abs(a.sum(1) - 1) > 1e-5).any():
        warn(
            "the matrix is not doubly stochastic, so the agents will minimise a reweighted sum "
            "of their costs. For the plain sum, its rows must sum to 1 as well."
        )
    incoming.sort_indices()
    return Links(incoming, None, bool(symmetric))
