"""The six workloads on which jaxqn is timed against its peers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

GTOL = 1e-6


@dataclass(frozen=True)
class Workload:
    """An objective, its starts, and arguments that have one row per start."""

    name: str
    fun: Callable[..., Array]
    x0s: Array
    args: tuple[Array, ...] = ()


def chained_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def extended_rosenbrock(x: Array) -> Array:
    u, v = x.reshape(-1, 2).T
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


def lennard_jones(x: Array) -> Array:
    atoms = x.reshape(-1, 3)
    itself = jnp.eye(len(atoms), dtype=bool)
    squared = jnp.sum((atoms[:, None] - atoms[None, :]) ** 2, axis=-1)
    inverse6 = jnp.where(itself, 0, 1 / jnp.where(itself, 1, squared) ** 3)
    return 2 * jnp.sum(inverse6**2 - inverse6)


def ridge_logistic(w: Array, features: Array, labels: Array, penalty: Array) -> Array:
    return jnp.mean(jnp.logaddexp(0, -labels * (features @ w))) + 0.5 * penalty * jnp.sum(w**2)


def workload(number: int) -> Workload:
    """Workload 1 to 6, with the same data on every call."""
    rng = np.random.default_rng(number)

    def uniform(count: int, n: int, half_width: float = 2.0) -> Array:
        return jnp.asarray(rng.uniform(-half_width, half_width, (count, n)))

    if number in (1, 2, 3):
        count, n = {1: (16384, 2), 2: (4096, 10), 3: (256, 100)}[number]
        return Workload(
            f"chained Rosenbrock, {count} x n={n}", chained_rosenbrock, uniform(count, n)
        )
    if number == 4:
        return Workload("extended Rosenbrock, 32 x n=1000", extended_rosenbrock, uniform(32, 1000))
    if number == 5:
        return Workload("Lennard-Jones, 2048 x n=39", lennard_jones, uniform(2048, 39, 1.25))
    features = rng.normal(size=(1024, 200, 8))
    logits = np.einsum("bij,bj->bi", features, rng.normal(size=(1024, 8)))
    labels = np.where(rng.logistic(size=logits.shape) < logits, 1.0, -1.0)
    args = jnp.asarray(features), jnp.asarray(labels), jnp.asarray(np.full(1024, 0.01))
    return Workload("ridge logistic, 1024 x n=8", ridge_logistic, jnp.zeros((1024, 8)), args)
