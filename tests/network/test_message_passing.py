"""Every method's gossip is the layer's message passing."""

from functools import partial

import pytest
import torch

import torchpenal as tp
from tests.federations.cells import METHODS, run
from tests.support import assert_close


class Dense(tp.Network):
    """It multiplies by whatever matrix it is given."""

    def message_and_aggregate(self, adj_t, x, into):
        self.calls += 1
        return adj_t.to_dense() @ x


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("compress", [None, tp.compression.Quantize(8)])
def test_hooks_and_subclasses_see_every_exchange(name, compress):
    build = partial(METHODS[name], problem=tp.Problem(lambda w, t: (w - t).square().sum()))
    options = {"link_failure": 0.2, "participation": 0.8}
    plain, hooked, dense = (
        kind(tp.topologies.ring(5), **options) for kind in (tp.Network, tp.Network, Dense)
    )
    seen, dense.calls = [], 0
    hooked.register_propagate_forward_hook(lambda *_: seen.append(1))
    ends = []
    for network in (plain, hooked, dense):
        method = build(tp.Agents(torch.zeros(2).double(), 5), network, compress=compress)
        run(method, torch.arange(10.0).double().view(5, 2).square(), 6)
        ends.append(method.agents.weight.detach())
    assert len(seen) == dense.calls == 6 * (4 if name == "AdamDiffusion" else 1)
    assert torch.equal(ends[1], ends[0])
    assert_close(ends[2], ends[0], atol=1e-6)
