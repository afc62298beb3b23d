"""Theorem 2: the steady-state error of penalised diffusion, and the steps at which it is stable."""

import math

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

import torchpenal as tp
from experiments import common
from experiments._quadratic import SIZE, Quadratic, slope

NUM_AGENTS = 5
ETA = 5.0
COPIES = 128  # independent runs side by side, over which the mean square is taken
FITTED = 4  # the rates are asymptotic, so slopes are fitted to this many of the smallest steps
PENALTY_CURVATURE = 2.0  # of the squared violation of a half-plane whose normal has length one
RULES = {"eta = lr^-0.5": lambda lr: lr**-0.5, "eta = 0.25 / lr": lambda lr: 0.25 / lr}


def diffusion(program, agents, lr, eta):
    network = tp.Network(tp.topologies.ring(NUM_AGENTS))
    return tp.PenalizedDiffusion(agents, network, program.problem(), lr=lr, eta=eta)


def steady_state(program, lr, eta, rounds):
    """The last weights, `[agent, copy, SIZE]`. Copy 0 has exact gradients, so is the fixed point.

    Every run starts at the penalised optimum, which shortens the transient. The other copies'
    gradients have standard normal noise.
    """
    agents = program.agents(program.optimum(eta), copies=1 + COPIES)
    method = diffusion(program, agents, lr, eta)
    noise = program.tensor(np.zeros((NUM_AGENTS, 1 + COPIES, SIZE)))
    for _ in range(rounds):
        noise[:, 1:].normal_()
        method.step((*program.batch, noise))
    return agents.weight.detach().view_as(noise)


def deviation(w, reference):
    return tp.theory.mean_square_deviation(w.reshape(-1, SIZE), reference)


def settles(program, lr, eta, rounds):
    """Whether the moves die out. Past the edge, a run can oscillate but stay finite."""
    agents = program.agents(program.optimum(eta))
    method = diffusion(program, agents, lr, eta)
    moves = []
    for _ in range(rounds):
        before = agents.weight.detach().clone()
        method.step(program.batch)
        moves.append(float((agents.weight.detach() - before).norm()))
    _, _, earlier, later = (np.max(part) for part in np.array_split(moves, 4))
    return later < max(0.8 * earlier, 1e-12)


def edge_of_stability(program, eta, bound, rounds, halvings):
    """The largest step found to settle, by bisection from a quarter of the bound to 16 times it."""
    low, high, found = bound / 4, bound * 16, math.nan
    for _ in range(halvings):
        lr = math.sqrt(low * high)
        if settles(program, lr, eta, rounds):
            low = found = lr
        else:
            high = lr
    return found


def errors_at_fixed_eta(program, steps, axes):
    optimum, errors = program.optimum(ETA), {"noise": [], "squared bias": []}
    for lr, rounds in steps.items():
        w = steady_state(program, lr, ETA, rounds)
        errors["noise"].append(float((w[:, 1:] - w[:, :1]).square().sum(2).mean()))
        errors["squared bias"].append(deviation(w[:, 0], optimum))
    draw_errors(axes, list(steps), errors)
    axes.set(
        title=f"The two parts of the error, at eta = {ETA:g}",
        ylabel="mean-square distance\nfrom the penalised optimum",
    )
    return errors


def errors_as_eta_grows(program, steps, axes):
    optimum = program.optimum()
    errors = {
        name: [
            deviation(steady_state(program, lr, rule(lr), rounds)[:, 1:], optimum)
            for lr, rounds in steps.items()
        ]
        for name, rule in RULES.items()
    }
    draw_errors(axes, list(steps), errors)
    axes.set(
        title="The whole error, as eta grows and lr shrinks",
        ylabel="mean-square distance\nfrom the constrained optimum",
    )
    return errors


def draw_errors(axes, lrs, errors):
    for name, values in errors.items():
        rate = slope(lrs[-FITTED:], values[-FITTED:])
        print(
            f"{name}: {values[0]:.2g} at lr = {lrs[0]:.2g}, {values[-1]:.2g} at {lrs[-1]:.2g}; "
            f"slope {rate:.2f} from lr = {lrs[-FITTED:][0]:.2g}"
        )
        axes.loglog(lrs, values, "o-", label=f"{name}: slope {rate:.2f}")
    axes.set(xlabel="step size, lr")
    axes.legend()


def stability(program, tiny, axes):
    etas = [1.0] if tiny else [0.1, 0.3, 1, 3, 10, 30]
    low, high = program.eigenvalues.min(1), program.eigenvalues.max(1)
    bounds, edges = [], []
    for eta in etas:
        bound = tp.theory.step_size_bound(low, high, lambda_penalty=PENALTY_CURVATURE, eta=eta)
        edge = edge_of_stability(program, eta, bound, *((8, 2) if tiny else (120, 7)))
        print(f"eta = {eta:g}: bound {bound:.3f}, edge {edge:.3f}, ratio {edge / bound:.2f}")
        bounds.append(bound)
        edges.append(edge)
    axes.loglog(etas, edges, "o-", label="largest step measured to settle")
    axes.loglog(etas, bounds, "s--", label="Theorem 2's bound")
    axes.set(
        title="Stability, with exact gradients",
        xlabel="penalty weight, eta",
        ylabel="step size, lr",
    )
    axes.legend()


def main(argv=None):
    options = common.parse(common.parser("theorem2", __doc__), argv)
    program = Quadratic(NUM_AGENTS, options.seed, options.device)
    # The slowest mode decays about as exp(-1.5 lr) a round, so under 1% of the transient is left.
    steps = (
        {1 / 32: 5, 1 / 64: 5} if options.tiny else {2.0**-n: 7 * 2**n // 2 for n in range(5, 11)}
    )
    figure, axes = common.subplots(1, 3)
    with torch.no_grad():
        errors = errors_at_fixed_eta(program, steps, axes[0])
        errors |= errors_as_eta_grows(program, steps, axes[1])
        stability(program, options.tiny, axes[2])
    with SummaryWriter(options.out / "log", purge_step=0) as log:
        for name, values in errors.items():
            for lr, value in zip(steps, values, strict=True):
                log.add_scalar(f"error_by_inverse_lr/{name}", value, round(1 / lr))
    figure.suptitle("Theorem 2: penalised diffusion on a ring of five agents, in the steady state")
    common.save_figure(figure, options, "theorem2")


if __name__ == "__main__":
    main()
