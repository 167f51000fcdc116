"""Physical units, float32 and noise, at default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, rosenbrock, uniform
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxqn import Status, minimize, minimize_batch

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
COUNTS = [
    88, 92, 94, 108, 88, 101, 100, 104, 86, 94, 97, 96, 113, 180, 311, 487, 687, 807, 839, 655,
    482, 284, 195, 114, 106, 86, 89, 101, 93, 79, 104, 106, 104, 93, 109, 99, 88, 127, 105, 105,
    84, 95, 100, 103, 92, 106, 102, 89, 89, 110,
]  # fmt: skip


def assert_solved(result, x, rtol):
    assert np.all(result.success), result
    assert_allclose(result.x, np.broadcast_to(x, result.x.shape), rtol=rtol)


def test_one_parameter_is_tiny():
    k = np.arange(20)
    t, y = k * 1e-9, np.round(1000 * np.exp(-k / 4) + 50 + 10 * np.cos(7 * k))

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-t / p[1]) + p[2] - y) ** 2)

    result = minimize(misfit, [900, 5e-9, 40])
    assert_solved(result, [1005.667, 3.88899e-9, 55.026], 1e-5)
    assert result.fun == pytest.approx(812.2319)
    assert result.nfev < 30


def test_an_ordinary_fit_in_float32():
    t, y = np.arange(50, dtype=np.float32), np.float32(COUNTS)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2)

    result = minimize(misfit, np.float32([760, 18, 3, 79]))
    assert_solved(result, [741.922, 17.4679, 2.16444, 96.8148], 1e-4)
    assert result.fun == pytest.approx(5262.14, rel=1e-5)


def in_units(x, unit, origin, scale, shift):
    return scale * (rosenbrock((x - origin) / unit) + shift)


def solve_in_units(start, unit, dtype, origin=0, scale=1, shift=0, **options):
    unit, origin = (np.full(len(start), part, dtype) for part in (unit, origin))
    args = unit, origin, np.array(scale, dtype), np.array(shift, dtype)
    return minimize(in_units, (start * unit + origin).astype(dtype), args, **options)


@pytest.mark.parametrize(("dtype", "u"), [(np.float32, 1e-6), (np.float64, 1e-12)])
def test_units_hide_a_valley(dtype, u):
    assert_solved(solve_in_units(START, [u, 1], dtype), [u, 1], 1e-3)


@pytest.mark.parametrize(("dtype", "u"), [(np.float32, 1e5), (np.float64, 1e7)])
def test_one_parameter_is_huge(dtype, u):
    result = minimize(lambda x: (x[0] / u - 2) ** 2 + (x[1] - 3) ** 2, np.array([u, 1], dtype))
    assert_solved(result, [2 * u, 3], 1e-4)


def test_a_plateau_is_avoided_and_is_no_success():
    t = np.linspace(0, 4e-9, 20, dtype=np.float32)

    def misfit(tau):
        return jnp.sum((jnp.exp(-t / tau) - jnp.exp(-t / 1e-9)) ** 2)

    result = minimize_batch(misfit, np.float32([3e-9, 1e-13]))
    assert_solved(result[0], 1e-9, 1e-4)
    assert result.success[1] == (abs(result.x[1] - 1e-9) < 1e-13)


def test_fifteen_decades_between_parameters():
    def impedance(p):
        return p[0] + 1 / (1 / p[1] + 2j * np.pi * np.logspace(3, 8, 30) * p[2])

    def misfit(p):
        return jnp.sum(jnp.abs(impedance(p) / impedance(truth) - 1) ** 2)

    truth = 50, 1e4, 2.2e-11
    assert_solved(minimize(misfit, [30, 5e3, 1e-11]), truth, 1e-6)


def fit_gaussian_process(seed, count):
    """In both precisions. Cholesky's rounding gives f about 100 ulps of noise."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, 100))
    y = np.sin(t) + 0.1 * rng.normal(size=100)

    def evidence(p, t, y):
        length, amplitude, noise = jnp.exp(p)
        kernel = amplitude**2 * jnp.exp(-0.5 * ((t[:, None] - t[None]) / length) ** 2)
        L = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(100, dtype=p.dtype))
        z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    return (
        minimize_batch(evidence, uniform(count, 3, dtype) / 4, (t.astype(dtype), y.astype(dtype)))
        for dtype in (np.float32, np.float64)
    )


def test_a_right_answer_under_rounding_noise_is_a_prompt_success():
    single, double = fit_gaussian_process(seed=0, count=20)
    assert single.success.all()
    assert_allclose(single.x, double.x, atol=2e-3)
    # Where noise hides the parabola, an excursion confirms the minimum: three legs of three.
    assert single.nfev.mean() < 1.5 * double.nfev.mean() + 9


