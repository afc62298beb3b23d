import itertools

import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, capped, ring, tracking
from tests.training.runs import build, saved_rounds

METHODS = pytest.mark.parametrize("kind", ["penalized", "exact"])
TARGETS = torch.tensor([[1.0, 2.0]] * 4, dtype=torch.float64)


def distance(w, targets):
    return (w - targets).square().mean()


def method_for(kind, cost=distance, constraints=(), **options):
    parts = tp.Agents(torch.zeros((), dtype=torch.float64), 4), ring(4)
    problem = tp.Problem(cost, constraints)
    if kind == "exact":
        return tp.ExactDiffusion(*parts, problem, **options)
    return tp.PenalizedDiffusion(*parts, problem, **{"lr": 0.1, "eta": 1} | options)


def failure(method, data=TARGETS, steps=100, **arguments):
    with pytest.raises(tp.DivergenceError) as caught:
        tp.fit(method, data, steps=steps, **arguments)
    assert all(tensor.isfinite().all() for tensor in method.agents.state_dict().values())
    return str(caught.value)


@METHODS
@pytest.mark.parametrize("lr", [3, 1e200])
def test_a_step_that_is_too_long_is_named(kind, lr):
    assert f"Lower lr (now {lr:g})" in failure(method_for(kind, lr=lr))


def test_a_penalty_that_is_too_stiff_is_named():
    problem = [tp.Equality(lambda w, _: w - 1)]
    assert "eta (now 1000)" in failure(method_for("penalized", constraints=problem, eta=1000))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_agents_keep_the_weights_of_the_round_that_is_named(dtype):
    method = tracking(lr=3, dtype=dtype)
    message = failure(method, torch.ones(4, dtype=dtype))
    assert method.round > 0 and f"weights of round {method.round}." in message
    assert_close(method.agents.weight.double() / (1 - (-5.0) ** method.round), 1, atol=1e-5)


def test_a_blown_up_run_goes_on_with_a_lower_step():
    method = method_for("exact", lr=3)
    failure(method)
    method.lr = 0.3
    assert_close(tp.fit(method, TARGETS, steps=100).model, 1.5, atol=1e-4)


def test_a_blown_up_state_is_never_saved(tmp_path):
    method = capped()

    def callback(round):
        method.lr = 1e300 if round >= 12 else 0.04

    failure(method, None, callback=callback, log_dir=tmp_path, checkpoint_every=5)
    assert saved_rounds(tmp_path) == [5, 10]


def test_a_loss_that_refuses_blown_up_weights_does_not_hide_the_cause():
    def picky(w, targets):
        if not w.isfinite():
            raise ValueError("not finite")
        return distance(w, targets)

    method = method_for("penalized", picky)

    def callback(round):
        method.lr = 1e300 if round >= 20 else 0.1

    with pytest.warns(UserWarning, match="picky"):  # it runs in a loop
        assert "Lower lr" in failure(method, callback=callback)


def test_an_error_at_finite_weights_surfaces_as_itself():
    with pytest.raises(ZeroDivisionError):
        tp.fit(capped(), steps=9, callback=lambda round: 1 / (round - 5))


@METHODS
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("form", ["batch", "uneven", "minibatches"])
def test_bad_data_is_traced_to_its_agent(kind, bad, form):
    shards = [torch.ones(3 if form == "batch" else size) for size in (5, 0, 8, 5)]
    shards[2][1] = bad
    batch_size = 2 if form == "minibatches" else None
    data = torch.stack(shards) if form == "batch" else tp.AgentData(shards, batch_size)
    message = failure(method_for(kind), data)
    assert "distance" in message and "at agent 2," in message and "agent's data holds" in message


@METHODS
def test_bad_data_in_a_stream_is_traced_to_its_round(kind):
    spoilt = TARGETS.clone()
    spoilt[3, 0] = torch.nan
    stream = itertools.chain([TARGETS] * 73, [spoilt], itertools.repeat(TARGETS))
    method = method_for(kind)
    message = failure(method, stream)
    assert "at agent 3, in round 73" in message and "agent's data holds" in message
    assert method.round == 70


def test_batchnorm_statistics_stay_finite():
    method, arguments = build("batchnorm", "stream")
    batches = list(itertools.islice(arguments["data"], 9))
    batches[6][0][1, 0, 0] = torch.nan
    assert "at agent 1, in round 6" in failure(method, iter(batches))


@METHODS
@pytest.mark.parametrize("streams", [False, True])
def test_a_constraint_s_bad_value_is_traced_to_its_holder(kind, streams):
    log_cap = tp.Inequality(
        lambda w, _, scale: (w + scale).log() - 5,
        args=(torch.tensor([9.0, -9.0]),),
        agents=[3, 1],
        name="log cap",
    )
    data = itertools.repeat(TARGETS) if streams else TARGETS
    message = failure(method_for(kind, constraints=[log_cap]), data)
    assert "'log cap' gave a value" in message and "at agent 1," in message
    assert "data holds" not in message


@METHODS
def test_a_bad_gradient_is_traced_to_its_agent(kind):
    def root(w, offset):
        return (w + offset).sqrt()

    message = failure(method_for(kind, root), torch.tensor([9.0, 9.0, 0.0, 9.0]))
    assert "root" in message and "gave a gradient" in message and "at agent 2," in message


@METHODS
def test_a_nan_cost_is_traced_even_if_its_gradient_is_finite(kind):
    def offset_cost(w, offset):
        return (w - 1).square() + offset.log()

    message = failure(method_for(kind, offset_cost), torch.tensor([1.0, -1.0, 1.0, 1.0]))
    assert "offset_cost" in message and "gave a value" in message and "at agent 1," in message


def test_weights_that_start_as_nan_are_refused():
    method = tracking()
    method.agents.weight.detach()[1] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        tp.fit(method, TARGETS, steps=5)
