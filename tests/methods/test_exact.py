import io

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpenal as tp
from tests.support import (
    assert_close,
    directed_ring,
    half_plane,
    metropolis,
    read_log,
    regression,
    ring,
    squared_error,
)

GIVEN = {"lr": 0.05, "eta": 2.0}


def solve(cost, constraints):
    program = cp.Problem(cp.Minimize(cost), constraints)
    program.solve(cp.CLARABEL)
    assert program.status == "optimal"


def least_squares(task, w):
    return sum(cp.sum_squares(x @ w - y) / len(y) for x, y in task.shards)


def cvxpy_solution(task):
    """The optimum, and the duals of the inequalities and of the equalities."""
    w = cp.Variable(3)
    below = task.normals.reshape(-1, 3) @ w <= task.offsets.ravel()
    on = task.equality_normals.reshape(-1, 3) @ w == task.equality_offsets.ravel()
    solve(least_squares(task, w), [below, on])
    return w.value, below.dual_value, on.dual_value


def optimum(task):
    """To the last digits: CVXPY tells which constraints bind, and a linear solve does the rest."""
    binds = cvxpy_solution(task)[1] > 1e-5
    a = np.vstack([task.normals.reshape(-1, 3)[binds], task.equality_normals.reshape(-1, 3)])
    b = np.concatenate([task.offsets.ravel()[binds], task.equality_offsets.ravel()])
    hessian = sum(x.T @ x / len(y) for x, y in task.shards)
    pull = sum(x.T @ y / len(y) for x, y in task.shards)
    system = np.block([[hessian, a.T], [a, np.zeros((len(a), len(a)))]])
    return np.linalg.solve(system, np.concatenate([pull, b]))[:3]


def method_for(task, **options):
    return tp.ExactDiffusion(task.agents(), ring(len(task.shards)), task.problem(), **options)


def stacked(task, dtype=torch.float64):
    columns = zip(*task.shards, strict=True)
    return tuple(torch.tensor(np.stack(column), dtype=dtype) for column in columns)


def error(method, target):
    """Of the agent that is furthest off."""
    return np.abs(method.agents.weight.detach().numpy() - target).max()


def run(method, batch, rounds):
    for _ in range(rounds):
        method.step(batch)
    return method.agents.weight.detach()


def reach(method, batch, target, atol, rounds):
    """Run until every agent stays at the target for ten rounds, and give the rounds taken."""
    streak = 0
    while streak < 10:
        assert method.round < rounds, f"the error is still {error(method, target):.2g}"
        method.step(batch)
        streak = streak + 1 if error(method, target) <= atol else 0
    return method.round


def scalar_method(constraints, num_agents=4, **options):
    """Every agent minimises `(w - 2)²`."""
    problem = tp.Problem(lambda w, _: (w - 2) ** 2, constraints)
    agents = tp.Agents(torch.zeros((), dtype=torch.float64), num_agents)
    return tp.ExactDiffusion(agents, ring(num_agents), problem, **options)


def cap(**options):
    return tp.Inequality(lambda w, _: w - 1, name="cap", **options)


