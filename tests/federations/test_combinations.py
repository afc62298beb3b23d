"""Every cell of the manual's table, and the edges of the options' ranges, against CVXPY."""

from pathlib import Path

import networkx as nx
import pytest
import torch

import torchpenal as tp
from tests.federations.cells import METHODS, build, distance, network_with, optimum, run

GUIDE = Path(__file__).parents[2] / "docs" / "guides" / "federations.md"
CLOSE = 0.02  # each constraint moves the optimum by more than 1


def cells(verdict):
    table = GUIDE.read_text().split("<!-- combinations -->")[1].split("<!-- end of")[0]
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()
    )
    assert {cell for row in rows for cell in row[1:]} == {"yes", "refused"}
    return [
        pytest.param((network, *row[0].split(", ")), id=f"{network}, {row[0]}")
        for row in rows
        for network, cell in zip(head[1:], row[1:], strict=True)
        if cell == verdict
    ]


def assert_reaches(best, method, batch, limit):
    """Close at two checks in a row, since a run that rings may pass through the optimum."""
    distances = [distance(method, best)] if method.round else [torch.inf]
    while method.round < limit and not max(distances[-2:]) < CLOSE:
        run(method, batch, 18)
        distances.append(distance(method, best))
    assert max(distances[-2:]) < CLOSE


@pytest.mark.parametrize("features", cells("yes"))
def test_exact_diffusion_reaches_the_optimum(features):
    assert_reaches(optimum("personal" in features), *build("ExactDiffusion", features), 6000)


# Only the cells of several features, since a run lasts until its step has decayed.
@pytest.mark.parametrize("features", [c for c in cells("yes") if len(c.values[0]) > 2])
def test_adam_diffusion_reaches_the_optimum(features):
    method, batch = build("AdamDiffusion", features)
    method.plan_run(1500)
    assert_reaches(optimum("personal" in features), method, batch, 1500)


@pytest.mark.parametrize("features", cells("refused"))
def test_a_refusal_gives_its_reason(features):
    with pytest.raises(ValueError, match="one-way, so a sender could not learn"):
        network_with(features)


def test_two_bits_on_a_complete_graph():
    network, two_bits = tp.Network(tp.topologies.complete(6)), tp.compression.Quantize(bits=2)
    assert_reaches(optimum(), *build("ExactDiffusion", (), network, compress=two_bits), 2000)


def test_a_holder_that_is_drawn_once_in_ten_rounds():
    network = tp.Network.server(40, participation=0.1)
    assert_reaches(optimum(False, 40), *build("ExactDiffusion", (), network), 3000)


def test_compression_adds_no_bias_to_penalized_diffusion_at_a_server():
    def limit(**options):
        method, batch = build("PenalizedDiffusion", ("server",), **options)
        run(method, batch, 400)
        return method.exchange.model.weights()

    assert (limit(compress=tp.compression.TopK(0.25)) - limit()).abs().max() < 0.1


@pytest.mark.parametrize(
    ("name", "features"), [*((name, ()) for name in METHODS), ("AdamDiffusion", ("server",))]
)
def test_one_agent_at_a_time_is_refused(name, features):
    with pytest.raises(ValueError, match="draws one agent at a time"):
        build(name, (), network_with(features, participation=0.1))


def test_the_agents_that_are_cut_off_are_named():
    graph = nx.DiGraph([*zip("abc", "bca", strict=True), ("c", "sink"), ("source", "a")])
    with pytest.raises(ValueError, match=r"not strongly connected.*'sink'.*'source'") as caught:
        tp.Network(graph, directed=True)
    assert "'a'" not in str(caught.value)
