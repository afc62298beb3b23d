"""Every method on the paper's simulation, still and drifting, and two cases that separate them.

Each method gets twelve settings. The best on nine seeds is scored on nine others.
"""

import itertools
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torchpenal as tp
from experiments import _drifting, common
from experiments._drifting import AGENTS, Simulation

Setting = dict[str, float]
Runner = Callable[[Simulation, list[Setting]], np.ndarray]  # gives `Simulation.deviation`


class Result(NamedTuple):
    score: float
    setting: str


def penalised(build: Callable[..., tp.Method]) -> Runner:
    """Run all settings at once, by folding `lr` and `eta` into the cost and the constraint.

    With a quadratic penalty, `lr J + lr eta g²` at unit steps gives the same iterates.
    """

    def run(simulation: Simulation, settings: list[Setting]) -> np.ndarray:
        parts = simulation.parts(
            cost_scales=[s["lr"] for s in settings],
            constraint_scales=[(s["lr"] * s["eta"]) ** 0.5 for s in settings],
        )
        return simulation.deviation(simulation.run(build(*parts, lr=1, eta=1)))

    return run


def projected(build: Callable[..., tp.Method], onto: Callable[..., Any], decay: float) -> Runner:
    """Run all settings at once, by folding `lr` into the cost."""

    def run(simulation: Simulation, settings: list[Setting]) -> np.ndarray:
        parts = simulation.parts(cost_scales=[s["lr"] for s in settings])
        method = build(*parts, lr=1, projection=partial(onto, simulation), decay=decay)
        return simulation.deviation(simulation.run(method))

    return run


def barrier(simulation: Simulation, settings: list[Setting]) -> np.ndarray:
    """It starts at the pentagon's centre. All seeds share its line search, and fail together."""
    shape = (len(simulation.sampled), len(settings), len(simulation.seeds))
    deviation = np.full(shape, np.inf)
    for index, setting in enumerate(settings):
        method = tp.baselines.LogBarrier(*simulation.parts(start=(0.0, 0.0)), **setting)
        try:
            deviation[:, [index]] = simulation.deviation(simulation.run(method))
        except ValueError as error:
            if "strictly feasible" not in str(error):
                raise
    return deviation


def with_eta(*steps: float) -> list[Setting]:
    """At `lr eta = 0.5` the penalty step is the projection onto an agent's half-plane."""
    return [{"lr": lr, "eta": pull / lr} for lr in steps for pull in (0.25, 0.5, 1)]


def steps_between(low: float, high: float) -> list[Setting]:
    return [{"lr": float(f"{lr:.2g}")} for lr in np.geomspace(low, high, 12)]


# The central methods sum five gradients where the others average them, so their steps are shorter.
LOCAL, CENTRAL = (0.001, 0.002, 0.005, 0.01), (0.0002, 0.0004, 0.001, 0.002)
CONTENDERS: dict[str, tuple[Runner, list[Setting]]] = {
    "ATC": (penalised(tp.PenalizedDiffusion), with_eta(*LOCAL)),
    "CTA": (penalised(partial(tp.PenalizedDiffusion, order="cta")), with_eta(*LOCAL)),
    "ExactDiffusion": (penalised(tp.ExactDiffusion), with_eta(*LOCAL)),
    "projected consensus": (
        projected(tp.baselines.ProjectedConsensus, Simulation.onto_pentagon, 0),
        steps_between(0.001, 0.02),
    ),
    "projected diffusion": (
        projected(tp.baselines.ProjectedDiffusion, Simulation.onto_own_side, 0),
        steps_between(0.001, 0.02),
    ),
    "projected diffusion, decaying": (
        projected(tp.baselines.ProjectedDiffusion, Simulation.onto_own_side, 1),
        steps_between(0.05, 3),
    ),
    "central penalty": (penalised(tp.baselines.CentralPenalty), with_eta(*CENTRAL)),
    "log barrier": (
        barrier,
        [{"lr": lr, "t": t} for lr, t in itertools.product(CENTRAL, (0.3, 3, 30))],
    ),
}


def compare(options: Namespace, scene: str) -> dict[str, Result]:
    tuning = _drifting.TUNING_SEEDS[: 1 if options.tiny else None]
    held_out, drifts = _drifting.held_out_seeds(options), scene == "drifting"
    simulation = Simulation([*tuning, *held_out], options, drifts=drifts)
    results = {}
    print(f"{scene.capitalize()} pentagon, {simulation.describe_score()}, median of the runs:")

    def record(name: str, deviation: np.ndarray, setting: str) -> None:
        results[name] = Result(simulation.score(deviation)[0], setting)
        print(f"  {name:30} {results[name].score:6.1f} dB   {setting}")
        folder = options.out / scene / name.replace(",", "").replace(" ", "_")
        _drifting.log(folder, "deviation_db", simulation.sampled, simulation.curve(deviation))

    for name, (run, settings) in CONTENDERS.items():
        settings = settings[:2] if options.tiny else settings
        deviation = run(simulation, settings)
        scores = simulation.score(deviation[..., : len(tuning)])
        best = int(scores.argmin())
        words = ", ".join(f"{key} {value:g}" for key, value in settings[best].items())
        if stopped := int(np.isinf(scores).sum()):
            words += f"; {stopped} of {len(settings)} settings left the region"
        record(name, deviation[:, [best], len(tuning) :], words)

    # Automatic steps depend on the whole model, so each seed needs a run of its own.
    singles = [Simulation([seed], options, drifts=drifts) for seed in held_out]
    deviations = [s.deviation(s.run(tp.ExactDiffusion(*s.parts()))) for s in singles]
    record("ExactDiffusion, untuned", np.concatenate(deviations, axis=-1), "automatic")
    return results