@pytest.mark.parametrize("decay", [1.0, 0.9])
def test_given_steps_follow_the_recursion(decay):
    task, graph, q = regression(holders=[3, 0]), nx.path_graph(4), [1.0, 0.5, 2.0, 1.5]
    method = tp.ExactDiffusion(task.agents(), tp.Network(graph), task.problem(q), **GIVEN)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(method, decay)
    lr, rho, mix = GIVEN["lr"], 2 * GIVEN["eta"], metropolis(graph)
    w, u, lam, nu = np.zeros((4, 3)), np.zeros((4, 3)), np.zeros((2, 2)), np.zeros((1, 1))
    for _ in range(30):
        gradient = np.stack(
            [2 * q[k] * x.T @ (x @ w[k] - y) / len(y) for k, (x, y) in enumerate(task.shards)]
        )
        for i, k in enumerate(task.holders):
            s = np.maximum(lam[i] + rho * (task.normals[i] @ w[k] - task.offsets[i]), 0)
            lam[i] = (lam[i] + s) / 2
            gradient[k] += s @ task.normals[i]
        for i, k in enumerate(task.equality_holders):
            s = nu[i] + rho * (task.equality_normals[i] @ w[k] - task.equality_offsets[i])
            nu[i] = (nu[i] + s) / 2
            gradient[k] += s @ task.equality_normals[i]
        psi = w - lr * (gradient + u)
        w = (psi + mix.T @ psi) / 2
        u += (psi - w) / lr
        lr *= decay
        method.step(stacked(task))
        scheduler.step()
        assert_close(method.agents.weight, w)
    assert lam.any()
    assert_close(method.multipliers["below"], lam)
    assert_close(method.multipliers["on"], nu)


@pytest.mark.parametrize("options", [{}, GIVEN, {"lr": 0.05}, {"eta": 2.0}], ids=str)
def test_it_reaches_the_optimum_to_eight_digits_with_any_steps_given(options):
    task = regression(holders=[0, 2])
    method = method_for(task, **options)
    reach(method, stacked(task), optimum(task), atol=1e-8, rounds=3000)
    assert {name: getattr(method, name) for name in options} == options


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10_000),
    count=st.integers(2, 6),
    size=st.integers(2, 4),
    topology=st.sampled_from(["ring", "path", "star", "complete", "erdos_renyi"]),
    draws=st.data(),
)
def test_random_convex_problems_agree_with_cvxpy(seed, count, size, topology, draws):
    def holders(most):
        return draws.draw(st.lists(st.integers(0, count - 1), max_size=most, unique=True))

    rng, w = np.random.default_rng(seed), cp.Variable(size)
    x = rng.normal(size=(count, 6, size))
    y = np.einsum("krm,km->kr", x, rng.normal(1, 2, size=(count, size)))
    inside = rng.normal(size=size)  # it meets every constraint
    ours, theirs = [], []
    for equality, agents in [(False, holders(count)), (True, holders(size - 1))]:
        if agents:
            a = rng.normal(size=(len(agents), 1 if equality else 2, size))
            b = a @ inside + (0 if equality else rng.uniform(0.1, 1, size=a.shape[:2]))
            ours.append(tp.constraints.linear(a, b, equality=equality, agents=agents))
            residual = a.reshape(-1, size) @ w - b.ravel()
            theirs.append(residual == 0 if equality else residual <= 0)
    if agents := holders(count):
        center = inside + rng.normal(size=size)
        radius = np.linalg.norm(center - inside) + 0.3
        ours.append(tp.constraints.norm_ball(radius, center=center, agents=agents))
        theirs.append(cp.norm(w - center) <= radius)
    solve(cp.sum_squares(x.reshape(-1, size) @ w - y.ravel()), theirs)
    method = tp.ExactDiffusion(
        tp.Agents(torch.zeros(size, dtype=torch.float64), count),
        tp.Network(getattr(tp.topologies, topology)(count)),
        tp.Problem(squared_error, ours),
    )
    reach(method, (torch.tensor(x), torch.tensor(y)), w.value, atol=3e-4, rounds=2000)


def test_multipliers_are_cvxpys_duals_and_are_logged(tmp_path):
    task = regression(holders=[3, 0, 2])
    method = method_for(task)
    assert (method.multipliers, method.lr, method.eta) == ({}, None, None)
    tp.fit(method, stacked(task), steps=350, log_dir=tmp_path)
    _, below, on = cvxpy_solution(task)
    assert below.max() > 1
    assert_close(method.multipliers["below"], below.reshape(3, 2), atol=1e-4)
    assert_close(method.multipliers["on"], on.reshape(1, 1), atol=1e-4)
    log = read_log(tmp_path)
    assert log.Scalars("multiplier/below")[-1].value == pytest.approx(below.sum(), rel=1e-4)
    assert log.Scalars("multiplier/on")[-1].value == pytest.approx(abs(on[0]), rel=1e-4)
    assert log.Scalars("lr")[-1].value == pytest.approx(method.lr)


