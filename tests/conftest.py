import atexit
import gc
import os
import shutil
import tempfile

import jax
from hypothesis import settings

# The workers of one run share a folder of engines, which begins empty.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXQN_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxqn-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXQN_CACHE_DIR"], ignore_errors=True)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Compiling is the main cost, so only a few tests start processes that optimise fully.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
