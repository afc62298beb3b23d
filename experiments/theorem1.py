"""Theorem 1: the penalised optimum tends to the constrained one as eta grows."""

import numpy as np
from scipy.optimize import root
from torch.utils.tensorboard import SummaryWriter

import torchpenal as tp
from experiments import common
from experiments._quadratic import Quadratic, slope

NUM_AGENTS = 5
PENALTIES = {"quadratic": (tp.penalties.Quadratic(), 2), "cubic": (tp.penalties.Cubic(), 3)}
FITTED = 5  # the rates are asymptotic, so slopes are fitted to this many of the largest etas


def penalised_optima(program, penalty, etas):
    """Where the gradient that `PenalizedDiffusion` follows, summed over the agents, is zero.

    A root finder gets there in a few calls. Rounds would take a number proportional to eta.
    """
    agents = program.agents(np.zeros(3))
    network = tp.Network(tp.topologies.ring(NUM_AGENTS))
    method = tp.PenalizedDiffusion(agents, network, program.problem(penalty), lr=1e-3, eta=1)
    method.step(program.batch)

    def gradient(point, eta):
        w = program.tensor(point).repeat(NUM_AGENTS, 1)
        cost = method.cost_gradient(w, program.batch)
        return (cost + eta * method.penalty_gradient(w, program.batch)).sum(0).cpu().numpy()

    point, optima = np.zeros(3), []
    for eta in etas:
        point = root(gradient, point, args=(eta,), method="lm").x
        optima.append(point)
    return np.array(optima)


def main(argv=None):
    options = common.parse(common.parser("theorem1", __doc__), argv)
    program = Quadratic(NUM_AGENTS, options.seed, options.device)
    etas = np.logspace(0, 1, 2) if options.tiny else np.logspace(0, 7, 15)
    true_optimum = program.optimum()
    figure, axes = common.subplots()
    with SummaryWriter(options.out / "log", purge_step=0) as log:
        for name, (penalty, power) in PENALTIES.items():
            optima = penalised_optima(program, penalty, etas)
            distances = np.linalg.norm(optima - true_optimum, axis=1)
            rate = slope(etas[-FITTED:], distances[-FITTED:])
            from_cvxpy = np.array([program.optimum(eta, power) for eta in etas])
            print(
                f"{name}: distance {distances[0]:.2g} at eta = {etas[0]:g}, {distances[-1]:.2g} at "
                f"eta = {etas[-1]:g}; slope {rate:.2f} from eta = {etas[-FITTED:][0]:g}; "
                f"CVXPY's penalised optima are within {abs(optima - from_cvxpy).max():.1e}"
            )
            axes.loglog(etas, distances, "o-", label=f"{name} penalty: final slope {rate:.2f}")
            for eta, distance in zip(etas, distances, strict=True):
                log.add_scalar(f"distance_by_eta/{name}", distance, round(eta))
    axes.set(
        title="Theorem 1: a heavier penalty approaches the constrained optimum",
        xlabel="penalty weight, eta",
        ylabel="distance from the penalised\nto the constrained optimum",
    )
    axes.legend()
    common.save_figure(figure, options, "theorem1")


if __name__ == "__main__":
    main()
