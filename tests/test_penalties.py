import dataclasses
import math

import numpy as np
import pytest
import torch
from torch.func import grad, vmap

from torchpenal.penalties import Cubic, Quadratic, SmoothAbs

closed_forms = pytest.mark.parametrize(
    ("penalty", "value", "slope"),
    [
        (Quadratic(), lambda v: v * v, lambda v: 2 * v),
        (Cubic(), lambda v: v * v * v, lambda v: 3 * v * v),
        (SmoothAbs(), lambda v: np.sqrt(v * v + 1e-4) - 0.01, lambda v: v / np.sqrt(v * v + 1e-4)),
        (SmoothAbs(2), lambda v: np.sqrt(v * v + 4) - 2, lambda v: v / np.sqrt(v * v + 4)),
    ],
)
VIOLATIONS = np.array([0, 0.003, 0.5, 1, 40])


@closed_forms
def test_value_and_slope_match_the_closed_form(penalty, value, slope):
    v = torch.tensor(VIOLATIONS)
    np.testing.assert_allclose(penalty(v), value(VIOLATIONS), rtol=1e-9)
    np.testing.assert_allclose(vmap(grad(penalty))(v), slope(VIOLATIONS), rtol=1e-9)


@closed_forms
def test_slope_compiles_as_one_graph(penalty, value, slope):
    torch.compiler.reset()
    compiled = torch.compile(vmap(grad(lambda v: penalty(v))), backend="eager", fullgraph=True)
    np.testing.assert_allclose(compiled(torch.tensor(VIOLATIONS)), slope(VIOLATIONS), rtol=1e-9)


@pytest.mark.parametrize("penalty", [Quadratic(), Cubic(), SmoothAbs(), SmoothAbs(0.3)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_a_met_constraint_has_no_penalty_and_no_pull(penalty, dtype):
    zero = torch.zeros((), dtype=dtype)
    assert penalty(zero) == 0
    assert penalty(zero).dtype == dtype
    assert grad(penalty)(zero) == 0


def test_smooth_abs_is_accurate_at_both_extremes():
    values = SmoothAbs(0.01)(torch.tensor([1e-8, 1e30]))
    np.testing.assert_allclose(values, [1e-16 / 0.02, 1e30], rtol=1e-5)


def test_smooth_abs_has_curvature_one_over_rho_at_zero():
    assert grad(grad(SmoothAbs(0.25)))(torch.zeros(())).item() == pytest.approx(4)


@pytest.mark.parametrize("rho", [0, -1, math.nan, math.inf])
def test_smooth_abs_refuses_a_bad_rho(rho):
    with pytest.raises(ValueError, match="positive and finite"):
        SmoothAbs(rho)


def test_rho_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        SmoothAbs().rho = 1
