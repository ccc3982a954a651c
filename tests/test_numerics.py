import numpy as np
import pytest
from scipy.optimize import minimize

from safe_tuner.models.descent import descend
from safe_tuner.models.linear import inverse_cholesky, product, times_transposed, weighted


@pytest.mark.parametrize("seed", range(12))
def test_a_product_in_blocks_is_the_product(seed):
    rng = np.random.default_rng(seed)
    rows, inner, columns = rng.integers(1, 320, size=3)
    a, b = rng.normal(size=(rows, inner)), rng.normal(size=(columns, inner)).T
    np.testing.assert_allclose(product(a, b), a @ b, atol=1e-11)
    np.testing.assert_allclose(weighted(a, b[:, 0]), a @ b[:, 0], atol=1e-11)
    lower = np.tril(rng.normal(size=(inner, inner)))
    np.testing.assert_allclose(times_transposed(a.copy(), lower), a @ lower.T, atol=1e-11)


@pytest.mark.parametrize("size", [1, 63, 64, 255, 257])
def test_the_inverse_factor_is_numpys(size):
    x = np.random.default_rng(size).random((size, 1))
    covariance, noise = np.exp(-10 * (x - x.T) ** 2), np.full(size, 1e-3)
    expected = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(noise)))
    np.testing.assert_allclose(inverse_cholesky(covariance, noise), expected, atol=1e-6)
    covariance[-1, -1] = -1
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        inverse_cholesky(covariance, noise)


@pytest.mark.parametrize("seed", range(12))
def test_descent_finds_scipys_minimum_within_bounds(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 9)
    mixing, centre = rng.normal(size=(size, size)), rng.normal(size=size)

    def cost(x):
        z = mixing @ (x - centre)
        return np.cosh(z).sum() + x @ x, mixing.T @ np.sinh(z) + 2 * x

    start, edge = np.zeros(size), np.full(size, 0.7)
    found = descend(cost, start, -edge, edge)
    best = minimize(cost, start, jac=True, bounds=np.c_[-edge, edge])
    assert np.abs(found).max() <= 0.7
    assert cost(found)[0] == pytest.approx(best.fun, abs=0.02)
