"""Points where the Hessian does not decide: valleys, inflections, hidden saddles and manifolds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.shared.manifolds import pulse
from jaxqn import Solver, Status, minimize, minimize_batch


def solve(fun, x0, dtype=np.float64, **options):
    with jax.enable_x64(dtype is np.float64):
        return jax.device_get(minimize(fun, np.asarray(x0, dtype), **options))


def valley(x):
    a, b = x
    return ((a + b) * (a - b) - 1) ** 2 + (a - b) ** 2


def shelf(x):
    return jnp.sum(x**3 + x**4)


def test_a_curved_valley_to_infinity_is_a_plateau():
    result = solve(valley, [1, 1])
    assert result.status == Status.PLATEAU
    assert result.runaway.all()


def test_a_crawl_to_infinity_ends_soon():
    result = solve(lambda x: (x[0] * x[1] - 1) ** 2 + x[1] ** 2, [2, 1])
    assert result.status == Status.PLATEAU
    assert result.nfev < 500


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_inflection_is_no_minimum(dtype):
    with jax.enable_x64(dtype is np.float64):
        result = minimize_batch(shelf, np.array([[1], [0]], dtype))
    assert result.success.all()
    assert_allclose(result.fun, -27 / 256, rtol=1e-6)


def test_a_cubic_is_unbounded():
    assert solve(lambda x: x**3, 1, np.float32).status == Status.UNBOUNDED


def test_a_monkey_saddle_is_left():
    result = solve(lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2 + (x @ x) ** 2, [0, 0])
    assert result.success
    assert_allclose(result.fun, -27 / 256)


def test_a_saddle_that_symmetry_hides_is_left():
    def energy(x):
        i, j = np.triu_indices(7, 1)
        r6 = jnp.sum((x[i] - x[j]) ** 2, -1) ** -3
        return 4 * jnp.sum(r6**2 - r6)

    angles = np.arange(6) * np.pi / 3
    ring = 1.12 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    result = solve(energy, np.vstack([ring, [0, 0, 0]]), np.float32)
    assert result.success
    # The four minima of seven atoms (Hoare and McInnes, 1976).
    assert abs(result.fun - np.array([-16.505384, -15.935043, -15.593211, -15.533060])).min() < 1e-4


@pytest.mark.parametrize("n", [32, 33, 100])
def test_a_slope_in_many_variables(n):
    assert solve(lambda x: jax.nn.logsumexp(x) - x[0], np.zeros(n)).status == Status.PLATEAU


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_separated_classes_have_no_best_fit(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 30, 3))
    signed = X * np.sign(np.einsum("kij,kj->ki", X, rng.normal(size=(100, 3))))[..., None]
    with jax.enable_x64(dtype is np.float64):
        result = minimize_batch(
            lambda w, A: jnp.sum(jnp.logaddexp(0, -A @ w)),
            np.zeros((100, 3), dtype),
            (signed.astype(dtype),),
            args_axes=0,
        )
    assert not result.success.any()


def test_a_flat_curved_manifold_of_minima():
    assert solve(lambda x: (x @ x - 1) ** 6, [1, 1], np.float32).success


def test_the_scale_of_x_may_be_free():
    aim = np.array([0.6, 0.8])
    result = solve(lambda x: jnp.sum((x / jnp.linalg.norm(x) - aim) ** 2) + 1, [0.5, -1])
    assert result.success
    assert_allclose(result.x / np.linalg.norm(result.x), aim, atol=1e-7)


def test_spare_variables_cost_few_evaluations():
    result = solve(lambda x: 1 - jnp.sin(x @ x) ** 2, np.arange(1, 33) / 100)
    assert result.success
    assert result.nfev <= 150


def test_a_manifold_on_which_f_is_only_noise_is_not_probed_again_and_again():
    """There f is a few times 1e-16, of either sign. Taken literally, it costs 133 evaluations."""
    result = minimize_batch(pulse, np.random.default_rng(0).normal(size=(128, 10)))
    assert_allclose(result.fun, 0, atol=1e-14)
    # In about 1.3% of the solves, noise yields the run of tiny gains that marks a slope.
    assert result.success.mean() > 0.92
    assert result.nfev.mean() < 122


def test_noise_that_hides_the_parabola_seldom_fails_a_solve():
    rng = np.random.default_rng(0)
    A, data = np.float32(rng.normal(size=(60, 40))), np.float32(rng.normal(0, 0.03, (2000, 60)))

    def misfit(x, angles):
        return jnp.sum(10 * (1 - jnp.cos(A @ x - angles)))

    with jax.enable_x64(False):
        fits = minimize_batch(misfit, np.zeros((2000, 40), np.float32), (data,), args_axes=0)
    assert np.mean(fits.success) > 0.993
    assert_allclose(fits.x, np.linalg.lstsq(A, data.T)[0].T, atol=1e-3)


def test_a_warm_start_earns_its_own_verdict():
    def fun(x, k):
        return (x[0] - 1) ** 2 + k * x[1] ** 2 + x[1] ** 4

    first = minimize(fun, np.zeros(2), (np.array(1.0),), return_state=True)
    second = minimize(fun, first.x, (np.array(-1.0),), warm_start=first.state)
    assert (first.success, second.success) == (True, True)
    assert_allclose([first.fun, second.fun], [0, -0.25], atol=1e-12)


def test_a_warm_start_may_free_a_variable():
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2

    first = minimize(fun, np.zeros(2), fixed=np.array([False, True]), return_state=True)
    second = minimize(fun, first.x, warm_start=first.state)
    assert second.success
    assert_allclose([first.fun, second.fun], [1, 0], atol=1e-12)


def test_the_points_of_an_excursion_are_no_iterates():
    seen = []
    result = solve(shelf, [1], history=True)
    watched = solve(shelf, [1], callback=lambda x: seen.append(shelf(x)))
    values = result.history.fun[: result.nit + 1]
    assert (np.diff(values) <= 1e-16).all()
    assert_array_equal(values[-1], result.fun)
    assert len(seen) == watched.nit
    assert (np.diff(seen) <= 1e-16).all()


def test_a_solve_may_stop_and_resume_anywhere_in_an_excursion():
    def fun(x):
        return (x @ x - 1) ** 2

    x0 = np.array([1.0, 2.0])
    whole = minimize(fun, x0)
    values = []
    for maxfev in range(1, whole.nfev):
        part = minimize(fun, x0, maxfev=maxfev, return_state=True)
        assert_allclose(part.fun, fun(part.x), atol=1e-15)
        values.append(part.fun)
        assert minimize(fun, part.x, warm_start=part.state).success
    assert (np.diff(values) <= 1e-16).all()


def test_steps_pass_through_an_excursion():
    solver, x = Solver(shelf), np.zeros(1)
    result = solver.init(x)
    for _ in range(60):
        result = solver.step(result)
    assert result.success
    assert_allclose(result.fun, -27 / 256)
