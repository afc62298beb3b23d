"""A small CNN on skewed shards of handwritten digits, with a cap on each class's loss.

Sixteen agents on a ring hold Dirichlet(0.3) shards, and each caps the loss of every class that it
has. A ridge term keeps the CNN from fitting every row, so the caps bind. Untuned `AdamDiffusion` is
compared with the same agents when every link is lost, and with Adam on the pooled rows without
constraints. The data is scikit-learn's copy of Optical Recognition of Handwritten Digits
(E. Alpaydin and C. Kaynak, UCI Machine Learning Repository).
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torchpenal as tp
from experiments import common

CAP, RIDGE, TRAINING_ROWS, BATCH_SIZE = 0.15, 1e-2, 1400, 32
TOGETHER, ALONE, POOLED = "on a ring", "alone", "pooled, no caps"


def cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 3),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )


def cost(model, batch):
    x, y = batch
    return F.cross_entropy(model(x), y) + RIDGE * sum(p.square().sum() for p in model.parameters())


@torch.no_grad()
def accuracy(model, x, y) -> float:
    return float((model(x).argmax(1) == y).float().mean())


@torch.no_grad()
def worst_class_losses(model, shards) -> list[float]:
    """At each agent that has rows, the largest mean loss of a class, in plain PyTorch."""
    losses = [(F.cross_entropy(model(x), y, reduction="none"), y) for x, y in shards if len(y)]
    return [max(float(loss[y == label].mean()) for label in y.unique()) for loss, y in losses]


def train_agents(template, shards, test, steps, options, *, link_failure):
    """The agents, the report, and each agent's test accuracy at some rounds."""
    data = tp.AgentData(shards, BATCH_SIZE, seed=options.seed)
    agents = tp.Agents(template, len(shards))
    network = tp.Network(tp.topologies.ring(len(shards)), link_failure=link_failure)
    weights = data.sizes / data.sizes.float().mean()
    problem = tp.Problem(cost, [tp.constraints.class_loss(CAP)], agent_weights=weights)
    curve = {}

    def measure(round):
        if round % 50 == 0 or round == steps:
            curve[round] = [accuracy(model, *test) for model in agents]

    report = tp.fit(
        tp.AdamDiffusion(agents, network, problem),
        data,
        steps=steps,
        callback=measure,
        log_dir=options.out / ("alone" if link_failure else "ring"),
        log_every=max(steps // 12, 1),
    )
    measure(steps)
    return agents, report, curve


def train_pooled(template, x, y, steps, batch_size):
    model = copy.deepcopy(template)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randperm(len(x))[:batch_size]
        optimizer.zero_grad()
        cost(model, (x[rows], y[rows])).backward()
        optimizer.step()
        scheduler.step()
    return model


def draw(curves, pooled_accuracy, losses, options) -> None:
    figure, (learning, caps) = common.subplots(1, 2)
    for name, curve in curves.items():
        rounds, values = list(curve), np.array(list(curve.values()))
        learning.plot(rounds, values.mean(1), label=name)
        learning.fill_between(rounds, values.min(1), values.max(1), alpha=0.2)
    learning.axhline(pooled_accuracy, color=common.COLORS[2], linestyle="--", label=POOLED)
    learning.set(xlabel="round", ylabel="test accuracy", ylim=(0, 1))
    learning.set_title("Each agent's own model: mean and range")
    learning.legend(loc="lower right")
    for (name, values), marker in zip(losses.items(), "os^", strict=True):
        caps.semilogy(values, marker, label=name)
    caps.axhline(CAP, color="black", linestyle=":", label="cap")
    caps.set(xlabel="agent", ylabel="largest loss of a class", xticks=range(len(losses[POOLED])))
    caps.set_title("One model on each agent's rows (alone: the median agent's)")
    caps.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    common.save_figure(figure, options, "digits")


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("digits", __doc__), argv)
    num_agents, steps = (3, 2) if options.tiny else (16, 1200)
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels))
    x = torch.tensor(images / 16).float().view(-1, 1, 8, 8)[order].to(options.device)
    y = torch.tensor(labels)[order].to(options.device)
    test = x[TRAINING_ROWS:], y[TRAINING_ROWS:]
    x, y = x[: 90 if options.tiny else TRAINING_ROWS], y[: 90 if options.tiny else TRAINING_ROWS]
    partition = tp.partition.dirichlet(y.cpu(), num_agents, 0.3, seed=options.seed)
    shards = [(x[rows], y[rows]) for rows in partition]
    template = cnn().to(options.device)

    _, report, together = train_agents(template, shards, test, steps, options, link_failure=0.0)
    print(report, end="\n\n")
    loners, _, alone = train_agents(template, shards, test, steps, options, link_failure=1.0)
    models = {
        TOGETHER: report.model,
        ALONE: loners[int(np.argsort(alone[steps])[num_agents // 2])],
        POOLED: train_pooled(template, x, y, steps, 128),
    }
    losses = {name: worst_class_losses(model, shards) for name, model in models.items()}
    print(f"{'':16} test accuracy  largest class loss  agents within the cap of {CAP}")
    for name, model in models.items():
        met = sum(loss <= CAP for loss in losses[name])
        print(f"{name:16} {accuracy(model, *test):13.3f}  {max(losses[name]):18.3f}  {met}")
    print(f"Alone is the median agent; all: {min(alone[steps]):.3f} to {max(alone[steps]):.3f}.")
    draw({TOGETHER: together, ALONE: alone}, accuracy(models[POOLED], *test), losses, options)


if __name__ == "__main__":
    main()
