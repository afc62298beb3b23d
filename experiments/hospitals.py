"""Four hospitals, each in its own process, train a heart-disease classifier that finds 90% of
every hospital's ill patients. Start it with: torchrun --standalone --local-addr=127.0.0.1
--nproc-per-node=4 -m experiments.hospitals --data FOLDER. Alone, it holds all four."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

import torchpenal as tp
from experiments import common

SOURCE = (
    "the folder with the processed.*.data files of https://archive.ics.uci.edu/dataset/45 "
    "(Janosi, Steinbrunn, Pfisterer and Detrano, CC BY 4.0)"
)
HOSPITALS = {
    "Cleveland": "processed.cleveland.data",
    "Hungary": "processed.hungarian.data",
    "Switzerland": "processed.switzerland.data",
    "Long Beach": "processed.va.data",
}
RECALL, RIDGE = 0.9, 1e-2
# A typical value and spread for each column. They are round numbers fixed in advance, so scaling
# needs no statistic of anyone's rows, and a feature means the same at every hospital.
SCALES = {
    "age": (55, 10),
    "sex": (0.5, 0.5),
    "chest pain": (3, 1),
    "blood pressure": (130, 20),
    "cholesterol": (240, 60),
    "blood sugar": (0, 0.5),
    "resting ECG": (0.5, 1),
    "peak heart rate": (140, 25),
    "exercise angina": (0.5, 0.5),
    "ST depression": (1, 1),
    "ST slope": (2, 1),
    "vessels": (1, 1),
    "thallium scan": (5, 2),
}
ZERO_IS_MISSING = [list(SCALES).index(name) for name in ("blood pressure", "cholesterol")]


class Rates(NamedTuple):
    recall: float
    false_positives: float
    accuracy: float


def read(path: Path) -> tuple[Tensor, Tensor]:
    """One hospital's features, with the typical value where one is missing, and its labels."""
    try:
        lines = path.read_text(encoding="utf-8-sig").replace("?", "nan").splitlines()
        table = np.array([line.split(",") for line in lines if line.strip()], dtype=float)
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path} cannot be read ({error}). Give --data {SOURCE}.") from None
    if table.shape[1:] != (len(SCALES) + 1,) or np.isnan(table[:, -1]).any():
        raise SystemExit(f"{path} lacks {len(SCALES)} features and a label. Give --data {SOURCE}.")
    x = table[:, :-1]
    x[:, ZERO_IS_MISSING] = np.where(x[:, ZERO_IS_MISSING] == 0, np.nan, x[:, ZERO_IS_MISSING])
    typical, spread = np.array(list(SCALES.values())).T
    x = np.nan_to_num((x - typical) / spread)
    return torch.tensor(x).float(), torch.tensor(table[:, -1] > 0).float()


def write_synthetic(folder: Path, seed: int) -> Path:
    random = np.random.default_rng(seed)
    typical, spread = np.array(list(SCALES.values())).T
    for name in HOSPITALS.values():
        x = random.normal(size=(40, len(SCALES)))
        ill = x[:, :4].sum(1) + random.normal(size=40) > 0
        draft = folder / f"{name}.{os.getpid()}"  # another rank may be reading the file
        np.savetxt(draft, np.column_stack([typical + spread * x, ill]), "%.2f", ",")
        draft.replace(folder / name)
    return folder


def cost(model: nn.Linear, batch: tuple[Tensor, Tensor]) -> Tensor:
    x, y = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)
    return loss + RIDGE * model.weight.square().sum()


def measure(model: nn.Module, x: Tensor, y: Tensor) -> Rates:
    flagged, ill = model.cpu()(x).squeeze(-1) > 0, y > 0
    shares = (flagged[ill], flagged[~ill], flagged == ill)
    return Rates(*(float(share.double().mean()) for share in shares))


def of_everyone(own: dict[int, Rates], network: tp.Network) -> list[Rates]:
    """Each hospital shares its three rates, for the table and the figure."""
    merged = {agent: rates for part in network.world.gather(own) for agent, rates in part.items()}
    return [Rates(*merged[agent]) for agent in sorted(merged)]


def plot(results: dict[str, list[Rates]], options: argparse.Namespace) -> None:
    figure, axes = common.subplots(1, 2, sharey=True)
    places = np.arange(len(HOSPITALS))
    for column, (axis, title) in enumerate(zip(axes, ("Recall", "False positives"), strict=True)):
        for shift, (label, rates) in zip((-0.2, 0.2), results.items(), strict=True):
            bars = axis.bar(places + shift, [r[column] for r in rates], 0.4, label=label, zorder=2)
            axis.bar_label(bars, fmt="%.2f", label_type="center", color="white")
        axis.set(title=title, xticks=places, xticklabels=list(HOSPITALS), ylim=(0, 1))
        axis.grid(False, axis="x")
    axes[0].axhline(RECALL, color="black", linestyle="--", linewidth=1)
    axes[0].set_ylabel("Share of the ill (left) or healthy (right) flagged")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    common.save_figure(figure, options, "hospitals")


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser("hospitals", __doc__, data=SOURCE)
    options = common.parse(parser, argv, synthetic=write_synthetic)
    network = tp.distributed.shard(tp.Network(tp.topologies.ring(len(HOSPITALS))))
    mine, files = network.local_agents, list(HOSPITALS.values())
    shards = [read(options.data / files[agent]) for agent in mine]
    data = tp.AgentData(shards, agents=mine)
    speaks = not dist.is_initialized() or dist.get_rank() == 0

    results = {}
    for label, folder, constraints in [
        ("No bound", "free", []),
        (f"Recall of at least {RECALL}", "bounded", [tp.constraints.recall(RECALL)]),
    ]:
        torch.manual_seed(options.seed)
        agents = tp.Agents(nn.Linear(len(SCALES), 1), len(mine)).to(options.device)
        problem = tp.Problem(cost, constraints, agent_weights=data.sizes / 1000)
        method = tp.ExactDiffusion(agents, network, problem)
        steps = 10 if options.tiny else 1000
        report = tp.fit(method, data, steps=steps, log_dir=options.out / folder)
        own = {k: measure(report.model, *shard) for k, shard in zip(mine, shards, strict=True)}
        results[label] = of_everyone(own, network)
        if speaks:
            print(f"{label}: {report}\n\n{'':12} recall  false positives  accuracy")
            for name, rates in zip(HOSPITALS, results[label], strict=True):
                print("{:12} {:6.3f} {:16.3f} {:9.3f}".format(name, *rates))
            print()
    if speaks:
        print(f"Rank 0 sent {network.bytes_sent:,} bytes of rows in the two runs.")
        plot(results, options)


if __name__ == "__main__":
    main()
