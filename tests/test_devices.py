import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpenal as tp
from tests.support import assert_close, regression, ring
from torchpenal.network.faults import Faults
from torchpenal.tuning import scales

METHODS = {
    "penalized": partial(tp.PenalizedDiffusion, lr=0.02, eta=3.0, momentum=0.5),
    "adam": partial(tp.PenalizedDiffusion, lr=0.02, eta=3.0, optimizer=torch.optim.Adam),
    "exact": partial(tp.ExactDiffusion, lr=0.02, eta=3.0),
    "automatic": tp.ExactDiffusion,
    "tracked": partial(tp.AdamDiffusion, lr=0.02),
}
every_method = pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Strays(TorchDispatchMode):
    """Notes the operators that mix devices, some of which `meta` lets pass.

    A wait for the device needs no watching: reading a value of a `meta` tensor raises.
    """

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim]
        if len({tensor.device for tensor in tensors}) > 1:
            self.found.append(str(func))
        return func(*args, **(kwargs or {}))


def faulty_ring():
    return tp.Network(tp.topologies.ring(4), link_failure=0.3, agent_dropout=0.1)


def state_of(method):
    state = method.state_dict()
    stores = [state[name] for name in ("memory", "holder_memory", "shared_memory")]
    tensors = [x for x in tree_leaves(stores) if torch.is_tensor(x) and x.ndim]
    assert tensors
    return tensors


def test_the_watch_for_strays_sees_one():
    with Strays() as strays:
        torch.zeros(3, device="meta")[torch.tensor([0, 2])]
    assert strays.found


@pytest.mark.parametrize("batch_size", [None, 3])
@every_method
def test_a_round_on_another_device_mixes_in_no_cpu_tensor(build, batch_size):
    case = regression(sizes=(6, 4, 0, 6), holders=(3, 0))
    problem, data = case.problem(agent_weights=[1, 2, 3, 4]), case.data(batch_size=batch_size)
    method = build(case.agents().to("meta"), faulty_ring(), problem)
    method.step(next(data))
    with Strays() as strays:
        method.step(next(data))
        costs = method.step(next(data.to("meta")))
    assert not strays.found
    assert costs.is_meta
    assert costs.shape == (4,)
    assert all(tensor.is_meta for tensor in state_of(method))


