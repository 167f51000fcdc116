"""The verdict on a surveyed point: a minimum, not one yet, or a failure.

docs/statuses.md states these rules for users.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import bowl
from jaxqn.engine.carry import STUCK, Survey
from jaxqn.engine.control import first_match
from jaxqn.engine.site import SOUND, Site
from jaxqn.methods.algebra import dot, some, where
from jaxqn.methods.parts import Point
from jaxqn.status import Status

PATIENCE = 2
# Rounding error in g differs between neighbouring points. So where |g| has come within
# NEAR_MISS of gtol, it pays to descend again.
NEAR_MISS, PATIENCE_WHEN_NEAR = 10, 16


class Finding(NamedTuple):
    """What a survey says of the way on: a step, and the change of f that its slope promises."""

    unit: Array
    d: Array
    slope: Array
    doubt: Array
    is_bowl: Array
    """Whether a whole survey has seen a smooth bowl, with no flat direction."""


def finding(site: Site, survey: Survey) -> Finding:
    unit, (d, decrease) = site.unit(survey), bowl.newton(site, survey, site.g, jnp.bool_(True))
    doubt = _doubt(site, survey, unit)
    is_bowl = bowl.is_firm(survey) & (doubt == SOUND) & (survey.end > 0) & ~site.first
    return Finding(unit, d, -decrease, doubt, is_bowl)


def decide(site: Site, survey: Survey, found: Finding, fruitless: Array, last: Array) -> Array:
    """The status, which is RUNNING if another descent may help, unless this was the `last`."""
    precision, frame, gtol = site.precision, site.frame, site.inputs.gtol
    x, f, _ = site.point
    ulps = site.free(precision.eps * x / found.unit)
    noise = site.noise(survey) + 4 * dot(ulps, ulps)
    settled = precision.is_settled(Point(x, f, site.g), frame.start.x, 1 / found.unit, found.d, 4)
    # The gradient often resolves more than f does, so this waits for a descent that has
    # known the noise and still gained nothing.
    # In a bowl only an inexact f or g can stop that descent.
    inexact = where(found.is_bowl & (site.phase == STUCK), site.most_inexact, 0)
    has_tried = (fruitless > site.is_noisier(survey).astype(jnp.int32)) | last
    drowned = (-found.slope <= lax.max(2 * noise, inexact)) & has_tried
    # A probe may be lower only by the rounding of x, and then a descent that way gains nothing.
    lowest = survey.drop >= where(fruitless > 0, -2 * noise, 0)
    doubt = found.doubt
    is_minimum = (settled | drowned) & lowest & (doubt == SOUND)

    near = np.False_ if gtol is None else is_near_miss(frame.least, gtol)
    gives_up = last | (fruitless >= where(near, PATIENCE_WHEN_NEAR, jnp.int32(PATIENCE)))
    return first_match(
        (is_minimum & ~site.inputs.is_literal, Status.CONVERGED),
        (gives_up & is_minimum, Status.PRECISION_LIMIT),
        (gives_up, where(doubt == SOUND, Status.STALLED, doubt)),
        otherwise=np.int32(Status.RUNNING),
    )


def _doubt(site: Site, survey: Survey, unit: Array) -> Array:
    (x, f, _), start, noise = site.point, site.frame.start, site.noise(survey)
    # A funnel narrows until the steps that we call negligible change f as the whole way did.
    width = site.free(site.precision.negligible(x, start.x) / unit)
    has_collapsed = dot(width, width) > 1e-3 * (start.f - f + lax.abs(f)) + noise
    # A hinge comes down to zero at once and is flat there. An exponential only underflows.
    has_vanished = (
        (f == 0) & ~some(site.g != 0) & (site.last_fall > site.precision.eps**3 * start.f)
    )
    return first_match(
        (has_collapsed, Status.UNBOUNDED),
        (has_vanished & (survey.doubt == int(Status.PLATEAU)), SOUND),
        otherwise=survey.doubt,
    )


def is_near_miss(least_norm: Array, gtol: Array) -> Array:
    return least_norm <= NEAR_MISS * gtol


def is_unbounded(f: Array) -> Array:
    return f < -(float(jnp.finfo(f.dtype).max) ** 0.75)
