"""Solve one batch on several machines. Run this once on each; on one machine, for instance:

python examples/distributed.py --process 0 & python examples/distributed.py --process 1
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import NamedSharding, PartitionSpec

import jaxqn

STARTS_PER_DEVICE = 256

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", default="127.0.0.1:12355", help="the address of process 0")
parser.add_argument("--processes", type=int, default=2)
parser.add_argument("--process", type=int, required=True)
parser.add_argument("--save", help="a .npz file for the starts and their solutions")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.process,
    cluster_detection_method="deactivate",
    coordinator_bind_address=options.coordinator,
)
mesh = jax.make_mesh((jax.device_count(),), ("starts",))

# Each process makes only the starts that its own devices will solve.
count = STARTS_PER_DEVICE * jax.local_device_count()
own = np.random.default_rng(options.process).uniform(-5, 5, (count, 2))
starts = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("starts")), own)

result = jaxqn.minimize_batch(jaxqn.problems.get("himmelblau").fun, starts)

x0s, xs, success = process_allgather((starts, result.x, result.success), tiled=True)
if options.process == 0:
    print(f"Converged: {jnp.sum(success)} of {len(success)} on {jax.process_count()} processes")
    if options.save:
        np.savez(options.save, starts=x0s, x=xs)
jax.distributed.shutdown()
