"""The quadratic program that the experiments on the theorems and the topologies share."""

import cvxpy as cp
import numpy as np
import torch

import torchpenal as tp

SIZE = 3


class Quadratic:
    """Agent k minimises `(w - c_k)' H_k (w - c_k) / 2`, and holds one half-plane `b_k' w <= z_k`.

    The eigenvalues of `H_k` lie from 1 to 3, and `b_k` has length one. The origin is feasible, and
    every half-plane cuts off the point that the `c_k` scatter around, so some of them bind.
    """

    def __init__(self, num_agents: int, seed: int, device: torch.device) -> None:
        rng = np.random.default_rng(seed)
        self.num_agents, self.device = num_agents, device
        self.eigenvalues = rng.uniform(1, 3, (num_agents, SIZE))
        axes = np.linalg.qr(rng.normal(size=(num_agents, SIZE, SIZE)))[0]
        self.hessians = axes * self.eigenvalues[:, None] @ axes.transpose(0, 2, 1)
        self.centres = 1 + 0.5 * rng.normal(size=(num_agents, SIZE))
        normals = rng.uniform(0.1, 1, (num_agents, SIZE))
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.offsets = rng.uniform(0.3, 0.6, num_agents)
        self.batch = self.tensor(self.hessians), self.tensor(self.centres)

    def tensor(self, array) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self.device)

    def agents(self, start, copies: int = 1) -> tp.Agents:
        """Agents whose model is `copies` rows, each an independent copy of the problem."""
        return tp.Agents(self.tensor(start).repeat(copies, 1), self.num_agents)

    def problem(self, penalty=None) -> tp.Problem:
        """Its batch is `self.batch`, to which a third tensor may add noise in the gradient."""
        args = self.tensor(self.normals), self.tensor(self.offsets)
        return tp.Problem(_cost, [tp.Inequality(_half_plane, args=args, penalty=penalty)])

    def optimum(self, eta: float | None = None, power: int = 2) -> np.ndarray:
        """CVXPY's constrained optimum, or with `eta` that of cost plus `eta violation^power`."""
        w = cp.Variable(SIZE)
        linear = np.einsum("kij,kj->i", self.hessians, self.centres)
        cost = cp.quad_form(w, self.hessians.sum(0), assume_PSD=True) / 2 - linear @ w
        excess = self.normals @ w - self.offsets
        if eta is None:
            program = cp.Problem(cp.Minimize(cost), [excess <= 0])
        else:
            scaled = eta ** (1 / power) * cp.pos(excess)  # keeps the solver's variables near one
            program = cp.Problem(cp.Minimize(cost + cp.sum(cp.power(scaled, power))))
        program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return w.value


def _cost(w, batch):
    hessian, centre, *noise = batch
    error = w - centre
    cost = (error @ hessian * error).sum() / 2
    return cost + (noise[0] * w).sum() if noise else cost


def _half_plane(w, _, normal, offset):
    return w @ normal - offset


def slope(x, y) -> float:
    """The least-squares slope of `log y` against `log x`."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])
