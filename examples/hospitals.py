"""Four hospitals train one heart-disease classifier, and certify each one's recall."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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
RECALLS, CONFIDENCE = (0.8, 0.9, 0.95), 0.9
# Round numbers for each column, so that scaling needs no statistic of anyone's patients.
TYPICAL = np.array([55, 0.5, 3, 130, 240, 0, 0.5, 140, 0.5, 1, 2, 1, 5])
SPREAD = np.array([10, 0.5, 1, 20, 60, 0.5, 1, 25, 0.5, 1, 1, 1, 2])


def read(path):
    """One hospital's scaled features and its labels. A missing value becomes typical."""
    lines = path.read_text("utf-8-sig").replace("?", "nan").split()
    table = np.loadtxt(list(dict.fromkeys(lines)), delimiter=",")  # two are listed twice
    x, y = table[:, :13], table[:, 13] > 0
    x[:, 3:5][x[:, 3:5] == 0] = np.nan  # a blood pressure or a cholesterol of 0 was not measured
    return torch.tensor(np.nan_to_num((x - TYPICAL) / SPREAD)).float(), torch.tensor(y).float()


def cost(model, batch):
    x, y = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)
    return loss + 0.01 * model.weight.square().sum()


def train(data, bound, rounds, **options):
    torch.manual_seed(0)
    recall = tp.constraints.recall(bound)  # each hospital holds its own
    problem = tp.Problem(cost, [recall], agent_weights=data.sizes / data.sizes.sum())
    agents = tp.Agents(torch.nn.Linear(13, 1), len(HOSPITALS))
    method = tp.ExactDiffusion(agents, tp.Network(tp.topologies.ring(len(HOSPITALS))), problem)
    return tp.fit(method, data, steps=rounds, confidence=CONFIDENCE, **options)


def false_positives(model, held_out):
    """The share of all the hospitals' healthy patients that the model flags."""
    rate = tp.constraints.false_positive_rate(0.5, pooled=True, data=held_out)
    report = tp.evaluate(model, tp.Problem(cost, [rate]), held_out, confidence=CONFIDENCE)
    return report.verdicts[0].estimate


def draw(reports, held_out, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 2.9), sharex=True, sharey=True)
    for axes, (name, report) in zip(panels, reports.items(), strict=True):
        axes.axvspan(0, report.verdicts[0].lowest, color="0.92")
        for hospital, v in zip(HOSPITALS, report.verdicts, strict=True):
            color = {"holds": "#0072B2", "undecided": "0.4", "fails": "#D55E00"}[v.outcome]
            axes.plot([v.low, v.estimate, v.high], [hospital] * 3, "o-", c=color, markevery=[1])
            axes.text(v.estimate, hospital, v.outcome + "\n", c=color, ha="center", va="baseline")
        price = false_positives(report.model, held_out)
        axes.set(title=f"{name}: {price:.0%} false positives", xlim=(0.6, 1.04), ylim=(3.4, -0.7))
        axes.set_xlabel(f"Recall on held-out patients (required: {report.verdicts[0].lowest})")
        axes.spines[["top", "right"]].set_visible(False)
    figure.tight_layout()
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--rounds", type=int, default=400)
    parser.add_argument("--figure", default="hospitals.png")
    options = parser.parse_args(argv)
    try:
        shards = [read(options.data / name) for name in HOSPITALS.values()]
    except (OSError, ValueError, IndexError) as error:
        parser.error(f"{error}. --data is {DATA}")

    data, held_out = tp.AgentData(shards).split(0.4)
    rows = {}
    for bound in RECALLS:
        reports = {  # test_data only judges the model; validation_data also chooses it
            "Training bound alone": train(data, bound, options.rounds, test_data=held_out),
            "With validation data": train(data, bound, options.rounds, validation_data=held_out),
        }
        print(reports["With validation data"], end="\n\n")
        for name, report in reports.items():
            recalls = [verdict.estimate for verdict in report.verdicts]
            rows[bound, name] = report.certified, *recalls, false_positives(report.model, held_out)
        if bound == RECALLS[0]:
            draw(reports, held_out, options.figure)
    results = pd.DataFrame(rows.values(), rows, ["certified", *HOSPITALS, "false positives"])
    print(results.to_string(float_format="%.3f"))


if __name__ == "__main__":
    main()
