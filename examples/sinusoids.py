"""Find the frequencies of 10,000 noisy sinusoids. Each fit has many local minima."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn

SETS, NOISE = 10_000, 0.3
seconds = np.linspace(-0.5, 0.5, 48)


def misfit(p: dict[str, Array], signal: Array) -> Array:
    angle = 2 * np.pi * p["hertz"] * seconds
    return jnp.sum((p["cosine"] * jnp.cos(angle) + p["sine"] * jnp.sin(angle) - signal) ** 2)


rng = np.random.default_rng(0)
hertz, phase = rng.uniform(2, 10, (SETS, 1)), rng.uniform(0, 2 * np.pi, (SETS, 1))
signals = np.sin(2 * np.pi * hertz * seconds + phase) + NOISE * rng.normal(size=(SETS, 48))

# A basin is about 2 Hz wide in a record of one second.
starts = {"hertz": np.arange(2.0, 10.5), "cosine": np.zeros(9), "sine": np.zeros(9)}
best = jaxqn.best_of(misfit, starts, signals, args_axes=0)

print(best)
print(f"Within 0.2 Hz of the truth: {np.mean(abs(best.x['hertz'] - hertz[:, 0]) < 0.2):.2%}")
print(f"Starts that reached the best, on average: {best.reached.mean():.1f}")
