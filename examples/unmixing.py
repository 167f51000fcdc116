"""Split 5,000 spectra into the shares of four known bands, which must lie in [0, 1]."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxqn

PIXELS, NOISE = 5000, 0.01
wavelengths = jnp.linspace(400e-9, 700e-9, 60)
centers = jnp.array([450e-9, 510e-9, 570e-9, 630e-9])
bands = jnp.exp(-0.5 * ((wavelengths[:, None] - centers[None]) / 25e-9) ** 2)


def misfit(shares: Array, spectrum: Array) -> Array:
    return jnp.sum((bands @ shares - spectrum) ** 2)


truth_key, noise_key = jax.random.split(jax.random.key(0))
truth = jax.random.uniform(truth_key, (PIXELS, 4)).at[:, 3].set(0)  # the last band is absent
spectra = truth @ bands.T + NOISE * jax.random.normal(noise_key, (PIXELS, len(wavelengths)))

starts = jnp.full((PIXELS, 4), 0.5)
fits = jaxqn.minimize_batch(misfit, starts, (spectra,), args_axes=0, lower=0, upper=1)

print(f"Converged: {fits.success.sum()} of {PIXELS}")
print(f"Largest error: {jnp.abs(fits.x - truth).max():.3f}")
print(f"The absent band is exactly zero: {jnp.mean(fits.active_mask[:, 3] == -1):.0%}")
