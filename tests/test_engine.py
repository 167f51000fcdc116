"""Every schedule gives each start the answer that it would get alone."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits, bowl, output_of, rosenbrock, start_python, uniform
from numpy.testing import assert_allclose, assert_array_equal

from jaxqn import Status, minimize, minimize_batch
from jaxqn.schedules import kernel

HINT = "xla_cpu_small_call"


def uneven(count):
    """Starts that need from no iteration to dozens, and one that is NaN."""
    centers = uniform(count, 3, seed=1)
    starts = centers + uniform(count, 3) * np.resize([30, 0, 1e-4, 1], count)[:, None]
    starts[5:6] = np.nan
    return starts, centers


def assert_as_alone(result, starts, centers, **options):
    for i in range(len(starts)):
        alone = minimize(bowl, starts[i], (centers[i],), **options)
        assert (result.status[i], result.nit[i], result.nfev[i]) == (
            alone.status,
            alone.nit,
            alone.nfev,
        )
        assert_allclose(result.x[i], alone.x, atol=1e-8)


@pytest.mark.parametrize("count", [1, 7, 53])
@pytest.mark.parametrize("schedule", ["serial", "simd", "pool"])
def test_schedules_agree(schedule, count):
    starts, centers = uneven(count)

    def solve(starts, centers, **options):
        return minimize_batch(
            bowl, starts, (centers,), args_axes=0, schedule=schedule, pool_size=8, **options
        )

    result = solve(starts, centers)
    assert_as_alone(result, starts, centers)
    assert_same_bits(result, solve(starts[::-1], centers[::-1])[::-1])
    for limit in ({"maxiter": np.int32(0)}, {"maxiter": np.int32(4)})[: 2 * (count == 53)]:
        assert_as_alone(solve(starts, centers, **limit), starts, centers, **limit)


@pytest.mark.parametrize(
    ("schedule", "method"),
    [("pool", "lbfgs"), ("pool", "cg-broyden"), ("simd", "cg"), ("simd", "hbfgs")],
)
def test_schedules_agree_under_jit_for_other_methods(schedule, method):
    starts, centers = uneven(23)
    options = {"method": method, "maxfev": 30}
    solve = jax.jit(
        lambda x, c: minimize_batch(
            bowl, x, (c,), args_axes=0, schedule=schedule, pool_size=4, **options
        )
    )
    assert_as_alone(solve(starts, centers), starts, centers, **options)


def test_a_large_batch_does_not_depend_on_order_or_threads():
    starts = uniform(5000, 4)
    starts[::97] = np.inf
    result = minimize_batch(rosenbrock, starts, gtol=1e-6)
    assert (result.status[::97] == Status.NON_FINITE).all()
    assert result.success.sum() == 5000 - len(starts[::97])
    order = np.random.default_rng(0).permutation(5000)
    assert_same_bits(result[order], minimize_batch(rosenbrock, starts[order], gtol=1e-6))
    assert_allclose(result.x, minimize_batch(rosenbrock, starts, gtol=1e-6, workers=3).x, atol=1e-5)


def test_nested_vmap_with_shared_and_own_data():
    starts, centers = uniform(5, 3), uniform(4, 3, seed=2)
    inner = jax.vmap(lambda x0, c: minimize(lambda x: bowl(x, c), x0), (0, None))
    result = jax.vmap(inner, (None, 0))(starts, centers)
    assert_allclose(result.x, np.broadcast_to(centers[:, None], (4, 5, 3)), atol=1e-6)
    assert result.nfev[2, 3] == minimize(bowl, starts[3], (centers[2],)).nfev


def test_plain_vmap_is_the_same_program_as_minimize_batch():
    def loops(fun):
        return jax.jit(fun).lower(uniform(4096, 2)).as_text().count("stablehlo.while")

    habit = jax.vmap(lambda x: minimize(rosenbrock, x))
    assert loops(habit) == loops(lambda x: minimize_batch(rosenbrock, x))
    assert "tensor<2x64xf64>" in jax.jit(habit).lower(uniform(4096, 2)).as_text()


@jax.custom_jvp
def square_on_host(x):
    return jax.pure_callback(np.square, x, x)


square_on_host.defjvp(lambda x, dx: (square_on_host(*x), 2 * x[0] * dx[0]))
MATRIX = np.random.default_rng(0).normal(size=(9, 4))
LONG = np.linspace(1, 2, 5000)

# All are least at 0. The second entry says whether a kernel may hold the objective.
AWKWARD = {
    "linalg": (lambda d: jnp.linalg.slogdet(jnp.eye(4) + jnp.outer(d, d))[1], False),
    "sort": (lambda d: jnp.sum(jnp.sort(d) ** 2), False),
    "scatter": (lambda d: jnp.sum(jnp.zeros(6).at[jnp.array([5, 0, 2, 1])].add(d) ** 2), False),
    "fft": (lambda d: jnp.sum(jnp.fft.fft(d).real ** 2 + jnp.fft.fft(d).imag ** 2), False),
    "callback": (lambda d: jnp.sum(square_on_host(d)), False),
    "matmul": (lambda d: jnp.sum((MATRIX @ (d[:, None] * MATRIX.T)) ** 2), False),
    "long sum": (lambda d: jnp.mean(LONG[:, None] * d[None] ** 2), False),
    "scan": (lambda d: jax.lax.scan(lambda c, v: (c + v**2, None), 0.0, d)[0], True),
    "matvec": (lambda d: jnp.sum((MATRIX @ d) ** 2), True),
    "large elementwise": (lambda d: jnp.mean(jnp.log1p(LONG[:4000] * (d @ d))), True),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_any_objective_runs_on_the_default_schedule(name):
    def solve(starts):
        return minimize_batch(lambda x: AWKWARD[name][0](x - 0.5), starts, gtol=1e-7)

    starts = uniform(20, 4) / 2
    assert_allclose(solve(starts).x, 0.5, atol=1e-5)
    assert (HINT in jax.jit(solve).lower(starts).as_text()) == AWKWARD[name][1]


def test_large_constants_under_the_users_jit():
    starts = uniform(1000, 4)
    result = jax.jit(
        lambda: minimize_batch(lambda x, w: w.mean() * bowl(x, 1), starts, (LONG[:2000],))
    )()
    assert_allclose(result.x, 1, atol=1e-5)


def test_every_listed_operation_compiles_in_a_kernel_and_over_lanes():
    def everything(x, y):
        unary = (
            "abs atan ceil cos erf exp exp2 expm1 floor log log1p logistic neg round rsqrt sign "
            "sin sqrt square stop_gradient tan tanh"
        )
        values = [getattr(jax.lax, name)(x) for name in unary.split()]
        values += [getattr(jax.lax, name)(x, y) for name in ("atan2", "max", "min", "pow", "rem")]
        values += [jax.lax.clamp(0.6, x, 0.8), jnp.where((x < y) ^ (x >= 0.7), x, y), x[::-1], x**3]
        table = jnp.stack(values)
        return (
            table,
            table[:4].T @ table[:4],
            jnp.pad(x, 1) @ jnp.concatenate([y, y[:2]]),
            table.max(0),
        )

    x, y = np.random.default_rng(0).uniform(0.5, 1, (2, 3, 8))
    expected = jax.vmap(everything, -1, -1)(x, y)

    def compiled(x, y):
        return kernel.as_kernel(lambda: over_lanes(everything, x, y))[1]()

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12), jax.jit(compiled)(x, y), expected)


@pytest.mark.parametrize("solve", [minimize, minimize_batch])
def test_operands_that_xla_simplifies_away(solve):
    def fun(x, unused, empty, count):
        return jnp.sum(x**2) + jnp.sum(empty) + 0 * count

    args = np.ones(3), np.ones((0, 2)), np.int32(3)
    assert solve(fun, uniform(1, 2), args).success.all()
    assert jax.jit(lambda x, *args: solve(fun, x, args).nit)(uniform(1, 2), *args).sum() > 0


def test_simd_refuses_what_it_cannot_run():
    with pytest.raises(ValueError, match=r"schedule='simd'.*sort"):
        minimize_batch(AWKWARD["sort"][0], uniform(4, 4), schedule="simd")


def test_working_memory_does_not_grow_with_the_batch():
    def scratch(count):
        solve = jax.jit(
            lambda x: minimize_batch(rosenbrock, x, method="bfgs", schedule="pool", pool_size=4)
        )
        return solve.lower(np.zeros((count, 100))).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2000) < 2000 * 100**2 * 8 / 20


@pytest.mark.parametrize(
    "options", [{}, {"schedule": "pool", "method": "lbfgs"}, {"method": "cg-broyden"}]
)
def test_the_program_for_cuda(options):
    solve = jax.jit(lambda x: minimize_batch(rosenbrock, x, **options))
    text = jax.export.export(solve, platforms=["cuda"])(uniform(4096, 6, np.float32)).mlir_module()
    assert "stablehlo.scatter" in text
    for unwanted in ("xla_cpu", "inlineable", "callback", "custom_call"):
        assert unwanted not in text.replace("test_the_program", "")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_progress_bar(capfd):
    result = minimize_batch(rosenbrock, uniform(50, 2), progress=True)
    assert "50/50" in capfd.readouterr().err
    assert_array_equal(result.x, minimize_batch(rosenbrock, uniform(50, 2)).x)
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda x: minimize_batch(rosenbrock, x, progress=True))(uniform(50, 2))


def test_ctrl_c_stops_a_call_that_would_run_for_an_hour():
    script = """
import signal, numpy as np, jaxqn
signal.signal(signal.SIGINT, signal.default_int_handler)
fun, starts = jaxqn.problems.get("chained-rosenbrock").fun, np.full((100_000, 150), -1.0, "f4")
jaxqn.minimize_batch(fun, starts, method="cg", maxiter=0)
try:
    print("solving", flush=True)
    jaxqn.minimize_batch(fun, 1e3 * starts, method="cg", maxiter=100_000)
except KeyboardInterrupt:
    print("interrupted")
"""
    process = start_python("-c", script)
    assert process.stdout.readline() == "solving\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert output_of(process) == "interrupted\n"
