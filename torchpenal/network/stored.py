"""A network as checkpoints describe and store it."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torchpenal.network.aggregator import Aggregator
from torchpenal.network.network import Network
from torchpenal.network.weights import Links
from torchpenal.randomness import random_integers


def fingerprint(network: Network) -> tuple[int, int]:
    """The number of links, and a checksum that is the same however the agents are spread."""
    links, numbers = sp.coo_array(network.links.incoming), network.column_numbers
    ends = torch.from_numpy(numbers[links.row] * 2**31 + numbers[links.col])
    weights = torch.from_numpy(np.round(links.data * 2**40).astype(np.int64))
    mixed = random_integers(0, ends) * 2**31 + weights
    totals = mixed.new_tensor([links.nnz, int(random_integers(1, mixed).sum())])
    count, checksum = network.world.sum(totals).tolist()
    return count // 2 if network.symmetric else count, checksum


def to_tensors(network: Network) -> dict[str, Any]:
    """The whole network, even if `network` is one process's part of it."""
    incoming = network.global_links.incoming
    arrays = (incoming.data, incoming.indices, incoming.indptr)
    return {
        "incoming": [torch.from_numpy(array) for array in arrays],
        "symmetric": network.symmetric,
        "kind": network.links.kind,
        "faults": vars(network.faults) if network.faults else {},
        "aggregate": (type(network.aggregator).__name__, vars(network.aggregator)),
    }


def from_tensors(saved: dict[str, Any]) -> Network:
    """The inverse of `to_tensors`."""
    arrays = tuple(tensor.numpy().copy() for tensor in saved["incoming"])
    incoming = sp.csr_array(arrays, shape=(len(arrays[2]) - 1,) * 2)
    name, options = saved.get("aggregate", ("Mean", {}))
    kinds = [Aggregator]
    for kind in kinds:
        kinds += kind.__subclasses__()
    aggregate = {kind.__name__: kind for kind in kinds}[name](**options)
    links = Links(incoming, None, saved["symmetric"], saved.get("kind", "graph"), aggregate)
    return Network(links, **saved["faults"])
