import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn import problems

ROOT = Path(__file__).parent.parent
rosenbrock = problems.get("chained-rosenbrock").fun
himmelblau = problems.get("himmelblau").fun
START = np.array([-1.2, 1.0])


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def uniform(count, n, dtype=np.float64, seed=0):
    return np.random.default_rng(seed).uniform(-2, 2, (count, n)).astype(dtype)


def bowl(x, center):
    """Strictly convex, not quadratic, and least at `center`."""
    d = x - center
    return jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * (d**2 + d**4)) + jnp.sum(d) ** 2


def assert_same_bits(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@contextmanager
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*args, cwd=ROOT, optimised=False):
    as_a_user = {"XLA_FLAGS": "", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    settings = as_a_user if optimised else {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return subprocess.Popen(
        [sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **settings},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
