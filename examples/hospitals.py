"""Four hospitals train one heart-disease classifier, and each needs a recall of 90%."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F

import torchpenal as tp

DATA = """the folder with the processed.*.data files of https://archive.ics.uci.edu/dataset/45
(Janosi, Steinbrunn, Pfisterer and Detrano, CC BY 4.0)"""
HOSPITALS = {
    "Cleveland": "processed.cleveland.data",
    "Hungary": "processed.hungarian.data",
    "Switzerland": "processed.switzerland.data",
    "Long Beach": "processed.va.data",
}
NEEDED, WITH_MARGIN = 0.9, 0.95
# Round numbers for each column, so that scaling needs no statistic of anyone's patients.
TYPICAL = np.array([55, 0.5, 3, 130, 240, 0, 0.5, 140, 0.5, 1, 2, 1, 5])
SPREAD = np.array([10, 0.5, 1, 20, 60, 0.5, 1, 25, 0.5, 1, 1, 1, 2])


def read(path):
    """One hospital's scaled features and its labels, shuffled. A missing value becomes typical."""
    table = np.loadtxt(path.read_text("utf-8-sig").replace("?", "nan").split(), delimiter=",")
    table = torch.tensor(table)[torch.randperm(len(table))].numpy()
    x, y = table[:, :13], table[:, 13] > 0
    x[:, 3:5][x[:, 3:5] == 0] = np.nan  # a blood pressure or a cholesterol of 0 was not measured
    return torch.tensor(np.nan_to_num((x - TYPICAL) / SPREAD)).float(), torch.tensor(y).float()


def cost(model, batch):
    x, y = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)
    return loss + 0.01 * model.weight.square().sum()


def count(model, shards):
    """[hospital, 2]: how many of the ill, and of the healthy, the model flags."""
    flags = [(model(x).squeeze(-1) > 0, y == 1) for x, y in shards]
    return np.array([[int(flag[ill].sum()), int(flag[~ill].sum())] for flag, ill in flags])


def totals(shards):
    return np.array([[int(y.sum()), int((1 - y).sum())] for _, y in shards])


def train(shards, bound, rounds):
    """The trained model, and each hospital's recall by round."""
    data = tp.AgentData(shards)
    constraints = [tp.constraints.recall(bound)] if bound else []  # each hospital holds its own
    problem = tp.Problem(cost, constraints, agent_weights=data.sizes / data.sizes.sum())
    agents = tp.Agents(torch.nn.Linear(13, 1), len(shards))
    method = tp.ExactDiffusion(agents, tp.Network(tp.topologies.ring(len(shards))), problem)
    recalls = {}

    def record(round):
        if round % 5 == 0:
            recalls[round] = (count(agents.average(), shards) / totals(shards))[:, 0]

    return tp.fit(method, data, steps=rounds, callback=record).model, recalls


def cross_validate(shards, bound, folds, rounds):
    """The lowest training recall in any fold, and the rates on patients while held out."""
    lowest, flagged = np.ones(len(shards)), 0
    for fold in range(folds):
        held = [torch.arange(len(y)) % folds == fold for _, y in shards]
        seen = [(x[~h], y[~h]) for (x, y), h in zip(shards, held, strict=True)]
        unseen = [(x[h], y[h]) for (x, y), h in zip(shards, held, strict=True)]
        model, _ = train(seen, bound, rounds)
        lowest = np.minimum(lowest, (count(model, seen) / totals(seen))[:, 0])
        flagged += count(model, unseen)
    return lowest, *(flagged / totals(shards)).T


def draw(curves, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    for axes, (title, recalls) in zip(panels, curves.items(), strict=True):
        axes.axhspan(0, NEEDED, color="0.95")
        axes.axhline(NEEDED, color="black", linestyle="--", linewidth=1)
        lines = axes.plot(list(recalls), list(recalls.values()), linewidth=2)
        axes.set(title=title, xlabel="Round", ylim=(0.65, 1.01), xmargin=0)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Recall on the training patients")
    figure.legend(lines, HOSPITALS, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--rounds", type=int, default=400)
    parser.add_argument("--folds", type=int, default=5, choices=range(2, 11))
    parser.add_argument("--figure", default="hospitals.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    try:
        shards = [read(options.data / name) for name in HOSPITALS.values()]
    except (OSError, ValueError, IndexError) as error:
        parser.error(f"{error}. --data is {DATA}")

    titles = {"Unconstrained": None, f"Each hospital requires a recall of {NEEDED}": NEEDED}
    draw({t: train(shards, b, options.rounds)[1] for t, b in titles.items()}, options.figure)
    print("bound  hospital     training recall  held-out recall  held-out false positives")
    for bound in (None, NEEDED, WITH_MARGIN):
        results = cross_validate(shards, bound, options.folds, options.rounds)
        for row in zip(HOSPITALS, *results, strict=True):
            print("{!s:6} {:12} {:15.3f} {:16.3f} {:25.3f}".format(bound, *row))


if __name__ == "__main__":
    main()
