"""A program is reused for the same computation, and for no other."""

import gc
import weakref

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations
from numpy.testing import assert_allclose

from jaxqn import minimize

START = np.zeros(2)


def with_rule(center):
    @jax.custom_gradient
    def fun(x):
        return jnp.sum((x - center) ** 2), lambda cotangent: 2 * cotangent * (x - center)

    return fun


def test_what_a_custom_rule_captures_counts():
    for value in 1.0, 5.0:
        assert_allclose(minimize(with_rule(np.full(2, value)), START).x, value)


@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
def test_a_rule_that_only_a_derivative_of_the_solution_uses(outer):
    def derivative(factor):
        passed = jax.custom_jvp(lambda p: p)
        passed.defjvp(lambda primals, tangents: (primals[0], factor[0] * tangents[0]))
        return outer(jax.grad(lambda p: minimize(lambda x: (x - passed(p)) ** 2, 0.0).x))(1.0)

    assert_allclose([derivative(np.array([k])) for k in (2.0, 3.0)], [2, 3])


class Model:
    target = 1.0

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_an_object_behind_a_wrapper_of_jax():
    model = Model()
    fun = jax.value_and_grad(model.loss)
    for model.target in 1.0, 4.0:
        assert_allclose(minimize(fun, START, jac=True).x, model.target)


def checked(x, data):
    return jnp.sum((equinox.error_if(x, x[0] > 1e9, "too large") - data) ** 2)


def integrated(x, data):
    term = diffrax.ODETerm(lambda t, y, _: x - y)
    y = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 0 * x, max_steps=4).ys[0]
    return jnp.sum((y / (1 - 0.75**4) - data) ** 2)


@pytest.mark.parametrize("loss", [checked, integrated])
def test_the_same_call_compiles_once(loss):
    def solve(data):
        return minimize(lambda x: loss(x, data), START).x

    solve(np.ones(2))
    with compilations() as events:
        assert_allclose(solve(np.full(2, 3.0)), 3)
    assert not events


def test_a_sweep_over_a_global_compiles_once():
    script = {"jnp": jnp, "shift": 0.5}
    minimize(eval("lambda x: jnp.sum((x - shift) ** 2)", script), START)
    with compilations() as events:
        for script["shift"] in 1.5, 2.5:
            fun = eval("lambda x: jnp.sum((x - shift) ** 2)", script)
            assert_allclose(minimize(fun, START).x, script["shift"])
    assert not events


@pytest.mark.parametrize("make", [np.full, jnp.full])
def test_no_array_of_the_user_stays_alive(make):
    def fit(data):
        minimize(lambda x: jnp.sum((x[0] - data) ** 2 + x[1] ** 2), START)
        return weakref.ref(data)

    references = [fit(make(77, k / 7)) for k in range(4)]
    gc.collect()
    assert [reference() is None for reference in references] == [True] * 4
