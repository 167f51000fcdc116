"""The verdict on a surveyed point: a minimum, not one yet, or a failure.

docs/statuses.md states these rules for users.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine.control import first_match
from jaxqn.engine.state import Survey
from jaxqn.engine.survey import SOUND, Surveyor
from jaxqn.methods.algebra import dot, where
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


def finding(surveyor: Surveyor, survey: Survey) -> Finding:
    """Newton's step for the measured curvatures, all taken as positive."""
    g, unit = surveyor.g, surveyor.units(survey)
    along = dot(survey.S, g)
    d, decrease = -dot(along, survey.S), dot(along, along)
    if survey.sample is not None:  # the units stand in for the curvature that no probe saw
        rest = unit * (g - dot(along, survey.Y))
        d, decrease = d - unit * rest, decrease + dot(rest, rest)
    return Finding(unit, d, -decrease)


def decide(
    surveyor: Surveyor, survey: Survey, found: Finding, fruitless: Array, last_chance: Array
) -> Array:
    """The status, which is RUNNING if another descent may help."""
    precision, frame, gtol = surveyor.precision, surveyor.frame, surveyor.inputs.gtol
    x, f, _ = surveyor.point
    ulps = surveyor.free(precision.eps * x / found.unit)
    noise = surveyor.noise(survey) + 4 * dot(ulps, ulps)
    settled = precision.is_settled(
        Point(x, f, surveyor.g), frame.start.x, 1 / found.unit, found.d, 4
    )
    # The gradient often resolves more than f does, so this waits for a descent that has
    # known the noise and still gained nothing.
    drowned = (-found.slope <= 2 * noise) & ((fruitless > 0) | last_chance)
    # A loss that has come down to zero may well be flat there, as a hinge is.
    vanished = (lax.abs(f) <= surveyor.noise(survey)) & (f < frame.start.f)
    doubt = where(vanished & (survey.doubt == int(Status.PLATEAU)), SOUND, survey.doubt)
    # A probe may be lower only by the rounding of x, and then a descent that way gains nothing.
    lowest = survey.drop >= where(fruitless > 0, -2 * noise, 0)
    is_minimum = (settled | drowned) & lowest & (doubt == SOUND)

    failure = where(doubt == SOUND, Status.STALLED, doubt)
    literal = surveyor.inputs.is_literal
    near = np.False_ if gtol is None else is_near_miss(frame.least, gtol)
    gives_up = last_chance | (fruitless >= where(near, PATIENCE_WHEN_NEAR, jnp.int32(PATIENCE)))
    return first_match(
        (is_minimum & ~literal, Status.CONVERGED),
        (gives_up & is_minimum, Status.PRECISION_LIMIT),
        (gives_up, failure),
        otherwise=np.int32(Status.RUNNING),
    )


def is_near_miss(least_norm: Array, gtol: Array) -> Array:
    return least_norm <= NEAR_MISS * gtol


def is_unbounded(f: Array) -> Array:
    return f < -(float(jnp.finfo(f.dtype).max) ** 0.75)
