"""One process's part of a network."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchpenal.distributed import ranks as processes
from torchpenal.errors import listing, positive
from torchpenal.network.cuts import balanced_parts
from torchpenal.network.network import Network
from torchpenal.network.stored import fingerprint


class Shard(Network):
    """The part of a network that one rank holds. It fetches neighbours' rows from the other ranks.

    Args:
        unsharded: The network of all agents.
        owners: The rank that holds each agent, `[N]`.
        world: The processes of the run.
    """

    def __init__(self, unsharded: Network, owners: np.ndarray, world: processes.Ranks) -> None:
        incoming = unsharded.links.incoming
        mine = np.flatnonzero(owners == world.rank)
        links = sp.coo_array(incoming)
        crosses = owners[links.row] != owners[links.col]
        readers, sources = links.row[crosses], links.col[crosses]
        halo = np.unique(sources[owners[readers] == world.rank])
        halo = halo[owners[halo].argsort(kind="stable")]
        columns = np.concatenate([mine, halo])
        local = sp.csr_array(incoming[mine][:, columns])
        local.sort_indices()
        faults: dict[str, Any] = vars(unsharded.faults) if unsharded.faults else {}
        super().__init__(unsharded.links._replace(incoming=local), **faults)
        self.column_numbers, self.world = columns, world
        self._ranks, self._unsharded = world, [unsharded]  # in a list, so that it is no submodule
        self._owners, self.global_links = owners, unsharded.links
        self.local_numbers = torch.from_numpy(mine)
        wanted = owners[sources] == world.rank
        self._sends = {
            int(peer): torch.from_numpy(
                np.searchsorted(mine, np.unique(sources[wanted & (owners[readers] == peer)]))
            )
            for peer in np.unique(owners[readers[wanted]])
        }
        peers, starts, counts = np.unique(owners[halo], return_index=True, return_counts=True)
        self._receives = {
            int(peer): slice(len(mine) + start, len(mine) + start + count)
            for peer, start, count in zip(peers, starts, counts, strict=True)
        }

    def with_neighbours(self, rows: Tensor) -> Tensor:
        rows = rows.detach()
        extended = rows.new_empty(len(self.column_numbers), rows.shape[1])
        extended[: len(rows)] = rows
        self._ranks.exchange(
            {peer: rows[places.to(rows.device)] for peer, places in self._sends.items()},
            {peer: extended[places] for peer, places in self._receives.items()},
        )
        return extended

    def matrix(self) -> Tensor:
        unsharded = self._unsharded[0]
        if self.fault_round is not None:
            unsharded.begin_round(self.fault_round)
        return unsharded.matrix()

    def spectral_gap(self) -> float:
        return self._unsharded[0].spectral_gap()


def spread_like(unsharded: Network, other: Network) -> Network:
    """This process's part of `unsharded`, with the agents spread as those of `other` are."""
    return Shard(unsharded, other._owners, other._ranks) if isinstance(other, Shard) else unsharded


def _default_owners(network: Network, count: int) -> np.ndarray:
    incoming = network.links.incoming
    if network.has_server:
        return np.arange(network.num_agents) * count // network.num_agents
    return balanced_parts(
        incoming + incoming.T if network.doubly_stochastic and not network.symmetric else incoming,
        count,
    )


def _given_owners(ranks: Any, num_agents: int) -> np.ndarray:
    owners = np.asarray(ranks.tolist() if hasattr(ranks, "tolist") else list(ranks))
    if owners.shape != (num_agents,) or owners.dtype.kind not in "iu" or owners.min() < 0:
        raise ValueError(
            f"ranks has {len(owners)} entries ({listing(owners.tolist())}), but the network has "
            f"{num_agents} agents. Give each agent the number of its rank, counting from 0."
        )
    return owners


def shard(
    network: Network, *, ranks: Iterable[int] | None = None, timeout: float = 50.0
) -> Network:
    """This process's part of a network. Outside `torchrun`, the whole network.

    It starts the process group if need be: gloo, and NCCL for CUDA tensors if each rank has a GPU
    of its own. Build `Agents`, data and `args` for `local_agents` alone, in that order. A
    constraint's `agents` stay global numbers.

    Args:
        network: The whole network, the same in every process.
        ranks: The rank that holds each agent. The default is a balanced split with few links cut.
        timeout: The seconds to wait for a silent rank in the middle of a run, before stopping.

    Examples:
        >>> import torchpenal as tp
        >>> tp.distributed.shard(tp.Network(tp.topologies.ring(3))).local_agents
        [0, 1, 2]
    """
    if not isinstance(network, Network) or isinstance(network, Shard):
        raise TypeError(f"network is a {type(network).__name__}. Give a whole tp.Network(graph).")
    owners = None if ranks is None else _given_owners(ranks, network.num_agents)
    timeout = positive("timeout", timeout)
    if not processes.is_launched():
        return network
    world = processes.join(timeout)
    world.require_same(
        {
            "the network's number of agents": network.num_agents,
            "the network's links and weights (count and checksum)": fingerprint(network),
            "the kind of network": network.links.kind,
            "the network's faults": network.faults,
            "the server's aggregate": repr(network.aggregator),
            "ranks= (checksum)": None if owners is None else hash(tuple(owners.tolist())),
        }
    )
    if world.size > network.num_agents:
        raise ValueError(
            f"there are {world.size} ranks, but only {network.num_agents} agents. Start at most "
            "one process an agent."
        )
    if world.size == 1:
        return network
    if owners is None:  # one rank decides, since rounding may differ between machines
        chosen = None if world.rank else _default_owners(network, world.size)
        owners = world.gather(chosen, patiently=True)[0]
    if np.unique(owners).tolist() != list(range(world.size)):
        raise ValueError(
            f"ranks uses {listing(np.unique(owners).tolist())}, but the run has ranks 0 to "
            f"{world.size - 1}. Give each of them at least one agent."
        )
    return Shard(network, owners, world)
