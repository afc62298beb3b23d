import networkx as nx
import numpy as np
import torch

from tests.parts.builders import gossip_on
from tests.support import assert_close, metropolis, ring
from torchpenal.parts.mixers import ExactMixer


def test_the_exact_mixer_follows_its_two_equations():
    psi = torch.tensor(np.random.default_rng(0).normal(size=(5, 3)))
    mixer, mu = ExactMixer(), torch.tensor([0.1, 0.2, 0.5]).double()
    mixer.start(psi)
    exchange = gossip_on(ring(5))
    w = mixer.mix(exchange, psi, mu, out=torch.empty_like(psi))
    expected = (psi.numpy() + metropolis(nx.cycle_graph(5)) @ psi.numpy()) / 2
    assert_close(w, expected)
    assert_close(mixer.corrected(torch.zeros_like(psi)), (psi.numpy() - expected) / mu.numpy())
