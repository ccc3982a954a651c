"""Matrix algebra that stays on one thread while the matrices are small.

OpenBLAS shares all but tiny products among its threads. Where the host keeps a core busy, each such
call waits milliseconds for it, and a proposal makes dozens. The thread count is the host's to set,
so small products are cut into blocks that OpenBLAS does not share.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from safe_tuner.models.space import Array

_UNSHARED = 2**18  # multiplications in one product
_UNSHARED_FACTOR = 63  # rows in one factorisation
_LONGEST_SUM = 256  # beyond it, the blocks would be too narrow to be quick


def product(a: Array, b: Array) -> Array:
    """(m, n), (n, k) -> (m, k)."""
    if len(a) * b.size <= _UNSHARED or len(b) > _LONGEST_SUM:
        return a @ b
    width = min(b.shape[1], math.isqrt(_UNSHARED // len(b)))
    height = _UNSHARED // (width * len(b))
    result = np.empty((len(a), b.shape[1]))
    for top in range(0, len(a), height):
        for left in range(0, b.shape[1], width):
            rows, columns = slice(top, top + height), slice(left, left + width)
            np.matmul(a[rows], b[:, columns], out=result[rows, columns])
    return result


def weighted(rows: Array, weights: Array) -> Array:
    """(m, n), (n,) -> (m,). Older OpenBLAS shares even this, and einsum does without it."""
    return np.einsum("ij,j->i", rows, weights)


def times_transposed(a: Array, lower: Array) -> Array:
    """a @ lower.T, for a lower triangle. It may overwrite `a`."""
    if len(lower) <= _LONGEST_SUM:
        return product(a, lower.T)
    return blas.dtrmm(1.0, lower, a.T, lower=1, overwrite_b=1).T


def inverse_cholesky(covariance: Array, noise: Array) -> Array:
    """L^-1 for covariance + diag(noise), with more jitter if rounding demands it."""
    diagonal = np.diag(covariance) + noise
    for extra in (0.0, 1e-8, 1e-6, 1e-4):
        matrix = covariance.copy()
        np.fill_diagonal(matrix, diagonal * (1 + extra))
        with suppress(np.linalg.LinAlgError):
            return _inverse_factor(matrix)
    raise np.linalg.LinAlgError("the prior's kernel is not positive definite")


def _inverse_factor(matrix: Array) -> Array:
    if not _UNSHARED_FACTOR < len(matrix) <= _LONGEST_SUM:
        factor, problem = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if problem:
            raise np.linalg.LinAlgError
        return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    half = len(matrix) // 2
    first = _inverse_factor(matrix[:half, :half])
    below = product(matrix[half:, :half], first.T)
    second = _inverse_factor(matrix[half:, half:] - product(below, below.T))
    corner = -product(second, product(below, first))
    return np.block([[first, np.zeros_like(corner.T)], [corner, second]])
