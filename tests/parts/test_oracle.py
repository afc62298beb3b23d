import torch

import torchpenal as tp
from tests.parts.builders import doubles, started
from tests.support import assert_close
from torchpenal.parts.penalty import penalty_gradient

W = doubles([[1.0, 2.0], [3.0, -1.0], [0.0, 0.5]])
CAP = tp.Inequality(lambda w, _: w - 1, agents=[1, 0])


def test_one_pass_gives_the_lagrangians_gradient_the_costs_and_the_values():
    oracle, _ = started(lambda w, _: w.square().sum(), [CAP], W)
    term = oracle.constraints[0].weighted_term(doubles([[10.0, 0.0], [0.0, 20.0]]))
    gradient, (values,) = oracle.lagrangian_gradient([term], W, None)
    assert_close(gradient, 2 * W + torch.tensor([[0, 20], [10, 0], [0, 0]]))
    assert_close(values, W[[1, 0]] - 1)
    assert_close(oracle.latest_costs, [5, 10, 0.25])


def test_the_penalty_gradient_is_twice_each_holders_violation():
    oracle, _ = started(lambda w, _: w.sum(), [CAP], W)
    assert_close(penalty_gradient(oracle, oracle.constraints, W, None), [[0, 2], [4, 0], [0, 0]])
