"""Sixteen clients with about two classes each train a CNN through a server, beside FedAvg.

They take local steps and send 4 bits per weight. Client 0 caps the norm of the weights.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import torchpenal as tp

DATA = """an .npz file with MNIST-1D's arrays x, y, x_test and y_test, which the package mnist1d
generates (Greydanus and Kobak, Apache-2.0)"""
CLIENTS, RADIUS = 16, 14.0


def cnn():
    layers = []
    for inputs, kernel in [(1, 5), (24, 3), (24, 3)]:
        layers += [nn.Conv1d(inputs, 24, kernel, stride=2, padding=kernel // 2), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(5 * 24, 10))


def cost(model, batch):
    x, y = batch
    return F.cross_entropy(model(x[:, None]), y)


def adam_diffusion(agents, network, rounds):
    """The method and its scheduler. It needs none, since `fit` decays its step."""
    problem = tp.Problem(cost, [tp.constraints.norm_ball(RADIUS, agents=[0])])
    four_bits = tp.compression.Quantize(bits=4)
    return tp.AdamDiffusion(agents, network, problem, local_steps=6, compress=four_bits), None


def fedavg(agents, network, rounds):
    """Five local steps make its traffic about the same. It cannot take the constraint."""
    method = tp.baselines.FedAvg(agents, network, tp.Problem(cost), lr=0.6, local_steps=5)
    return method, torch.optim.lr_scheduler.LambdaLR(method, lambda t: min(1, 3 - 3 * t / rounds))


def train(build, shards, test, rounds):
    """[point, 3]: megabytes sent, test accuracy and the weights' norm, as the run goes."""
    torch.manual_seed(0)
    agents, curve = tp.Agents(cnn(), CLIENTS), []
    method, scheduler = build(agents, tp.Network.server(CLIENTS), rounds)

    @torch.no_grad()
    def measure(model):
        accuracy = (model(test[0][:, None]).argmax(1) == test[1]).float().mean()
        norm = nn.utils.parameters_to_vector(model.parameters()).norm()
        curve.append((method.bytes_sent / 1e6, accuracy.item(), norm.item()))

    def now_and_then(round):
        if round % 60 == 0:  # both methods have just been to the server
            measure(agents.average())

    data = tp.AgentData(shards, batch_size=16)
    measure(tp.fit(method, data, steps=rounds, scheduler=scheduler, callback=now_and_then).model)
    return np.array(curve)


def draw(curves, path):
    figure, (accuracy, norm) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    for name, curve in curves.items():
        accuracy.plot(curve[:, 0], curve[:, 1], label=name)
        norm.plot(curve[:, 0], curve[:, 2])
    norm.axhline(RADIUS, color="black", linestyle="--", linewidth=1)
    accuracy.set(xlabel="Megabytes sent", title="Test accuracy")
    norm.set(xlabel="Megabytes sent", title="Norm of the weights (dashed: the cap)")
    accuracy.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--rounds", type=int, default=1500)
    parser.add_argument("--figure", default="label_skew.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    try:
        with np.load(options.data) as file:
            x, x_test = (torch.tensor(file[name]).float() for name in ("x", "x_test"))
            y, y_test = (torch.tensor(file[name]).long() for name in ("y", "y_test"))
    except (OSError, ValueError, KeyError, EOFError) as error:
        parser.error(f"{error}. --data is {DATA}")

    pieces = y.argsort(stable=True).tensor_split(2 * CLIENTS)  # each is mostly of one class
    own = [torch.cat([pieces[a], pieces[b]]) for a, b in torch.randperm(2 * CLIENTS).view(-1, 2)]
    shards = [(x[i], y[i]) for i in own]
    builders = {"AdamDiffusion": adam_diffusion, "FedAvg": fedavg}
    curves = {n: train(b, shards, (x_test, y_test), options.rounds) for n, b in builders.items()}
    print(f"{'':14} megabytes  test accuracy     norm")
    for name, curve in curves.items():
        print("{:14} {:9.1f} {:14.3f} {:8.4f}".format(name, *curve[-1]))
    draw(curves, options.figure)


if __name__ == "__main__":
    main()