def test_the_gradient_resolves_a_minimum_below_the_noise_of_f():
    single, double = fit_gaussian_process(seed=6, count=100)
    squares = np.sort(np.mean((single.x - double.x) ** 2, axis=1))
    # f alone would place it within about 1e-2. Rounding leaves a rare start about that far off,
    # and one such would outweigh all the others.
    assert np.sqrt(np.mean(squares[:-2])) < 5e-4
    assert np.sqrt(squares[-1]) < 2e-2


@pytest.mark.slow
def test_ftol_stops_a_network_whose_loss_creeps():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, 3))
    targets = np.sin(inputs.sum(1)) + 0.3 * rng.normal(size=100)

    def loss(w):
        W = w.reshape(5, 100)
        return jnp.mean((jnp.tanh(inputs @ W[:3] + W[3][None]) @ W[4] - targets) ** 2)

    result = minimize(loss, 0.3 * rng.normal(size=500), ftol=1e-6, history=True, maxiter=3000)
    assert result.success
    falls = -np.diff(result.history.fun[: result.nit + 1])  # f < 1 here, so ftol is absolute
    assert falls[-1] <= 1e-6 < falls[5:-1].min()


@pytest.mark.parametrize(
    ("method", "dtype"), [("auto", np.float32), ("auto", np.float64), ("lbfgs", np.float64)]
)
@given(
    powers=st.tuples(*[st.floats(-1, 1)] * 3),
    start=st.sampled_from([(-1.2, 1), (0, 0), (2, 0), (0.3, -1.7)]),
)
def test_units_change_neither_the_answer_nor_much_the_cost(method, dtype, powers, start):
    *unit, scale = (1e12 if dtype is np.float64 else 1e8) ** np.array(powers)
    plain = solve_in_units(np.array(start), 1, dtype, method=method)
    scaled = solve_in_units(np.array(start), unit, dtype, scale=scale, method=method)
    assert_solved(scaled, unit, 1e-3)
    # A variable that starts at 0 may move by 1 at first, as a logarithm should. In a larger unit
    # it lags until the next Hessian estimate, and L-BFGS has no matrix to take that estimate in.
    lags = method == "lbfgs" and any(x == 0 and u > 1 for x, u in zip(start, unit, strict=True))
    factor = 3 if lags else 1.5
    assert scaled.nit <= factor * plain.nit + 10
    assert scaled.nfev <= factor * plain.nfev + 15


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 100), (np.float64, 1e8)])
def test_offsets(dtype, offset):
    result = solve_in_units(START, 1, dtype, origin=[offset, 0], shift=offset)
    assert result.success
    assert_allclose(result.x - np.array([offset, 0]), 1, atol=2e-3)


@both_dtypes
@given(seed=st.integers(0, 10**6), maxfev=st.integers(1, 60))
def test_no_result_is_above_its_start(dtype, seed, maxfev):
    rng = np.random.default_rng(seed)
    start, unit = rng.normal(size=2) * 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-8, 8, 2)
    shift = rng.choice([0, 1e6])
    first, result = (
        solve_in_units(start, unit, dtype, shift=shift, maxfev=limit) for limit in (1, maxfev)
    )
    assert result.fun <= first.fun
    assert result.nfev <= maxfev


@pytest.mark.slow
def test_a_thousand_variables_in_random_units():
    start, unit = uniform(1, 1000)[0], 1e6 ** (uniform(1, 1000, seed=1)[0] / 2)

    def chain(x, unit):
        d = x / unit - 3
        return jnp.sum(d**2 + d**4) + jnp.sum(jnp.diff(d) ** 2)

    plain, scaled = (minimize(chain, start * u, (u,)) for u in (np.ones(1000), unit))
    assert_solved(scaled, 3 * unit, 1e-6)
    assert scaled.nfev < 3 * plain.nfev
    told = minimize(chain, start * unit, (unit,), hess_inv0=unit**2)
    assert_solved(told, 3 * unit, 1e-6)
    assert told.nfev < 1.5 * plain.nfev


SHAPES = {
    "saddle": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "quartic": lambda x: jnp.sum((x - 0.1) ** 4),
    "unused": lambda x: (x[0] - 1) ** 2 + 1,
    "redundant": lambda x: (x[0] * x[1] - 2) ** 2 + 1,
    "saturating": lambda x: (x[0] - 1) ** 2 + 1 + jnp.exp(-x[1]),
}


@both_dtypes
def test_the_verdict(dtype):
    def fun(x, which):
        return jax.lax.switch(which, list(SHAPES.values()), x)

    starts = np.array([[1, 0], [1, 2], [3, 7], [3, 1], [3, 1]], dtype)
    result = minimize_batch(fun, starts, (np.arange(5),), args_axes=0)
    saddle, quartic, unused, redundant, saturating = result
    assert result.success[:4].all()
    assert_allclose(abs(saddle.x), [0, 1], atol=1e-4)
    assert_allclose(quartic.x, 0.1, atol=1e-3)
    assert_allclose(unused.x, [1, 7], atol=1e-4)
    assert_allclose(redundant.x.prod(), 2, atol=1e-4)
    assert saturating.status == Status.PLATEAU
