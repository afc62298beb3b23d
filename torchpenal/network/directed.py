"""Weights for one-way links, with which every agent receives as much as it sends."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg
from scipy.sparse.csgraph import connected_components

from torchpenal.errors import agents_in_words
from torchpenal.network.weights import Links, edges_of

_PUSH_SUM_ROUNDS = 2000  # a graph that needs more is thin, and so cheap to factorise
_PRECISION = 1e-14
_KEPT = 0.5  # the least weight that an agent keeps for itself, which damps waves round a cycle


def _require_strongly_connected(incoming: sp.csr_array, names: list[Any] | None) -> None:
    count, labels = connected_components(incoming, directed=True, connection="strong")
    if count != 1:
        outside = np.flatnonzero(labels != np.bincount(labels, minlength=1).argmax())
        cut_off = [k if names is None else repr(names[k]) for k in outside.tolist()]
        raise ValueError(
            f"the graph is not strongly connected: messages cannot go both to and from "
            f"{agents_in_words(cut_off)} and the rest. Add links, so that every agent can reach "
            "every other."
        )


def _push_sum_weights(spread: sp.csr_array) -> np.ndarray:
    """The limit of each agent splitting a number equally among those that it sends to."""
    weights = np.ones(spread.shape[0])
    for _ in range(_PUSH_SUM_ROUNDS):
        received = spread @ weights
        if np.allclose(received, weights, rtol=_PRECISION, atol=0):
            return weights
        weights = (weights + received) / 2
    balance = sp.csc_array(sp.eye_array(len(weights)) - spread)
    rest = linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()[:, 0])
    return np.concatenate([[1.0], rest])


def links_of_digraph(graph: Any) -> Links:
    """An edge (a, b) lets a send to b. A sender gives all its links the same weight."""
    edges, size, names = edges_of(graph, both_ways=True)
    senders, receivers = edges[:, edges[0] != edges[1]]
    incoming = sp.csr_array((np.ones(len(senders)), (receivers, senders)), shape=(size, size))
    _require_strongly_connected(incoming, names)
    if size > 1:
        incoming.data = 1 / np.bincount(incoming.indices, minlength=size)[incoming.indices]
        weights = _push_sum_weights(incoming)
        incoming.data *= (1 - _KEPT) * weights[incoming.indices] / weights.max()
    return Links(incoming, names, symmetric=False, kind="directed")


def num_hops(num_agents: int) -> int:
    """How many of the hops 1, 2, 4, ... are shorter than the ring."""
    return max((num_agents - 1).bit_length(), 1)


def links_of_one_peer_schedule(num_agents: int) -> Links:
    """The mean of the rounds' matrices, in each of which a link of one hop has half the weight."""
    hops = 2 ** np.arange(num_hops(num_agents) * (num_agents > 1))
    senders = np.repeat(np.arange(num_agents), len(hops))
    receivers = (senders + np.tile(hops, num_agents)) % num_agents
    weights = np.full(len(senders), (1 - _KEPT) / num_hops(num_agents))
    incoming = sp.csr_array((weights, (receivers, senders)), shape=(num_agents,) * 2)
    return Links(incoming, symmetric=False, kind="one_peer")
