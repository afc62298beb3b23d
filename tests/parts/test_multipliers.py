import pytest
import torch

import torchpenal as tp
from tests.parts.builders import doubles, gossip_on, started
from tests.support import assert_close, ring

W = doubles([[3.0], [0.0], [1.5]])


def rule(constraint, multiplier=1.0, noisy=False):
    oracle, (dual,) = started(lambda w, _: 0 * w.sum(), [constraint], W)
    dual.state.multiplier.fill_(multiplier)
    dual.state.rho.fill_(2.0)
    dual.set_noisy(noisy)
    dual.prepare(age=0)
    return oracle, dual


@pytest.mark.parametrize(("kind", "s"), [(tp.Inequality, [5, 0, 2]), (tp.Equality, [5, -1, 2])])
def test_an_exact_value_gets_the_augmented_lagrangians_weight_and_half_its_step(kind, s):
    oracle, dual = rule(kind(lambda w, _: w[0] - 1))
    gradient, (g,) = oracle.lagrangian_gradient([dual.term()], W, None)
    dual.update(g)
    assert_close(gradient[:, 0], s)
    assert_close(dual.multiplier, (1 + doubles(s)) / 2)


def test_a_noisy_values_weight_does_not_depend_on_this_rounds_value():
    oracle, dual = rule(tp.Inequality(lambda w, _: w[0] - 1), noisy=True)
    assert_close(oracle.lagrangian_gradient([dual.term()], W, None)[0], [[1.0]] * 3)


def test_noise_around_the_bound_does_not_ratchet_an_equalitys_multiplier():
    _, dual = rule(tp.Equality(lambda w, _: w[0]), multiplier=0.0, noisy=True)
    for sign in [1.0, -1.0] * 20:
        dual.update(torch.full((3,), sign).double())
    assert_close(dual.multiplier, [0.0] * 3)


def test_mixing_keeps_a_pooled_multipliers_sum_and_its_shares_at_zero():
    _, dual = rule(tp.Inequality(lambda w, _: w[0] - 1, agents=[2], pooled=True))
    dual.multiplier.copy_(doubles([6.0, 0.0, 0.0]))
    exchange = gossip_on(ring(3))
    dual.mix(exchange)
    assert_close(dual.multiplier, [4, 1, 1])
    assert dual.state.share[0] > 0 and abs(dual.state.share.sum()) < 1e-12
    assert_close(dual.prices(), [1.0])
