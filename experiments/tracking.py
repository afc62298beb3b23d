"""The paper's Figure 1: five agents follow a feasible region that moves and shrinks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import torchpenal as tp
from experiments import _drifting, common
from experiments._drifting import SAMPLE_EVERY, Simulation

PAPER = "the paper's method (lr 0.01, eta 30)"
EXACT_LR, EXACT_ETA = 0.002, 500  # chosen on other seeds than those run here


def draw(simulation: Simulation, path: np.ndarray, curves: dict[str, np.ndarray]):
    figure, _ = common.subplots()
    figure.clear()
    figure.set_size_inches(10, 8)
    top, bottom = figure.subfigures(2, 1, height_ratios=(5, 3))
    top.suptitle("Penalised diffusion: each agent knows one side of a moving pentagon")
    moments = np.array([1, 4, 16, 30, 45, 59]) * len(simulation.sampled) // 60
    for axes, number in zip(top.subplots(2, 3).flat, simulation.sampled[moments], strict=True):
        simulation.draw_plane(axes, path, number)
        axes.set_title(f"round {number}")
        axes.label_outer()
    top.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=9)
    axes = bottom.subplots()
    for name, curve in curves.items():
        axes.plot(simulation.sampled, curve, label=name)
    simulation.label_rounds(axes)
    axes.set_title(f"Distance from CVXPY's moving optimum, median of {len(simulation.seeds)} runs")
    axes.legend(loc="upper right")
    return figure


def animate(simulation: Simulation, path: np.ndarray, file: Path) -> None:
    figure, axes = common.subplots()
    figure.set_size_inches(7.2, 3.6)

    def frame(number: int) -> None:
        axes.clear()
        simulation.draw_plane(axes, path, number)
        axes.set_title(f"Penalised diffusion, round {number}")

    frame(0)
    figure.legend(loc="center right", fontsize=9)
    figure.set_layout_engine("none")  # or the axes would shift between frames
    axes.set_position((0.1, 0.14, 0.57, 0.76))
    numbers = range(0, simulation.rounds, 2 * SAMPLE_EVERY)
    FuncAnimation(figure, frame, numbers).save(file, PillowWriter(fps=6), dpi=80)
    print(f"Animation: {file}")


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("tracking", __doc__), argv)
    simulation = Simulation(_drifting.held_out_seeds(options), options)
    exact = tp.ExactDiffusion(*simulation.parts(), lr=EXACT_LR, eta=EXACT_ETA)
    methods = {
        PAPER: simulation.papers_method(),
        f"ExactDiffusion (lr {EXACT_LR}, eta {EXACT_ETA})": exact,
    }
    print(f"Mean-square deviation from the moving optimum, {simulation.describe_score()}:")
    paths, curves = {}, {}
    for name, method in methods.items():
        paths[name] = simulation.run(method)
        deviation = simulation.deviation(paths[name])
        curves[name] = simulation.curve(deviation)
        runs = _drifting.decibels(deviation[simulation.scored].mean(0))
        print(
            f"  {name}: median {simulation.score(deviation)[0]:.1f} dB; "
            f"{runs.size} runs from {runs.min():.1f} to {runs.max():.1f}"
        )
        folder = options.out / type(method).__name__
        _drifting.log(folder, "deviation_db", simulation.sampled, curves[name])
    common.save_figure(draw(simulation, paths[PAPER], curves), options, "tracking")
    animate(simulation, paths[PAPER], options.out / "tracking.gif")


if __name__ == "__main__":
    main()
