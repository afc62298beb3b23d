"""The true recall at four agents, and its price in false positives, over many draws of the samples.

It compares a bound on the training samples, a certified one, and a model trained on the pooled
samples whose threshold comes from the Neyman-Pearson umbrella rule (Tong, Feng and Li, 2018).
"""

import argparse
import copy
import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from scipy.stats import binom
from torch import Tensor, nn

import torchpenal as tp
from experiments import common

SOURCE = (
    "the folder with adult.data and adult.test, from https://archive.ics.uci.edu/dataset/2 "
    "(Becker and Kohavi, CC BY 4.0). Without it, only the synthetic task runs"
)
RECALL, CONFIDENCE, SAMPLES, HELD_OUT, ROUNDS = 0.8, 0.9, 1000, 0.3, 300
STOPPING_SHARE, BATCH_SIZE, PATIENCE = 0.15, 64, 10  # of the pooled model; the last is in epochs
ALONE, OURS, POOLED = "Training bound alone", "With validation data", "Pooled, umbrella rule"
# The census files' columns. The sampling weight in column 2 is not a feature.
AGE, NUMBERS, CATEGORIES, INCOME = 0, [0, 4, 10, 11, 12], [1, 3, 5, 6, 7, 8, 9, 13], 14
AGE_BANDS = [(28, 35), (36, 42), (43, 51), (52, 90)]
NORMALS = [(0.2, 2.6), (0.3, 2.4), (0.4, 2.2), (0.5, 2.0)]  # positives' share and distance

Shards = list[tuple[Tensor, Tensor]]  # each agent's features and labels


def two_normals(size: int) -> Shards:
    """The classes differ in one feature of 20, and by another distance at each agent."""
    shards = []
    for share, distance in NORMALS:
        y = (torch.rand(size) < share).float()
        shards.append((torch.randn(size, 20) + F.pad(distance * y[:, None], (0, 19)), y))
    return shards


def census(folder: Path) -> Shards:
    """Each agent has one age band. The positives are the people with a high income."""
    form = dict(header=None, skipinitialspace=True, comment="|")
    table = pd.concat([pd.read_csv(folder / name, **form) for name in ("adult.data", "adult.test")])
    numbers = (table[NUMBERS] - table[NUMBERS].mean()) / table[NUMBERS].std()
    x = np.hstack([numbers, pd.get_dummies(table[CATEGORIES])]).astype(np.float32)
    y = (table[INCOME].str[0] == ">").to_numpy(np.float32)
    bands = [table[AGE].between(*band).to_numpy() for band in AGE_BANDS]
    return [(torch.tensor(x[band]), torch.tensor(y[band])) for band in bands]


def cost(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])


def with_agents(model: nn.Module, data: tp.AgentData, rounds: int, **settings) -> tp.Report:
    network = tp.Network(tp.topologies.ring(data.num_agents))
    problem = tp.Problem(cost, [tp.constraints.recall(RECALL)])
    method = tp.AdamDiffusion(tp.Agents(model, data.num_agents), network, problem)
    return tp.fit(method, data, steps=rounds, **settings)


def pooled(model: nn.Module, data: tp.AgentData, epochs: int) -> nn.Module:
    """Adam on all the agents' samples, stopped at its best epoch on a slice of them."""
    (x, y), unseen = ([c.flatten(0, 1) for c in next(part)] for part in data.split(STOPPING_SHARE))
    best, model = model, copy.deepcopy(model)
    optimizer, least, best_epoch = torch.optim.Adam(model.parameters()), math.inf, 0
    for epoch in range(epochs):
        for batch in torch.randperm(len(y)).split(BATCH_SIZE):
            optimizer.zero_grad()
            cost(model, (x[batch], y[batch])).backward()
            optimizer.step()
        if (loss := cost(model, unseen).item()) < least:
            best, least, best_epoch = copy.deepcopy(model), loss, epoch
        if epoch == best_epoch + PATIENCE:
            break
    return best


def umbrella_threshold(scores: Tensor) -> float:
    """The highest of some positives' scores that a share `RECALL` of new ones reaches, at the
    confidence. It is minus infinity if there are too few."""
    risks = binom.cdf(np.arange(len(scores)), len(scores), 1 - RECALL)
    safe = scores.flatten().sort().values[: int((risks <= 1 - CONFIDENCE).sum())]
    return safe[-1].item() if len(safe) else -math.inf


