"""Sixteen agents bound the demographic-parity gap on the US census data, beside fairlearn."""

import argparse
from math import inf
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
import torch.nn.functional as F
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import torchpenal as tp

DATA = """the folder with adult.data and adult.test, from https://archive.ics.uci.edu/dataset/2
(Becker and Kohavi, CC BY 4.0)"""
AGENTS, RIDGE = 16, 1e-4
# The files' columns. Sex, and the sampling weight in column 2, are not features.
NUMBERS, CATEGORIES, SEX, INCOME = [0, 4, 10, 11, 12], [1, 3, 5, 6, 7, 8, 13], 9, 14


def read(folder):
    """The training set and the test set, each as (features, high income, male)."""
    form = dict(header=None, skipinitialspace=True, comment="|")
    tables = [pd.read_csv(folder / name, **form) for name in ("adult.data", "adult.test")]
    encoder = make_column_transformer(
        (StandardScaler(), NUMBERS),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), CATEGORIES),
    ).fit(tables[0])
    sets = [(encoder.transform(t), t[INCOME].str[0] == ">", t[SEX] == "Male") for t in tables]
    return [(x, y.to_numpy(int), male.to_numpy(int)) for x, y, male in sets]


def cost(model, batch):
    x, y, _ = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)
    return loss + RIDGE * model.weight.square().sum()


def with_agents(train, gap, rounds):
    """A function from features to predictions."""
    x, y, male = (torch.tensor(column).float() for column in train)
    shards = [(x[i], y[i], male[i]) for i in tp.partition.iid(len(x), AGENTS)]
    data = tp.AgentData(shards, batch_size=128)
    # pooled=True bounds the gap over all the agents' samples together, not at each agent.
    parity = [tp.constraints.demographic_parity(gap, pooled=True, data=data)] if gap < 1 else []
    agents = tp.Agents(torch.nn.Linear(x.shape[1], 1), AGENTS)
    network = tp.Network(tp.topologies.ring(AGENTS))
    method = tp.AdamDiffusion(agents, network, tp.Problem(cost, parity))
    model = tp.fit(method, data, steps=rounds).model
    return lambda x: (model(torch.tensor(x).float()).squeeze(-1) > 0).double().numpy()


def with_fairlearn(train, gap):
    """A function from features to the chance that fairlearn's random classifier predicts 1."""
    x, y, male = train
    # fairlearn bounds each group's distance from the overall rate. The smaller group is the
    # farther one, by the gap times the larger group's share.
    mixture = ExponentiatedGradient(
        LogisticRegression(C=1 / (2 * RIDGE * len(y)), solver="newton-cholesky"),
        DemographicParity(difference_bound=gap * max(male.mean(), 1 - male.mean())),
    ).fit(x, y, sensitive_features=male)
    weights, members = mixture.weights_, mixture.predictors_
    return lambda x: sum(weight * members[i].predict(x) for i, weight in weights.items())


def measure(predict, x, y, male):
    """The gap between men and women, and the accuracy."""
    chance = predict(x)
    return abs(chance[male == 1].mean() - chance[male == 0].mean()), 1 - abs(chance - y).mean()


def draw(results, path):
    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for (name, rows), style in zip(results.groupby("trained by"), ("o-", "s--"), strict=True):
        axes.plot(rows["test gap"], rows["test accuracy"], style, label=name)
    for gap in set(results["bound"]) - {inf}:
        axes.axvline(gap, color="black", linestyle=":", linewidth=1)
    free = results.iloc[-1]
    axes.annotate("unconstrained  ", (free["test gap"], free["test accuracy"]), ha="right")
    axes.set(xlabel="Parity gap on the test set (dotted: the bounds)", ylabel="Test accuracy")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--gaps", type=float, nargs="+", default=[0.02, 0.05, 0.1])
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--figure", default="fairness.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    try:
        train, test = read(options.data)
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"{error}. --data is {DATA}")

    rows = []
    for gap in [*sorted(options.gaps), inf]:
        models = {f"{AGENTS} agents": with_agents(train, gap, options.rounds)}
        if gap < 1:
            models["fairlearn"] = with_fairlearn(train, gap)
        for name, predict in models.items():
            rows.append((gap, name, measure(predict, *train)[0], *measure(predict, *test)))
    columns = ["bound", "trained by", "training gap", "test gap", "test accuracy"]
    results = pd.DataFrame(rows, columns=columns)
    print(results.round(4).to_string(index=False))
    draw(results, options.figure)


if __name__ == "__main__":
    main()
