"""The one-kernel hint is given wherever it can be, and never changes a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, output_of, slow, start_python, uniform
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxqn import explain, minimize, minimize_batch
from jaxqn.schedules import kernel
from jaxqn.schedules.operations import DECLINES_SAFELY, equations, obstacle

pytestmark = pytest.mark.slow

HINT = "xla_cpu_small_call"


@jax.custom_jvp
def square_on_host(x):
    return jax.pure_callback(np.square, x, x)


square_on_host.defjvp(lambda x, dx: (square_on_host(*x), 2 * x[0] * dx[0]))
SCATTERS = jax.__version_info__ >= (0, 12)
MATRIX = np.random.default_rng(0).normal(size=(9, 4))
LONG = np.linspace(1, 2, 5000)

# All are least at 0. The second entry says whether a kernel may hold the objective.
AWKWARD = {
    "linalg": (lambda d: jnp.linalg.slogdet(jnp.eye(4) + jnp.outer(d, d))[1], False),
    "sort": (lambda d: jnp.sum(jnp.sort(d) ** 2), False),
    "scatter": (lambda d: jnp.sum(jnp.zeros(6).at[jnp.array([5, 0, 2, 1])].add(d) ** 2), SCATTERS),
    "fft": (lambda d: jnp.sum(jnp.fft.fft(d).real ** 2 + jnp.fft.fft(d).imag ** 2), False),
    "callback": (lambda d: jnp.sum(square_on_host(d)), False),
    "matmul": (lambda d: jnp.sum((MATRIX @ (d[:, None] * MATRIX.T)) ** 2), False),
    "long sum": (lambda d: jnp.mean(LONG[:, None] * d[None] ** 2), False),
    "scan": (lambda d: jax.lax.scan(lambda c, v: (c + v**2, None), 0.0, d)[0], True),
    "complex": (lambda d: jnp.sum(jnp.abs(1 + 1j * d) ** 2), DECLINES_SAFELY),
    "matvec": (lambda d: jnp.sum((MATRIX @ d) ** 2), True),
    "large elementwise": (lambda d: jnp.mean(jnp.log1p(LONG[:4000] * (d @ d))), True),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("options", [{"gtol": 1e-7, "verify": False}, *slow({})])
def test_any_objective_runs_on_the_default_schedule(name, options):
    def solve(starts):
        return minimize_batch(lambda x: AWKWARD[name][0](x - 0.5), starts, **options)

    starts = uniform(20, 4) / 2
    assert_allclose(solve(starts).x, 0.5, atol=1e-5)
    plan = explain(lambda x: AWKWARD[name][0](x - 0.5), starts, schedule="serial")
    assert plan.one_kernel == AWKWARD[name][1]
    assert ("as one kernel" in str(plan)) == plan.one_kernel
    assert (HINT in jax.jit(solve).lower(starts).as_text()) == plan.one_kernel


def test_a_rejected_hint_or_option_costs_only_speed_and_warns_once(monkeypatch):
    monkeypatch.setattr(kernel, "_rejections", [])
    with pytest.warns(RuntimeWarning, match="runs slower"):
        program = kernel.lowered(jnp.sin, (1.0,), True, {"xla_no_such_option": True})()
    assert program(1.0) == pytest.approx(np.sin(1))
    assert kernel.lowered(jnp.cos, (0.0,), True, {"xla_no_such_option": True})()(0.0) == 1
    monkeypatch.setattr(kernel, "hint_is_taken", lambda: False)
    assert (
        HINT not in jax.jit(lambda x: minimize(lambda x: jnp.sum(x**2), x).x).lower(1.0).as_text()
    )


def test_large_constants_under_the_users_jit():
    starts = uniform(1000, 4)
    result = jax.jit(
        lambda: minimize_batch(lambda x, w: w.mean() * bowl(x, 1), starts, (LONG[:2000],))
    )()
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("solve", [minimize, minimize_batch])
def test_operands_that_xla_simplifies_away(solve):
    def fun(x, unused, empty, count):
        return jnp.sum(x**2) + jnp.sum(empty) + 0 * count

    args = np.ones(3), np.ones((0, 2)), np.int32(3)
    assert solve(fun, uniform(1, 2), args).success.all()
    assert jax.jit(lambda x, *args: solve(fun, x, args).nit)(uniform(1, 2), *args).sum() > 0


# Sorts and convolutions may call a library. The second line needs a scatter.
EXCLUDED = {"convolve", "correlate", "poly", "polymul", "interp", "sort", "median", "nanmedian"}
EXCLUDED |= set() if SCATTERS else {"diagflat", "polyadd", "polysub"}
EXCLUDED |= {"quantile", "nanquantile", "percentile", "nanpercentile"}
GAMMAS = {"digamma", "lgamma"} if SCATTERS else set()  # newer versions call a library for these
NOT_MATHEMATICS = {"empty_like", "fromfile", "load", "printoptions", "save", "set_printoptions"}


def differentiable_functions(x):
    """Each function that takes one to three real vectors, as the trace of its value and slope."""
    for module in (jnp, jax.nn, special):
        for name in sorted(set(dir(module)) - NOT_MATHEMATICS):
            function = getattr(module, name)
            if name.startswith("_") or isinstance(function, type) or not callable(function):
                continue
            for count in (1, 2, 3):

                def total(x, function=function, count=count):
                    return jnp.sum(function(*(x, 1.1 * x, 0.9 * x)[:count]) ** 2)

                try:
                    program = jax.make_jaxpr(jax.value_and_grad(total))(x)
                except Exception:
                    continue
                yield name, program
                break


@pytest.mark.filterwarnings("ignore")
def test_every_smooth_function_is_in_one_kernel_or_excluded_on_purpose():
    x = np.array([0.3, 0.45, 0.6])
    programs = dict(differentiable_functions(x))
    assert len(programs) > 200
    operations = {
        name: [eqn.primitive.name for eqn in equations(program)]
        for name, program in programs.items()
    }
    excluded = EXCLUDED | {name for name in programs if GAMMAS.intersection(operations[name])}
    assert {name for name, program in programs.items() if obstacle(program)} <= excluded

    # Compiling is dear, so only the smallest function that uses each operation runs.
    operations = {name: operations[name] for name in programs if name not in excluded}
    largest_first = sorted(operations, key=lambda name: -len(operations[name]))
    chosen = {operation: name for name in largest_first for operation in operations[name]}

    def everything(x):
        picked = (programs[name] for name in sorted(set(chosen.values())))
        return [jax.core.eval_jaxpr(program.jaxpr, program.consts, x) for program in picked]

    lowered = jax.jit(lambda x: kernel.as_kernel(lambda: everything(x))).lower(x)
    assert HINT in lowered.as_text()
    assert "custom_call" not in lowered.as_text()  # XLA would drop the hint, and say nothing
    found, expected = lowered.compile()(x), jax.jit(everything)(x)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10), found, expected)


@pytest.mark.parametrize("how", ["direct", "jit"])
def test_xla_keeps_the_kernel_of_a_large_batch(how, tmp_path):
    """XLA may drop the hint and say nothing. It then writes an object file for each fusion."""
    script = f"""
