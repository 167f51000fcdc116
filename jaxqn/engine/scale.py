"""The unit of each variable: 1 / sqrt(curvature), in which all variables are of like size.

With few variables, the survey probes each one. This file has the first guess, and the
estimate that takes over when there are too many for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.methods.algebra import dot, largest, where

MOST_PROBED = 32
"""Up to this many variables, a survey probes every one."""
SAMPLES = 10
# Each of the first samples halves the error in the logarithms of the units. The rest average.
COARSE_SAMPLES = 5


def energy(x: Array, f: Array, g: Array) -> Array:
    """A generous measure of how far f can fall."""
    return lax.max(lax.abs(f), dot(lax.abs(g), lax.abs(x)))


def sizes(x: Array, g: Array, fall: Array) -> Array:
    """A guess at each variable's size that changes with its unit as the true one does."""
    from_slope = fall / lax.abs(g)
    return where(x != 0, lax.abs(x), where(is_positive(from_slope), from_slope, 1))


def common_unit(x: Array, f: Array, g: Array) -> Array:
    """One unit for all variables, in which the first step is a modest share of x."""
    reach = 0.25 * largest(sizes(largest(x)[None], jnp.sum(lax.abs(g))[None], 4 * lax.abs(f)))
    unit = lax.sqrt(reach) * lax.rsqrt(largest(g))
    return jnp.full_like(x, where(is_positive(unit), unit, 1))


def seem_alike(x: Array, g: Array) -> Array:
    """Whether the user's own units will do, which spares a large problem its first survey.

    An entry of x or of g is often tiny or huge by chance. A unit shows in both.
    """
    by_x, by_g = _centred_log(x), -_centred_log(g)
    # Zeros, or one value for all, say nothing about units.
    by_x = where((x == 0) | (largest(by_x) < 1e-3), 0.6 * by_g, by_x)
    by_g = where(g == 0, by_x, by_g)
    return _is_small(lax.clamp(jnp.minimum(by_g, 0), by_x, jnp.maximum(by_g, 0)), 0.9, 7)


def are_alike(unit: Array, other: Array) -> Array:
    """Whether two sets of units agree, up to a common factor and the error of sampling."""
    return _is_small(_centred_log(unit / other), 0.6, 4)


def is_positive(v: Array) -> Array:
    return (v > 0) & lax.is_finite(v)


class Sample(NamedTuple):
    """Units from probes that move all variables at once, at random (Bradley and Murray, 2011).

    They converge to those in which every row of the Hessian has the same length.
    """

    unit: Array
    heard: Array
    """Whether a variable's gradient has answered any probe."""
    silent: Array
    """Whether it has ignored one of the later probes."""


def refined(sample: Sample, index: Array, s: Array, y: Array, g: Array, fall: Array) -> Sample:
    """The units after the probe number `index`, which changed the gradient by y."""
    unit = sample.unit
    ratio = lax.abs(y * unit) * lax.abs(unit / s)
    ratio = lax.max(ratio, where(fall > 0, (g * unit) ** 2 / (2 * fall), 0))
    weight = 1 / jnp.maximum(1, index + 2 - COARSE_SAMPLES).astype(unit.dtype)
    heard = is_positive(ratio)
    silent = (y == 0) & (g == 0) & (s != 0)
    unit = where(heard, unit * lax.rsqrt(1 - weight + weight * ratio), unit)
    return Sample(
        unit=where(silent & (unit < 1e15), 1e3 * unit, unit),
        heard=sample.heard | heard,
        silent=sample.silent | (silent & (index >= COARSE_SAMPLES)),
    )


def scatter(like: Array, seed: Array) -> Array:
    """Pseudo-random numbers of either sign, from 0.5 to 1.5 in size."""
    bits = lax.iota(jnp.uint32, like.size) + seed.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(factor)
    uniform = (bits >> np.uint32(8)).astype(like.dtype) * 2.0**-23 - 1
    return where(uniform < 0, uniform - 0.5, uniform + 0.5)


def _centred_log(v: Array) -> Array:
    known = is_positive(lax.abs(v))
    logs = lax.log(where(known, lax.abs(v), 1))
    return where(known, logs - jnp.sum(logs) / jnp.sum(known.astype(v.dtype)), 0)


def _is_small(logs: Array, typical: float, most: float) -> Array:
    return (dot(logs, logs) <= typical**2 * logs.size) & (largest(logs) <= most)
