from functools import partial

import numpy as np
import pytest
import torch

import torchpenal as tp


def budget(w, _):
    return w.sum()


def test_names_come_from_the_functions_and_are_made_unique():
    constraints = [tp.Inequality(budget), tp.Equality(partial(budget)), tp.Equality(lambda w, _: w)]
    assert tp.Problem(budget, constraints).names == ("budget", "budget_2", "equality")


def test_a_made_up_name_never_takes_one_that_the_user_chose():
    constraints = [tp.Inequality(budget, name=name) for name in ("cap", "cap", "cap_2")]
    assert tp.Problem(budget, constraints).names == ("cap", "cap_3", "cap_2")


def test_only_an_equality_is_violated_from_below():
    values = torch.tensor([-2.0, 0.0, 3.0])
    assert tp.Inequality(budget).violation(values).tolist() == [0, 0, 3]
    assert tp.Equality(budget).violation(values).tolist() == [2, 0, 3]


@pytest.mark.parametrize("agents", [(2, 0), range(2, -1, -2), np.r_[2, 0], torch.tensor([2, 0])])
def test_holders_keep_their_order(agents):
    assert tp.Inequality(budget, agents=agents).agents == [2, 0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"agents": [-1]}, ValueError, "lists -1.*from 0"),
        ({"agents": [1, 1]}, ValueError, "each holder once"),
        ({"agents": []}, ValueError, "nobody"),
        ({"agents": 3}, TypeError, r"agents=\[0, 3\]"),
        ({"agents": torch.tensor([True, False])}, TypeError, "numbers"),
        ({"args": torch.ones(3)}, TypeError, r"args=\(bounds,\)"),
        ({"args": (0.5,)}, TypeError, "tuple of float"),
        ({"penalty": tp.penalties.Cubic}, TypeError, r"Cubic\(\)"),
        ({"strict": True}, TypeError, "strict is True"),
        ({"name": ""}, ValueError, "not empty"),
    ],
)
def test_bad_constraints_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        tp.Inequality(budget, **options)


@pytest.mark.parametrize("weights", [[1, -1], [1, float("nan")], [[1, 2]], 3])
def test_bad_agent_weights_are_refused(weights):
    with pytest.raises(ValueError, match="one finite number"):
        tp.Problem(budget, agent_weights=weights)


def test_a_bare_function_is_not_a_constraint():
    with pytest.raises(TypeError, match="Wrap each function"):
        tp.Problem(budget, [budget])


def test_a_cost_must_be_a_function():
    with pytest.raises(TypeError, match=r"cost\(model, batch\)"):
        tp.Problem(torch.tensor(1.0))
