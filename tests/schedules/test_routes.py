"""What a direct call on a CPU compiles."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, compilations, rosenbrock, slow, uniform

from jaxqn import basinhopping, best_of, errors, explain, minimize, minimize_batch, multistart
from jaxqn.schedules import programs


def test_the_route_follows_from_the_arguments():
    def costly(x):
        return jnp.sum(jnp.sin(np.arange(1e5) * x[0]))

    def sorts(x):
        return jnp.sum(jnp.sort(x) ** 2)

    def prints(x):
        jax.debug.print("{}", x)
        return x @ x

    for fun, count, schedule in (
        (sorts, 100, "relay"),
        (sorts, 10**5, "pool"),
        (prints, 10**5, "relay"),
        (rosenbrock, 1, "relay"),
        (rosenbrock, 100, "relay"),
        (rosenbrock, 10**5, "serial"),
        (costly, 10**5, "relay"),
    ):
        assert explain(fun, np.zeros((count, 2)), schedule="auto").schedule == schedule


@pytest.mark.parametrize("schedule", ["relay", *slow("serial")])
def test_limits_tolerances_and_the_form_of_bounds_are_inputs(schedule):
    def solve(**options):
        return minimize(bowl, np.zeros(2), (np.ones(2),), schedule=schedule, **options)

    solve(), solve(lower=0.0)
    with compilations() as events:
        for option in {"maxiter": 2000}, {"maxfev": 99}, {"ftol": 1e-3}, {"target": 0.1}:
            solve(**option)
        for bounds in {"lower": np.zeros(2)}, {"upper": [9, None]}:
            solve(**bounds)
    assert not events


def test_one_engine_serves_every_objective_and_entry_point(monkeypatch):
    minimize(rosenbrock, np.zeros(2), schedule="relay")
    minimize(rosenbrock, np.zeros(2), schedule="relay", lower=-9)
    monkeypatch.setattr(programs, "Programs", made := mock.Mock(wraps=programs.Programs))
    for count, length in (1, 5), (3, 6), (40, 7):
        data = uniform(length, 2)

        def fun(x, data=data):
            return jnp.sum(jnp.cosh(x[None] - data))

        fits = minimize_batch(fun, uniform(count, 2), schedule="relay")
    errors(fun, fits, rise=1, profile=True, schedule="relay")
    multistart(fun, uniform(9, 2), schedule="relay")
    best_of(fun, uniform(9, 2), schedule="relay")
    assert not made.called
    basinhopping(fun, uniform(2, 2), key=0, niter=3, schedule="relay")
    assert made.call_count <= 1  # its first stride is one more input of the loading
