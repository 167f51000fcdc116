"""Objectives that JAX cannot trace."""

import jax
import numpy as np
import pytest
from helpers import uniform
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from jaxqn.interop import minimize_external


def test_each_start_gets_its_own_data_and_only_live_points_are_asked_for():
    shifts, asked = uniform(700, 2, seed=1), []

    def fun(xs, starts):
        assert isinstance(xs, np.ndarray)
        asked.extend(starts)
        points = xs - shifts[starts]
        return rosen(points.T), rosen_der(points.T).T

    with jax.enable_x64(False):
        result = minimize_external(fun, uniform(700, 2))
    assert result.success.all()
    assert_allclose(result.x, 1 + shifts, atol=1e-7)
    assert_array_equal(np.bincount(asked), result.nfev)


def test_bounds_hold_for_every_point():
    def fun(xs, _):
        assert (xs >= 1).all()
        return (xs**2).sum(1), 2 * xs

    assert_array_equal(minimize_external(fun, uniform(5, 2), lower=1).x, 1)


def test_an_exception_reaches_the_caller_unchanged():
    error, calls = ValueError("the simulator crashed"), []

    def fun(xs, _):
        calls.append(xs)
        if len(calls) == 3:
            raise error
        return (xs**4).sum(1), 4 * xs**3

    with pytest.raises(ValueError, match="crashed") as raised:
        minimize_external(fun, uniform(5, 2))
    assert raised.value is error
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("fun", "words"),
    [(lambda xs, _: xs.sum(1), "a pair"), (lambda xs, _: (xs.sum(1), xs.T), "gradients of shape")],
)
def test_wrong_answers_of_the_objective(fun, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize_external(fun, uniform(5, 2))
