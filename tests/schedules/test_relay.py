"""The relay does what one program does, and evaluates nothing else."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, bowl, compilations, rosenbrock, uniform
from numpy.testing import assert_allclose, assert_array_equal

from jaxqn import Status, explain, minimize, minimize_batch
from jaxqn.schedules import kernel


def with_aux(x, center):
    return bowl(x, center), {"offset": x - center}


@pytest.mark.parametrize(
    "options",
    [
        {"lower": -1, "upper": abs(uniform(21, 3, seed=2)), "history": True, "maxiter": 40},
        {"method": "lbfgs", "hess_inv0": np.arange(1.0, 4), "hess_inv": "exact", "ftol": 1e-3},
    ],
)
def test_every_field_is_that_of_one_program(options):
    starts, centers = uniform(21, 3), uniform(21, 3, seed=1)
    starts[4] = np.nan
    relayed, fused = (
        minimize_batch(with_aux, starts, (centers,), args_axes=0, has_aux=True, **options, **how)
        for how in ({"schedule": "relay", "workers": 2}, {"schedule": "serial"})
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4, atol=1e-7), relayed, fused)


def test_no_idle_lane_is_evaluated():
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    result = minimize_batch(counted, np.array([START, [1, 1], [30, -5]]))
    jax.effects_barrier()
    assert len(seen) == result.nfev.sum()


def test_starts_that_share_a_matrix_are_evaluated_together():
    A, targets = uniform(1000, 20), uniform(70, 1000, seed=1)

    def misfit(x, b):
        return jnp.sum((A @ x - b) ** 2)

    call = misfit, np.zeros((70, 20)), (targets,)
    assert "at once" in explain(*call, args_axes=0).reason
    expected = np.linalg.lstsq(A, targets.T)[0].T
    assert_allclose(minimize_batch(*call, args_axes=0).x, expected, atol=1e-8)


def test_a_new_objective_or_tolerance_needs_no_new_engine():
    minimize(rosenbrock, START)
    with compilations() as events:
        minimize_batch(lambda x: jnp.sum(jnp.cosh(x - 0.123)), uniform(9, 2), gtol=1e-3, ftol=0)
    assert len(events) == 1


def test_the_choice_depends_on_the_call_alone():
    def chosen(count, fun=rosenbrock):
        return explain(fun, np.zeros((count, 2))).schedule

    assert [chosen(10), chosen(10**5)] == ["relay", "serial"]
    assert chosen(10**5, lambda x: jnp.sum(jnp.sin(np.arange(1e4) * x[0]))) == "relay"
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x: minimize(rosenbrock, x, schedule="relay"))(START)


def test_a_rejected_hint_or_option_costs_only_speed():
    def lower(hinted):
        if hinted:
            raise RuntimeError("unknown attribute")
        return jax.jit(jnp.sin).lower(1.0)

    compiled = kernel.compile_with_hints(lower, "cpu", {"xla_no_such_option": True})
    assert compiled(1.0) == pytest.approx(np.sin(1))
    with mock.patch("jaxqn.schedules.choice.hint_is_taken", return_value=False):
        text = jax.jit(lambda x: minimize(lambda x: jnp.sum(x**2), x).x).lower(START).as_text()
    assert "xla_cpu_small_call" not in text


def test_a_callback_sees_each_iterate():
    seen = []
    result = minimize(lambda p: rosenbrock(p["w"]), {"w": START}, callback=seen.append)
    history = minimize(rosenbrock, START, history=True).history
    assert_array_equal([p["w"] for p in seen], history.x[1 : result.nit + 1])


def test_a_callback_stops_the_solve_as_in_scipy():
    def low_enough(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosenbrock, START, callback=low_enough)
    assert (result.status, result.success) == (Status.STOPPED, False)
    assert 0.1 < result.fun == pytest.approx(rosenbrock(result.x))
    with pytest.raises(ZeroDivisionError):
        minimize(rosenbrock, START, callback=lambda x: 1 / 0)
    with pytest.raises(ValueError, match="callback"):
        jax.jit(lambda x: minimize(rosenbrock, x, callback=print))(START)
