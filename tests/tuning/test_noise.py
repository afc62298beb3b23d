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
    test = NoiseTest(*started(lambda w, _: w.sum(), [sampled, moving], w, first))
    test.begin(w[0], first)
    bound += 1
    assert test.end(second, World()) == [False, True, False]
    assert not test.has_begun
