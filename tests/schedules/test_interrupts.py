"""Long calls: their progress bars, their memory, and Ctrl-C."""

import signal
import sys
import time

import jax
import pytest
from helpers import START, output_of, rosenbrock, start_python, uniform
from numpy.testing import assert_array_equal

from jaxqn import minimize, minimize_batch

pytestmark = pytest.mark.slow


def test_progress_bar(capfd):
    result = minimize_batch(rosenbrock, uniform(50, 2), progress=True)
    assert "50/50" in capfd.readouterr().err
    assert_array_equal(result.x, minimize_batch(rosenbrock, uniform(50, 2)).x)
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda x: minimize_batch(rosenbrock, x, progress=True))(uniform(50, 2))


def test_progress_of_one_start(capfd):
    result = minimize(rosenbrock, START, progress=True)
    assert f"{result.nit}iteration" in capfd.readouterr().err


def assert_ctrl_c_stops(preparation, call):
    script = f"""
import signal, time, jax, jax.numpy as jnp, numpy as np, jaxqn
signal.signal(signal.SIGINT, signal.default_int_handler)
{preparation}
try:
    print("solving", flush=True)
    {call}
except KeyboardInterrupt:
    print("interrupted")
"""
    process = start_python("-c", script)
    assert process.stdout.readline() == "solving\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert output_of(process) == "interrupted\n"


@pytest.mark.parametrize(
    ("solve", "shape"), [("minimize_batch", (100_000, 150)), ("minimize", 1_000_000)]
)
def test_ctrl_c_stops_a_call_that_would_run_for_an_hour(solve, shape):
    preparation = f"""
fun, starts = jaxqn.problems.get("chained-rosenbrock").fun, np.full({shape}, -1.0, "f4")
jaxqn.{solve}(fun, starts, method="cg", gtol=0, maxiter=0)
"""
    call = f'jaxqn.{solve}(fun, 3 * starts, method="cg", gtol=0, maxiter=10**6)'
    assert_ctrl_c_stops(preparation, call)


def test_ctrl_c_in_a_callback_stays_ctrl_c():
    preparation = """
def on_host(x):
    time.sleep(0.05)
    return np.sum(x**4), 4 * x**3
def fun(x):
    return jax.pure_callback(on_host, (x[0], x), x)
def solve(count, maxiter):
    jaxqn.minimize_batch(fun, np.ones((count, 2), "f4"), jac=True, maxiter=maxiter)
solve(1, 1)
"""
    assert_ctrl_c_stops(preparation, "solve(5000, 100)")


SHARED_MATRIX = """
import numpy as np, jax.numpy as jnp, jaxqn
rng = np.random.default_rng(0)
A = rng.normal(size=(600, 300)) * np.geomspace(1, 1e-3, 300)
A = np.float32(A @ rng.normal(size=(300, 300)))
def solve(count, maxiter):
    starts = np.float32(rng.normal(size=(count, 300)))
    jaxqn.minimize_batch(lambda x: jnp.sum((A @ x - 1) ** 2), starts, maxiter=maxiter)
"""


def test_ctrl_c_stops_lanes_that_share_a_matrix():
    assert_ctrl_c_stops(f"{SHARED_MATRIX}\nsolve(64, 1)", "solve(50_000, 10**6)")


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss differs")
def test_memory_does_not_grow_with_the_iterations():
    script = f"""{SHARED_MATRIX}
import resource
def peak(maxiter):
    solve(8, maxiter)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before = peak(200)
print(peak(2000) - before)
"""
    assert int(output_of(start_python("-c", script))) < 200_000  # in kilobytes
