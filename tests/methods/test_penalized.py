import copy
import io

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim import lr_scheduler

import torchpenal as tp
from tests.support import (
    assert_close,
    capped,
    directed_ring,
    half_plane,
    metropolis,
    regression,
    ring,
    squared_error,
    tracking,
)

SPLITS = ["none", "penalty", "all"]
ORDERS = ["atc", "cta", "both"]


def numpy_round(task, w, a1, a2, lr, eta, split="penalty", q=None, slope=None, true=None):
    """The paper's recursion, one agent at a time, with gradients worked out by hand."""
    slope, true = slope or (lambda v: 2 * v), true or (lambda g: g)

    def inequalities(k, point):
        if k not in task.holders:
            return 0
        i = task.holders.index(k)
        g = true(task.normals[i] @ point - task.offsets[i])
        return slope(np.maximum(g, 0)) @ task.normals[i]

    def equalities(k, point):
        if k not in task.equality_holders:
            return 0
        i = task.equality_holders.index(k)
        h = task.equality_normals[i] @ point - task.equality_offsets[i]
        return (np.sign(h) * slope(abs(h))) @ task.equality_normals[i]

    psi = []
    for k, (phi, (x, y)) in enumerate(zip(a1.T @ w, task.shards, strict=True)):
        gradient = 2 * x.T @ (x @ phi - y) / max(len(y), 1)
        zeta = phi - lr * (1 if q is None else q[k]) * gradient
        first = phi if split == "none" else zeta
        middle = zeta - lr * eta * inequalities(k, first)
        psi.append(middle - lr * eta * equalities(k, middle if split == "all" else first))
    return a2.T @ np.array(psi)


def compare(task, order="atc", split="penalty", problem=None, chunk_size=None, **reference):
    n, lr, eta = len(task.shards), 0.03, 2.0
    a, first, eye = directed_ring(n, 0.3), metropolis(nx.path_graph(n)), np.eye(n)
    options, a1, a2 = {
        "atc": ({}, eye, a),
        "cta": ({"order": "cta"}, a, eye),
        "both": ({"first_network": tp.Network(nx.path_graph(n))}, first, a),
    }[order]
    agents, w = task.agents(), np.random.default_rng(1).normal(1, 1, size=(n, 3))
    agents.weight.data.copy_(torch.tensor(w))
    options |= {"lr": lr, "eta": eta, "split": split, "chunk_size": chunk_size}
    network = tp.Network.from_matrix(a)
    method = tp.PenalizedDiffusion(agents, network, problem or task.problem(), **options)
    data = task.data()
    for _ in range(5):
        costs = method.step(next(data))
        seen = zip(task.shards, a1.T @ w, strict=True)
        assert_close(costs, [((x @ p - y) ** 2).sum() / max(len(y), 1) for (x, y), p in seen])
        w = numpy_round(task, w, a1, a2, lr, eta, split, **reference)
        assert_close(agents.weight, w)


@pytest.mark.parametrize("sizes", [(6, 6, 6, 6), (3, 7, 3, 1), (5, 0, 2, 0)], ids=str)
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("order", ORDERS)
def test_every_variant_follows_the_numpy_recursion(order, split, sizes):
    compare(regression(sizes), order, split)


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (tp.penalties.Cubic(), lambda v: 3 * v**2),
        (tp.penalties.SmoothAbs(0.3), lambda v: v / np.hypot(v, 0.3)),
        (lambda v: v, np.sign),
    ],
)
def test_a_penalty_pulls_with_its_own_slope(penalty, slope):
    task = regression()
    compare(task, problem=task.problem(penalty=penalty), slope=slope)


@pytest.mark.parametrize("split", SPLITS)
def test_strict_sets_the_slope_and_the_stand_in_the_direction(split):
    task = regression()
    problem = task.problem(strict=lambda *inputs: half_plane(*inputs).round() - 0.5)
    compare(task, split=split, problem=problem, true=lambda g: g.round() - 0.5)


@given(st.data())
def test_any_shards_holders_and_weights_follow_the_numpy_recursion(data):
    sizes = data.draw(st.lists(st.integers(0, 4), min_size=1, max_size=6).filter(any))
    some = st.lists(st.integers(0, len(sizes) - 1), min_size=1, unique=True)
    task = regression(sizes, data.draw(some), data.draw(some), seed=data.draw(st.integers(0, 99)))
    q = [data.draw(st.sampled_from([0, 0.5, 2])) for _ in sizes]
    order, split = data.draw(st.sampled_from(ORDERS)), data.draw(st.sampled_from(SPLITS))
    compare(task, order, split, task.problem(q), data.draw(st.sampled_from([None, 1, 2])), q=q)


