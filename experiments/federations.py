"""Test accuracy and violation against the bytes sent, for a CNN on MNIST-1D at 16 unlike agents.

AdamDiffusion runs untuned, with and without local steps and compression. FedAvg and FedProx each
get the best step of a grid. Every run's curve is kept in the output folder and reused: delete its
`results` folder after changing the data or the code.
"""

import argparse
import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchpenal as tp
from experiments import common
from experiments._deep_tasks import SIGNALS, Task, signals, write_synthetic

SOURCE = f"{SIGNALS}, or its folder. docs/deep-models.md says where it is from"
TOLERANCE = 1e-3  # the violation up to which the constraint counts as met
MEASURE_EVERY = 80  # rounds, or the nearest number that ends with an exchange
BASELINE_STEPS = 5  # with one vector a message to AdamDiffusion's two, a tenth of the plain bytes
BASELINE_LRS, PROXIMAL, DECAY_SHARE = (0.1, 0.3, 0.6, 1.0), 0.1, 0.3

PLAIN = "AdamDiffusion"
FOUR_BITS = tp.compression.Quantize(bits=4)
VARIANTS: dict[str, dict[str, Any]] = {
    PLAIN: {},
    "8 local steps": {"local_steps": 8},
    "16 local steps": {"local_steps": 16},
    "4 bits": {"compress": FOUR_BITS},
    "6 local steps, 4 bits": {"local_steps": 6, "compress": FOUR_BITS},
    "8 local steps, 4 bits": {"local_steps": 8, "compress": FOUR_BITS},
    "on a ring": {"ring": True},
    "4 bits on a ring": {"compress": FOUR_BITS, "ring": True},
}

Curve = list[dict[str, float]]  # a task's measures and the bytes sent, from first round to last
Training = tuple[tp.Method, Any]  # and its scheduler


def adam(task: Task, ring: bool = False, **settings: Any) -> Training:
    count = task.num_agents
    network = tp.Network(tp.topologies.ring(count)) if ring else tp.Network.server(count)
    return tp.AdamDiffusion(tp.Agents(task.model, count), network, task.problem, **settings), None


def fedavg(task: Task, lr: float, proximal: float) -> Training:
    """It sees the cost alone. Its step decays, as AdamDiffusion's does."""
    method = tp.baselines.FedAvg(
        tp.Agents(task.model, task.num_agents),
        tp.Network.server(task.num_agents),
        tp.Problem(task.problem.cost),
        lr=lr,
        local_steps=BASELINE_STEPS,
        proximal=proximal,
    )
    return method, torch.optim.lr_scheduler.LambdaLR(
        method, lambda step: min(1, (1 - step / task.rounds) / DECAY_SHARE)
    )


def train(build: Callable[[Task], Training], log_dir: Path, options: argparse.Namespace) -> Curve:
    """The curve of the agents' mean model. It is empty if the run diverges."""
    torch.manual_seed(options.seed)
    task = signals(options.data, options.seed, options.device)
    if options.tiny:
        task.rounds = 16
    (method, scheduler), curve = build(task), []
    every = method.local_steps * round(MEASURE_EVERY / method.local_steps)

    @torch.no_grad()
    def measure(model: Any) -> None:
        curve.append({"bytes": method.bytes_sent, **task.measure(model)})

    def now_and_then(done: int) -> None:
        if done and done % every == 0:
            measure(method.agents.average())

    settings = {"log_dir": log_dir, "log_every": 5 * MEASURE_EVERY, "scheduler": scheduler}
    try:
        report = tp.fit(method, task.data, steps=task.rounds, callback=now_and_then, **settings)
    except tp.DivergenceError:
        return []
    measure(report.model)
    return curve


def run(name: str, build: Callable[[Task], Training], options: argparse.Namespace) -> Curve:
    """One run's curve, from the output folder if it has been made before."""
    label = re.sub(r"[, ]+", "-", name) + f"-seed{options.seed}"
    path = options.out / ("tiny-results" if options.tiny else "results") / f"{label}.json"
    if not path.exists():
        curve = train(build, options.out / label, options)
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(".part")  # an interrupted run leaves no half-written result
        draft.write_text(json.dumps(curve), encoding="utf-8")
        draft.replace(path)
    curve = json.loads(path.read_text(encoding="utf-8"))
    outcome = ", ".join(f"{k} {v:.4g}" for k, v in curve[-1].items()) if curve else "diverged"
    print(f"{name:24} {outcome}", flush=True)
    return curve


def most_accurate(curves: dict[str, Curve]) -> dict[str, Curve]:
    """The run that ends with the best test accuracy, or nothing if all diverged."""
    ended = [name for name in curves if curves[name]]
    ranked = sorted(ended, key=lambda name: curves[name][-1]["test accuracy"])
    return {name: curves[name] for name in ranked[-1:]}


def draw(curves: dict[str, Curve], options: argparse.Namespace) -> None:
    figure, (accuracy, violation) = common.subplots(1, 2, sharex=True)
    for name, curve in curves.items():
        if not curve:
            continue
        style: dict[str, Any] = {"marker": "o", "markevery": [-1], "label": name}
        if name in VARIANTS:
            settings = dict(VARIANTS[name])
            style["linestyle"] = "-." if settings.pop("ring", False) else "-"
            style["color"] = common.COLORS[list(VARIANTS.values()).index(settings)]
        else:
            style |= {"linestyle": "--", "color": "black" if "FedAvg" in name else "grey"}
        megabytes = [point["bytes"] / 1e6 for point in curve]
        accuracy.plot(megabytes, [point["test accuracy"] for point in curve], **style)
        violation.plot(megabytes, [point["violation"] for point in curve], **style)
    violation.axhline(TOLERANCE, color="black", linestyle=":", label="tolerance")
    violation.set_yscale("symlog", linthresh=TOLERANCE)
    accuracy.set(xscale="log", xlabel="megabytes sent", ylabel="test accuracy")
    violation.set(xlabel="megabytes sent", ylabel="violation", ylim=(-TOLERANCE / 5, 3))
    figure.legend(*violation.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    common.save_figure(figure, options, "federations")


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser("federations", __doc__, data=SOURCE)
    options = common.parse(parser, argv, synthetic=write_synthetic)
    if options.data.name == SIGNALS:
        options.data = options.data.parent
    if not (options.data / SIGNALS).is_file():
        parser.error(f"{options.data} holds no {SIGNALS}. Give --data PATH: {SOURCE}")

    curves = {name: run(name, partial(adam, **given), options) for name, given in VARIANTS.items()}
    for baseline, proximal in [("FedAvg", 0.0), ("FedProx", PROXIMAL)]:
        trials = {}
        for lr in BASELINE_LRS[:1] if options.tiny else BASELINE_LRS:
            name = f"{baseline}, lr {lr:g}"
            trials[name] = run(name, partial(fedavg, lr=lr, proximal=proximal), options)
        curves |= most_accurate(trials)
    draw(curves, options)


if __name__ == "__main__":
    main()