import os
os.environ["XLA_FLAGS"] = "--xla_dump_to={tmp_path}"
import jax, numpy as np, jaxqn
def solve(starts):
    return jaxqn.minimize_batch(lambda x: (x @ x - 1) ** 2 + x[0], starts, verify=False).x
(jax.jit(solve) if {how == "jit"} else solve)(np.ones((65536, 4), "f4"))
"""
    output_of(start_python("-c", script, optimised=True))
    assert 0 < len(list(tmp_path.glob("*.o"))) < 20


@pytest.mark.skipif(not DECLINES_SAFELY, reason="an older XLA would fail to compile")
@pytest.mark.parametrize(
    "step",
    [
        lambda x: jnp.abs(jnp.sum(jnp.exp(1j * x)) + x),
        lambda x: x + jax.random.normal(jax.random.key(x[0].astype(int)), x.shape),
        jax.checkpoint(jax.lax.cumlogsumexp),
        lambda x: jnp.abs(1j * MATRIX[:4] @ x),
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.linalg.cholesky(jnp.diag(x))[0],
        jnp.sort,
        special.gammaln,
    ],
)
def test_xla_declines_the_hint_exactly_where_an_obstacle_is_named(step, tmp_path, monkeypatch):
    def loop(x):
        return jax.lax.fori_loop(0, x[0].astype(int), lambda _, y: step(y) / 2 + 1, x)

    x = np.full(4, 3.0)
    monkeypatch.setattr(kernel, "obstacle", lambda _: None)
    program = kernel.lowered(loop, (x,), True, {"xla_dump_to": str(tmp_path)})()
    assert_allclose(program(x), loop(x))
    assert (len(list(tmp_path.glob("*.o"))) == 1) == (obstacle(jax.make_jaxpr(step)(x)) is None)
