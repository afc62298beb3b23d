"""The spectral gap of a sparse combination matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

_TOO_SMALL_FOR_ARPACK = 24
_SHIFT = 1 + 1e-12


def spectral_gap(mixing: sp.csr_array, symmetric: bool) -> float:
    """One minus the second largest modulus of an eigenvalue."""
    size = mixing.shape[0]
    if size == 1:
        return 1.0
    if size <= _TOO_SMALL_FOR_ARPACK:
        return max(0.0, float(1 - np.sort(abs(np.linalg.eigvals(mixing.toarray())))[-2]))
    solve = linalg.eigsh if symmetric else linalg.eigs
    start = np.random.default_rng(0).normal(size=size)
    options = {"v0": start, "return_eigenvectors": False}

    # Subtracting the mean moves the eigenvalue 1 to 0, and leaves the others. The floor keeps
    # the operator of a complete graph from vanishing, which ARPACK refuses.
    def deflated(x: np.ndarray) -> np.ndarray:
        return mixing @ x - x.mean() + 1e-14 * x

    operator = linalg.LinearOperator(mixing.shape, deflated, dtype=np.float64)

    def iterate(tolerance: float) -> float:
        return abs(solve(operator, k=1, ncv=24, tol=tolerance, maxiter=1000, **options)[0])

    # Iteration is quick on well-knit graphs, whose factors would be dense. On thin ones, such
    # as long rings, it crawls, and the factors stay sparse.
    if iterate(1e-2) < 0.98:
        return float(1 - iterate(1e-9))
    matrix = sp.csc_array(mixing)
    second = np.sort(abs(solve(matrix, k=2 if symmetric else 8, sigma=_SHIFT, **options)))[-2]
    if 1 - 2 * mixing.diagonal().min() > second:  # Gershgorin allows a worse one near -1
        second = max(second, abs(solve(matrix, k=1, sigma=-_SHIFT, **options)[0]))
    return max(0.0, float(1 - second))
