"""Accuracy against the demographic-parity gap on the census data: 16 agents, and fairlearn."""

import argparse
import csv
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import Tensor, nn

import torchpenal as tp
from experiments import common

SOURCE = (
    "the folder with adult.data and adult.test, from https://archive.ics.uci.edu/dataset/2/adult "
    "(Becker and Kohavi, CC BY 4.0)"
)
AGENTS, BATCH, RIDGE = 16, 128, 1e-4
BOUNDS = (0.02, 0.05, 0.08, 0.12)
# The files' columns. Sex and the sampling weight, column 2, are not features.
NUMBERS, CATEGORIES, SEX, INCOME = [0, 4, 10, 11, 12], [1, 3, 5, 6, 7, 8, 13], 9, 14


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    male: np.ndarray


class Result(NamedTuple):
    train_gap: float
    test_gap: float
    accuracy: float


def read(path: Path) -> np.ndarray:
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Give --data {SOURCE}.")
    with path.open(encoding="utf-8-sig", newline="") as file:
        lines = csv.reader(file, skipinitialspace=True)
        rows = [row for row in lines if row and not row[0].startswith("|")]
    if {len(row) for row in rows} != {INCOME + 1}:
        raise SystemExit(f"{path} does not have {INCOME + 1} columns. Give --data {SOURCE}.")
    return np.array(rows)


def load(folder: Path) -> list[Rows]:
    """The training rows and the test rows, both encoded as the training rows suggest."""
    tables = [read(folder / name) for name in ("adult.data", "adult.test")]
    encoder = make_column_transformer(
        (StandardScaler(), NUMBERS),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), CATEGORIES),
    ).fit(tables[0].astype(object))
    return [
        Rows(
            encoder.transform(table.astype(object)),
            np.char.startswith(table[:, INCOME], ">50K").astype(int),
            (table[:, SEX] == "Male").astype(int),
        )
        for table in tables
    ]


def write_synthetic(folder: Path, seed: int) -> Path:
    random = np.random.default_rng(seed)
    for name, heading, stop in [("adult.data", "", ""), ("adult.test", "|made up\n", ".")]:
        table = random.choice(["a", "b", "?"], (320, INCOME + 1)).astype(object)
        numbers, male = random.integers(0, 100, (320, len(NUMBERS))), random.random(320) < 0.6
        rich = numbers[:, 0] + 30 * male + random.normal(0, 10, 320) > 80
        numbers[:, 1] += 60 * male
        table[:, NUMBERS] = numbers.astype(str)
        table[:, SEX] = np.where(male, "Male", "Female")
        table[:, INCOME] = np.where(rich, ">50K" + stop, "<=50K" + stop)
        lines = "".join(", ".join(row) + "\n" for row in table)
        (folder / name).write_text(heading + lines + "\n", encoding="utf-8")
    return folder


def measure(chances: list[np.ndarray], train: Rows, test: Rows) -> Result:
    """`chances` holds each row's chance of being predicted 1: the training rows', the test's."""
    train_gap, test_gap = (
        abs(chance[rows.male == 1].mean() - chance[rows.male == 0].mean())
        for chance, rows in zip(chances, (train, test), strict=True)
    )
    return Result(train_gap, test_gap, 1 - np.abs(chances[1] - test.y).mean())


def cost(model: nn.Linear, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    x, y, _ = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)
    return loss + RIDGE * model.weight.square().sum()


def with_agents(bound: float, train: Rows, test: Rows, options: argparse.Namespace) -> Result:
    columns = [torch.tensor(column).float() for column in train]
    parts = tp.partition.iid(len(train.y), AGENTS, seed=options.seed)
    shards = [tuple(column[rows] for column in columns) for rows in parts]
    data = tp.AgentData(shards, batch_size=BATCH, seed=options.seed)
    parity = tp.constraints.demographic_parity(bound, pooled=True, data=data)

    torch.manual_seed(options.seed)
    agents = tp.Agents(nn.Linear(train.x.shape[1], 1), AGENTS).to(options.device)
    network = tp.Network(tp.topologies.ring(AGENTS))
    method = tp.ExactDiffusion(agents, network, tp.Problem(cost, [parity]))
    steps = 30 if options.tiny else 10_000
    model = tp.fit(method, data, steps=steps, log_dir=options.out / f"gap-{bound}").model.cpu()
    logits = [model(torch.tensor(rows.x).float()).squeeze(-1) for rows in (train, test)]
    return measure([(logit > 0).double().numpy() for logit in logits], train, test)


def with_fairlearn(bound: float, train: Rows, test: Rows, options: argparse.Namespace) -> Result:
    # fairlearn bounds each group's distance from the overall rate. The smaller group is the
    # farther one, by the gap times the larger group's share of the rows.
    larger_share = max(train.male.mean(), 1 - train.male.mean())
    mixture = ExponentiatedGradient(
        LogisticRegression(C=1 / (2 * RIDGE * len(train.y)), solver="newton-cholesky"),
        DemographicParity(difference_bound=bound * larger_share),
        max_iter=2 if options.tiny else 50,
    )
    with warnings.catch_warnings():  # fairlearn 0.15 makes calls that pandas deprecates
        warnings.filterwarnings("ignore", module="fairlearn", category=DeprecationWarning)
        mixture.fit(train.x, train.y, sensitive_features=train.male)
    # It predicts with a member drawn at random, so take the expectation over that draw.
    members = [(weight, mixture.predictors_[i]) for i, weight in mixture.weights_.items()]
    chances = [sum(w * member.predict(rows.x) for w, member in members) for rows in (train, test)]
    return measure(chances, train, test)


def plot(results: dict[str, list[Result]], bounds: Sequence[float]) -> common.Figure:
    figure, axes = common.subplots()
    for (label, points), style in zip(results.items(), ("o-", "s--"), strict=True):
        axes.plot([p.train_gap for p in points], [p.accuracy for p in points], style, label=label)
    axes.set_xticks(bounds)
    axes.set_xlabel("Demographic-parity gap on the training rows (ticks are the bounds)")
    axes.set_ylabel("Test accuracy")
    axes.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser("fairness", __doc__, data=SOURCE)
    options = common.parse(parser, argv, synthetic=write_synthetic)
    train, test = load(options.data)
    bounds = BOUNDS[-1:] if options.tiny else BOUNDS
    trainers = {f"{AGENTS} agents on a ring": with_agents, "fairlearn, one place": with_fairlearn}
    results: dict[str, list[Result]] = {label: [] for label in trainers}
    print(f"{'':22}bound  train gap  test gap  test accuracy")
    for bound in bounds:
        for label, trainer in trainers.items():
            result = trainer(bound, train, test, options)
            results[label].append(result)
            print("{:22}{:5.2f}{:11.4f}{:10.4f}{:15.4f}".format(label, bound, *result), flush=True)
    common.save_figure(plot(results, bounds), options, "fairness")


if __name__ == "__main__":
    main()
