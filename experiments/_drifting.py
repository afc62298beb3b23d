"""The paper's simulation: five agents on a ring, each holding one side of a moving pentagon.

Each agent sees one noisy linear measurement of `TRUTH` a round. `TRUTH` lies outside the pentagon,
so the constrained optimum is on its edge, and moves with it.

A model has the shape `[settings, seeds, 2]`. No cost or constraint couples these copies, so a
method with fixed steps runs them all independently for the price of one.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchpenal as tp

AGENTS = 5
TRUTH = np.array([2.0, 1.5])
START = (-3.0, -2.0)
FINAL_CENTRE, FINAL_RADIUS = np.array([-0.6, 0.4]), 0.5
_HEADINGS = 0.2 + np.linspace(0, 2 * math.pi, AGENTS, endpoint=False)
NORMALS = np.stack([np.cos(_HEADINGS), np.sin(_HEADINGS)], axis=1)
SAMPLE_EVERY = 10
TUNING_SEEDS = range(9)
DEVIATION_LABEL = "mean-square deviation (dB)"


def decibels(power: Any) -> Any:
    return 10 * np.log10(power)


def held_out_seeds(options: Any) -> range:
    """Nine seeds for `--seed`, none of which any setting was chosen on."""
    first = 100 + 9 * options.seed
    return range(first, first + (2 if options.tiny else 9))


class Simulation:
    """The data and the true optima of several independent runs, one a seed."""

    def __init__(self, seeds: Sequence[int], options: Any, *, drifts: bool = True) -> None:
        self.rounds, self.drift_from = (31, 8) if options.tiny else (600, 160)
        self.seeds, self.drifts, self.device = list(seeds), drifts, options.device
        self.sampled = np.arange(0, self.rounds, SAMPLE_EVERY)
        self.scored = self.sampled > 2 * self.drift_from
        factors, inputs, outputs = zip(*map(self._draw, seeds), strict=True)
        self.inputs = self.tensor(np.stack(inputs, axis=2))  # [rounds, agents, seeds, 2]
        self.outputs = self.tensor(np.stack(outputs, axis=2))
        self.optima = self._solve(factors)  # [samples, seeds, 2]
        self.normals, self.bounds = self.tensor(NORMALS), self.tensor(self.bounds_at(0))
        self._round = 0

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def _draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Random covariances and noise powers as in the paper, and the measurements."""
        random = np.random.default_rng(seed)
        rotations, _ = np.linalg.qr(random.standard_normal((AGENTS, 2, 2)))
        factors = rotations * random.random((AGENTS, 1, 2)) ** 0.5  # covariance = F F'
        spread = random.random(AGENTS) ** 0.5
        white = random.standard_normal((self.rounds, 3 * AGENTS))
        inputs = (factors @ white[:, : 2 * AGENTS].reshape(-1, AGENTS, 2, 1))[..., 0]
        return factors, inputs, inputs @ TRUTH + spread * white[:, 2 * AGENTS :]

    def _solve(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """CVXPY's minimiser of the expected cost inside the pentagon, at each sampled round."""
        w, bounds = cp.Variable((len(factors), 2)), cp.Parameter(AGENTS)
        costs = [cp.sum_squares((w[i] - TRUTH) @ np.hstack(f)) for i, f in enumerate(factors)]
        inside = [w @ NORMALS[k] <= bounds[k] for k in range(AGENTS)]
        problem, optima = cp.Problem(cp.Minimize(sum(costs)), inside), []
        for number in self.sampled:
            if not np.array_equal(bounds.value, self.bounds_at(number)):
                bounds.value = self.bounds_at(number)
                problem.solve(solver=cp.CLARABEL)
            optima.append(w.value.copy())
        return np.array(optima)

    def pentagon(self, number: int) -> tuple[np.ndarray, float]:
        """The centre in that round, and its distance from the sides."""
        share = np.interp(number, [self.drift_from, self.rounds], [0, 1]) if self.drifts else 0
        return share * FINAL_CENTRE, 1 + share * (FINAL_RADIUS - 1)

    def bounds_at(self, number: int) -> np.ndarray:
        centre, radius = self.pentagon(number)
        return NORMALS @ centre + radius

    def corners(self, number: int) -> np.ndarray:
        centre, radius = self.pentagon(number)
        between = NORMALS + np.roll(NORMALS, 1, axis=0)
        return centre + radius * between / (between[0] @ NORMALS[0])

    def parts(
        self,
        *,
        kind: Callable[..., Any] = tp.Inequality,
        penalty: Callable[[Tensor], Tensor] | None = None,
        start: Sequence[float] = START,
        cost_scales: Sequence[float] = (1.0,),
        constraint_scales: Sequence[float] = (1.0,),
    ) -> tuple[tp.Agents, tp.Network, tp.Problem]:
        """The first three arguments of any method. The scales have one entry a setting."""
        on_cost, on_side = (self.tensor(s)[:, None] for s in (cost_scales, constraint_scales))

        def cost(w: Tensor, batch: Any) -> Tensor:
            inputs, outputs = batch
            return (on_cost * (outputs - (inputs * w).sum(-1)) ** 2).sum()

        def side(w: Tensor, batch: Any, normal: Tensor, bound: Tensor) -> Tensor:
            return on_side * ((w * normal).sum(-1) - bound)

        self._move(0)
        template = self.tensor(start).repeat(len(cost_scales), len(self.seeds), 1)
        problem = tp.Problem(cost, [kind(side, args=(self.normals, self.bounds), penalty=penalty)])
        network = tp.Network(tp.topologies.ring(AGENTS)).to(self.device)
        return tp.Agents(template, AGENTS), network, problem

    def papers_method(self, kind: Callable[..., Any] = tp.Inequality) -> tp.Method:
        """Penalised diffusion with the paper's settings. `tp.Equality` makes it two-sided."""
        parts = self.parts(kind=kind, penalty=tp.penalties.SmoothAbs(rho=0.01))
        return tp.PenalizedDiffusion(*parts, lr=0.01, eta=30)

    def onto_own_side(self, weights: Tensor) -> Tensor:
        """Project each agent onto its own half-plane."""
        w, normals = weights.view(AGENTS, -1, 2), self.normals[:, None]
        excess = ((w * normals).sum(-1) - self.bounds[:, None]).relu()
        return (w - excess[..., None] * normals).view_as(weights)

    def onto_pentagon(self, weights: Tensor) -> Tensor:
        """Project every agent onto the whole pentagon."""
        w, corners = weights.reshape(-1, 1, 2), self.tensor(self.corners(self._round))
        sides = corners.roll(-1, 0) - corners
        along = ((w - corners) * sides).sum(-1) / sides.square().sum(-1)
        feet = corners + along.clamp(0, 1)[..., None] * sides
        nearest = feet.take_along_dim((feet - w).square().sum(-1).argmin(1)[:, None, None], 1)
        inside = (w @ self.normals.T <= self.bounds).all(-1, keepdim=True)
        return torch.where(inside, w, nearest).view_as(weights)

    def _move(self, number: int) -> None:
        self._round = number
        self.bounds.copy_(self.tensor(self.bounds_at(number)))  # the constraint's args

    def run(self, method: tp.Method) -> np.ndarray:
        """The weights after every round, `[rounds, agents, settings, seeds, 2]`."""
        path = []
        for number in range(self.rounds):
            self._move(number)
            method.step((self.inputs[number], self.outputs[number]))
            path.append(method.agents.weight.detach().clone())
        return torch.stack(path).view(self.rounds, AGENTS, -1, len(self.seeds), 2).cpu().numpy()

    def deviation(self, path: np.ndarray) -> np.ndarray:
        """The agents' mean squared distance from the optimum, `[samples, settings, seeds]`."""
        errors = np.nan_to_num(path[self.sampled] - self.optima[:, None, None], nan=np.inf)
        return (errors.clip(-1e10, 1e10) ** 2).sum(-1).mean(1)  # a blown-up run stays comparable

    def score(self, deviation: np.ndarray) -> np.ndarray:
        """In dB for each setting: the median over seeds of the mean over the scored rounds."""
        return decibels(np.median(deviation[self.scored].mean(0), axis=-1))

    def curve(self, deviation: np.ndarray) -> np.ndarray:
        """In dB at each sampled round: the first setting's median over seeds."""
        return decibels(np.median(deviation[:, 0], axis=-1))

    def describe_score(self) -> str:
        first, last = self.sampled[self.scored][[0, -1]]
        return f"rounds {first} to {last}"

    def draw_plane(self, axes: Any, path: np.ndarray, number: int) -> None:
        """The first run as it stands in a sampled round."""
        w = path[: number + 1, :, 0, 0]
        optimum = self.optima[number // SAMPLE_EVERY, 0]
        axes.fill(*self.corners(number).T, color="#56B4E9", alpha=0.35, label="feasible region")
        trail = np.vstack([START, w.mean(1)])
        axes.plot(*trail.T, color="#009E73", linewidth=1, label="path of the agents' average")
        axes.plot(*TRUTH, "x", color="grey", label="optimum without constraints")
        axes.plot(*optimum, "k*", markersize=13, fillstyle="none", label="optimum (CVXPY)")
        axes.plot(*w[-1].T, "o", color="#D55E00", markersize=3.5, label="the five agents")
        axes.set(xlim=(-3.2, 2.3), ylim=(-2.2, 1.9), xlabel="$w_1$", ylabel="$w_2$", aspect="equal")

    def label_rounds(self, axes: Any) -> None:
        axes.set(xlabel="round", ylabel=DEVIATION_LABEL)
        if self.drifts:
            axes.axvline(self.drift_from, color="grey", linestyle=":")
            place = {"xycoords": ("data", "axes fraction"), "va": "top", "color": "dimgrey"}
            axes.annotate(" drift begins", (self.drift_from, 1), **place)


def log(folder: Path, tag: str, rounds: Any, values: Any) -> None:
    """Write one curve for TensorBoard, over any that an earlier run left there."""
    with SummaryWriter(str(folder), purge_step=0) as writer:
        for number, value in zip(rounds, values, strict=True):
            writer.add_scalar(tag, value, number)
