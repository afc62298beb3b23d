"""How the rounds to converge, and the paper's bias, depend on the network's spectral gap."""

import math

import numpy as np
from torch.utils.tensorboard import SummaryWriter

import torchpenal as tp
from experiments import common
from experiments._quadratic import SIZE, Quadratic, slope

NUM_AGENTS = 16
TARGET = 1e-4  # the root-mean-square distance from the optimum that counts as converged
EXACT = {"lr = 0.1, eta = 2": {"lr": 0.1, "eta": 2.0}, "automatic steps": {}}
PENALISED = {"lr": 0.01, "eta": 5.0}


def networks(seed):
    fixed = ("path", "ring", "star", "grid", "exponential", "complete")
    graphs = {name: getattr(tp.topologies, name)(NUM_AGENTS) for name in fixed}
    for name in ("geometric", "erdos_renyi"):
        graphs[name] = getattr(tp.topologies, name)(NUM_AGENTS, seed=seed)
    built = {name: tp.Network(graph) for name, graph in graphs.items()}
    return dict(sorted(built.items(), key=lambda item: item[1].spectral_gap()))


def rounds_to_converge(program, network, steps, limit, folder):
    """The rounds that `ExactDiffusion` needs from the origin, or NaN if more than `limit`."""
    agents, optimum = program.agents(np.zeros(SIZE)), program.optimum()
    method = tp.ExactDiffusion(agents, network, program.problem(), **steps)
    with SummaryWriter(folder, purge_step=0) as log:
        while method.round < limit:
            method.step(program.batch)
            distance = math.sqrt(tp.theory.mean_square_deviation(agents, optimum))
            if method.round % 10 == 1:
                log.add_scalar("distance", distance, method.round)
            if distance < TARGET:
                return method.round
    return math.nan


def bias(program, network, rounds):
    """How far `PenalizedDiffusion` settles from the penalised optimum, at which it starts."""
    optimum = program.optimum(PENALISED["eta"])
    agents = program.agents(optimum)
    method = tp.PenalizedDiffusion(agents, network, program.problem(), **PENALISED)
    for _ in range(rounds):
        method.step(program.batch)
    return math.sqrt(tp.theory.mean_square_deviation(agents, optimum))


def name_points(axes, gaps):
    """Name the topologies along the top, nudging apart those whose gaps are close."""
    place = 0.0
    for name, gap in gaps.items():
        place = max(gap, 1.2 * place)
        axes.axvline(gap, color="grey", linewidth=0.6, alpha=0.5)
        axes.text(place, 1.02, name, rotation=60, transform=axes.get_xaxis_transform())
    axes.grid(False, axis="x")
    axes.set(xscale="log", yscale="log", xlabel="spectral gap (larger mixes faster)")


def main(argv=None):
    options = common.parse(common.parser("topologies", __doc__), argv)
    program = Quadratic(NUM_AGENTS, options.seed, options.device)
    chosen = networks(options.seed)
    if options.tiny:
        chosen = {name: chosen[name] for name in ("ring", "complete")}
    limit, settling = (5, 5) if options.tiny else (6000, 400)
    gaps = {name: network.spectral_gap() for name, network in chosen.items()}
    rounds, biases = {label: [] for label in EXACT}, []
    for name, network in chosen.items():
        for label, steps in EXACT.items():
            folder = options.out / f"{name}-{'fixed' if steps else 'automatic'}"
            rounds[label].append(rounds_to_converge(program, network, steps, limit, folder))
        biases.append(bias(program, network, settling))
        needed = [f"over {limit}" if math.isnan(r[-1]) else r[-1] for r in rounds.values()]
        print(
            f"{name}: gap {gaps[name]:.3f}; rounds {needed[0]} with fixed steps, {needed[1]} with "
            f"automatic ones; bias of PenalizedDiffusion {biases[-1]:.2g}"
        )
    x = list(gaps.values())
    figure, (left, right) = common.subplots(1, 2)
    figure.set_figheight(4.8)
    for label, values in rounds.items():
        left.plot(x, values, "o-", label=f"ExactDiffusion, {label}")
    label = "PenalizedDiffusion, lr = {lr:g}, eta = {eta:g}".format(**PENALISED)
    right.plot(x, biases, "o-", color=common.COLORS[2], label=label)
    print(f"The bias has a slope of {slope(x, biases):.2f} against the gap.")
    left.set(ylabel=f"rounds to come within {TARGET:g} of the optimum", ylim=(10, 10_000))
    right.set(ylabel="final distance from the penalised optimum")
    for axes in (left, right):
        name_points(axes, gaps)
        axes.legend(loc="lower left")
    figure.suptitle(f"One constrained problem on eight networks of {NUM_AGENTS} agents")
    common.save_figure(figure, options, "topologies")


if __name__ == "__main__":
    main()
