import torch

import torchpenal as tp
from tests.parts.builders import started
from torchpenal.network.world import World
from torchpenal.tuning.noise import NoiseTest


def test_a_new_batch_is_noise_and_new_args_are_not():
    w, bound = torch.zeros(2, 3), torch.ones(2)
    sampled = tp.Inequality(lambda w, x: w @ x, name="sampled")
    moving = tp.Inequality(lambda w, _, bound: w.sum() - bound, args=(bound,), name="moving")
    first, second = torch.ones(2, 3), torch.full((2, 3), 2.0)
    oracle, duals = started(lambda w, _: w.sum(), [sampled, moving], w, first)
    test = NoiseTest(duals)
    test.begin(oracle, w[0], first)
    bound += 1
    assert test.compare(oracle, second, World()) == [False, True, False]
    assert not test.has_begun


def test_a_cohorts_test_waits_for_clients_to_come_twice():
    bounds = torch.ones(30)
    sampled = tp.Inequality(lambda w, x: (x @ w).mean() - 1, name="sampled")
    lone = tp.Inequality(lambda w, x: (x @ w).mean() - 1, agents=[7], name="lone")
    moving = tp.Inequality(lambda w, _, bound: w.sum() - bound, args=(bounds,), name="moving")
    problem = tp.Problem(lambda w, x: w.square().sum(), [sampled, lone, moving])
    server = tp.Network.server(30, participation=0.1)
    method = tp.AdamDiffusion(tp.Agents(torch.zeros(3), 30), server, problem)
    torch.manual_seed(0)
    for _ in range(60):
        method.step(torch.randn(30, 4, 3))
        bounds += 0.1
    assert method.measured_scales.state.noisy == {"sampled": True, "lone": True, "moving": False}
