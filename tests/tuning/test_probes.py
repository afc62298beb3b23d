import torch

import torchpenal as tp
from tests.parts.builders import doubles, probe_of
from tests.support import assert_close

CURVATURES, W = doubles([1.0, 4.0, 50.0]), torch.zeros(2, 3).double()


def bowl(w, _):
    return (CURVATURES * w.square()).sum() / 2


def test_curvature_is_the_largest_eigenvalue_in_the_given_units():
    probe, _ = probe_of(bowl, [], W)
    assert_close(probe.curvature(probe.terms(cost=True), probe.one), [50, 50], atol=1e-4)
    assert_close(probe.curvature(probe.terms(cost=True), CURVATURES.rsqrt()), [1, 1], atol=1e-4)


def test_slopes_are_squared_gradient_norms_and_tell_a_plane_from_a_ball():
    plane = tp.Inequality(lambda w, _: doubles([1.0, 2.0, 2.0]) @ w - 1, name="plane")
    ball = tp.Inequality(lambda w, _: w.square().sum() - 4, name="ball")
    probe, _ = probe_of(bowl, [plane, ball], W)
    slopes, linear = probe.squared_slopes(probe.one, 6)
    assert_close(slopes[0], [9, 9], atol=1e-6)
    assert_close(slopes[1], [16, 16], atol=1e-6)  # on the sphere of radius 2, not at its centre
    assert linear[0].all() and not linear[1].any()
