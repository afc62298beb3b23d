import torch

from tests.parts.builders import doubles
from tests.support import assert_close
from torchpenal.parts.primal import Momentum, descend_within


def test_only_a_move_beyond_the_limit_is_shortened():
    direction = doubles([[6.0, 8.0], [0.6, 0.8]])
    moved = descend_within(torch.zeros_like(direction), doubles(0.5), direction, doubles(1.0))
    assert_close(moved, [[-0.6, -0.8], [-0.3, -0.4]])


def test_momentum_sums_a_geometric_series_and_keeps_nothing_at_zero():
    momentum, ones = Momentum(), torch.ones(2, 1)
    momentum.prepare(0.0, ones)
    assert momentum(ones.clone()).tolist() == [[1], [1]] and momentum.state is None
    momentum.prepare(0.5, ones)
    assert [momentum(ones.clone())[0].item() for _ in range(3)] == [1, 1.5, 1.75]
