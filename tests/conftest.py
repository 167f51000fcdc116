import functools
import gc
import os
import tempfile

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from jaxqn.calls import options
from jaxqn.schedules import cache

LEAST_SECONDS_CACHED = 0.1

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Compiling is the main cost, so only a few tests start processes that optimise fully.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
# For the workers and their subprocesses: OpenBLAS's idle threads spin, and starve the other tests.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the numbers that it finds in the source of each loaded module. Then the
# examples would change with the order of the tests, and with any edit of the code.
providers._get_local_constants = lambda: providers._local_constants


def pytest_configure(config):
    """The workers and their subprocesses share what they compile, through JAX's own cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = str(LEAST_SECONDS_CACHED)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS_CACHED)


def pytest_addoption(parser):
    parser.addoption("--schedule", default="auto", help="for every solve that names none")


@pytest.fixture(autouse=True)
def _default_schedule(request, monkeypatch):
    monkeypatch.setitem(options.DEFAULTS, "schedule", request.config.getoption("--schedule"))


@pytest.fixture(autouse=True, scope="session")
def _lasting_engines():
    """The relay's engines hold no objective, so they may outlive the programs of a module."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "engines", functools.cache(cache.Cache))
        yield


@pytest.fixture(autouse=True, scope="module")
def _dropped_programs():
    """Compiled programs would otherwise pile up to 16 GB over the slow tests."""
    yield
    jax.clear_caches()