def test_theta_follows_a_scheduler():
    task, a = regression(), metropolis(nx.cycle_graph(4))
    method = tp.PenalizedDiffusion(task.agents(), ring(4), task.problem(), lr=0.04, theta=0.4)
    tp.fit(method, task.data(), steps=9, scheduler=lr_scheduler.StepLR(method, 3, 0.5))
    w = np.zeros((4, 3))
    for round in range(9):
        lr = 0.04 * 0.5 ** (round // 3)
        w = numpy_round(task, w, np.eye(4), a, lr, lr**-0.4)
    assert_close(method.agents.weight, w)
    assert method.eta == pytest.approx(0.005**-0.4)


def test_lr_eta_network_and_args_can_change_between_rounds():
    task = regression()
    problem, batch = task.problem(), task.data().whole()
    method = tp.PenalizedDiffusion(task.agents(), ring(4), problem, lr=0.04, theta=0.5)
    method.step(batch)
    method.lr, method.eta, method.network = 0.02, 3, tp.Network(nx.star_graph(3))
    on, below = problem.constraints
    below.args[1].sub_(1)
    on.args = (on.args[0], on.args[1] + 1)
    task.offsets -= 1
    task.equality_offsets += 1
    w = method.agents.weight.detach().numpy().copy()
    method.step(batch)
    star = metropolis(nx.star_graph(3))
    assert_close(method.agents.weight, numpy_round(task, w, np.eye(4), star, 0.02, 3))


def cvxpy_optimum(task, eta=None):
    """The constrained optimum, or with `eta` the penalised one."""
    w = cp.Variable(3)
    cost = sum(cp.sum_squares(x @ w - y) / len(y) for x, y in task.shards)
    g = task.normals.reshape(-1, 3) @ w - task.offsets.ravel()
    h = task.equality_normals.reshape(-1, 3) @ w - task.equality_offsets.ravel()
    if eta is None:
        program = cp.Problem(cp.Minimize(cost), [g <= 0, h == 0])
    else:
        penalties = cp.sum_squares(cp.pos(g)) + cp.sum_squares(h)
        program = cp.Problem(cp.Minimize(cost + eta * penalties))
    program.solve(cp.CLARABEL)
    return w.value


def limit(task, network, steps, **options):
    method = tp.PenalizedDiffusion(task.agents(), network, task.problem(), **options)
    return tp.fit(method, task.data(), steps=steps).model.numpy()


def test_the_unsplit_limit_on_a_complete_graph_is_the_penalised_optimum():
    task, network = regression(), tp.Network(tp.topologies.complete(4))
    found = limit(task, network, 300, lr=0.08, eta=5, split="none")
    assert_close(found, cvxpy_optimum(task, eta=5), atol=1e-5)


def test_the_limit_on_a_ring_nears_the_penalised_optimum_in_proportion_to_the_step():
    task = regression()
    optimum = cvxpy_optimum(task, eta=2)
    coarse, fine = (
        np.linalg.norm(limit(task, ring(4), int(7 / lr), lr=lr, eta=2) - optimum)
        for lr in (0.04, 0.01)
    )
    assert 3 < coarse / fine < 5


def test_the_limit_nears_the_constrained_optimum_as_eta_grows():
    task, network = regression(), tp.Network(tp.topologies.complete(4))
    optimum, distances = cvxpy_optimum(task), []
    for eta, steps in [(6, 300), (40, 1200)]:
        found = limit(task, network, steps, lr=0.5 / eta, eta=eta, split="none")
        assert_close(found, cvxpy_optimum(task, eta), atol=1e-4)
        distances.append(np.linalg.norm(found - optimum))
    assert distances[1] < distances[0] / 2


def test_shard_sizes_as_agent_weights_give_the_pooled_optimum():
    task = regression((30, 0, 4, 11))
    problem = tp.Problem(squared_error, agent_weights=task.data().sizes)
    network = tp.Network(tp.topologies.complete(4))
    method = tp.PenalizedDiffusion(task.agents(), network, problem, lr=0.02)
    report = tp.fit(method, task.data(), steps=100)
    x, y = map(np.concatenate, zip(*task.shards, strict=True))
    optimum, residual, *_ = np.linalg.lstsq(x, y)
    assert_close(report.model, optimum, atol=1e-8)
    assert report.cost == pytest.approx(residual[0])


def test_one_agent_without_constraints_is_sgd_on_a_module():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.Tanh())
    x = torch.randn(9, 3).double()
    problem = tp.Problem(lambda model, x: (model(x) - 1).square().mean())
    method = tp.PenalizedDiffusion(tp.Agents(model.double(), 1), ring(1), problem, lr=0.1)
    sgd = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(4):
        method.step(x[None])
        sgd.zero_grad()
        problem.cost(model, x).backward()
        sgd.step()
    torch.testing.assert_close(method.agents[0].state_dict(), model.state_dict())


def test_news_travels_one_link_a_round():
    method = tracking(9)
    for _ in range(2):
        method.step(torch.eye(9)[4])
    assert method.agents.weight[:, 0].nonzero().flatten().tolist() == [2, 3, 4, 5, 6]


@pytest.mark.parametrize("eta", [0, 5])
def test_a_norm_constraint_at_zero_gives_no_nan(eta):
    ball = tp.Inequality(lambda w, _: w.square().sum().sqrt() - 1)
    problem = tp.Problem(lambda w, _: w.sum(), [ball])
    agents = tp.Agents(torch.zeros(2), 3)
    tp.PenalizedDiffusion(agents, ring(3), problem, lr=0.1, eta=eta, split="none").step()
    assert_close(agents.weight, np.full((3, 2), -0.1), atol=1e-7)


