"""What crosses the links: its form, and its count."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpenal as tp
from tests.federations.cells import METHODS, cost, network_with, run
from torchpenal.compression import Quantize, TopK

compressors = st.builds(Quantize, st.integers(2, 8)) | st.builds(TopK, st.floats(0.001, 1))
dtypes = st.sampled_from([torch.bfloat16, torch.float32, torch.float64])


@given(compressors, st.integers(0, 3), st.sampled_from([1, 5, 256, 257, 2**15 + 1]), dtypes)
def test_a_message_survives_packing(compressor, count, size, dtype):
    rows = torch.randn(count, size, generator=torch.Generator().manual_seed(0)).to(dtype)
    message = compressor.encode(rows, torch.arange(count), key=7)
    packed = compressor.pack(message, size)
    assert packed.dtype == torch.uint8
    assert packed.shape == (count, compressor.message_bytes(size, dtype))
    received = compressor.decode(compressor.unpack(packed, size, dtype), size)
    assert torch.equal(received, compressor.decode(message, size))


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_rounding_is_unbiased_but_for_its_shrinking(bits):
    row, quantize = torch.linspace(-1, 0.7, 9).double(), Quantize(bits)
    decoded = quantize.decode(quantize.encode(row.expand(4000, 9), torch.arange(4000), 1), 9)
    assert (decoded.mean(0) / quantize.fidelity(9) - row).abs().max() < 0.03


# Six agents with 10 float32 weights, over six steps. A ring has 12 links, counting both ways.
@pytest.mark.parametrize(
    ("name", "features", "options", "expected"),
    [
        ("ExactDiffusion", (), {}, 6 * 12 * 40),
        ("ExactDiffusion", (), {"local_steps": 3}, 2 * 12 * 40),
        ("ExactDiffusion", (), {"compress": Quantize(4)}, 6 * 12 * (5 + 4)),
        ("ExactDiffusion", (), {"compress": TopK(0.2)}, 6 * 12 * 2 * (4 + 1)),
        ("ExactDiffusion", ("personal",), {}, 6 * 12 * 36),
        ("ExactDiffusion", ("one peer",), {}, 6 * 6 * 40),
        ("ExactDiffusion", ("server",), {}, 6 * 6 * (40 + 40)),
        ("ExactDiffusion", ("server",), {"compress": Quantize(4)}, 6 * 6 * (9 + 40)),
        ("ExactDiffusion", ("server", "participation"), {}, 6 * 3 * (40 + 40 + 40)),
        ("AdamDiffusion", (), {}, 6 * 12 * 4 * 40),
        ("FedAvg", ("server", "participation"), {"lr": 0.1, "local_steps": 2}, 3 * 3 * (40 + 40)),
    ],
)
def test_bytes_sent_is_the_count_by_hand(name, features, options, expected):
    agents = tp.Agents(torch.nn.Linear(9, 1), 6, personal=["bias"] * ("personal" in features))
    network = network_with(features, graph=tp.topologies.ring(6))
    method = METHODS.get(name, tp.baselines.FedAvg)(agents, network, tp.Problem(cost), **options)
    run(method, (torch.ones(6, 2, 9), torch.ones(6, 2)), 6)
    assert method.bytes_sent == expected


def test_only_links_that_work_between_agents_that_are_drawn_count():
    network, links = network_with(("participation", "link faults")), 0
    problem = tp.Problem(lambda w, _: w.square().sum())
    method = tp.ExactDiffusion(tp.Agents(torch.ones(10), 6), network, problem)
    for _ in range(20):
        method.step()
        links += network.matrix().fill_diagonal_(0).count_nonzero().item()
    assert method.bytes_sent == 40 * links > 0
