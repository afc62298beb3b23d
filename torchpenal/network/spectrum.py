"""The spectral gap of a sparse combination matrix."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

_TOO_SMALL_FOR_ARPACK = 24
_SHIFT = 1 + 1e-12  # just past the eigenvalue 1, at which the factors would be singular
_KRYLOV_VECTORS = 24
_ROUGH, _PRECISE = 1e-2, 1e-9  # ARPACK's tolerances
_SLOW_MIXING = 0.98  # a second modulus above this is too near 1 for iteration
_CLOSE_MODULI = 8  # the eigenvalues near 1 to compare, since the nearest may not be the largest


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

    def iterate(tolerance: float, rounds: int = 1000) -> float:
        return abs(
            solve(operator, k=1, ncv=_KRYLOV_VECTORS, tol=tolerance, maxiter=rounds, **options)[0]
        )

    def near_one(count: int) -> float:
        return np.sort(abs(solve(sp.csc_array(mixing), k=count, sigma=_SHIFT, **options)))[-2]

    # Iteration is quick on well-knit graphs, whose factors would be dense. On thin ones, such
    # as long rings, it crawls, and the factors stay sparse.
    if not symmetric:
        # The slowest mode may lie anywhere round the unit circle, where only iteration finds it.
        try:
            second = iterate(_PRECISE, rounds=100)
        except linalg.ArpackNoConvergence:
            second = near_one(_CLOSE_MODULI)
        else:
            if second > _SLOW_MIXING:  # among close moduli, iteration may settle on the wrong one
                with suppress(linalg.ArpackError):
                    second = max(second, near_one(_CLOSE_MODULI))
    elif iterate(_ROUGH) < _SLOW_MIXING:
        second = iterate(_PRECISE)
    else:
        second = near_one(2)
        if 1 - 2 * mixing.diagonal().min() > second:  # Gershgorin allows a worse one near -1
            lowest = solve(sp.csc_array(mixing), k=1, sigma=-_SHIFT, **options)[0]
            second = max(second, abs(lowest))
    return max(0.0, float(1 - second))
