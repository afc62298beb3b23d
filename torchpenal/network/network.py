"""The layer that combines each agent's row with its neighbours'."""

import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpenal.backend import compat
from torchpenal.devices import has_sparse
from torchpenal.errors import ReadOnlyAttributes, integer, number
from torchpenal.network.entries import Entries, Matrix, multiply
from torchpenal.network.faults import Faults
from torchpenal.network.files import read_graph
from torchpenal.network.operators import Operators, is_small, with_diagonal
from torchpenal.network.spectrum import spectral_gap
from torchpenal.network.weights import Links, links_of_graph, links_of_matrix
from torchpenal.network.world import World

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*torch.jit.script.*")
    from torch_geometric.nn import MessagePassing


def _as_tensor(matrix: Matrix) -> Tensor:
    """PyG fuses a layer only for a sparse tensor, so entries go through it on the CPU."""
    return matrix.on_cpu() if isinstance(matrix, Entries) else matrix


class Network(ReadOnlyAttributes, MessagePassing):
    """Who talks to whom: `network(x)[k] = sum_l a[l, k] * x[l]`.

    It is a PyG layer on the fused sparse path, and builds nothing of size N x N. Messages flow
    both ways along every link. Parallel links and self-loops collapse, and a graph's own weights
    and directions are not used.

    Args:
        graph: One of `tp.topologies`, or a graph from networkx or PyG (`Data`, `edge_index`). Nodes
            labelled `0..N-1` are those rows; other labels keep the graph's order.
        weights: `"metropolis"` gives a link `1 / (1 + the larger degree of its ends)`.
            `"max_degree"` gives every link `1 / (1 + the largest degree)`.
        link_failure: The chance that a link is lost for a round. Each end then keeps that weight
            for itself, so averages are preserved.
        agent_dropout: The chance that an agent loses all its links for a round. It goes on
            learning alone.
        seed: Faults depend only on this, the round and the agents' numbers.

    Raises:
        ValueError: If the graph is in pieces.

    Examples:
        >>> import torch, torchpenal as tp
        >>> network = tp.Network(tp.topologies.path(3))
        >>> network(torch.tensor([3.0, 0.0, 0.0]))
        tensor([2., 1., 0.])
    """

    __read_only__ = ("weights", "link_failure", "agent_dropout", "seed")

    def __init__(
        self,
        graph: Any,
        *,
        weights: str = "metropolis",
        link_failure: float = 0.0,
        agent_dropout: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(aggr="sum", node_dim=0)
        self.links = graph if isinstance(graph, Links) else links_of_graph(graph, weights)
        self.column_numbers = np.arange(self.links.incoming.shape[0])  # global, by column
        self.local_numbers = torch.from_numpy(self.column_numbers)
        self.world, self.global_links = World(), self.links
        faults = Faults(
            number("link_failure", link_failure, high=1),
            number("agent_dropout", agent_dropout, high=1),
            integer("seed", seed),
        )
        self.faults = faults if link_failure or agent_dropout else None
        if self.faults and not self.symmetric:
            raise ValueError(
                "the matrix is not symmetric, so a lost link's weight cannot return to both its "
                "ends alike. Leave out link_failure and agent_dropout, or give a symmetric matrix."
            )
        self.fault_round: int | None = None  # the round whose faults apply
        self._operators: dict[tuple[torch.dtype, torch.device, bool], Operators] = {}

    @classmethod
    def from_matrix(
        cls, matrix: Any, *, link_failure: float = 0.0, agent_dropout: float = 0.0, seed: int = 0
    ) -> "Network":
        """A network with given weights.

        Args:
            matrix: `A`, dense or sparse, from torch, NumPy or SciPy. Column k holds agent k's
                weights for its neighbours and itself, and sums to one. If the rows do not, the
                agents minimise a reweighted sum, and this warns.
            link_failure: As for `Network`. Faults need a symmetric matrix.
            agent_dropout: The chance that an agent loses all its links for a round.
            seed: Seeds the faults.
        """
        return cls(
            links_of_matrix(matrix),
            link_failure=link_failure,
            agent_dropout=agent_dropout,
            seed=seed,
        )

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        largest_component: bool = False,
        header: bool | None = None,
        separator: str | None = None,
        encoding: str | None = None,
        weights: str = "metropolis",
        link_failure: float = 0.0,
        agent_dropout: float = 0.0,
        seed: int = 0,
    ) -> "Network":
        """A network from a GraphML, GML or edge-list file of up to 32 MiB, gzipped or not.

        `names` holds the nodes' labels as unique text. Agents follow the file's order, or numeric
        order if all names are integers. The file's directions and weights are not used.

        Args:
            path: The file. Its content tells the format.
            largest_component: Keep the largest piece of a network in pieces.
            header: Whether an edge list's first row names its columns. By default it is detected.
            separator: The character between an edge list's columns, with `" "` for any white
                space. By default it is detected.
            encoding: For a file that neither is Unicode nor declares its encoding. By default
                such a file is read as Windows-1252, with a warning.
            weights: As for `Network`.
            link_failure: The chance that a link is lost for a round.
            agent_dropout: The chance that an agent loses all its links for a round.
            seed: Seeds the faults.

        Raises:
            ValueError: If the file is malformed, ambiguous or too large, or its graph is in pieces.
        """
        names, edges = read_graph(
            path,
            largest_component=largest_component,
            header=header,
            separator=separator,
            encoding=encoding,
        )
        links = links_of_graph(torch.from_numpy(edges), weights)._replace(names=names)
        return cls(links, link_failure=link_failure, agent_dropout=agent_dropout, seed=seed)

    @property
    def num_agents(self) -> int:
        """The number of agents in the whole network."""
        return self.global_links.incoming.shape[0]

    @property
    def local_agents(self) -> list[int]:
        """The global numbers of the agents in this process, in the order of their rows."""
        return self.local_numbers.tolist()

    @property
    def names(self) -> list[Any]:
        """Each agent's label in the graph."""
        return list(self.links.names or range(self.num_agents))

    @property
    def bytes_sent(self) -> int:
        """The bytes of rows that this process has sent to others so far."""
        return self.world.bytes_sent

    @property
    def symmetric(self) -> bool:
        """Whether both ends of every link give it the same weight."""
        return self.links.symmetric

    def matrix(self) -> Tensor:
        """The dense `A`, `[N, N]` in float64: `A[l, k]` is the weight that k gives to l.

        With faults, it is the matrix of the latest round.
        """
        column = torch.empty(0, 1, dtype=torch.float64, device="cpu")
        return _as_tensor(self._operators_for(column).mixing()).to_dense().T.contiguous()

    def spectral_gap(self) -> float:
        """One minus the second largest modulus of `A`'s eigenvalues. Larger mixes faster.

        Faults are left out.
        """
        return spectral_gap(with_diagonal(self.links.incoming), self.symmetric)

    @cached_property
    def mixing_rate(self) -> float:
        """The spectral gap to two digits, which all processes agree on. It is computed once."""
        return self.world.gather(float(f"{self.spectral_gap():.1e}"))[0]

    def forward(self, x: Tensor, *, out: Tensor | None = None) -> Tensor:
        """Combine the rows of `x`, `[N, ...]`. `out`, a contiguous tensor, takes the result."""
        rows = self._rows(x)
        if x.is_meta:  # that device has no sparse tensors, and no values to combine
            return torch.empty_like(x) if out is None else out
        direct = out is not None and rows is x and out.data_ptr() != x.data_ptr()
        adjacency = self._operators_for(rows).mixing()
        if direct and not compat.has_message_hooks(self):
            # A round's hot path: what `propagate` would call, without its look-ups.
            return self.message_and_aggregate(adjacency, self.with_neighbours(rows), out)
        extended, into = self.with_neighbours(rows), out if direct else None
        if isinstance(adjacency, Entries) and not compat.has_message_hooks(self):
            mixed = self.message_and_aggregate(adjacency, extended, into)
        else:
            # propagate_type: (x: Tensor, into: Any)
            mixed = self.propagate(_as_tensor(adjacency), x=extended, into=into)
        if rows is not x:
            mixed = mixed.to(x.dtype).view(x.shape)
        return mixed if out is None or direct else out.copy_(mixed)

    def message_and_aggregate(self, adj_t: Any, x: Tensor, into: Any) -> Tensor:
        """One sparse product, which autocast leaves in full precision."""
        if isinstance(adj_t, Tensor) and not has_sparse(x.device):
            adj_t = Entries.of(adj_t, like=x)
        if into is not None:
            return multiply(adj_t, x, into)
        if isinstance(adj_t, Tensor) and x.requires_grad and torch.is_grad_enabled():
            with torch.autocast(x.device.type, enabled=False):
                return torch.sparse.mm(adj_t, x)
        return multiply(adj_t, x, x.new_empty(adj_t.shape[0], x.shape[1]))

    def differences(self, x: Tensor) -> Tensor:
        """`x - network(x)` on a symmetric network, computed link by link.

        Rows that agree give exactly zero, and what one end of a link gains the other loses. So a
        sum of these keeps a zero mean in float32, where `x - network(x)` would drift.
        """
        if not self.symmetric:
            raise ValueError("differences needs a symmetric network. Use x - network(x).")
        rows = self._rows(x)
        if x.is_meta:
            return torch.empty_like(x)
        found = self._operators_for(rows).differences(self.with_neighbours(rows))
        return found if rows is x else found.to(x.dtype).view(x.shape)

    def _rows(self, x: Tensor) -> Tensor:
        """`x` as a matrix, in a dtype that sparse products support."""
        expected = self.links.incoming.shape[0]
        if not x.ndim or x.shape[0] != expected:
            raise ValueError(
                f"the tensor has shape {tuple(x.shape)}, but the network has {expected} agents. "
                "Its first dimension must be the agent."
            )
        if not x.is_floating_point():
            raise TypeError(f"the tensor is {x.dtype}, but averages need floats. Use .float().")
        rows = x if x.ndim == 2 else x.reshape(expected, -1)
        return rows if rows.dtype in (torch.float32, torch.float64) else rows.float()

    def with_neighbours(self, rows: Tensor) -> Tensor:
        """This process's rows `[N, M]`, followed by their neighbours' rows from other processes."""
        return rows

    def _operators_for(self, rows: Tensor) -> Operators:
        incoming = self.links.incoming
        kind = rows.dtype, rows.device, is_small(incoming, rows)
        operators = self._operators.get(kind)
        if operators is None:
            operators = self._operators[kind] = Operators(incoming, self.column_numbers, *kind)
        if self.faults is not None and self.fault_round is not None:
            operators.draw(self.faults, self.fault_round)
        return operators

    def begin_round(self, round: int) -> None:
        """Draw the faults of a round. A method does this for its own network."""
        if self.faults is not None:
            self.fault_round = round

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_operators": {}}  # sparse CSR tensors cannot be deep-copied

    def __repr__(self) -> str:
        return f"Network(num_agents={self.num_agents})"
