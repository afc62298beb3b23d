"""FedAdam against torch's Adam, and with each kind of constraint against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.federations.cells import arrays, run
from tests.support import assert_close, squared_error


@pytest.mark.parametrize("participation", [1, 0.5, 0.1])
def test_given_steps_are_torchs_adam_on_minus_the_mean_move(participation):
    batch, q = tuple(map(torch.tensor, arrays(6)[:2])), torch.arange(1.0, 7).double()
    z, options = torch.zeros(3).double(), {"lr": 0.1, "betas": (0.8, 0.9), "eps": 1e-2}
    method = tp.FedAdam(
        tp.Agents(z, 6, stateless=True),
        tp.Network.server(6, participation=participation),
        tp.Problem(squared_error, agent_weights=q),
        local_lr=0.02,
        local_steps=3,
        **options,
    )
    adam = torch.optim.Adam([z], **options)
    for _ in range(4):
        model, w = tp.fit(method, batch, steps=3).model, z.repeat(6, 1)
        for _ in range(3):
            w = w - 0.02 * torch.vmap(torch.func.grad(squared_error))(w, batch)
        drawn = method.exchange.numbers
        z.grad = z - q[drawn] @ w[drawn] / q[drawn].sum()
        adam.step()
        assert_close(model, z)


def bounds(kind, normals, w):
    """A constraint, and the same for CVXPY."""
    args, mean = (torch.tensor(normals),), normals.mean(0)
    return {
        "common": (tp.constraints.norm_ball(0.7), cp.norm(w) <= 0.7),
        "lone": (tp.Inequality(lambda w, _: w[0] + 0.5, agents=[3]), w[0] <= -0.5),
        "equality": (tp.Equality(lambda w, _: w.sum() - 1, agents=[1, 2]), cp.sum(w) == 1),
        "each": (tp.Inequality(lambda w, _, a: a @ w - 1, args=args), normals @ w <= 1),
        "pooled": (
            tp.Inequality(lambda w, _, a: a @ w - 0.5, args=args, pooled=True),
            mean @ w <= 0.5,
        ),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "count", "participation", "steps", "excess"),
    [
        ("common", 200, 0.05, 300, 0.01),
        ("lone", 20, 0.3, 400, 0.03),
        ("equality", 6, 1, 300, 0.002),
        ("each", 10, 0.5, 500, 0.03),
        ("pooled", 100, 0.2, 300, 0.05),
    ],
)
def test_it_meets_each_kind_of_constraint_untuned(kind, count, participation, steps, excess):
    (x, y, normals), w, q = arrays(count), cp.Variable(3), 1 + np.arange(count) % 3
    ours, theirs = bounds(kind, normals, w)
    roots = np.repeat(np.sqrt(q), x.shape[1])
    cost = cp.sum_squares(cp.multiply(roots, x.reshape(-1, 3) @ w - y.flatten())) / x.shape[1]
    free, best = (cp.Problem(cp.Minimize(cost), own).solve() for own in ([], [theirs]))
    assert best > (1 + 2 * excess) * free
    agents = tp.Agents(torch.zeros(3).double(), count, stateless=True)
    server = tp.Network.server(count, participation=participation)
    method = tp.FedAdam(agents, server, tp.Problem(squared_error, [ours], agent_weights=q))
    report = tp.fit(method, (torch.tensor(x), torch.tensor(y)), steps=steps)
    assert report.feasible and report.cost == pytest.approx(best, rel=excess)


def test_a_bound_is_met_under_a_flat_cost():
    agents = tp.Agents(torch.tensor(1.0), 4, stateless=True)
    problem = tp.Problem(lambda w, _: 0 * w, [tp.Inequality(lambda w, _: 1.3 - w)])
    assert tp.fit(tp.FedAdam(agents, tp.Network.server(4), problem), steps=100).feasible


def test_local_steps_stay_short_when_the_gradients_jump():
    agents, problem = tp.Agents(torch.tensor(0.0), 2), tp.Problem(lambda w, t: (w - t) ** 2)
    method = tp.FedAdam(agents, tp.Network.server(2), problem, local_steps=20)
    run(method, torch.full((2,), 1e-9), 20)
    run(method, torch.ones(2), 19)
    assert 0 < agents.weight.min() and agents.weight.max() < 1


def test_the_costs_scale_changes_no_automatic_step():
    def end(scale):
        problem = tp.Problem(
            lambda w, batch: scale * squared_error(w, batch), [tp.constraints.norm_ball(0.1)]
        )
        agents, server = tp.Agents(torch.zeros(3).double(), 6), tp.Network.server(6)
        method = tp.FedAdam(agents, server, problem, local_steps=3)
        run(method, tuple(map(torch.tensor, arrays(6)[:2])), 60)
        return agents.average()

    assert_close(end(1e4), end(1), atol=1e-6)


def test_a_report_says_that_a_median_discards_a_lone_holder():
    cap = tp.Inequality(lambda w, _: w - 0.1, agents=[0])
    server = tp.Network.server(5, aggregate=tp.aggregation.Median())
    problem = tp.Problem(lambda w, _: (w - 0.5) ** 2, [cap])
    report = tp.fit(tp.FedAdam(tp.Agents(torch.tensor(0.0), 5), server, problem), steps=100)
    assert not report.feasible and "Median discards the pull" in report.message


def test_a_holder_without_samples_is_heard():
    data = tp.AgentData([torch.ones(4), torch.ones(2), torch.ones(0)])
    cap = tp.Inequality(lambda w, _: w - 0.5, agents=[2])
    problem = tp.Problem(lambda w, t: (w - t).square().mean(), [cap], agent_weights=data.sizes)
    method = tp.FedAdam(tp.Agents(torch.tensor(0.0), 3), tp.Network.server(3), problem)
    report = tp.fit(method, data, steps=300)
    assert report.feasible and report.model.item() == pytest.approx(0.5, abs=0.01)


def test_a_weight_without_gradient_stays_in_half_precision():
    agents, problem = tp.Agents(torch.ones(2).half(), 2), tp.Problem(lambda w, _: w[0] ** 2)
    run(tp.FedAdam(agents, tp.Network.server(2), problem), None, 5)
    assert agents.average()[0] < 1 == agents.average()[1]