def draw_scores(axes: Any, results: dict[str, Result], scene: str) -> None:
    scores = np.array([result.score for result in results.values()])
    bars = axes.barh(list(results), np.where(np.isfinite(scores), scores, 0), color="#56B4E9")
    labels = [f"{score:.1f}" if np.isfinite(score) else "failed" for score in scores]
    axes.bar_label(bars, labels, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    axes.set(xlabel=f"{_drifting.DEVIATION_LABEL}; lower is better")
    axes.set_title(f"{scene.capitalize()} pentagon: best of 12 settings, on new seeds")


def follow(
    options: Namespace, axes: Any, case: str, targets: torch.Tensor, builders: dict[str, Any]
) -> None:
    """Agents with the cost `|w - x|²`, where `x` is the round's target plus noise."""
    problem = tp.Problem(lambda w, x: (w - x).square().sum())
    noise = 0.1 * torch.randn(len(targets), AGENTS, 2, dtype=torch.float64)
    batches = (targets[:, None] + noise).to(options.device)
    for name, build in builders.items():
        agents = tp.Agents(batches.new_zeros(2), AGENTS)
        method = build(agents, tp.Network(tp.topologies.ring(AGENTS)).to(options.device), problem)
        deviation = []
        for batch, target in zip(batches, targets, strict=True):
            method.step(batch)
            deviation.append(tp.theory.mean_square_deviation(agents, target))
        curve = _drifting.decibels(deviation)
        axes.plot(curve, label=name, linewidth=1)
        ending = _drifting.decibels(np.mean(deviation[-len(deviation) // 10 :]))
        print(f"  {name:30} {ending:6.1f} dB over the last tenth of {len(targets)} rounds")
        folder = options.out / case / name.split(",")[0].replace(" ", "_")
        _drifting.log(folder, "deviation_db", range(len(curve)), curve)
    axes.set(xlabel="round", ylabel=_drifting.DEVIATION_LABEL)
    axes.legend()


def unstable_consensus(options: Namespace, axes: Any) -> None:
    """Consensus iterates with `A - 2 lr I`, and diffusion with `(1 - 2 lr) A`."""
    lr, lowest = (
        0.45,
        float(torch.linalg.eigvalsh(tp.Network(tp.topologies.ring(AGENTS)).matrix())[0]),
    )
    print(f"At lr {lr}; consensus is stable below {(1 + lowest) / 2:.3f}, and diffusion below 1:")
    builders = {
        "ATC": partial(tp.PenalizedDiffusion, lr=lr),
        "consensus": partial(tp.baselines.ProjectedConsensus, lr=lr),
        "CTA": partial(tp.PenalizedDiffusion, lr=lr, order="cta"),
    }
    follow(options, axes, "stability", torch.ones(10 if options.tiny else 100, 2), builders)
    axes.set_title(f"No constraints, lr {lr}: only consensus blows up")


def stalled_decay(options: Namespace, axes: Any) -> None:
    rounds = 20 if options.tiny else 1000
    angles = (torch.arange(rounds) - rounds // 2).clamp(min=0) * 0.002
    print("A target that stands still for half of the run, then moves along a circle:")
    builders = {
        "constant step, 0.05": partial(tp.baselines.ProjectedDiffusion, lr=0.05),
        "decaying step, 0.5 / round": partial(tp.baselines.ProjectedDiffusion, lr=0.5, decay=1),
    }
    follow(options, axes, "decay", torch.stack([angles.cos(), angles.sin()], 1), builders)
    axes.axvline(rounds // 2, color="grey", linestyle=":")
    axes.set_title(f"The optimum moves from round {rounds // 2}: decay stops tracking")


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("comparison", __doc__), argv)
    figure, (scenes, cases) = common.subplots(2, 2)
    figure.set_size_inches(12, 7)
    for axes, scene in zip(scenes, ("still", "drifting"), strict=True):
        draw_scores(axes, compare(options, scene), scene)
    scenes[1].tick_params(labelleft=False)
    unstable_consensus(options, cases[0])
    stalled_decay(options, cases[1])
    common.save_figure(figure, options, "comparison")


if __name__ == "__main__":
    main()