class Shapes(TorchDispatchMode):
    """Notes the shapes of all that operators return."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.found |= {x.shape for x in tree_leaves(result) if torch.is_tensor(x)}
        return result


@pytest.mark.parametrize("network", [partial(ring, 4), faulty_ring], ids=["steady", "faulty"])
@pytest.mark.parametrize("name", ["penalized", "exact", "tracked"])
def test_later_rounds_wait_for_nothing_and_make_no_fresh_shape(name, network):
    case = regression(holders=(3, 0))
    method = METHODS[name](case.agents().to("meta"), network(), case.problem())
    data = case.data(batch_size=3).to("meta")
    batches = [next(data) for _ in range(8)]
    with Shapes() as early:
        for batch in batches[:4]:  # up to the first probe
            method.step(batch)
    with Shapes() as late:  # on `meta`, a wait or a shape that depends on values raises
        for batch in batches[4:]:
            method.step(batch)
    assert method.agents.weight.shape in late.found
    assert late.found <= early.found


def test_a_pooled_constraint_with_holders_mixes_in_no_cpu_tensor():
    budget = tp.Inequality(
        lambda w, _, cap: w.sum() - cap, args=(torch.ones(2),), agents=[3, 0], pooled=True
    )
    problem = tp.Problem(lambda w, _: w.square().sum(), [budget])
    method = tp.ExactDiffusion(tp.Agents(torch.zeros(3, device="meta"), 4), ring(4), problem)
    method.step()
    with Strays() as strays:
        method.step()
    assert not strays.found


def test_faults_are_drawn_on_the_device():
    ends = torch.arange(4, device="meta")
    with Strays() as strays:
        assert Faults(0.3, 0.1, seed=0).alive(5, ends, ends.roll(1)).is_meta
    assert not strays.found


@every_method
def test_the_state_follows_the_agents_to_another_device(build):
    case = regression(holders=(3, 0))
    method, data = build(case.agents(), faulty_ring(), case.problem()), case.data(batch_size=3)
    for _ in range(3):
        method.step(next(data))
    method.agents.to("meta")
    assert method.step(next(data)).is_meta
    assert all(tensor.is_meta for tensor in state_of(method))


@every_method
def test_the_state_follows_the_agents_to_another_dtype(build):
    targets = torch.arange(4.0)
    problem = tp.Problem(lambda w, t: (w - t) ** 2, [tp.Inequality(lambda w, _: w - 0.05)])
    kept, moved = (build(tp.Agents(torch.zeros(()), 4), ring(4), problem) for _ in range(2))
    for round in range(12):
        if round == 6:
            moved.agents.double()
        kept.step(targets)
        moved.step(targets)
    assert_close(moved.agents.weight, kept.agents.weight.detach(), atol=1e-5)
    assert {x.dtype for x in state_of(moved) if x.is_floating_point()} == {torch.float64}


def capped_line():
    """The data asks for weights of 2, and the constraint holds them at 1."""
    x = torch.randn(4, 16, 2, generator=torch.Generator().manual_seed(0))
    model = nn.Linear(2, 1, bias=False)
    nn.init.zeros_(model.weight)
    problem = tp.Problem(
        lambda model, batch: (model(batch[0])[:, 0] - batch[1]).square().mean(),
        [tp.Inequality(lambda model, _: model.weight - 1)],
    )
    return model, problem, (x, 2 * x.sum(-1))


@every_method
def test_rounds_under_autocast_stay_near_float32(build):
    model, problem, batch = capped_line()
    plain, mixed = (build(tp.Agents(model, 4), ring(4), problem) for _ in range(2))
    for _ in range(100):
        plain.step(batch)
        with torch.autocast("cpu", torch.bfloat16):
            mixed.step(batch)
    assert not torch.equal(mixed.agents.weight, plain.agents.weight)
    assert_close(mixed.agents.weight, plain.agents.weight.detach(), atol=0.02)
    assert {x.dtype for x in state_of(mixed) if x.is_floating_point()} == {torch.float32}


def test_fit_under_autocast_reaches_the_optimum_with_automatic_steps():
    model, problem, batch = capped_line()
    method = tp.ExactDiffusion(tp.Agents(model, 4), ring(4), problem)
    with torch.autocast("cpu", torch.bfloat16):
        report = tp.fit(method, batch, steps=200, tolerance=0.01, progress=False)
    assert report.model.weight.dtype == torch.float32
    assert_close(report.model.weight, [[1, 1]], atol=0.01)


def test_autocast_keeps_no_weights_of_earlier_rounds():
    casts = []

    class Casts(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func is torch.ops.aten._to_copy.default and result.dtype == torch.bfloat16:
                casts.append(weakref.ref(result.untyped_storage()))
            return result

    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    problem, batch = tp.Problem(lambda model, x: model(x).sum()), torch.ones(4, 3, 2)
    method = METHODS["penalized"](tp.Agents(model, 4), ring(4), problem)
    with torch.autocast("cpu", torch.bfloat16):
        with Casts():
            method.step(batch)
        method.step(batch)
        assert casts and not any(cast() is not None for cast in casts)


@pytest.mark.parametrize("norm", [nn.BatchNorm1d, nn.LayerNorm, partial(nn.GroupNorm, 2)])
def test_norm_layers_stay_vectorised_under_autocast(norm):
    def cost(model, x):
        return (model(x).float() - x).square().mean()

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model, x = nn.Sequential(nn.Linear(8, 8), norm(8)), torch.randn(16, 8)
    agents = tp.Agents(model, 4)
    with torch.autocast("cpu", torch.bfloat16):  # a loop would warn
        tp.PenalizedDiffusion(agents, ring(4), tp.Problem(cost), lr=1).step(x.expand(4, -1, -1))
        cost(model, x).backward()
    torch.optim.SGD(model.parameters(), lr=1).step()
    torch.testing.assert_close(agents[0].state_dict(), model.state_dict(), rtol=0, atol=0.005)


def test_a_default_device_does_not_draw_tensors_away_from_the_agents(tmp_path):
    shards = [(torch.ones(k + 1, 1), torch.ones(k + 1)) for k in range(4)]
    agents, network = tp.Agents(torch.zeros(1), 4), faulty_ring()
    with torch.device("meta"):
        data = tp.AgentData(shards, 2, agents=range(4))
        recall = tp.constraints.recall(0.9, pooled=True, data=data)
        problem = tp.Problem(lambda w, _: (w - 1).square().sum(), [recall])
        method = tp.ExactDiffusion(agents, network, problem)
        report = tp.fit(method, data, steps=50, log_dir=tmp_path)
    assert_close(report.model, [1], atol=0.01)


def test_the_network_combines_bfloat16_rows():
    network, x = tp.Network(tp.topologies.path(3)), torch.tensor([[3.0], [0], [6]]).bfloat16()
    for found, expected in ((network(x), [2, 3, 4]), (network.differences(x), [1, -3, 2])):
        assert found.dtype == torch.bfloat16
        assert_close(found.float().flatten(), expected)


@every_method
def test_bfloat16_weights_train(build):
    agents = tp.Agents(torch.zeros(2, dtype=torch.bfloat16), 4)
    method = build(agents, ring(4), tp.Problem(lambda w, _: (w - 1).square().sum()))
    for _ in range(150):
        method.step()
    assert agents.weight.dtype == torch.bfloat16
    assert_close(agents.weight.float(), torch.ones(4, 2), atol=0.06)  # smaller steps round to 0


@every_method
def test_step_hooks_fire_until_removed(build):
    problem = tp.Problem(lambda w, _: (w - 1) ** 2)
    method, seen = build(tp.Agents(torch.zeros(()), 4), ring(4), problem), []

    def note(optimizer, args, kwargs):
        if optimizer is method:
            seen.append(method.round)

    for register in (
        method.register_step_pre_hook,
        method.register_step_post_hook,
        register_optimizer_step_post_hook,
    ):
        with register(note):
            method.step()
    method.step()
    assert seen == [0, 2, 3]


@needs_cuda
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", ["penalized", "exact"])
def test_cuda_agrees_with_the_cpu(name, compile):
    case = regression(sizes=(6, 4, 0, 6), holders=(3, 0))
    cpu = METHODS[name](case.agents(), faulty_ring(), case.problem())
    cuda = METHODS[name](case.agents().cuda(), faulty_ring(), case.problem(), compile=compile)
    data = case.data(batch_size=3)
    for round in range(10):
        assert_close(cuda.step(data.batch(round)).cpu(), cpu.step(data.batch(round)), atol=1e-8)
    assert_close(cuda.agents.weight.cpu(), cpu.agents.weight.detach(), atol=1e-8)


@needs_cuda
def test_a_round_replays_from_a_cuda_graph():
    model, problem, batch = capped_line()
    cpu, cuda = (
        tp.PenalizedDiffusion(tp.Agents(model, 4).to(device), ring(4), problem, lr=0.02, eta=3.0)
        for device in ("cpu", "cuda")
    )
    static, graph = tuple(part.cuda() for part in batch), torch.cuda.CUDAGraph()
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # the first rounds plan, and start the libraries
        for _ in range(5):
            cuda.step(static)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):  # a capture runs nothing
        cuda.step(static)
    for _ in range(25):
        graph.replay()
    for _ in range(30):
        cpu.step(batch)
    assert_close(cuda.agents.weight.cpu(), cpu.agents.weight.detach(), atol=1e-4)


@needs_cuda
def test_fit_on_cuda_reaches_the_optimum():
    model, problem, batch = capped_line()
    method = tp.ExactDiffusion(tp.Agents(model, 4).cuda(), ring(4), problem)
    report = tp.fit(method, batch, steps=200, progress=False)
    assert report.model.weight.is_cuda
    assert_close(report.model.weight.cpu(), [[1, 1]], atol=1e-3)


def test_automatic_steps_work_on_bfloat16_weights():
    problem = tp.Problem(lambda w, _: (w - 1).square().sum(), [tp.constraints.box(high=0.5)])
    method = tp.ExactDiffusion(tp.Agents(torch.zeros(3).bfloat16(), 4), ring(4), problem)
    for _ in range(100):
        method.step()
    assert_close(method.agents.average().double(), [0.5] * 3, atol=0.02)


def test_adam_diffusion_measures_its_scales_without_waiting_for_the_device():
    case = regression(sizes=(6, 4, 0, 6), holders=(3, 0))
    method = tp.AdamDiffusion(case.agents().to("meta"), faulty_ring(), case.problem())
    data = case.data().to("meta")
    method.step(next(data))
    with Strays() as strays:
        for _ in range(max(scales.CONSTANTS.rescale_every, scales.CONSTANTS.first_probes[0])):
            method.step(next(data))
    assert not strays.found
