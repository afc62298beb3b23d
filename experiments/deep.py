"""Untuned AdamDiffusion on four deep models whose constraints bind, beside two central methods.

Central Adam puts a fixed weight on the constraints, and Cooper learns multipliers. Each tries three
settings on the first seed, and runs the best on the next two. Every run's result is kept in the
output folder and reused: delete its `results` folder after changing the data or the code.
"""

import argparse
import importlib.util
import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

import torchpenal as tp
from experiments import common
from experiments._deep_tasks import FILES, TASKS, Task, write_synthetic

SOURCE = f"a folder with {', '.join(FILES)}. docs/deep-models.md says where each is from"
LABELS = {"ours": "AdamDiffusion", "adam": "central Adam", "cooper": "central Cooper"}
TOLERANCE = 1e-3  # the violation up to which constraints count as met
CENTRAL_LR, WARM_UP, DECAY_SHARE = 0.01, 20, 0.3
PROPORTIONAL_GAIN = 20.0  # of Cooper's nuPI controller; it damps the multipliers' swings
VECTORS_PER_ROUND = 4  # each way over a link: two mixes of the momentum, and two of the weights

Result = dict[str, float]


def scheduled_adam(task: Task) -> tuple[torch.optim.Adam, torch.optim.lr_scheduler.LambdaLR]:
    def factor(step: int) -> float:
        return min((step + 1) / WARM_UP, 1, (1 - step / task.rounds) / DECAY_SHARE)

    optimizer = torch.optim.Adam(task.model.parameters(), CENTRAL_LR, (0.9, 0.99), fused=True)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


def train_adam(task: Task, weight: float) -> nn.Module:
    """Add to the cost each equality's square, or each inequality's excess, times `weight`."""
    optimizer, scheduler = scheduled_adam(task)
    for _ in range(task.rounds):
        cost, values, surrogates = task.central(task.model)
        penalties = values.square() if task.equality else surrogates.relu()
        optimizer.zero_grad()
        (cost + weight * penalties.sum()).backward()
        optimizer.step()
        scheduler.step()
    return task.model


def train_cooper(task: Task, dual_lr: float) -> nn.Module:
    cooper: Any = importlib.import_module("cooper")
    like = task.central(task.model).constraints.detach()

    class Pooled(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            kind = cooper.ConstraintType["EQUALITY" if task.equality else "INEQUALITY"]
            multiplier = cooper.multipliers.DenseMultiplier(
                len(like), device=like.device, dtype=like.dtype
            )
            self.bounds = cooper.Constraint(kind, multiplier=multiplier)

        def compute_cmp_state(self) -> Any:
            cost, values, surrogates = task.central(task.model)
            state = cooper.ConstraintState(violation=surrogates, strict_violation=values.detach())
            return cooper.CMPState(loss=cost, observed_constraints={self.bounds: state})

    problem, (primal, scheduler) = Pooled(), scheduled_adam(task)
    dual = cooper.optim.nuPI(
        problem.dual_parameters(), lr=dual_lr, Kp=PROPORTIONAL_GAIN, Ki=1.0, maximize=True
    )
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    )
    for _ in range(task.rounds):
        optimizer.roll()
        scheduler.step()
    return task.model


def train_agents(task: Task, seed: int, log_dir: Any) -> nn.Module:
    ring = tp.topologies.ring(task.num_agents)
    network = tp.Network(ring, link_failure=task.link_failure, seed=seed)
    method = tp.AdamDiffusion(tp.Agents(task.model, task.num_agents), network, task.problem)
    return tp.fit(method, task.data, steps=task.rounds, log_dir=log_dir, log_every=100).model


def build(name: str, seed: int, options: argparse.Namespace) -> Task:
    torch.manual_seed(seed)
    task = TASKS[name](options.data, seed, options.device)
    if options.tiny:
        task.rounds = 2
    return task


