"""How near untuned `ExactDiffusion` comes to CVXPY's optimum in float32, and whether it stays."""

from collections.abc import Sequence

import numpy as np
import torch

import torchpenal as tp
from experiments import common
from experiments._quadratic import SIZE, Quadratic

NUM_AGENTS = 8


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("precision", __doc__), argv)
    program = Quadratic(NUM_AGENTS, options.seed, options.device)
    optimum, problem = program.optimum(), program.problem()
    [constraint] = problem.constraints
    constraint.args = [arg.float() for arg in constraint.args]
    agents = tp.Agents(torch.zeros(SIZE, device=options.device), NUM_AGENTS)
    method = tp.ExactDiffusion(agents, tp.Network(tp.topologies.ring(NUM_AGENTS)), problem)
    steps, errors = 20 if options.tiny else 100_000, {}

    def measure(round: int) -> None:
        if round % 100 == 0 or round < 100:
            errors[round + 1] = tp.theory.mean_square_deviation(agents, optimum) ** 0.5

    batch = tuple(part.float() for part in program.batch)
    tp.fit(method, batch, steps=steps, callback=measure, log_dir=options.out / "float32")
    rounds, values = np.array(list(errors.items())).T
    for start, end in [(steps // 100, steps // 10), (steps // 10, steps)]:
        worst = values[(start < rounds) & (rounds <= end)].max()
        print(f"The largest error in rounds {start:,} to {end:,} is {worst:.1e}.")
    figure, axes = common.subplots()
    axes.loglog(rounds, values)
    axes.set(xlabel="round", ylabel="distance from the optimum", title="ExactDiffusion in float32")
    common.save_figure(figure, options, "precision")


if __name__ == "__main__":
    main()
