"""Fit the rates of the reactions A -> B -> C from many starts. Needs `pip install diffrax`."""

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

import jaxqn

jax.config.update("jax_enable_x64", True)
seconds = jnp.linspace(0, 5000, 20)


def concentrations(rates: Array) -> Array:
    def change(t: object, y: Array, _: object) -> Array:
        return jnp.array([-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0,
        t1=seconds[-1],
        dt0=None,
        y0=jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=seconds),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        max_steps=512,
        # A failed integration then gives infinity, from which the search backs off.
        throw=False,
    )
    return jnp.asarray(solution.ys)


def misfit(rates: Array, data: Array) -> Array:
    return jnp.sum((concentrations(rates) - data) ** 2)


made = 4 / 3 * (jnp.exp(-5e-4 * seconds) - jnp.exp(-2e-3 * seconds))
data = jnp.stack([jnp.exp(-2e-3 * seconds), made], axis=1)
data += 0.005 * jax.random.normal(jax.random.key(0), data.shape)

starts = 10 ** jax.random.uniform(jax.random.key(1), (32, 2), minval=-4, maxval=-2)
fits = jaxqn.minimize_batch(misfit, starts, (data,), lower=0)
best = fits[int(jnp.argmin(fits.fun))]

print(f"Converged: {fits.success.sum()} of {len(starts)}")
print(f"First rate: {best.x[0]:.3e} per second (truth 2e-3)")
print(f"Second rate: {best.x[1]:.3e} per second (truth 5e-4)")
