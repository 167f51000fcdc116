"""Fit a decay curve to each of 10,000 data sets, with standard errors."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxqn

jax.config.update("jax_enable_x64", True)
SETS, NOISE = 10_000, 0.05
times = jnp.linspace(0, 4, 40)


def curve(params: Array) -> Array:
    amplitude, rate, offset = params
    return amplitude * jnp.exp(-rate * times) + offset


def negative_log_likelihood(params: Array, data: Array) -> Array:
    return 0.5 * jnp.sum(((curve(params) - data) / NOISE) ** 2)


truth_key, noise_key = jax.random.split(jax.random.key(0))
truth = jax.random.uniform(truth_key, (SETS, 3), minval=1, maxval=2)
data = jax.vmap(curve)(truth) + NOISE * jax.random.normal(noise_key, (SETS, len(times)))

fits = jaxqn.minimize_batch(
    negative_log_likelihood, jnp.ones(3), data, args_axes=0, shared_start=True
)
bars = jaxqn.errors(negative_log_likelihood, fits, data, args_axes=0, rise=0.5)

print(f"Converged: {fits.success.sum()} of {SETS}")
print(f"The first set, whose truth is {truth[0]}:", bars[0], sep="\n")
covered = jnp.mean(jnp.abs(fits.x - truth) <= 1.96 * bars.std)
print(f"Truth within the 95% interval: {covered:.1%}")
