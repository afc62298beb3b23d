"""The guide's gradient tracking gets all that a built-in method has, through public names."""

import re
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.distributed.launching import on_linux, results
from tests.support import assert_close, metropolis, ring

GUIDE = Path(__file__).parents[2] / "docs" / "guides" / "new-method.md"
CODE = re.search(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)[1]
TARGETS = np.array([1.0, 2.0, 3.0, 9.0])


def run(steps, compile=False, **options):
    exec(CODE, namespace := {"__name__": __name__})
    network = tp.distributed.shard(ring(4), ranks=[0, 1, 1, 0])
    mine = network.local_agents
    problem = tp.Problem(lambda w, y: (w - y) ** 2, [tp.Inequality(lambda w, _: w - 2)])
    agents = tp.Agents(torch.tensor(0.0).double(), len(mine))
    method = namespace["GradientTracking"](
        agents, network, problem, lr=0.05, eta=3, compile=compile
    )
    tp.fit(method, torch.tensor(TARGETS[mine]), steps=steps, **options)
    return dict(zip(mine, agents.weight.flatten().tolist(), strict=True))


def assert_follows_numpy(weights, steps):
    a, (w, mean, last) = metropolis(nx.cycle_graph(4)), np.zeros((3, 4))
    for _ in range(steps):
        gradient = 2 * (w - TARGETS) + 6 * np.maximum(w - 2, 0)
        mean, last = a @ (mean + gradient - last), gradient
        w = a @ (w - 0.05 * mean)
    assert_close([weights[k] for k in range(4)], w)


def test_it_is_short_and_uses_no_private_name():
    assert len([line for line in CODE.splitlines() if line and "import" not in line]) <= 20
    assert not re.search(r"\._[a-z]", CODE)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_it_compiles():
    assert_follows_numpy(run(15, compile=True), 15)


@on_linux
def test_it_resumes_on_two_ranks_from_one_processs_checkpoint(tmp_path):
    assert_follows_numpy(run(10, log_dir=tmp_path, resume=True), 10)
    first, second = results(2, run, 20, log_dir=tmp_path, resume=True)
    assert_follows_numpy(first | second, 20)
