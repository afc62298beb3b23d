import copy
import shutil
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch._inductor.utils import run_and_get_code

import torchpenal as tp
from tests.support import assert_close, regression, ring
from torchpenal.backend.compiling import Compiler

PENALIZED = partial(tp.PenalizedDiffusion, lr=0.02, eta=3.0)
EXACT = partial(tp.ExactDiffusion, lr=0.02, eta=3.0)
both_methods = pytest.mark.parametrize("build", [PENALIZED, EXACT], ids=["penalized", "exact"])

GLOBAL_NUMBER = 1.0
GLOBAL_TENSOR = torch.tensor(1.0, dtype=torch.float64)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs compiled so far. They keep the guards, and skip the slow generation of C++."""
    compile, found = torch.compile, []

    def backend(graph, inputs, **_):
        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        found.append(graph)  # only now, since the backend may ask for a fresh trace
        return compiled

    def quick(fn, **settings):
        return compile(fn, **settings | {"backend": backend, "options": None})

    monkeypatch.setattr(torch, "compile", quick)
    return found


def twins(build, template, problem, **options):
    """The same method twice: eager, then compiled."""
    return [
        build(tp.Agents(template, 4), ring(4), problem, compile=compile, **options)
        for compile in (False, True)
    ]


def step_alike(methods, batch=None, rounds=1, atol=1e-10):
    eager, compiled = methods
    for _ in range(rounds):
        assert_close(compiled.step(batch), eager.step(batch), atol)
        assert_close(compiled.agents.weight, eager.agents.weight.detach(), atol)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def descent(cost):
    """With the cost `(w - target)² / 2`, a round goes all the way to the target."""
    agents = tp.Agents(zeros(), 4)
    return tp.PenalizedDiffusion(agents, ring(4), tp.Problem(cost), lr=1, compile=True)


def recorded(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(warning.message) for warning in caught]


@both_methods
def test_new_steps_args_and_minibatches_agree_with_eager_and_need_one_graph(build, graphs):
    case = regression(holders=[0, 2, 3])
    problem, data = case.problem(agent_weights=[1, 2, 3, 4]), case.data(batch_size=3)
    methods, below = twins(build, zeros(3), problem), problem.constraints[1]
    step_alike(methods, next(data), rounds=2)
    for method in methods:
        method.lr, method.eta = 0.01, 5.0
    step_alike(methods, next(data))
    below.args[1].sub_(0.5)
    step_alike(methods, next(data))
    below.args = (below.args[0].flip(0), below.args[1] - 0.2)
    step_alike(methods, next(data))
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(method, 0.8) for method in methods]
    for _ in range(10):
        step_alike(methods, next(data))
        for scheduler in schedulers:
            scheduler.step()
    assert len(graphs) == 1


def test_automatic_steps_agree_with_eager_and_need_one_graph(graphs):
    case = regression()
    methods = twins(tp.ExactDiffusion, zeros(3), case.problem())
    data = case.data(batch_size=3)
    for _ in range(30):
        step_alike(methods, next(data), atol=1e-8)
    for method in methods:
        method.lr, method.eta = 0.01, 2.0
    step_alike(methods, next(data), rounds=2, atol=1e-8)
    assert len(graphs) == 1


def test_ragged_shards_in_chunks_with_momentum_agree_with_eager(graphs):
    case = regression(sizes=(4, 0, 4, 6))
    methods = twins(PENALIZED, zeros(3), case.problem(), chunk_size=3, momentum=0.5)
    step_alike(methods, case.data().whole(), rounds=3)
    assert len(graphs) == 1


@both_methods
def test_each_round_returns_its_own_unweighted_costs(build, graphs):
    problem = tp.Problem(lambda w, target: (w - target) ** 2, agent_weights=[1, 2, 3, 4])
    method = build(tp.Agents(zeros(), 4), ring(4), problem, compile=True)
    found, expected = [], []
    for targets in noise(3, 4):
        expected.append((method.agents.weight.detach()[:, 0] - targets) ** 2)
        found.append(method.step(targets))
    assert_close(torch.stack(found), torch.stack(expected))
    assert len(graphs) == 1


@pytest.mark.parametrize("compile", [False, True])
@both_methods
def test_a_cost_that_is_a_view_of_the_weights_keeps_its_value(build, compile, graphs):
    agents = tp.Agents(zeros(2) + 1, 4)
    method = build(agents, ring(4), tp.Problem(lambda w, _: w[0]), compile=compile)
    assert_close(method.step(), [1] * 4)
    assert_close(agents.weight, [[0.98, 1]] * 4)


@pytest.mark.parametrize("kind", ["number", "tensor"])
@pytest.mark.parametrize("place", ["closure", "global"])
def test_a_change_in_what_a_callable_reads_is_noticed(place, kind, graphs, monkeypatch):
    wrap = float if kind == "number" else partial(torch.tensor, dtype=torch.float64)
    target = wrap(1.0)
    costs = {
        "closure": lambda w, _: (w - target) ** 2 / 2,
        "global": lambda w, _: (w - GLOBAL_NUMBER * GLOBAL_TENSOR) ** 2 / 2,
    }
    method = descent(costs[place])
    for value in (1.0, 5.0):
        target = wrap(value)
        monkeypatch.setitem(globals(), f"GLOBAL_{kind.upper()}", target)
        method.step()
        assert_close(method.agents.weight, [[value]] * 4)
    if kind == "tensor":
        target.fill_(7)
        method.step()
        assert_close(method.agents.weight, [[7]] * 4)
    assert len(graphs) == (2 if kind == "number" else 1)


def test_a_number_that_keeps_changing_ends_in_eager_mode(graphs):
    target = 0.0
    method = descent(lambda w, _: (w - target) ** 2 / 2)

    def run():
        nonlocal target
        for value in range(2, 7):
            target = float(value)
            method.step()
            assert_close(method.agents.weight, [[value]] * 4)

    with torch._dynamo.config.patch(recompile_limit=2):
        (message,) = recorded(run)
    assert "runs eagerly" in message
    assert "args" in message


def test_a_callable_may_filter_on_requires_grad(graphs):
    model = nn.Linear(2, 1).double()
    model.bias.requires_grad_(False)

    def decay(model, _):
        return sum(p.square().sum() for p in model.parameters() if p.requires_grad) / 2

    agents = tp.Agents(model, 4)
    method = tp.PenalizedDiffusion(agents, ring(4), tp.Problem(decay), lr=0.25, compile=True)
    start = model.weight.detach()
    assert_close(method.step(), start.square().sum() / 2)
    assert_close(agents.weight, 0.75 * start.expand(4, 2))
    assert len(graphs) == 1


def test_batch_norm_keeps_each_agents_statistics_and_follows_eval(graphs):
    model = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1)).double()
    methods = twins(PENALIZED, model, tp.Problem(lambda model, x: model(x).square().mean()))
    x = noise(4, 5, 2)
    step_alike(methods, x, rounds=2)
    assert len(graphs) == 1
    for method in methods:
        method.agents.eval()
    step_alike(methods, x)
    for agent, trained in enumerate(methods[1].agents):
        assert_close(trained[0].running_mean, 0.19 * x[agent].mean(0))
        assert trained[0].num_batches_tracked == 2


def test_an_lstm_ends_right_with_at_most_one_warning(graphs):
    problem = tp.Problem(lambda model, x: model(x)[0].square().mean())
    methods = twins(PENALIZED, nn.LSTM(2, 2), problem)
    messages = recorded(lambda: step_alike(methods, noise(4, 3, 2).float(), 3, atol=1e-6))
    assert sum("compile" in message for message in messages) <= 1
    assert all("compile" in message or "loop" in message for message in messages)


@both_methods
def test_a_looped_callable_ends_right_with_one_warning_about_compiling(build, graphs):
    def branching(w, target):
        return (w - target) ** 2 if target > 0 else w**2

    methods = twins(build, zeros(), tp.Problem(branching))
    messages = recorded(lambda: step_alike(methods, noise(4), rounds=3))
    (message,) = [message for message in messages if "compile" in message]
    assert "'branching' runs in a loop" in message
    assert not graphs


def test_any_failure_of_the_compiler_ends_in_eager_mode(monkeypatch):
    def broken(*_):
        raise AssertionError("a guard failed")

    monkeypatch.setattr(torch, "compile", lambda fn, **_: broken)
    with pytest.warns(UserWarning, match="runs eagerly.*a guard failed"):
        assert Compiler()(lambda x: x + 1, 1) == 2


def test_a_copy_goes_on_by_itself(graphs):
    problem = tp.Problem(lambda w, _: (w - 2) ** 2, [tp.Inequality(lambda w, _: w - 0.1)])
    eager, compiled = twins(EXACT, zeros(), problem)
    step_alike([eager, compiled], rounds=3)
    before = compiled.agents.weight.detach().clone()
    step_alike([eager, copy.deepcopy(compiled)], rounds=3)
    assert_close(compiled.agents.weight, before, atol=0)
    assert len(graphs) == 2


def test_without_a_cpp_compiler_it_warns_once_and_runs_eagerly():
    method = descent(lambda w, target: (w - target) ** 2 / 2)

    def run():
        for value in (3.0, 4.0):
            method.step(zeros(4) + value)
            assert_close(method.agents.weight, [[value]] * 4)

    absent = {"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}
    with torch._inductor.config.patch(absent):
        (message,) = recorded(run)
    assert "no working C++ compiler" in message


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_generated_code_follows_the_recursion():
    method = descent(lambda w, target: (w - target) ** 2 / 2)
    assert_close(method.step(zeros(4) + 4), [8] * 4)
    method.lr = 0.5
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_close(method.step(zeros(4) + 2), [2] * 4)
    assert_close(method.agents.weight, [[3]] * 4)


@pytest.mark.skipif(not shutil.which("c++"), reason="reads generated C++")
def test_threads_do_not_start_once_for_every_agent():
    def gradient(_, x, residual):  # three parameters are fewer than any SIMD register holds
        return (x * residual[..., None]).sum(1)

    inputs = noise(1000, 32, 3).float(), noise(1000, 32).float()
    with torch._inductor.config.patch({"cpp.threads": 2, "fx_graph_cache": False}):
        found, [code] = run_and_get_code(Compiler(1000), gradient, None, *inputs)
    assert_close(found, gradient(None, *inputs), 1e-4)
    assert -1 < code.rfind("omp parallel") < code.index("for(int64_t x0")


def test_adam_diffusion_compiles_once_through_its_warm_up_probes_and_decay(graphs):
    case = regression(holders=(3, 0))
    eager, compiled = twins(tp.AdamDiffusion, torch.zeros(3).double(), case.problem())
    counts = []
    for method in (eager, compiled):
        tp.fit(method, case.data(), steps=40, callback=lambda _: counts.append(len(graphs)))
    assert 0 < counts[42] == len(graphs)
    assert_close(compiled.agents.weight, eager.agents.weight.detach(), atol=1e-8)
