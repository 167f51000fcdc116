"""Train a model whose last layer is a solve: a denoiser that learns its own smoothness prior."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxqn

Params = dict[str, Array]


def energy(signal: Array, noisy: Array, params: Params) -> Array:
    """Stay near the data, and pay for jumps: quadratically for small ones, linearly for large."""
    jumps = jnp.sqrt(jnp.diff(signal) ** 2 + jnp.exp(2 * params["log_width"]))
    return 0.5 * jnp.sum((signal - noisy) ** 2) + jnp.exp(params["log_weight"]) * jnp.sum(jumps)


def loss(params: Params, noisy: Array, clean: Array) -> Array:
    result = jaxqn.minimize_batch(energy, noisy, (noisy, params), args_axes=(0, None))
    errors = jnp.mean((result.x - clean) ** 2, axis=1)
    return jnp.mean(errors, where=result.success)


optimizer = optax.adam(0.15)


@jax.jit
def train(params: Params, state: Any, noisy: Array, clean: Array) -> tuple[Any, Any, Array]:
    value, gradient = jax.value_and_grad(loss)(params, noisy, clean)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state, value


level_key, noise_key = jax.random.split(jax.random.key(0))
clean = jnp.repeat(jax.random.normal(level_key, (64, 3)), 8, axis=1)
noisy = clean + 0.3 * jax.random.normal(noise_key, clean.shape)
params = {"log_weight": jnp.float32(-3), "log_width": jnp.float32(0)}
state = optimizer.init(params)
for step in range(41):
    params, state, value = train(params, state, noisy, clean)
    if step % 10 == 0:
        print(f"step {step:2}: mean squared error {value:.4f}")
