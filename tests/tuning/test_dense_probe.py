import torch

import torchpenal as tp
from tests.parts.builders import doubles, started
from tests.support import assert_close
from torchpenal.network.world import World
from torchpenal.tuning.dense_probe import DenseProbe
from torchpenal.tuning.policies import DiagonalStep, PolicyState
from torchpenal.tuning.probes import Probe

HESSIAN = doubles([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 50.0]])
NORMALS, W = doubles([[1.0, 2.0, 2.0], [0.0, 3.0, -1.0]]), torch.ones(3, 3).double()


def cost(w, _):
    return w @ HESSIAN @ w / 2


def probe(kind, constraint, cost=cost):
    return kind(*started(cost, [constraint], W), World(), W, None, length=1.0)


def test_only_a_holder_gets_the_curvature_of_its_penalties():
    dense = probe(DenseProbe, tp.Inequality(lambda w, _: NORMALS @ w, agents=[1]))
    rho, scale = doubles([[30.0, 2.0]]), doubles([3.0, 2.0, 0.1])
    hessians = HESSIAN, HESSIAN + NORMALS.T * rho @ NORMALS, HESSIAN
    expected = torch.linalg.eigvalsh(torch.stack(hessians) * scale.outer(scale))[:, -1]
    assert_close(dense.curvature(dense.terms(cost=True, rhos=[rho]), scale), expected, atol=0.01)
    assert_close(dense.squared_slopes(scale, 8)[0][0][0], (NORMALS * scale).square().sum(1))
    assert_close(dense.column_norms([rho], 8), rho[0] @ NORMALS.square())


def test_a_whole_measurement_takes_three_calls_for_each_weight():
    calls = []

    def plane(w, _):
        calls.append(1)
        return NORMALS @ w

    dense = probe(DenseProbe, tp.Inequality(plane))
    calls.clear()
    DiagonalStep()(dense, dense.duals, PolicyState(), 0)
    assert 0 < len(calls) <= 3 * 3 + 1


def test_a_constraint_that_bends_gets_the_ordinary_probes_answers():
    kinked = tp.Inequality(lambda w, _: (w - 1).abs().sum() - 1)
    probes = probe(Probe, kinked), probe(DenseProbe, kinked)
    plain, dense = (DiagonalStep()(p, p.duals, PolicyState(), 0) for p in probes)
    assert_close(dense.mu, plain.mu)
    assert_close(dense.rhos[0], plain.rhos[0])
