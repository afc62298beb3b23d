"""A model that writes plain attributes trains as real copies of it would."""

import copy
from collections import defaultdict, deque
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, prune, vector_to_parameters
from torch.testing import assert_close
from torch_geometric.nn import GCNConv

import torchpenal as tp
from tests.support import ring

N = 3


class Meter:
    __slots__ = ("total", "count")

    def __init__(self):
        self.total, self.count = 0.0, 0

    def update(self, value):
        self.total, self.count = self.total + value, self.count + 1


class Writer(nn.Linear):
    def __init__(self, write):
        super().__init__(2, 2)
        self.write, self.calls, self.seen, self.total = write, 0, {}, torch.zeros(2)
        self.register_buffer("center", None)
        self.space, self.meter, self.recent = SimpleNamespace(last=None), Meter(), deque(maxlen=2)
        self.history, self.log, self.table = [], defaultdict(list), None
        self.layers = [torch.zeros(2)]

    def forward(self, x, edges):
        return super().forward(self.write(self, x))


def counter(self, x):
    self.calls += 1
    return x / self.calls


def hidden_state(self, x):
    self.hidden = x + 0.5 * getattr(self, "hidden", 0)
    return self.hidden


def cache_in_a_dict(self, x):
    return x - self.seen.setdefault("first", x.mean(0))


def sum_in_place(self, x):
    return x + self.total.add_(x.mean(0))


def late_buffer(self, x):
    if self.center is None:
        self.center = x.mean(0)
    return x - self.center


def in_a_namespace(self, x):
    last, self.space.last = self.space.last, x
    return x if last is None else x + last


def in_an_object(self, x):
    self.meter.update(x.mean())
    return x - self.meter.total / self.meter.count


def in_a_deque(self, x):
    self.recent.append(x)
    return sum(self.recent)


def in_a_list(self, x):
    return x + self.layers[0].add_(x.mean(0))


def history_read_late(self, x):
    self.history.append(x)
    return self.history[0] if len(self.history) > 2 else x


def written_late(self, x):
    self.calls += 1
    if self.calls == 3:
        self.total.add_(x.mean(0))
    return x + self.total


def first_call_differs(self, x):
    first, self.table = self.table is None, True
    return 2 * x if first else x


CARRIED = [counter, hidden_state, cache_in_a_dict, sum_in_place, late_buffer, in_a_namespace]
CARRIED += [in_an_object, in_a_deque, in_a_list, history_read_late, written_late]
CARRIED += [first_call_differs]


def logs(self, x):
    self.calls += 1
    self.history.append(x)
    self.log["mean"].append(x.mean())
    self.meter.update(x.mean())
    self.space.last = x
    return x


def activations(self, x):
    self.seen["input"] = x.tanh()
    return self.seen["input"]


def lazy_constant(self, x):
    if self.table is None:
        self.table = torch.arange(len(x))[:, None] / len(x)
    return x + self.table


def first_length(self, x):
    if self.table is None:
        self.table = len(x)
    return x / self.table


def written_first(self, x):
    self.rows, self.last = len(x), x
    return self.last / self.rows


def cost(model, batch):
    return (model(*batch) - 1).square().mean()


def batches():
    return [(torch.randn(N, 5, 2), torch.randint(5, (N, 2, 8))) for _ in range(3)]


def assert_trains_like_copies(template, cost=cost, batches=batches, copies=None):
    models = [copy.deepcopy(copies or template) for _ in range(N)]
    method = tp.PenalizedDiffusion(tp.Agents(template, N), ring(N), tp.Problem(cost), lr=0.1)
    for batch in batches():
        method.step(batch)
        rows = []
        for k, model in enumerate(models):
            slopes = torch.autograd.grad(cost(model, [t[k] for t in batch]), model.parameters())
            step = 0.1 * torch.cat([slope.to_dense().flatten() for slope in slopes])
            rows.append(parameters_to_vector(model.parameters()).detach() - step)
        mean = torch.stack(rows).mean(0)  # a ring of three is complete
        for model in models:
            vector_to_parameters(mean.clone(), model.parameters())
    assert_close(method.agents.weight, mean.expand(N, -1))
    return method


