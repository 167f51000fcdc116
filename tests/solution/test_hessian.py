"""`hess_inv="exact"`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import uniform
from numpy.testing import assert_allclose

from jaxqn import minimize, minimize_batch

A, B, UNIT = uniform(12, 3), uniform(2, 12, seed=1), np.array([1e-9, 1, 1e7])
ON_HOST = jax.ShapeDtypeStruct((3,), float)


def misfit(x, b):
    return jnp.sum((A.astype(x.dtype) @ (x / UNIT.astype(x.dtype)) - b) ** 2) / 2


def gradient_on_host(x, b):
    return jax.pure_callback(lambda x, b: A.T @ (A @ (x / UNIT) - b) / UNIT, ON_HOST, x, b)


@pytest.mark.parametrize(("dtype", "jac"), [(np.float32, None), (np.float64, gradient_on_host)])
def test_error_bars_in_any_units_also_from_the_answer(dtype, jac):
    starts = np.array([UNIT, UNIT * np.linalg.lstsq(A, B[1])[0]], dtype)
    result = minimize_batch(
        misfit, starts, (B.astype(dtype),), args_axes=0, jac=jac, hess_inv="exact"
    )
    assert result.success.all()
    assert_allclose(result.hess_inv, [np.linalg.inv(A.T @ A) * np.outer(UNIT, UNIT)] * 2, rtol=1e-4)


def test_bounds_and_an_indefinite_hessian():
    def solve(sign, lower, maxiter):
        def fun(x):
            return x[0] ** 2 + x[0] * x[1] + sign * x[1] ** 2

        return minimize(fun, np.ones(2), lower=lower, maxiter=maxiter, hess_inv="exact").hess_inv

    assert_allclose(solve(1.0, [-9, -9], 100), np.linalg.inv([[2, 1], [1, 2]]))
    assert_allclose(solve(1.0, [-9, 0.5], 100), [[0.5, 0], [0, 0]])
    assert np.isnan(solve(-1.0, [-9, -9], 0)).all()