@torch.no_grad()
def true_rates(model: nn.Module, rest: Shards, threshold: float = 0.0) -> tuple[float, float]:
    """The agents' lowest recall, and their mean false-positive rate."""
    flags = [((model(x).squeeze(-1) >= threshold).double(), y) for x, y in rest]
    recalls, false = ([f[y == label].mean().item() for f, y in flags] for label in (1, 0))
    return min(recalls), sum(false) / len(false)


def one_draw(population: Shards, rounds: int, log_dir: Path | None) -> list[tuple]:
    """For each method: whether it claims the bound, and the rates on the samples not drawn."""
    drawn, rest = [], []
    for x, y in population:
        own, others = torch.randperm(len(y)).tensor_split([SAMPLES])
        drawn.append((x[own], y[own]))
        rest.append((x[others], y[others]))
    start = nn.Sequential(nn.Linear(x.shape[1], 32), nn.ReLU(), nn.Linear(32, 1)).to(x.device)
    data, held_out = tp.AgentData(drawn).split(HELD_OUT)

    alone = with_agents(start, tp.AgentData(drawn), rounds)
    validation = {"validation_data": held_out, "confidence": CONFIDENCE}
    ours = with_agents(start, data, rounds, log_dir=log_dir, **validation)
    central = pooled(start, data, rounds)
    threshold = min(
        umbrella_threshold(central(x[y == 1])) for x, y in zip(*next(held_out), strict=True)
    )
    return [
        (ALONE, alone.feasible, *true_rates(alone.model, rest)),
        (OURS, ours.certified, *true_rates(ours.model, rest)),
        (POOLED, threshold > -math.inf, *true_rates(central, rest, threshold)),
    ]


def run(task: str, population: Shards, options: argparse.Namespace) -> pd.DataFrame:
    population = [(x.to(options.device), y.to(options.device)) for x, y in population]
    draws, rounds = (1, 10) if options.tiny else (options.draws, ROUNDS)
    rows = []
    for number in range(draws):
        torch.manual_seed(options.seed + number)
        found = one_draw(population, rounds, None if number else options.out / task)
        rows += [(number, *row) for row in found]
    results = pd.DataFrame(rows, columns=["draw", "method", "claimed", "recall", "price"])
    results.to_csv(options.out / f"{task}.csv", index=False)
    return results


def summarise(task: str, results: pd.DataFrame) -> None:
    results = results.assign(wrong=results.claimed & (results.recall < RECALL))
    figures = {"claimed": "mean", "wrong": "mean", "recall": "median", "price": "median"}
    table = results.groupby("method", sort=False).agg(figures)
    prices = results.pivot(index="draw", columns="method", values="price")
    extra = prices[OURS] - prices[POOLED]
    print(f"{task}, {len(prices)} draws\n{table.to_string(float_format='%.3f')}")
    print(f"Price beyond the pooled model's: {extra.mean():+.4f}, standard error {extra.sem():.4f}")


def draw(tasks: dict[str, pd.DataFrame], options: argparse.Namespace) -> None:
    figure, panels = common.subplots(1, len(tasks), squeeze=False, sharex=True)
    for axes, (task, results) in zip(panels[0], tasks.items(), strict=True):
        for method, marker in ((OURS, "o"), (POOLED, "x"), (ALONE, "s")):
            own = results[results.method == method]
            axes.plot(own.recall, own.price, marker, alpha=0.75, label=method)
        axes.axvline(RECALL, color="black", linestyle="--", linewidth=1, label="Required")
        axes.set(title=task.capitalize(), xlabel="True recall at the worst agent")
        axes.set(ylabel="True false-positive rate", ylim=(0, None))
    panels[0, 0].legend(loc="upper left")
    common.save_figure(figure, options, "new_samples")


def main(argv=None) -> None:
    parser = common.parser("new_samples", __doc__)
    parser.add_argument("--data", type=Path, metavar="PATH", help=SOURCE)
    parser.add_argument("--draws", type=int, default=40, help="of each task (default: 40)")
    options = common.parse(parser, argv)
    if options.draws < 1:
        parser.error(f"--draws is {options.draws}. Give at least 1.")
    populations = {"synthetic": two_normals(2 * SAMPLES if options.tiny else 200_000)}
    if options.data:
        try:
            populations["census"] = census(options.data)
        except (OSError, ValueError, KeyError) as error:
            parser.error(f"{error}. --data is {SOURCE}")
    tasks = {}
    for task, population in populations.items():
        tasks[task] = run(task, population, options)
        summarise(task, tasks[task])
    draw(tasks, options)


if __name__ == "__main__":
    main()
