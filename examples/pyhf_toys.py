"""Fit 2,000 toys of a pyhf model, with and without a signal. Needs `pip install pyhf`."""

import numpy as np
import pyhf
from jax import Array

import jaxqn

pyhf.set_backend("jax")  # this turns float64 on
TOYS = 2000
model = pyhf.simplemodels.uncorrelated_background(
    signal=[12.0, 11.0, 4.0], bkg=[50.0, 52.0, 30.0], bkg_uncertainty=[3.0, 7.0, 2.0]
)
start, poi = np.array(model.config.suggested_init()), model.config.poi_index
lower, upper = np.transpose(model.config.suggested_bounds())


def twice_nll(parameters: Array, data: Array) -> Array:
    return -2 * model.logpdf(parameters, data)[0]


# The counts and the auxiliary measurements of this model are all Poisson.
means = np.asarray(model.expected_data(start))
toys = np.random.default_rng(0).poisson(means, (TOYS, len(means))).astype(float)

options: dict = {"args_axes": 0, "lower": lower, "upper": upper}
free = jaxqn.minimize_batch(twice_nll, start, toys, shared_start=True, **options)
is_signal = np.arange(len(start)) == poi
null = jaxqn.minimize_batch(
    twice_nll, np.where(is_signal, 0, start), toys, shared_start=True, fixed=is_signal, **options
)
bars = jaxqn.errors(twice_nll, free, toys, rise=1, profile=True, **options)

print(bars)
print(f"Converged: {np.sum(free.success & null.success)} of {TOYS}")
print(f"Median significance: {np.sqrt(np.median(null.fun - free.fun)):.2f}")
print(
    f"Truth within the limits: {np.mean((bars.lower[:, poi] < 1) & (bars.upper[:, poi] > 1)):.1%}"
)
