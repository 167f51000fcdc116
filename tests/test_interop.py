"""The adapters, driven by the libraries that they plug into."""

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import pytest
from helpers import START, bowl, rosenbrock, uniform
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxqn
from jaxqn.interop import minimize, optax_transform, scipy_method


def scipy_solve(fun=rosen, x0=START, method="auto", **options):
    return optimize.minimize(fun, x0, method=scipy_method(method), **options)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosenbrock, None),
        (rosen, rosen_der),
        (lambda x: (rosen(x), rosen_der(x)), True),
        (rosen, None),
    ],
    ids=["autodiff", "jac", "both at once", "differences"],
)
def test_scipy_gradients(fun, jac):
    result = scipy_solve(fun, jac=jac)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert type(result.x) is np.ndarray
    assert_allclose(result.x, 1, atol=1e-5)
    assert_allclose(result.hess_inv, np.linalg.inv(optimize.rosen_hess(result.x)), rtol=0.2)


def test_scipy_options_and_statuses():
    assert np.linalg.norm(scipy_solve(jac=rosen_der, tol=1e-11).jac) <= 1e-11
    assert scipy_solve(jac=rosen_der, tol=1e-11, options={"gtol": 1e3}).nit == 0
    limited = scipy_solve(jac=rosen_der, options={"maxiter": 3, "return_all": True})
    assert (limited.status, limited.nit, len(limited.allvecs)) == (1, 3, 4)
    assert scipy_solve(jac=lambda x: -rosen_der(x)).status == 2
    assert scipy_solve(lambda x: np.nan, jac=rosen_der).status == 3
    assert scipy_solve(jac=rosen_der, method="lbfgs").hess_inv.matvec(START).shape == (2,)
    assert_allclose(scipy_solve(bowl, args=(np.array([3.0, 4.0]),)).x, [3, 4], atol=1e-5)
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        scipy_solve(jac=rosen_der, options={"ftol": 1})


def test_scipy_counts_and_exceptions():
    calls = []

    def counted(x):
        calls.append(x)
        return rosen(x)

    assert scipy_solve(counted, jac=rosen_der).nfev == len(calls)
    with pytest.raises(ZeroDivisionError):
        scipy_solve(lambda x: 1 // 0)


def test_scipy_callbacks():
    seen = []
    result = scipy_solve(jac=rosen_der, callback=seen.append)
    assert len(seen) == result.nit
    assert_allclose(seen[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = scipy_solve(jac=rosen_der, callback=stop)
    theirs = optimize.minimize(rosen, START, jac=rosen_der, callback=stop)
    assert (stopped.status, stopped.success) == (theirs.status, False)
    assert 0.01 < stopped.fun < 1


@pytest.mark.parametrize(
    "option",
    [
        {"bounds": [(0, 1), (0, 1)]},
        {"bounds": optimize.Bounds(0, 1)},
        {"constraints": {"type": "eq", "fun": sum}},
        {"constraints": optimize.LinearConstraint([1, 1], 0, 1)},
    ],
)
def test_scipy_refuses_bounds_and_constraints(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        scipy_solve(**option)


def test_basinhopping():
    def rippled(x):
        return jnp.sum(x**2 - 2 * jnp.cos(5 * x))

    found = optimize.basinhopping(
        rippled, [3.0], 30, stepsize=1.5, minimizer_kwargs={"method": scipy_method()}, rng=0
    )
    assert found.fun == pytest.approx(-2)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("BFGS", {"gtol": 1e-7, "line_search_maxiter": 20}),
        ("l-bfgs-experimental-do-not-rely-on-this", {"gtol": 1e-7, "maxcor": 5, "ftol": 0.0}),
    ],
)
def test_the_drop_in_for_jax_scipy(method, options):
    def run(solver):
        return jax.jit(
            jax.vmap(lambda x0: solver(bowl, x0, (1.0,), method=method, options=options))
        )(uniform(3, 2))

    ours, theirs = run(minimize), run(jax.scipy.optimize.minimize)
    assert ours._fields == theirs._fields
    assert jax.tree.map(np.shape, tuple(ours)) == jax.tree.map(np.shape, tuple(theirs))
    assert ours.success.all()
    assert_allclose(ours.x, theirs.x, atol=1e-4)


def test_the_drop_ins_statuses_and_errors():
    assert minimize(rosenbrock, START, method="BFGS", options={"maxiter": 2}).status == 1
    with pytest.raises(TypeError, match="speed"):
        minimize(rosenbrock, START, method="BFGS", options={"speed": 2})


def run_optax(transform, fun, params, steps, from_state=True):
    def step(carry, _):
        params, state = carry
        if from_state:
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
        else:
            value, grad = jax.value_and_grad(fun)(params)
        updates, state = transform.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, transform.init(params)), length=steps)[0]


@pytest.mark.parametrize(("method", "from_state"), [("auto", True), ("lbfgs", False), ("cg", True)])
def test_optax_takes_the_steps_of_minimize(method, from_state):
    params, state = run_optax(
        optax_transform(method), lambda p: rosenbrock(p["x"]), {"x": START}, 12, from_state
    )
    assert_allclose(
        params["x"], jaxqn.minimize(rosenbrock, START, method=method, maxiter=12).x, rtol=1e-7
    )
    assert optax.tree.get(state, "count") == 12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_optax_chain_converges_and_stays(dtype):
    chain = optax.chain(optax.clip_by_global_norm(10.0), optax_transform(), optax.zero_nans())
    params, _ = run_optax(chain, rosenbrock, START.astype(dtype), 150)
    assert params.dtype == dtype
    assert_allclose(params, 1, atol=1e-3)


def test_optax_passes_keywords_and_follows_a_moving_objective():
    transform, x = optax_transform(), jnp.zeros(3)

    @jax.jit
    def step(x, state, center):
        value, grad = jax.value_and_grad(bowl)(x, center)
        updates, state = transform.update(
            grad, state, x, value=value, grad=grad, value_fn=bowl, center=center, other=1
        )
        return x + updates, state

    state = transform.init(x)
    for center in [1.0] * 30 + [2.0] * 30:
        x, state = step(x, state, center)
    assert_allclose(x, 2, atol=1e-7)