@pytest.mark.parametrize(("part", "factor"), [("cost", 1e3), ("cost", 1e-3), ("constraint", 1e3)])
def test_scaling_changes_neither_the_answer_nor_much_the_rounds(part, factor):
    task = regression(holders=[0, 2])
    batch, target = stacked(task), optimum(task)
    plain = reach(method_for(task), batch, target, atol=1e-6, rounds=1000)
    if part == "constraint":
        task.normals, task.offsets = factor * task.normals, factor * task.offsets
    problem = task.problem([factor] * 4 if part == "cost" else None)
    method = tp.ExactDiffusion(task.agents(), ring(4), problem)
    reach(method, batch, target, atol=1e-6, rounds=1.5 * plain)


@pytest.mark.parametrize("squared", [False, True])
def test_a_linear_cost_ends_on_the_far_side_of_a_ball(squared):
    slopes = torch.tensor([[1.0, 2.0], [3.0, -1.0], [-1.0, 3.0]], dtype=torch.float64)
    ball = tp.constraints.norm_ball(2, agents=[1])
    if squared:
        ball = tp.Inequality(lambda w, _: w @ w - 4, agents=[1])
    agents = tp.Agents(torch.zeros(2, dtype=torch.float64), 3)
    method = tp.ExactDiffusion(agents, ring(3), tp.Problem(lambda w, c: c @ w, [ball]))
    reach(method, slopes, [-1.2, -1.6], atol=1e-8, rounds=1500)


@pytest.mark.parametrize("kind", [tp.Inequality, tp.Equality])
@pytest.mark.parametrize("holders", [None, [3, 1]])
def test_a_pooled_constraint_bounds_the_mean_over_its_holders(holders, kind):
    task, w = regression(holders=holders), cp.Variable(3)
    residual = task.normals.mean(0) @ w - task.offsets.mean(0)
    bound = residual <= 0 if kind is tp.Inequality else residual == 0
    solve(least_squares(task, w), [bound])
    args = (torch.tensor(task.normals), torch.tensor(task.offsets))
    mean = kind(half_plane, args=args, agents=holders, pooled=True, name="mean")
    method = tp.ExactDiffusion(task.agents(), ring(4), tp.Problem(squared_error, [mean]))
    reach(method, stacked(task), w.value, atol=1e-6, rounds=1500)
    prices = np.tile(bound.dual_value, (len(task.holders), 1))
    assert_close(method.multipliers["mean"], prices, atol=1e-3)


def test_a_scheduler_multiplies_the_automatic_step():
    plain, slowed = scalar_method([]), scalar_method([])
    torch.optim.lr_scheduler.LambdaLR(slowed, lambda _: 0.25)
    move = run(plain, None, 1)
    assert (move > 0).all()
    assert_close(run(slowed, None, 1), move / 4)
    assert slowed.lr == pytest.approx(plain.lr / 4)


def test_a_step_decayed_to_zero_leaves_the_model_at_the_optimum():
    method = scalar_method([cap(agents=[0])])
    scheduler = torch.optim.lr_scheduler.LinearLR(method, 1.0, 0.0, total_iters=300)
    assert_close(tp.fit(method, steps=330, scheduler=scheduler).model, 1, atol=1e-4)


