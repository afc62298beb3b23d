import math
import pickle

import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, ring
from torchpenal.constraints import box, linear, norm_ball

POINT = torch.tensor([3.0, -4.0], dtype=torch.float64)


def distance(w, _):
    return ((w - POINT) ** 2).sum()


@pytest.mark.parametrize(
    ("constraint", "violation", "projection"),
    [
        (linear([1, -1], 1), 6, [0, -1]),
        (linear([1, 1], 1), 0, [3, -4]),
        (linear([1, 1], 1, equality=True), 2, [4, -3]),
        (linear([[1, 0], [0, -1]], [2, 1], agents=[1]), 3, [2, -1]),
        (linear([[[1, 0]], [[0, -1]]], 0.5, agents=[2, 0]), 3.5, [0.5, -0.5]),
        (box(-1, 2), 3, [2, -1]),
        (box(low=0), 4, [3, 0]),
        (box(high=[1, math.inf]), 2, [1, -4]),
        (box([-math.inf, -2], [math.inf, -2]), 2, [3, -2]),
        (norm_ball(1), 4, [0.6, -0.8]),
        (norm_ball(1, center=[3, 0], agents=[0]), 3, [3, -1]),
        (norm_ball(6), 0, [3, -4]),
    ],
)
def test_the_violation_and_the_nearest_point_match_closed_forms(constraint, violation, projection):
    problem = tp.Problem(distance, [constraint])
    assert tp.evaluate(POINT, problem, network=ring(3)).max_violation == pytest.approx(violation)
    method = tp.ExactDiffusion(tp.Agents(torch.zeros_like(POINT), 3), ring(3), problem)
    assert_close(tp.fit(method, steps=150).model, projection, atol=1e-3)


def test_private_rows_belong_to_the_holders_in_their_order():
    private = linear(np.array([[[1.0, 0]], [[0, -1]]]), [[1], [1]], agents=[2, 0])
    report = tp.evaluate(POINT, tp.Problem(distance, [private]))
    assert report.holders["linear"].tolist() == [2, 0]
    assert_close(report.violations["linear"], [2, 3])


@pytest.mark.parametrize(
    ("frozen", "row", "violation"), [(False, [1, 10, 100], 321), (True, [1], 3)]
)
def test_a_modules_trainable_parameters_are_read_in_order(frozen, row, violation):
    model = torch.nn.Linear(2, 1)
    model.load_state_dict({"weight": torch.tensor([[1.0, 2.0]]), "bias": torch.tensor([3.0])})
    model.weight.requires_grad_(not frozen)
    problem = tp.Problem(lambda model, _: model.bias.sum(), [linear(row, 0)])
    assert tp.evaluate(model, problem).max_violation == violation


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: linear([[1, 2]], [1, 2]), r"a has shape \(1, 2\) and b has \(2,\)"),
        (lambda: linear([1, math.nan], 0), "a holds a NaN"),
        (lambda: linear([1, 2, 3], 0), "a has 3 entries a row, but the model has 2"),
        (box, "neither low nor high"),
        (lambda: box(1, 0), "low <= high"),
        (lambda: box([0, 0], [1, 1, 1]), "one per parameter"),
        (lambda: box([0, 0, 0]), "3 entries"),
        (lambda: norm_ball(-1), "radius"),
        (lambda: norm_ball(1, center=[0]), "center has 1 entries"),
    ],
)
def test_bounds_that_make_no_sense_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        tp.evaluate(POINT, tp.Problem(distance, [build()]))


@pytest.mark.parametrize(
    ("constraint", "violation"),
    [
        (tp.constraints.linear([1, 1], 2), 5),
        (tp.constraints.linear([[[1, 0]]], 5, equality=True), 2),
        (tp.constraints.box(0, [1, 1]), 3),
        (tp.constraints.norm_ball(1, center=[3, 0]), 3),
    ],
)
def test_a_pickled_constraint_has_the_same_violation(constraint, violation):
    problem = tp.Problem(lambda w, _: w.sum(), [pickle.loads(pickle.dumps(constraint))])
    assert tp.evaluate(torch.tensor([3.0, 4.0]), problem).max_violation == violation


def test_args_are_narrowed_only_for_a_device_without_float64(monkeypatch):
    problem = tp.Problem(lambda w, _: w.sum(), [tp.constraints.linear([[[1, 0]]] * 3, 5)])
    for limited, dtype in [(set(), torch.float64), ({"cpu"}, torch.float32)]:
        monkeypatch.setattr("torchpenal.devices.LIMITED", limited)
        network = tp.Network(tp.topologies.ring(3))
        method = tp.ExactDiffusion(tp.Agents(torch.zeros(2), 3), network, problem)
        assert [arg.dtype for arg in method.oracle.constraints[0].args] == [dtype, dtype]
