"""The penalty as the paper's simulation prints it, beside the one-sided penalty it needs.

`sqrt(g² + rho²)` grows on both sides of `g = 0`, so it pulls an agent towards its boundary even
from inside. That is what `tp.Equality` does, and so it reproduces the printed version.
"""

from collections.abc import Sequence

import numpy as np
import torch

import torchpenal as tp
from experiments import _drifting, common

VERSIONS = {"one-sided": tp.Inequality, "two-sided": tp.Equality}
FORMULAS = {
    "one-sided": r"one-sided: $\sqrt{\max(g, 0)^2 + \rho^2} - \rho$",
    "two-sided": r"two-sided, as printed: $\sqrt{g^2 + \rho^2}$",
}


def draw_penalties(axes) -> None:
    g, penalty = torch.linspace(-0.1, 0.1, 201), tp.penalties.SmoothAbs(rho=0.01)
    axes.plot(g, penalty(g.relu()), label=FORMULAS["one-sided"])
    axes.plot(g, penalty(g.abs()) + penalty.rho, label=FORMULAS["two-sided"])
    axes.axvspan(-0.1, 0, color="#56B4E9", alpha=0.2, label="constraint met")
    axes.set(xlabel="constraint value $g$", ylabel="penalty", ylim=(-0.005, 0.15))
    axes.set_xticks([-0.1, -0.05, 0, 0.05, 0.1])
    axes.set_title("The printed penalty also punishes a constraint that is met")
    axes.legend(loc="upper right")


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("two_sided", __doc__), argv)
    simulation = _drifting.Simulation(_drifting.held_out_seeds(options), options)
    figure, ((shapes, errors), planes) = common.subplots(2, 2)
    figure.set_size_inches(10, 7.6)
    draw_penalties(shapes)
    last = simulation.sampled[-1]
    print(f"Mean-square deviation from the moving optimum, {simulation.describe_score()}:")
    for (name, kind), plane in zip(VERSIONS.items(), planes, strict=True):
        path = simulation.run(simulation.papers_method(kind))
        deviation = simulation.deviation(path)
        curve = simulation.curve(deviation)
        runs = _drifting.decibels(deviation[simulation.scored].mean(0))
        print(
            f"  {name}: median {simulation.score(deviation)[0]:.1f} dB; "
            f"{runs.size} runs from {np.min(runs):.1f} to {np.max(runs):.1f}"
        )
        _drifting.log(options.out / name, "deviation_db", simulation.sampled, curve)
        errors.plot(simulation.sampled, curve, label=name)
        simulation.draw_plane(plane, path, last)
        plane.set(title=f"{name.capitalize()} penalty, round {last}")
        plane.set(xlim=(-1.8, 2.2), ylim=(-0.9, 1.7))
    simulation.label_rounds(errors)
    errors.set_title(f"Distance from the optimum, median of {len(simulation.seeds)} runs")
    errors.legend(loc="upper right")
    figure.legend(*plane.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    common.save_figure(figure, options, "two_sided")


if __name__ == "__main__":
    main()