def test_a_constraint_without_a_gradient_points_to_strict():
    problem = tp.Problem(lambda w, _: w**2, [tp.Inequality(lambda w, _: (w > 0).float())])
    method = tp.PenalizedDiffusion(tp.Agents(torch.ones(()), 3), ring(3), problem, lr=0.1, eta=1)
    with pytest.warns(UserWarning, match="strict="):
        method.step()


def test_it_is_an_optimizer_whose_costs_are_detached_and_stay_put():
    method = capped()
    assert isinstance(method, torch.optim.Optimizer)
    method.zero_grad()
    costs = method.step()
    method.step()
    assert (costs.tolist(), costs.requires_grad, method.round) == ([4.0] * 4, False, 2)
    with pytest.raises(ValueError, match="one parameter group"):
        method.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})


def test_a_saved_state_goes_on_with_the_same_bits():
    first, second = capped(eta=None, theta=0.5), capped(lr=0.001)
    tp.fit(first, steps=7, scheduler=lr_scheduler.ExponentialLR(first, 0.9))
    file = io.BytesIO()
    torch.save([first.state_dict(), first.agents.state_dict()], file)
    state, weights = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.load_state_dict(state)
    second.agents.load_state_dict(weights)
    for method in (first, second):
        tp.fit(method, steps=20)
    assert (second.round, second.lr, second.eta) == (27, first.lr, first.eta)
    assert torch.equal(first.agents.weight, second.agents.weight)


def test_the_state_of_another_optimizer_is_refused():
    method = capped()
    with pytest.raises(ValueError, match="another optimiser"):
        method.load_state_dict(torch.optim.SGD([method.agents.weight]).state_dict())


def test_a_copy_moves_its_own_agents():
    method = capped()
    lr_scheduler.StepLR(method, 5)
    method.step()
    twin = copy.deepcopy(method)
    twin.step()
    assert_close(method.agents.weight, [[0.16]] * 4)
    assert_close(twin.agents.weight, [[0.16 + 0.08 * 1.84]] * 4)


def test_it_follows_the_agents_to_another_dtype():
    method = capped(dtype=torch.float32)
    method.step()
    method.agents.double()
    assert method.step().dtype == torch.float64
    assert_close(method.agents.weight, [[0.16 + 0.08 * 1.84]] * 4, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -0.1}, r"lr is -0\.1.*positive"),
        ({"lr": 0}, "lr is 0"),
        ({"lr": float("nan")}, "lr is nan"),
        ({"eta": -1}, "eta is -1"),
        ({"theta": 0.5}, "both eta=9 and theta=0.5.*one of them"),
        ({"eta": None}, "neither eta nor theta"),
        ({"eta": None, "theta": 1}, "theta is 1.*between 0 and 1"),
        ({"order": "ATC"}, "'atc', 'cta'"),
        ({"split": True}, "'none', 'penalty', 'all'"),
        ({"order": "cta", "first_network": ring(4)}, "order='atc'"),
        ({"first_network": ring(5)}, "5 agents.*holds 4"),
        ({"holders": [1, 4]}, "'cap'.*lists 4.*0 to 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        capped(**options)


def build(problem, network=None):
    agents = tp.Agents(torch.zeros(3), 4)
    return tp.PenalizedDiffusion(agents, network or ring(4), problem, lr=0.1, eta=1)


def total(w, _, *args):
    return w.sum()


def test_sizes_that_differ_from_the_number_of_agents_give_both_numbers():
    with pytest.raises(ValueError, match=r"network has 5 agents.*holds 4"):
        build(tp.Problem(total), ring(5))
    with pytest.raises(ValueError, match=r"args\[0\] has 3 rows, but 4 agents"):
        build(tp.Problem(total, [tp.Inequality(total, args=(torch.ones(3),))]))
    with pytest.raises(ValueError, match="2 entries, but there are 4"):
        build(tp.Problem(total, agent_weights=[1, 2]))
    with pytest.raises(ValueError, match=r"\(5, 2\), but there are 4 agents"):
        build(tp.Problem(total)).step(torch.ones(5, 2))
    with pytest.raises(ValueError, match="2 shards, but there are 4"):
        build(tp.Problem(total)).step(tp.AgentData([torch.ones(1), torch.ones(2)]).whole())


def test_a_cost_that_is_not_a_scalar_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3,\).*scalar.*mean"):
        build(tp.Problem(lambda w, _: w**2)).step()


def test_a_comparison_as_a_constraint_is_refused():
    with pytest.raises(TypeError, match="a - b"):
        build(tp.Problem(total, [tp.Inequality(lambda w, _: w <= 1)])).step()


def test_pooled_constraints_are_refused():
    with pytest.raises(ValueError, match="pooled="):
        build(tp.Problem(total, [tp.Inequality(total, pooled=True)]))


def test_a_problem_cannot_be_swapped_unnoticed():
    with pytest.raises(AttributeError, match="new method"):
        capped().problem = tp.Problem(total)
