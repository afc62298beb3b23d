"""The direct and the public way into vmap and grad, each against the closed form."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torchpenal.backend import compat
from torchpenal.backend.transforms import for_all_agents

W, UNUSED, X = torch.randn(3, 4, 5, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True, params=["direct", "public"])
def path(request, monkeypatch):
    monkeypatch.setattr(compat, "uses_fast_paths", request.param == "direct")


def squared_product(w, unused, x):
    flags = torch.tensor([w.requires_grad, unused.requires_grad, x.requires_grad])
    return (w @ x) ** 2, (w @ x, flags)


@pytest.mark.parametrize("differentiate", [True, False])
@pytest.mark.parametrize("grad_mode", [True, False])
def test_gradients_values_and_requires_grad_are_right(differentiate, grad_mode):
    with torch.set_grad_enabled(grad_mode):
        slopes, (values, flags) = for_all_agents(squared_product, [W, UNUSED, X], 2, differentiate)
    products = (W * X).sum(1)
    expected = [2 * products[:, None] * X, torch.zeros(4, 5)]
    assert_close(list(slopes), expected if differentiate else [])
    assert_close(values, products)
    assert flags.tolist() == [[True, True, False]] * 4
    assert not W.requires_grad


def test_an_objective_that_ignores_the_weights_has_zero_gradient():
    (slope,), _ = for_all_agents(lambda w, x: (x.sum(), (x,)), [W, X], 1, True)
    assert_close(slope, torch.zeros(4, 5))


def test_dropout_is_independent_and_the_gradient_uses_the_same_mask():
    def dropped(w):
        kept = F.dropout(w, 0.5)
        return kept.sum(), (kept,)

    torch.manual_seed(0)
    (slope,), (kept,) = for_all_agents(dropped, [torch.ones(4, 4000)], 1, True)
    assert torch.equal(slope, kept)
    assert_close(kept.corrcoef(), torch.eye(4), atol=0.06, rtol=0)


def test_an_error_leaves_no_transform_open():
    with pytest.raises(ZeroDivisionError):
        for_all_agents(lambda w: 1 / 0, [W], 1, True)
    # Autograd refuses this inside a transform.
    w = torch.ones(2).requires_grad_()
    w.sum().backward()
    assert w.grad.tolist() == [1, 1]
