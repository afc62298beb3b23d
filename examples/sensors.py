"""Twelve sensors steer a camera drone after a target, within reach of a moving ground station.

Every sensor gets one noisy sighting of the target per round. Only sensor 0 knows where the
station is.
"""

import argparse
from functools import partial
from math import pi

import matplotlib.pyplot as plt
import torch

import torchpenal as tp

SENSORS, NOISE, REACH, MARGIN = 12, 0.1, 1.0, 0.1


def cost(position, sighting):
    return (position - sighting).square().sum()


def too_far(position, _, station, reach):
    return (position - station).square().sum() - reach**2


def track(method_class, reach, targets, stations):
    """[round, 2]: the sensors' average position for the drone. `reach=None` ignores the station."""
    torch.manual_seed(0)
    station = stations[:1].clone()
    tether = tp.Inequality(partial(too_far, reach=reach), args=(station,), agents=[0], name="reach")
    agents = tp.Agents(stations[0], SENSORS)
    network = tp.Network(tp.topologies.geometric(SENSORS))
    # A constant step keeps adapting. One that decays would stop following.
    method = method_class(agents, network, tp.Problem(cost, [tether] if reach else []), lr=0.05)
    path = []
    for target, moved in zip(targets, stations, strict=True):
        station[0] = moved  # changing `args` in place moves the constraint
        method.step(target + NOISE * torch.randn(SENSORS, 2))
        path.append(agents.average().detach())
    return torch.stack(path)


def draw(paths, targets, stations, path):
    figure, (plane, reach) = plt.subplots(2, 1, figsize=(8, 6), layout="constrained")
    plane.plot(*stations.T, color="black", linewidth=3, label="Station")
    plane.plot(*targets.T, color="black", linestyle=":", zorder=3, label="Target")
    for name, positions in paths.items():
        plane.plot(*positions.T, linewidth=1.2, label=name)
        reach.plot((positions - stations).norm(dim=1), linewidth=1.2)
    reach.axhline(REACH, color="black", linestyle="--", linewidth=1)
    plane.set(title="The drone's path", xlabel="x", ylabel="y", aspect="equal")
    reach.set(title="Its distance from the station (dashed: the reach)", xlabel="Round")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--figure", default="sensors.png")
    options = parser.parse_args(argv)
    time = torch.linspace(0, 1, options.rounds)
    stations = torch.stack([10 * time - 5, torch.zeros_like(time)], 1)
    targets = stations + torch.outer(torch.sin(4 * pi * time), torch.tensor([0.3, 1.5]))
    offsets = targets - stations  # the optimum is the point within reach nearest to the target
    optimum = stations + offsets * (REACH / offsets.norm(dim=1, keepdim=True)).clamp(max=1)

    exact, penalized = partial(tp.ExactDiffusion, eta=1), partial(tp.PenalizedDiffusion, eta=2)
    paths = {
        "Unconstrained": track(tp.ExactDiffusion, None, targets, stations),
        "PenalizedDiffusion": track(penalized, REACH, targets, stations),
        "ExactDiffusion": track(exact, REACH, targets, stations),
        "ExactDiffusion, with a margin": track(exact, REACH - MARGIN, targets, stations),
    }
    print(f"{'':30} mean distance from optimum  largest violation  rounds outside")
    for name, positions in paths.items():
        miss = (positions - optimum).norm(dim=1).mean()
        excess = ((positions - stations).norm(dim=1) - REACH).relu()
        print(f"{name:30} {miss:26.3f} {excess.max():18.3f} {(excess > 0).float().mean():15.1%}")
    draw(paths, targets, stations, options.figure)


if __name__ == "__main__":
    main()
