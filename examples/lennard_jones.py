"""Find the lowest energy of a cluster of 13 Lennard-Jones atoms, from 2048 random starts."""

import time

import jax
import jax.numpy as jnp
from jax import Array

import jaxqn

ATOMS, STARTS = 13, 2048
LITERATURE = -44.326801  # Hoare and Pal (1971): the icosahedron


def energy(positions: Array) -> Array:
    """The sum of 4 (r^-12 - r^-6) over all pairs of atoms."""
    itself = jnp.eye(ATOMS, dtype=bool)
    r2 = jnp.sum((positions[:, None] - positions[None, :]) ** 2, axis=-1)
    # The inner `where` keeps 1/0 out of the gradient.
    r6 = jnp.where(itself, 0, 1 / jnp.where(itself, 1, r2) ** 3)
    return 2 * jnp.sum(r6**2 - r6)  # each pair appears twice


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    starts = jax.random.uniform(jax.random.key(0), (STARTS, ATOMS, 3), minval=-1.25, maxval=1.25)
    seconds = []
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        result = jax.block_until_ready(jaxqn.minimize_batch(energy, starts))
        seconds.append(time.perf_counter() - began)

    lowest = result.fun.min()
    print(f"Converged:     {result.success.sum()} of {STARTS} starts")
    print(f"Lowest energy: {lowest:.6f} (literature: {LITERATURE})")
    print(f"Reached by:    {(result.fun < lowest + 1e-6).sum()} starts")
    print(f"Speed:         {STARTS / seconds[1]:,.0f} solves per second")
    print(f"First call:    {seconds[0]:.1f} s, compiling included")


if __name__ == "__main__":
    main()
