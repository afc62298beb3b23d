"""Four banks train a graph neural network that finds fraud, each on its own graph of accounts.

The graphs are generated. Each bank requires that 90% of its fraudulent accounts are found.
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
    ridge = sum(p.square().sum() for p in model.parameters())
    return F.binary_cross_entropy_with_logits(logits(model, graph), graph.y) + 0.003 * ridge


def mean_where(mask, values):
    return (values * mask).sum() / mask.sum()


def recall(model, graph):
    return mean_where(graph.y, logits(model, graph) > 0)


def false_positives(model, graph):
    return mean_where(1 - graph.y, logits(model, graph) > 0)


def train(graphs, bounded, rounds, link_failure=0.0):
    """The model that each bank ends with."""
    torch.manual_seed(0)
    bound = tp.constraints.recall(RECALL, forward=logits, labels=lambda graph: graph.y)
    agents = tp.Agents(GraphSAGE(FEATURES, 16, num_layers=2, out_channels=1), len(graphs))
    network = tp.Network(tp.topologies.ring(len(graphs)), link_failure=link_failure)
    method = tp.AdamDiffusion(agents, network, tp.Problem(cost, [bound] if bounded else []))
    report = tp.fit(method, tp.AgentData(graphs), steps=rounds)
    return [agents[k] if link_failure == 1 else report.model for k in range(len(graphs))]


def draw(results, path):
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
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
    graphs = [make_graph(*sizes) for sizes in BANKS]
    unseen = [make_graph(4 * honest, 4 * fraudulent) for honest, fraudulent in BANKS]
    runs = {
        "Together, unconstrained": train(graphs, False, options.rounds),
        "Alone, with the bound": train(graphs, True, options.rounds, link_failure=1.0),
        "Together, with the bound": train(graphs, True, options.rounds),
    }
    rows = [
        (name, bank, *map(float, [recall(m, old), recall(m, new), false_positives(m, new)]))
        for name, models in runs.items()
        for bank, (m, old, new) in enumerate(zip(models, graphs, unseen, strict=True))
    ]
    columns = ["training", "bank", "training recall", "test recall", "test false positives"]
    results = pd.DataFrame(rows, columns=columns).set_index(["training", "bank"])
    print(results.round(3).to_string())
    draw(results, options.figure)


if __name__ == "__main__":
    main()
