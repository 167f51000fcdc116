"""The errors of one fit, from the parabola that its Hessian gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import box, units
from jaxqn.engine.carry import Inputs
from jaxqn.methods.algebra import dot
from jaxqn.methods.parts import Point
from jaxqn.solution.curvature import Curvature, Probe
from jaxqn.solution.implicit import is_minimum


class Parabola(NamedTuple):
    point: Point
    std: Array
    covariance: Array
    valleys: Array
    """Row i tells how the others move, to stay at their best, as variable i moves by 1."""
    heights: Array | None = None
    """The rise of f along each valley, a standard error down and then up, as a share of `rise`."""


def parabola(probe: Probe, profile: bool, inputs: Inputs, status: Array, rise: Array) -> Parabola:
    """At `inputs.x0`. It is NaN throughout unless that is a minimum."""
    x, bounds = inputs.x0, inputs.box
    point = Point(x, *probe.value_and_grad(x, inputs.params))
    free, identity = box.inside(bounds, x, jnp.ones(x.size, bool)), jnp.eye(x.size, dtype=bool)
    unit = lax.stop_gradient(units.guessed_unit(x, point.f, box.gradient(bounds, point)))
    curvature = Curvature(probe, inputs.params, bounds, point, unit, free)
    inverse, factors = curvature.inverse()
    covariance, variances = 2 * rise * inverse, jnp.diagonal(inverse)
    valleys = inverse / jnp.where(variances > 0, variances, 1)[:, None]
    if bounds is not None:
        held = ~free & (bounds.lower < bounds.upper)
        ways, widths = _off_bounds(curvature, inverse, held, rise)
        valleys = jnp.where(held[:, None], ways, valleys)
        covariance = jnp.where(identity & held[None], jnp.square(widths)[None], covariance)
    flat = factors.undetermined(probe.eps)
    unknown = jnp.where(identity, jnp.inf, jnp.nan).astype(x.dtype)
    covariance = jnp.where(flat[:, None] | flat[None], unknown, covariance)
    is_sound = is_minimum(status) & jnp.all(factors.pivots >= 0)
    covariance = jnp.where(is_sound, covariance, jnp.nan)
    variances = jnp.diagonal(covariance)
    std = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    valleys = jnp.where(jnp.isfinite(valleys) & ~flat[:, None], valleys, 0)
    fit = Parabola(point, std, covariance, jnp.where(identity, 1, valleys))
    return fit._replace(heights=_rises(probe, inputs, fit) / rise) if profile else fit


def _rises(probe: Probe, inputs: Inputs, fit: Parabola) -> Array:
    """These show how lopsided each profile is, for far less than a solve would."""
    steps = jnp.where(jnp.isfinite(fit.std), fit.std, 0)[:, None] * fit.valleys

    def value(step: Array) -> Array:
        return probe.value_and_grad(box.project(inputs.box, fit.point.x + step), inputs.params)[0]

    return lax.map(value, jnp.concatenate([-steps, steps])) - fit.point.f


def _off_bounds(
    curvature: Curvature, inverse: Array, held: Array, rise: Array
) -> tuple[Array, Array]:
    """For the variables on a bound: their valleys, and how far inward f rises by `rise`."""
    product, unit, g = curvature.product(), curvature.unit, jnp.abs(curvature.point.g)
    steps = jnp.diag(jnp.where(held, unit, 0))
    rows = lax.map(product, steps) / unit[:, None]
    coupling = jnp.where(curvature.free[None], rows, 0)
    ways = -dot(coupling, inverse)
    bend = jnp.diagonal(rows) + jnp.sum(coupling * ways, axis=1)
    # The root of g t + bend t² / 2 = rise. Where f bends down, the slope alone must tell.
    root = jnp.sqrt(jnp.where(held, g * g + 2 * jnp.maximum(bend, 0) * rise, 1))
    return ways, 2 * rise / (g + root)
