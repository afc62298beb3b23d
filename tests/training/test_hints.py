"""`fit` points to compile=True once, and only where that would pay. The clock is made up."""

import time
from functools import partial

import pytest
import torch

import torchpenal as tp
from tests.support import ring

PENALIZED = partial(tp.PenalizedDiffusion, lr=0.1)


@pytest.mark.parametrize(
    ("steps", "in_cost", "elsewhere", "build", "times"),
    [
        (10**6, 0.001, 0.0, PENALIZED, 1),
        (10**4, 0.001, 0.0, PENALIZED, 0),  # it ends soon
        (10**6, 0.1, 0.0, PENALIZED, 0),  # arithmetic
        (10**6, 0.001, 0.01, PENALIZED, 0),  # loading, say
        (10**6, 0.001, 0.0, partial(tp.baselines.ProjectedDiffusion, lr=0.1), 0),
    ],
)
def test_the_hint(steps, in_cost, elsewhere, build, times, monkeypatch, capsys):
    ticks = []
    monkeypatch.setattr(time, "perf_counter", lambda: sum(ticks))
    problem = tp.Problem(lambda w, _: ticks.append(in_cost) or w**2)
    method = build(tp.Agents(torch.tensor(1.0), 3), ring(3), problem)

    def stop(round):
        ticks.append(elsewhere)
        if round >= start + 160:
            raise StopIteration

    for _ in range(2):
        start = method.round
        tp.fit(method, steps=steps, callback=stop)
    assert capsys.readouterr().err.count("compile=True") == times
