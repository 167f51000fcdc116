"""XLA's GPU compiler takes our programs. These need the `cuda` extra, but no GPU."""

import re

import jax
import numpy as np
import pytest
from helpers import bowl, rosenbrock

from benchmarks.gpu import counts
from benchmarks.shared.a100 import DEVICE, compile_for_gpu, device_bytes, trips_of
from jaxqn import errors, minimize, minimize_batch

jax.config.update("jax_enable_compilation_cache", False)  # only a GPU could load these programs


def starts(count, n):
    return jax.ShapeDtypeStruct((count, n), np.float32)


def compiled_batch(count, n, **options):
    return compile_for_gpu(lambda x: minimize_batch(rosenbrock, x, **options), starts(count, n))


@pytest.mark.parametrize("n", [10, 200])
def test_one_start_has_three_loops(n):
    compiled = compile_for_gpu(lambda x: minimize(rosenbrock, x), np.zeros(n, np.float32))
    assert len(re.findall(r" while\(", compiled.as_text())) <= 3


def test_a_batch_that_fits_is_never_refilled_and_its_steps_stay_lean():
    compiled = compiled_batch(4096, 10)
    assert " scatter(" not in compiled.as_text()
    _, _, descent, _ = trips_of(compiled)
    assert descent.synchronisations == 1
    assert descent.launches <= 8 * 14


@pytest.mark.parametrize(("count", "n", "method"), [(10**6, 2, "auto"), (10**5, 1000, "bfgs")])
def test_large_batches_fit(count, n, method):
    assert device_bytes(compiled_batch(count, n, method=method)) < DEVICE["device_memory_size"] / 5


@pytest.mark.parametrize(
    "options",
    [
        {"lower": 0, "upper": 0.5, "hess_inv": "exact"},
        {"history": True, "maxiter": 20, "method": "lbfgs"},
    ],
)
def test_options(options):
    assert "xla_cpu" not in compiled_batch(256, 4, **options).as_text()


def test_the_counts_of_a_small_batch():
    case = counts.case_of("fit", "float64")
    case = case._replace(rows=tuple(rows[:8] for rows in case.rows))
    for count in counts.count_ours(case, 1e-6), counts.count_peer("Optax L-BFGS", case, 1e-6):
        assert count.cells[-1] == "100.0%"
        assert int(count.cells[2].replace(",", "")) > 100


def test_derivatives():
    def total(centers):
        return minimize_batch(bowl, 0 * centers, (centers,), args_axes=0, lower=0).x.sum()

    assert trips_of(compile_for_gpu(jax.grad(total), starts(256, 4)))[0].launches > 0


def test_the_curvature_at_a_solution():
    def deviations(x0s):
        return errors(rosenbrock, minimize_batch(rosenbrock, x0s), rise=1).std

    assert trips_of(compile_for_gpu(deviations, starts(8, 3)))[0].launches > 0