@pytest.mark.parametrize("write", [*CARRIED, None])
def test_each_agent_has_its_own_carried_attributes(write):
    template = GCNConv(2, 2, cached=True) if write is None else Writer(write)
    with pytest.warns(UserWarning, match=f"keeps {type(template).__name__}.") as caught:
        method = assert_trains_like_copies(template)
    assert len(caught) == 1
    batch = batches()[0]
    with pytest.warns(UserWarning, match="keeps"):
        report = tp.evaluate(method.agents, method.problem, batch)
    own = [[tensor[k] for tensor in batch] for k in range(N)]
    costs = [cost(copy.deepcopy(report.model), rows).item() for rows in own]
    assert report.cost == pytest.approx(sum(costs), rel=1e-5)
    outputs = [method.agents[k](*own[k]) for k in range(N)]
    assert_close(method.agents(*batch), torch.stack(outputs))


@pytest.mark.parametrize("write", [written_first, logs, activations, lazy_constant])
def test_a_harmless_attribute_needs_no_loop(write):
    agents = assert_trains_like_copies(Writer(write)).agents  # a loop would warn
    batch = batches()[0]
    outputs = [agents[k](batch[0][k], None) for k in range(N)]
    assert_close(agents(*batch), torch.stack(outputs))


def test_a_log_does_not_grow():
    lengths = []

    def measured(model, batch):
        lengths.append(len(model.history) if type(model.history) is list else 0)
        return cost(model, batch)

    method = tp.PenalizedDiffusion(
        tp.Agents(Writer(logs), N), ring(N), tp.Problem(measured), lr=0.1
    )
    for batch in batches():
        method.step(batch)
    assert lengths[-2:] == [0, 0]


def test_a_constant_that_another_shape_would_change_is_carried():
    def growing():
        return [(torch.randn(N, rows, 2), torch.zeros(N)) for rows in (2, 2, 5, 7)]

    with pytest.warns(UserWarning, match="keeps Writer.table"):
        assert_trains_like_copies(Writer(first_length), batches=growing)


def test_a_cache_that_is_already_filled_gets_a_warning():
    layer = GCNConv(2, 2, cached=True)
    layer(*[tensor[0] for tensor in batches()[0]])
    with pytest.warns(UserWarning, match="every agent will use the graph of that call"):
        tp.Agents(layer, N)


def on_features(model, batch):
    return cost(model, batch[:1])


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")
@pytest.mark.parametrize("wholly", [False, True])
def test_a_scripted_model_trains(wholly):
    plain = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))
    scripted = nn.Sequential(torch.jit.script(plain[0]), torch.jit.script(plain[1]), plain[2])
    template = torch.jit.script(plain) if wholly else scripted
    agents = assert_trains_like_copies(template, on_features, copies=plain).agents
    assert_close(parameters_to_vector(agents[1].parameters()), agents.weight[1])


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        return x / self.calls


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")
def test_state_in_a_scripted_module_gets_a_warning():
    with pytest.warns(UserWarning, match="scripted Counting writes .*calls"):
        tp.Agents(nn.Sequential(nn.Linear(2, 2), torch.jit.script(Counting())), N)


@pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")
def test_the_old_weight_norm_trains():
    layer = nn.Linear(2, 2)
    with torch.no_grad():
        copyable = nn.utils.weight_norm(copy.deepcopy(layer))
    assert_trains_like_copies(nn.utils.weight_norm(layer), on_features, copies=copyable)


def test_a_pruned_layer_needs_no_loop():
    with torch.no_grad():
        template = prune.l1_unstructured(Writer(lambda self, x: x), "weight", 0.5)
    assert_trains_like_copies(template)


def test_a_sparse_embedding_trains():
    method = assert_trains_like_copies(
        nn.Embedding(5, 2, sparse=True), lambda model, batch: cost(model, batch[1:])
    )
    assert method.agents[0].sparse


def test_a_sparse_gradient_from_a_function_trains():
    def looked_up(model, batch):
        return nn.functional.embedding(batch[1], model.weight, sparse=True).square().mean()

    with pytest.warns(UserWarning, match="loop"):
        assert_trains_like_copies(nn.Embedding(5, 2), looked_up)
