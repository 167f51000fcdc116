"""The unit of each variable: 1 / sqrt(curvature), in which all variables are of like size.

With few variables, the survey probes each one. This file has the first guess, and the
estimate that takes over when there are too many for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.methods.algebra import dot, largest, length, some, total, where

MOST_PROBED = 32
"""Up to this many variables, a survey probes every one."""
# Each probe of all variables at once halves the error in the logarithms of the units.
COARSE_SAMPLES = 5
# Then each probe moves every seventh. A prime keeps clear of the strides of grids and blocks.
GROUPS = 7
SAMPLES = COARSE_SAMPLES + GROUPS
# The typical and the largest spread that chance gives to the logarithms of like variables.
_BY_CHANCE = 1.2, 7


def energy(x: Array, f: Array, g: Array) -> Array:
    """A generous measure of how far f can fall."""
    return lax.max(lax.abs(f), dot(lax.abs(g), lax.abs(x)))


def sizes(x: Array, g: Array, fall: Array) -> Array:
    """A guess at each variable's size that changes with its unit as the true one does."""
    from_slope = fall / lax.abs(g)
    return where(x != 0, lax.abs(x), where(is_positive(from_slope), from_slope, 1))


def common_unit(x: Array, f: Array, g: Array) -> Array:
    """One unit for all variables, in which the first step is as long as x."""
    reach = largest(sizes(largest(x)[None], total(lax.abs(g))[None], 2 * lax.abs(f)))
    unit = lax.sqrt(reach) * lax.rsqrt(largest(g))
    return jnp.full_like(x, where(is_positive(unit), unit, 1))


def guessed_unit(x: Array, f: Array, g: Array) -> Array:
    fall = energy(x, f, g)
    return sizes(x, g, fall) * where(fall > 0, lax.rsqrt(fall), 1)


def seem_alike(x: Array, g: Array) -> Array:
    """Whether the user's own units will do, which spares a solve its first survey.

    An entry of x or of g is often tiny or huge by chance. A unit shows in both.
    """
    by_x, by_g = _centred_log(x), -_centred_log(g)
    # Zeros, or one value for all, say nothing about units.
    by_x = where((x == 0) | (largest(by_x) < 1e-3), 0.8 * by_g, by_x)
    by_g = where(g == 0, by_x, by_g)
    return _is_small(_agreed(by_x, by_g), *_BY_CHANCE) & (
        x.size > MOST_PROBED or _is_small(by_g, 2, 7)
    )


def is_better(unit: Array, old: Array, x: Array, slow: Array) -> Array:
    """Whether sampled units, which are rough, are worth more than the old ones and their H.

    The user's own are exact. While the descent is quick, x must testify against them too.
    """
    change, are_users = _centred_log(unit / old), ~some(old != old[0])
    by_chance = are_users & ~slow & _is_small(_agreed(change, _centred_log(x)), *_BY_CHANCE)
    return ~by_chance & ~_is_small(change, where(are_users, 0.6, jnp.full_like(old[0], 0.1)), 4)


def is_positive(v: Array) -> Array:
    return (v > 0) & lax.is_finite(v)


def span(x: Array, origin: Array) -> Array:
    """Each variable's size or the way that it has come, whichever is larger."""
    return lax.max(lax.abs(x), lax.abs(x - origin))


def reach(x: Array) -> Array:
    """How far a variable may go at once. One near zero has no size of its own, and those that
    get flung onto plateaus (logarithms, logits) have no unit, so 1 is a fair size for them."""
    return jnp.maximum(lax.abs(x), 1)


def within_reach(unit: Array, x: Array, g: Array) -> Array:
    """Far from a minimum one stiff term may dwarf the rest, which would be flung away unnoticed.

    Many like terms dwarf nothing, so with many variables their sum counts for less.
    """
    most = reach(x) * max(x.size / MOST_PROBED, 1) ** 2 / length(unit * g)
    return where((most > 0) & (most < unit), most, unit)


class Sample(NamedTuple):
    """Units from a few probes, each of which moves many variables with random signs.

    The coarse ones equilibrate the Hessian (Bradley and Murray, 2011). Those of the groups
    then find its diagonal, exactly if it is banded (Curtis, Powell and Reid, 1974).
    """

    unit: Array
    own: Array
    others: Array
    """How a variable's gradient answered its own group, and its least answer to any other."""
    heard: Array
    """Whether it has answered any probe."""
    silent: Array
    """Whether its gradient has died out on a probe, or stayed zero on that of its group."""


def blank_sample(unit: Array) -> Sample:
    zeros, no = jnp.zeros_like(unit), jnp.zeros_like(unit, bool)
    return Sample(unit, zeros, zeros + jnp.finfo(unit.dtype).max, no, no)


def takes_part(like: Array, index: Array) -> Array:
    """Which variables the probe number `index` moves."""
    groups = jnp.asarray(np.arange(like.size) % GROUPS + COARSE_SAMPLES, jnp.int32)
    return (index < COARSE_SAMPLES) | (groups == index)


def refined(sample: Sample, index: Array, steps: Array, y: Array, g: Array) -> Sample:
    """After a probe that changed g by y, moving each variable that took part by its `steps`."""
    unit, coarse, moved = sample.unit, index < COARSE_SAMPLES, takes_part(y, index)
    ratio = lax.abs(y * unit) * lax.abs(unit / steps)  # the curvature in the present units
    heard, silent = is_positive(ratio), moved & (g + y == 0)
    coarser = where(heard, unit * lax.rsqrt(ratio), where(silent & (unit < 1e15), 1e3 * unit, unit))
    return Sample(
        unit=where(coarse, coarser, unit),
        own=where(moved & heard & ~coarse, ratio, sample.own),
        others=where(~moved & (ratio < sample.others), ratio, sample.others),
        heard=sample.heard | heard,
        silent=sample.silent | (silent & (~coarse | (g != 0))),
    )


def sampled_unit(sample: Sample, g: Array, fall: Array) -> Array:
    """In a dense Hessian the rest of a variable's group may cancel its own curvature. The
    other groups show how large that share is. And no step may gain more than f can fall."""
    curvature = lax.max(sample.own, 3 * sample.others)
    curvature = lax.max(curvature, where(fall > 0, (g * sample.unit) ** 2 / (2 * fall), 0))
    return where(is_positive(curvature), sample.unit * lax.rsqrt(curvature), sample.unit)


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
    return where(known, logs - total(logs) / total(known.astype(v.dtype)), 0)


def _agreed(a: Array, b: Array) -> Array:
    """The smaller of two numbers of the same sign, and otherwise zero."""
    return lax.clamp(jnp.minimum(b, 0), a, jnp.maximum(b, 0))


def _is_small(logs: Array, typical: Array | float, most: float) -> Array:
    return (dot(logs, logs) <= typical**2 * logs.size) & (largest(logs) <= most)