def run(name: str, method: str, setting: float, seed: int, options: argparse.Namespace) -> Result:
    """One run's measures, from the output folder if it has been made before."""
    label = f"{name}-{method}-seed{seed}" + (f"-{setting:g}" if setting else "")
    path = options.out / ("tiny-results" if options.tiny else "results") / f"{label}.json"
    if not path.exists():
        task = build(name, seed, options)
        if method == "ours":
            model = train_agents(task, seed, options.out / label)
        else:
            model = (train_adam if method == "adam" else train_cooper)(task, setting)
        with torch.no_grad():
            result = task.measure(model)
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(".part")  # an interrupted run leaves no half-written result
        draft.write_text(json.dumps(result), encoding="utf-8")
        draft.replace(path)
    result = json.loads(path.read_text(encoding="utf-8"))
    measures = ", ".join(f"{key} {value:.4g}" for key, value in result.items())
    print(f"  {label:32} {measures}", flush=True)
    return result


def rank(result: Result) -> tuple[float, float]:
    """The lowest cost among runs that meet the constraints, or else the lowest violation."""
    if not result["cost"] < torch.inf:
        return torch.inf, torch.inf
    return max(result["violation"], TOLERANCE), result["cost"]


def tune_and_repeat(
    name: str, method: str, grid: Sequence[float], options: argparse.Namespace
) -> tuple[list[Result], list[Result]]:
    """The best setting's results on every seed, and the other settings' on the first."""
    first, *others = range(options.seed, options.seed + (1 if options.tiny else 3))
    trials = {setting: run(name, method, setting, first, options) for setting in grid}
    best = min(trials, key=lambda setting: rank(trials[setting]))
    chosen = [trials.pop(best), *(run(name, method, best, seed, options) for seed in others)]
    return chosen, list(trials.values())


def bytes_sent(task: Task) -> int:
    """The model-sized vectors of a run, over all links and both ways, lost ones included."""
    vector = sum(p.numel() * p.element_size() for p in task.model.parameters())
    links = task.num_agents  # of a ring
    return task.rounds * 2 * links * VECTORS_PER_ROUND * vector


def draw(results: dict[str, dict[str, Any]], options: argparse.Namespace) -> None:
    figure, axes = common.subplots(2, 2)
    for axis, (name, methods) in zip(axes.flat, results.items(), strict=True):
        for method, (chosen, rejected) in methods.items():
            index = list(LABELS).index(method)
            label, color, marker = LABELS[method], common.COLORS[index], "os^"[index]
            for runs, fill, note in [(chosen, color, ""), (rejected, "none", ", other settings")]:
                if runs:
                    x, y = ([result[key] for result in runs] for key in ("violation", "cost"))
                    style = {"color": color, "markerfacecolor": fill, "markersize": 7, "alpha": 0.8}
                    axis.plot(x, y, marker, label=label + note, clip_on=False, **style)
        axis.axvline(TOLERANCE, color="black", linestyle=":", label="tolerance")
        axis.set_xscale("symlog", linthresh=1e-6)
        axis.set(title=name, xlabel="largest violation", ylabel="cost", xlim=(-5e-7, 0.2))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    common.save_figure(figure, options, "deep")


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser("deep", __doc__, data=SOURCE)
    parser.add_argument(
        "--methods", nargs="+", choices=LABELS, default=list(LABELS), help="default: all"
    )
    options = common.parse(parser, argv, synthetic=write_synthetic)
    if absent := [name for name in FILES if not (options.data / name).is_file()]:
        parser.error(f"{options.data} lacks {', '.join(absent)}. Give --data PATH: {SOURCE}")
    methods = options.methods
    if "cooper" in methods and not importlib.util.find_spec("cooper"):
        print("Cooper is left out. Install it with: pip install cooper-optim==1.0.1")
        methods = [method for method in methods if method != "cooper"]

    results = {}
    for name in TASKS:
        task = build(name, options.seed, options)
        print(f"{name}: {task.rounds} rounds, in which the agents send {bytes_sent(task):,} bytes")
        grids = {"ours": [0.0], "adam": task.weights, "cooper": task.dual_lrs}
        results[name] = {m: tune_and_repeat(name, m, grids[m], options) for m in methods}
    draw(results, options)


if __name__ == "__main__":
    main()
