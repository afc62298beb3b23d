"""Untuned `ExactDiffusion` on quadratic programs, against CVXPY's optimum.

Each file holds one: minimise x'Px/2 + q'x + r subject to l <= Ax <= u. Its rows are dealt in turn
to eight agents on a ring, who share the cost equally.
"""

from collections.abc import Sequence
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp
import torch

import torchpenal as tp
from experiments import common

SOURCE = "a folder of .mat files from https://github.com/qpsolvers/maros_meszaros_qpbenchmark"
NUM_AGENTS, TARGET, INFINITE = 8, 1e-6, 1e19


class Program:
    def __init__(self, path: Path) -> None:
        try:
            saved = scipy.io.loadmat(path)
            self.P, A = (sp.csr_array(saved[name], dtype=float).toarray() for name in ("P", "A"))
            self.q, r, low, high = (saved[name].ravel().astype(float) for name in "qrlu")
        except (KeyError, OSError, ValueError, scipy.io.matlab.MatReadError) as error:
            raise SystemExit(f"{path} is no program ({error!r}). Give --data {SOURCE}.") from None
        self.r, loose = r.item(), low < high
        one_sided = np.concatenate([A[loose], -A[loose]]), np.append(high[loose], -low[loose])
        self.G, self.h = (part[one_sided[1] < INFINITE] for part in one_sided)
        self.E, self.f = A[~loose], low[~loose]
        x = cp.Variable(len(self.q))
        objective = cp.quad_form(x, cp.psd_wrap(self.P)) / 2 + self.q @ x + self.r
        rows = [self.G @ x <= self.h] if len(self.h) else []
        rows += [self.E @ x == self.f] if len(self.f) else []
        precise = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        self.optimum = cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL, **precise)

    def problem(self, device: torch.device) -> tp.Problem:
        def deal(rows: np.ndarray) -> torch.Tensor:
            hands = [torch.tensor(rows[k::NUM_AGENTS]) for k in range(NUM_AGENTS)]
            return torch.nn.utils.rnn.pad_sequence(hands, batch_first=True)  # 0 @ x = 0 always

        P, q = (torch.tensor(part / NUM_AGENTS, device=device) for part in (self.P, self.q))
        constraints = [
            kind(lambda x, _, rows, bounds: rows @ x - bounds, args=(deal(rows), deal(bounds)))
            for kind, rows, bounds in [
                (tp.Inequality, self.G, self.h),
                (tp.Equality, self.E, self.f),
            ]
            if len(bounds)
        ]
        return tp.Problem(lambda x, _: x @ (P @ x / 2 + q), constraints)

    def error(self, x: np.ndarray) -> float:
        """The larger of two relative errors: the cost's, and the distance outside any row."""
        cost = x @ (self.P @ x / 2 + self.q) + self.r
        excess = np.append(self.G @ x - self.h, abs(self.E @ x - self.f))
        lengths = np.linalg.norm(np.concatenate([self.G, self.E]), axis=1)
        distance = (excess[lengths > 0] / lengths[lengths > 0]).max(initial=0)
        gap = abs(cost - self.optimum) / max(abs(self.optimum), 1)
        return max(gap, distance / max(abs(x).max(), 1))


def write_synthetic(folder: Path, seed: int) -> Path:
    random = np.random.default_rng(seed)
    high = random.random(10)
    parts = dict(P=np.eye(3), q=random.normal(size=3), r=0, A=random.normal(size=(10, 3)))
    scipy.io.savemat(folder / "random.mat", parts | {"l": np.append(-high[1:], 0), "u": high})
    return folder


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser("programs", __doc__, data=SOURCE)
    options = common.parse(parser, argv, synthetic=write_synthetic)
    if not (paths := sorted(options.data.glob("*.mat"))):
        parser.error(f"{options.data} has no .mat file. Give --data PATH: {SOURCE}")
    stride, limit = (5, 10) if options.tiny else (500, 20_000)
    network, results = tp.Network(tp.topologies.ring(NUM_AGENTS)), {}
    for path in paths:
        program = Program(path)
        agents = tp.Agents(torch.zeros(len(program.q)).double(), NUM_AGENTS).to(options.device)
        method = tp.ExactDiffusion(agents, network, program.problem(options.device))
        error = np.inf
        while method.round < limit and not error <= TARGET:
            report = tp.fit(method, steps=stride, log_dir=options.out / path.stem, progress=False)
            error = program.error(report.model.cpu().numpy())
        results[path.stem + " (unsolved)" * (not error <= TARGET)] = method.round
        print(f"{path.stem:10} {method.round:6,} rounds, error {error:.0e}", flush=True)
    figure, axes = common.subplots()
    axes.barh(*zip(*sorted(results.items(), key=lambda item: -item[1]), strict=True), zorder=2)
    axes.set(xlabel=f"rounds to an error of {TARGET:g}", title="Untuned ExactDiffusion")
    common.save_figure(figure, options, "programs")


if __name__ == "__main__":
    main()
