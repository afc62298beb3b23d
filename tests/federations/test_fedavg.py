"""FedAvg and FedProx against their recursion in NumPy."""

import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.federations.cells import arrays, run
from tests.support import assert_close, capped, ring, squared_error


@pytest.mark.parametrize("proximal", [0, 0.7])
@pytest.mark.parametrize("participation", [1, 0.5, 0.1])
def test_the_server_follows_the_recursion(proximal, participation):
    (x, y, _), q, z = arrays(6), np.arange(1.0, 7), np.zeros(3)
    method = tp.baselines.FedAvg(
        tp.Agents(torch.tensor(z), 6),
        tp.Network.server(6, participation=participation),
        tp.Problem(squared_error, agent_weights=torch.tensor(q)),
        lr=0.05,
        local_steps=3,
        proximal=proximal,
    )
    for _ in range(5):
        drawn = run(method, (torch.tensor(x), torch.tensor(y)), 3).isfinite().numpy()
        w = np.tile(z, (6, 1))
        for k in np.repeat(np.flatnonzero(drawn), 3):
            w[k] -= 0.05 * (2 * x[k].T @ (x[k] @ w[k] - y[k]) / len(y[k]) + proximal * (w[k] - z))
        z = np.average(w[drawn], axis=0, weights=q[drawn])
        assert drawn.sum() == max(1, round(6 * participation))
        assert_close(method.exchange.model.weights(), z)


def test_it_refuses_constraints_and_a_network_without_a_server():
    parts = capped()
    with pytest.raises(ValueError, match="FedAvg cannot meet any"):
        tp.baselines.FedAvg(parts.agents, tp.Network.server(4), parts.problem, lr=0.1)
    with pytest.raises(ValueError, match="the network has none"):
        tp.baselines.FedAvg(parts.agents, ring(4), tp.Problem(squared_error), lr=0.1)
