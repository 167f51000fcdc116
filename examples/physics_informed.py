"""Solve u'' = -pi² sin(pi x), u(0) = u(1) = 0 with a network: Adam, then self-scaled Broyden."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxqn

jax.config.update("jax_enable_x64", True)
WIDTH = 10
points = jnp.linspace(0, 1, 40)
Params = dict[str, Array]


def u(params: Params, x: Array) -> Array:
    """The factor x (1 - x) builds in the boundary conditions."""
    return x * (1 - x) * (jnp.tanh(params["slope"] * x + params["shift"]) @ params["weight"])


def loss(params: Params) -> Array:
    curvature = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(params, points)
    return jnp.mean((curvature + jnp.pi**2 * jnp.sin(jnp.pi * points)) ** 2)


def report(stage: str, params: Params) -> None:
    xs = jnp.linspace(0, 1, 201)
    error = jnp.abs(jax.vmap(u, (None, 0))(params, xs) - jnp.sin(jnp.pi * xs)).max()
    print(f"After {stage}: loss {jax.jit(loss)(params):.1e}, largest error {error:.1e}")


adam = optax.adam(1e-2)


def adam_step(_: int, carry: Any) -> Any:
    params, state = carry
    updates, state = adam.update(jax.grad(loss)(params), state)
    return optax.apply_updates(params, updates), state


rows = jax.random.normal(jax.random.key(0), (3, WIDTH))
params = dict(zip(("slope", "shift", "weight"), rows, strict=True))
params, _ = jax.lax.fori_loop(0, 2000, adam_step, (params, adam.init(params)))
report("Adam", params)
result = jaxqn.minimize(loss, params, method="ssbroyden", gtol=1e-10, maxiter=2000)
report("self-scaled Broyden", result.x)
