"""Four banks train a graph neural network that finds fraud, each on its own graph of accounts.

The graphs are generated. Each bank requires that 90% of the fraud in its next graph is found.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
import torch
import torch.nn.functional as F
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE
from torch_geometric.utils import to_undirected

import torchpenal as tp

BANKS = [(2000, 100), (1600, 120), (1200, 140), (800, 160)]  # honest accounts, and fraudulent ones
FEATURES, RECALL = 8, 0.9


def make_graph(honest, fraudulent):
    """Fraudulent accounts have slightly shifted features, and tend to trade with each other."""
    y = torch.cat([torch.zeros(honest), torch.ones(fraudulent)])
    x = torch.randn(len(y), FEATURES) + 0.7 * y[:, None]
    anyone = torch.randint(len(y), (2, 2 * len(y)))
    accomplices = torch.randint(honest, len(y), (2, fraudulent))
    return Data(x=x, y=y, edge_index=to_undirected(torch.cat([anyone, accomplices], 1)))


def logits(model, graph):
    return model(graph.x, graph.edge_index).squeeze(-1)


def cost(model, graph):
    return F.binary_cross_entropy_with_logits(logits(model, graph), graph.y)


def train(graphs, constraints, rounds, **options):
    torch.manual_seed(0)
    agents = tp.Agents(GraphSAGE(FEATURES, 16, num_layers=2, out_channels=1), len(BANKS))
    network = tp.Network(tp.topologies.ring(len(BANKS)))
    method = tp.AdamDiffusion(agents, network, tp.Problem(cost, constraints))
    return tp.fit(method, graphs, steps=rounds, **options)


def measure(model, graph):
    flagged = (logits(model, graph) > 0).float()
    return flagged[graph.y == 1].mean().item(), flagged[graph.y == 0].mean().item()


def draw(results, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for axes, column in zip(panels, results.columns, strict=True):
        table = results[column].unstack("training", sort=False)
        table.plot.bar(ax=axes, title=column.capitalize(), legend=False, rot=0, width=0.8)
        if "recall" in column:
            axes.axhline(RECALL, color="black", linestyle="--", linewidth=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=400)
    parser.add_argument("--figure", default="graphs.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    # A graph cannot be split. Each bank has three: to train on, to stop early on and to certify on.
    graphs, stop, held_out = (tp.AgentData([make_graph(*n) for n in BANKS]) for _ in range(3))
    unseen = [make_graph(50 * honest, 50 * fraudulent) for honest, fraudulent in BANKS]
    bounds = [tp.constraints.recall(RECALL, forward=logits, labels=lambda graph: graph.y)]
    validation = dict(eval_data=stop, validation_data=held_out, confidence=0.9)
    reports = {
        "Unconstrained": train(graphs, [], options.rounds),
        "Training bound alone": train(graphs, bounds, options.rounds),
        "With validation data": train(graphs, bounds, options.rounds, **validation),
    }
    print(*reports.values(), sep="\n\n", end="\n\n")
    rows = [
        (name, bank, *measure(report.model, graph))
        for name, report in reports.items()
        for bank, graph in enumerate(unseen)
    ]
    columns = ["training", "bank", "test recall", "test false positives"]
    results = pd.DataFrame(rows, columns=columns).set_index(["training", "bank"])
    print(results.round(3).to_string())
    draw(results, options.figure)


if __name__ == "__main__":
    main()
