"""Runs least squares in another simulator, in a process of its own, on the CPU.

It needs only NumPy and the peer, so the peer may live under another Python. Each line read is a
command: `step` runs a round, and `weights` asks for them. Each gets a line of JSON in reply.

Neither peer has a penalty step, so an agent's "gradient" is the direction of both local steps,
derived by hand. An adapt-then-combine round along it is a round of `PenalizedDiffusion`.
"""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import networkx as nx
import numpy as np

Simulator = tuple[Callable[[], None], Callable[[], Any]]  # a round, and the weights


def _direction(lr: float, eta: float, agent: tuple[Any, ...], w: Any) -> Any:
    inputs, targets, normal, offset = agent
    gradient = (inputs @ w - targets) @ inputs * (2 / len(targets))
    excess = normal @ (w - lr * gradient) - offset
    return gradient + 2 * eta * excess * normal if excess > 0 else gradient


def _tvopt(directions: list[Callable[[Any], Any]], size: int, lr: float) -> Simulator:
    from tvopt import costs, networks, sets

    class Local(costs.Cost):
        def __init__(self, direction: Callable[[Any], Any]) -> None:
            super().__init__(sets.R(size))
            self.gradient = direction

    cost = costs.SeparableCost([Local(direction) for direction in directions])
    adjacency = nx.to_numpy_array(nx.cycle_graph(len(directions)))
    network = networks.Network(adjacency, (adjacency + np.eye(len(adjacency))) / 3)
    w = np.zeros((size, len(directions)))

    def step() -> None:
        w[...] = network.consensus(w - lr * cost.gradient(w))

    return step, lambda: w.T


def _decent_bench(directions: list[Callable[[Any], Any]], size: int, lr: float) -> Simulator:
    from decent_array import interoperability as iop
    from decent_bench.agents import Agent
    from decent_bench.algorithms.p2p import ATC
    from decent_bench.costs import Cost
    from decent_bench.networks import P2PNetwork

    iop.set_backend("numpy")

    class Local(Cost):
        shape = (size,)
        m_smooth = m_cvx = function = hessian = proximal = None  # ATC uses none of these

        def __init__(self, direction: Callable[[Any], Any]) -> None:
            self.direction = direction

        def gradient(self, x: Any) -> Any:
            return iop.from_numpy(self.direction(iop.to_numpy(x)))

    agents = [Agent(Local(direction), state_snapshot_period=10**9) for direction in directions]
    network, algorithm = P2PNetwork(nx.cycle_graph(len(agents)), agents), ATC(step_size=lr)
    done = 0

    def step() -> None:
        nonlocal done
        # Ending a run would copy every agent's weights, so stop from the callback instead.
        with suppress(StopIteration):
            algorithm.run(network, done + 2, done, progress_callback=stop)
        done += 1

    def stop(iteration: int) -> None:
        raise StopIteration

    return step, lambda: np.stack([iop.to_numpy(agent.x) for agent in agents])


def _serve(peer: str, path: str) -> None:
    def reply(value: Any) -> None:
        print(json.dumps(value), flush=True)

    with np.load(path) as file:
        lr, eta = float(file["lr"]), float(file["eta"])
        arrays = [file[name].astype(float) for name in ("inputs", "targets", "normals", "offsets")]
    directions = [partial(_direction, lr, eta, agent) for agent in zip(*arrays, strict=True)]
    build = {"tvopt": _tvopt, "decent-bench": _decent_bench}[peer]
    try:
        installed = version(peer)
        step, weights = build(directions, arrays[0].shape[-1], lr)
    except ImportError as error:
        return reply({"missing": str(error)})
    reply({"version": installed})
    for line in sys.stdin:
        reply(weights().tolist() if line.strip() == "weights" else step())


if __name__ == "__main__":
    _serve(*sys.argv[1:])
