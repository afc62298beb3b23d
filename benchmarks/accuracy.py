"""The time to reach the constrained optimum, against Cooper.

The two do different jobs. Cooper sees all the rows and constraints in one place, and gets the
best steps of a grid, whose search is not timed. `ExactDiffusion` runs eagerly on a ring, measures
its own steps on the clock, and must bring every agent within the tolerance.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, minimize
from torch import Tensor

from benchmarks.measuring import (
    Disagreement,
    Options,
    Row,
    Side,
    Unavailable,
    in_turns,
    milliseconds,
    repeat,
    seconds,
)
from benchmarks.problems import LeastSquares, stepping

MOST_ROUNDS = 5_000


def _optimum(task: LeastSquares) -> Tensor:
    inputs, targets, normals, offsets = (t.cpu().double().numpy() for t in vars(task).values())
    result = minimize(
        lambda w: np.mean((inputs @ w - targets) ** 2),
        np.zeros(normals.shape[1]),
        method="SLSQP",
        constraints=LinearConstraint(normals, ub=offsets),
        tol=1e-12,
    )
    if not result.success:
        raise Disagreement(f"SciPy found no optimum to compare with: {result.message}")
    return torch.from_numpy(result.x).to(task.inputs)


def _cooper(cooper: Any, task: LeastSquares, primal_lr: float, dual_lr: float) -> Side:
    inputs, targets = task.inputs.flatten(0, 1), task.targets.flatten()
    w = torch.zeros_like(task.normals[0], requires_grad=True)

    class Pooled(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            prices = cooper.multipliers.DenseMultiplier(len(task.offsets), device=w.device)
            self.planes = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=prices)

        def compute_cmp_state(self) -> Any:
            excess = cooper.ConstraintState(violation=task.normals @ w - task.offsets)
            loss = ((inputs @ w - targets) ** 2).mean()
            return cooper.CMPState(loss=loss, observed_constraints={self.planes: excess})

    problem = Pooled()
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.SGD([w], lr=primal_lr),
        dual_optimizers=torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True),
    )
    return Side(partial(optimizer.roll, compute_cmp_state_kwargs={}), lambda: w[None])


def _rounds_to_reach(side: Side, optimum: Tensor, tolerance: float, most: int) -> int | None:
    for done in range(1, most + 1):
        side.step()
        error = float((side.weights().detach() - optimum).norm(dim=1).max() / optimum.norm())
        if error <= tolerance:
            return done
        if not error < 1e6:
            break
    return None


def cooper(options: Options) -> Iterator[Row]:
    """The time to a given accuracy against Cooper, if it is installed."""
    try:
        import cooper as peer
    except ImportError as error:
        raise Unavailable(f"{error}. Install it with: pip install cooper-optim==1.0.1") from error
    agents, tolerance = options.size(20, 4), 1e-3
    task = LeastSquares.draw(agents, options.device)
    optimum = _optimum(task)
    rival = f"Cooper {peer.__version__}"
    grid = itertools.product((0.3, 0.6, 0.1), (1.0, 2.0, 0.5, 0.1))
    candidates: dict[str, list[Callable[[], Side]]] = {
        "ExactDiffusion": [lambda: stepping(task.exact(), task.batch)],
        rival: [partial(_cooper, peer, task, *steps) for steps in grid],
    }

    def timed(build: Callable[[], Side], rounds: int) -> float:
        return seconds(lambda: repeat(build().step, rounds), options.device)

    timers, needed = {}, {}
    for name, builds in candidates.items():
        for build in builds:
            most = needed.get(name, MOST_ROUNDS)
            if rounds := _rounds_to_reach(build(), optimum, tolerance, most):
                needed[name], timers[name] = rounds, partial(timed, build, rounds)
        if name not in needed:
            raise Disagreement(f"{name} is not within {tolerance:g} after {MOST_ROUNDS:,} rounds")
    times = in_turns(timers, options.size(5, 1))
    detail = ", ".join(f"{milliseconds(times, name)} ({needed[name]} rounds)" for name in times)
    measure = f"{agents} agents: time to {tolerance:g} of the optimum over central Cooper"
    yield Row(measure, times["ExactDiffusion"] / times[rival], 6, 2, detail=detail)
    method, rounds = task.exact(), needed["ExactDiffusion"]
    repeat(partial(method.step, task.batch), rounds)
    yield Row(f"{agents} agents: rounds to {tolerance:g} of the optimum", rounds)
    yield Row(f"{agents} agents: megabytes sent in those rounds", method.bytes_sent / 1e6)
