"""Eight clinics on a ring share the breast-cancer data. Each caps its loss on malignant cases."""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import Tensor, nn

import torchpenal as tp
from torchpenal.cli.shell import device_named, tensorboard_hint

CLINICS, CAP, RIDGE = 8, 0.05, 0.01


def cost(model: nn.Linear, batch: tuple[Tensor, Tensor]) -> Tensor:
    x, malignant = batch
    loss = F.binary_cross_entropy_with_logits(model(x).squeeze(-1), malignant)
    return loss + RIDGE * model.weight.square().sum()


def malignant_loss(model: nn.Linear, batch: tuple[Tensor, Tensor]) -> Tensor:
    x, malignant = batch
    return (F.softplus(-model(x).squeeze(-1)) * malignant).sum() / malignant.sum() - CAP


def run(options: argparse.Namespace) -> int:
    device = device_named(options.device)
    features, benign = load_breast_cancer(return_X_y=True)
    x, y = torch.tensor(scale(features)).float(), torch.tensor(1 - benign).float()
    parts = tp.partition.iid(len(x), CLINICS, seed=options.seed)
    data = tp.AgentData([(x[rows], y[rows]) for rows in parts])
    print(
        f"{CLINICS} clinics on a ring hold {len(x)} patients between them. Each caps its own "
        f"loss on\nmalignant cases at {CAP}, and talks only to its two neighbours.\n",
        flush=True,
    )

    torch.manual_seed(options.seed)
    agents = tp.Agents(nn.Linear(x.shape[1], 1), CLINICS).to(device)
    network = tp.Network(tp.topologies.ring(CLINICS))
    problem = tp.Problem(cost, [tp.Inequality(malignant_loss)], agent_weights=data.sizes / len(x))
    method = tp.ExactDiffusion(agents, network, problem)
    report = tp.fit(method, data, steps=options.steps, log_dir=options.out)

    flagged = report.model(x.to(device)).squeeze(-1).cpu() > 0
    print(report)
    print(
        f"\nOn these patients the model is {(flagged == y).float().mean():.1%} accurate, and finds "
        f"{int(flagged[y == 1].sum())} of the {int(y.sum())} malignant cases."
    )
    print(tensorboard_hint(report.log_dir))
    return 0
