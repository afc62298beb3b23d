"""A thousand stateless clients bound a parity gap with FedAdam, beside a tuned FedAvg.

Thirty are drawn for each exchange. The models are tested on clients that took no part in training.
"""

import argparse
from math import inf
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn

import torchpenal as tp

DATA = """the folder with adult.data and adult.test, from https://archive.ics.uci.edu/dataset/2
(Becker and Kohavi, CC BY 4.0)"""
GAP, COHORT, LOCAL_STEPS = 0.05, 30, 3
# The files' columns. Sex, and the sampling weight in column 2, are not features.
NUMBERS, CATEGORIES, SEX, INCOME = [0, 4, 10, 11, 12], [1, 3, 5, 6, 7, 8, 13], 9, 14
EDUCATION, OCCUPATION = 4, 6


def deal(table, encoder, count):
    """Shards of log-normal sizes, each of people alike in work and education, in random order."""
    table = table.sample(frac=1, random_state=0).sort_values([OCCUPATION, EDUCATION])
    columns = encoder.transform(table), table[INCOME].str[0] == ">", table[SEX] == "Male"
    x, y, male = (torch.tensor(np.array(column)).float() for column in columns)
    shares = torch.empty(count).log_normal_(0, 0.75).cumsum(0)
    rows = torch.arange(len(x)).tensor_split((shares[:-1] / shares[-1] * len(x)).long())
    return [(x[rows[k]], y[rows[k]], male[rows[k]]) for k in torch.randperm(count)]


def read(folder, clients):
    """The training, validation and test clients, each client as (features, high income, male)."""
    form = dict(header=None, skipinitialspace=True, comment="|")
    known, test = (pd.read_csv(folder / name, **form) for name in ("adult.data", "adult.test"))
    encoder = make_column_transformer(
        (StandardScaler(), NUMBERS),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), CATEGORIES),
    ).fit(known)
    shards = deal(known, encoder, clients * 6 // 5)
    return shards[:clients], shards[clients:], deal(test, encoder, clients * 3 // 5)


def cost(model, batch):
    x, y, _ = batch
    return F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)


def fedadam(bounded):
    """It needs no step size, and no scheduler, since `fit` decays its step."""

    def build(agents, server, data, weights, rounds):
        parity = tp.constraints.demographic_parity(GAP, pooled=True, data=data)
        problem = tp.Problem(cost, [parity] if bounded else [], agent_weights=weights)
        return tp.FedAdam(agents, server, problem, local_steps=LOCAL_STEPS), None

    return build


def fedavg(lr, decays):
    """It cannot take the constraint."""

    def build(agents, server, data, weights, rounds):
        problem = tp.Problem(cost, agent_weights=weights)
        method = tp.baselines.FedAvg(agents, server, problem, lr=lr, local_steps=LOCAL_STEPS)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(method, rounds) if decays else None
        return method, cosine

    return build


def train(build, shards, rounds, seed, watch=None, test_data=None):
    """The report, and the server's last model. A seed fixes the start, cohorts and minibatches."""
    torch.manual_seed(seed)
    mlp = nn.Sequential(nn.Linear(shards[0][0].shape[1], 32), nn.ReLU(), nn.Linear(32, 1))
    agents = tp.Agents(mlp, len(shards), stateless=True)
    server = tp.Network.server(len(shards), participation=min(1, COHORT / len(shards)), seed=seed)
    data = tp.AgentData(shards, batch_size=16, seed=seed)
    sizes = torch.tensor([len(y) for _, y, _ in shards])
    method, scheduler = build(agents, server, data, sizes / sizes.sum(), rounds)

    def now_and_then(round):
        if watch and round % (10 * LOCAL_STEPS) == 0:
            watch(round // LOCAL_STEPS, agents.average())  # the server's model

    options = dict(scheduler=scheduler, callback=now_and_then, test_data=test_data)
    return tp.fit(method, data, steps=rounds, **options), agents.average()


@torch.no_grad()
def measure(model, shards):
    """The gap between men and women, the accuracy and the loss, over all the shards' people."""
    x, y, male = batch = [torch.cat(column) for column in zip(*shards, strict=True)]
    high = (model(x).squeeze(-1) > 0).float()
    gap = (high[male == 1].mean() - high[male == 0].mean()).abs()
    return gap.item(), (high == y).float().mean().item(), cost(model, batch).item()


def tune(shards, validation, lrs, rounds):
    """FedAvg's loss at the validation clients, by its step and whether that decays."""
    losses = pd.Series(inf, pd.MultiIndex.from_product([lrs, [False, True]], names=["lr", "decay"]))
    for setting in losses.index:
        try:
            report, _ = train(fedavg(*setting), shards, rounds, seed=0)
        except tp.DivergenceError:
            continue
        losses[setting] = measure(report.model, validation)[2]
    return losses


def draw(curves, path):
    figure, (gap, accuracy) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    for name, points in curves.groupby("method", sort=False):
        for axes, column in [(gap, "gap"), (accuracy, "accuracy")]:
            over_seeds = points.groupby("exchange")[column].agg(["mean", "min", "max"])
            axes.plot(over_seeds["mean"], label=name)
            axes.fill_between(over_seeds.index, over_seeds["min"], over_seeds["max"], alpha=0.2)
    gap.axhline(GAP, color="black", linestyle="--", linewidth=1)
    gap.set(xlabel="Exchanges", title="Gap at the test clients (dashed: the bound)")
    accuracy.set(xlabel="Exchanges", title="Accuracy at the test clients", ylim=(0.78, 0.87))
    accuracy.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--clients", type=int, default=1000)
    parser.add_argument("--lrs", type=float, nargs="+", default=[0.1, 0.2, 0.4, 0.8, 1.6, 3.2])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=1200, help="each is one local step")
    parser.add_argument("--figure", default="clients.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    try:
        shards, validation, test = read(options.data, options.clients)
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"{error}. --data is {DATA}")

    losses = tune(shards, validation, options.lrs, options.rounds)
    print(f"FedAvg's validation loss\n{losses.unstack('lr').round(4)}\n")
    builders = {
        "FedAdam, with the bound": fedadam(bounded=True),
        "FedAdam, without it": fedadam(bounded=False),
        "FedAvg, tuned": fedavg(*losses.idxmin()),
    }
    rows, points = [], []
    for name, build in builders.items():
        for seed in range(options.seeds):

            def watch(exchange, model, name=name):
                points.append((name, exchange, *measure(model, test)[:2]))

            # There are fewer shards than agents, so they are read as other clients.
            report, last = train(build, shards, options.rounds, seed, watch, tp.AgentData(test))
            model = report.model
            watch(options.rounds // LOCAL_STEPS, model)
            rows.append((name, measure(model, shards)[0], *measure(model, test)))
            if report.test.verdicts:
                gaps = [measure(last, own)[0] for own in (shards, test)]
                print(f"Seed {seed}: {report}")
                print("The server's last model: training gap {:.4f}, test {:.4f}\n".format(*gaps))
    columns = ["method", "training gap", "test gap", "test accuracy", "test loss"]
    results = pd.DataFrame(rows, columns=columns).groupby("method", sort=False)
    print(results.agg(["mean", "min", "max"]).round(4).to_string())
    draw(pd.DataFrame(points, columns=["method", "exchange", "gap", "accuracy"]), options.figure)


if __name__ == "__main__":
    main()