@pytest.mark.parametrize("kind", ["automatic", "given", "minibatches", "strict"])
@pytest.mark.parametrize("cut", [1, 60])
def test_a_saved_state_goes_on_with_the_same_bits(kind, cut):
    task = regression()
    data = task.data(batch_size=2 if kind == "minibatches" else None)
    batches = [batch for batch, _ in zip(data, range(cut + 45), strict=False)]

    def build():
        problem = task.problem(strict=half_plane if kind == "strict" else None)
        options = GIVEN if kind == "given" else {}
        return tp.ExactDiffusion(task.agents(), ring(4), problem, **options)

    first, second, file = build(), build(), io.BytesIO()
    for batch in batches[:cut]:
        first.step(batch)
    torch.save([first.agents.state_dict(), first.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    second.agents.load_state_dict(weights)
    second.load_state_dict(state)
    for batch in batches[cut:]:
        first.step(batch)
        second.step(batch)
    assert torch.equal(second.agents.weight, first.agents.weight)
    assert torch.equal(second.multipliers["below"], first.multipliers["below"])


@pytest.mark.parametrize("options", [{}, GIVEN], ids=str)
def test_float32_rounding_does_not_build_up(options):
    task = regression(sizes=(6,) * 5)
    problem = task.problem()
    for constraint in problem.constraints:
        constraint.args = tuple(arg.float() for arg in constraint.args)
    method = tp.ExactDiffusion(task.agents().float(), ring(5), problem, **options)
    batch, target = stacked(task, torch.float32), optimum(task)
    reach(method, batch, target, atol=1e-5, rounds=2000)
    before = method.memory["u"].sum(0)
    for _ in range(10):
        run(method, batch, 100)
        assert error(method, target) <= 1e-5
    # Drift comes from the corrections, whose sum should stay zero.
    assert_close(method.memory["u"].sum(0), before, atol=1e-4)


@pytest.mark.parametrize("noise", [0.5, 2.0])
def test_noise_in_a_constraint_does_not_push_the_answer_inside(noise):
    """Clipping the noisy value itself would end near 0.87 and -0.15."""
    method = scalar_method([tp.Inequality(lambda w, e: w - 1 + e)])
    draws = noise * torch.tensor(np.random.default_rng(0).normal(size=(2000, 4)))
    path = torch.stack([run(method, batch, 1).mean() for batch in draws])
    # Each of four holders can place its bound only to within its own standard error.
    assert_close(path[1000:].mean(), 1, atol=4 * noise / 1000**0.5)


def test_the_strict_value_sets_the_bound_and_the_stand_in_only_the_direction():
    staircase = tp.Inequality(lambda w, _: w + 5, strict=lambda w, _: (50 * w).ceil() / 50 - 1)
    report = tp.fit(scalar_method([staircase]), steps=600)
    assert report.feasible
    assert report.max_violation == 0
    assert 0.95 <= report.model <= 1


def test_a_strict_bound_that_is_slack_pulls_nothing():
    slack = tp.Inequality(lambda w, _: w, strict=lambda w, _: w.round() - 7, name="slack")
    method = scalar_method([slack])
    assert_close(run(method, None, 100), np.full((4, 1), 2.0), atol=1e-6)
    assert not method.multipliers["slack"].any()


def test_a_penalty_is_refused():
    with pytest.raises(ValueError, match=r"'cap' sets penalty=.*PenalizedDiffusion"):
        scalar_method([cap(penalty=tp.penalties.Cubic())])


def test_a_network_that_is_not_symmetric_is_refused_at_any_time():
    method, lopsided = scalar_method([]), tp.Network.from_matrix(directed_ring(4))
    with pytest.raises(ValueError, match="not symmetric"):
        tp.ExactDiffusion(method.agents, lopsided, method.problem)
    with pytest.raises(ValueError, match="not symmetric"):
        method.network = lopsided


@pytest.mark.parametrize(
    ("name", "value"), [("lr", 0), ("lr", -1), ("lr", np.nan), ("eta", -1), ("eta", np.inf)]
)
def test_a_step_out_of_range_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        scalar_method([], **{name: value})
    with pytest.raises(ValueError, match=name):
        setattr(scalar_method([]), name, value)
