"""Two long probes along the flat part of the way that the solve has come: onward, and back.

A symmetry or a redundant variable looks the same both ways. A slope to infinity is level
onward and rises behind, whichever variables it mixes. Straight probes leave one that bends, so
the way here tells instead: some variable has grown manyfold, for next to no gain.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import bowl
from jaxqn.engine.carry import Growth, Survey
from jaxqn.engine.site import Reading, Site
from jaxqn.engine.units import is_positive, reach, span
from jaxqn.methods.algebra import dot, largest, select, smallest, some, where
from jaxqn.methods.parts import Point
from jaxqn.status import Status

PROBES, MOST_TRIES = 2, 4
# A slope rises behind by more than this many times what the onward probe has felt.
ASYMMETRY = 2000
# A bound ends the slope if it lies within so many times the way that the solve has come.
FARTHEST_BOUND = 1000
# A parabolic wall owes the rise half of `_wall`; the rest is a margin.
WALL_SHARE = 0.6
# The factor by which a variable must grow for the descent to note f there.
GROWTH = 4
# More would take a narrow valley's minimum for a slope; less would miss a slope that is noisy.
LITTLE_GAIN = 1e-5


def grown(growth: Growth, point: Point) -> Growth:
    size = lax.abs(point.x)
    marked = Growth(size, jnp.broadcast_to(point.f, size.shape), growth.f)
    return jax.tree.map(partial(where, size > GROWTH * growth.size), marked, growth)


def drift(x: Array, origin: Array, flattest: tuple[Array, Array] | None) -> Array:
    """The way here. The bowl's probes take its firm parts out, if there is one for each variable.

    Otherwise its part along the descent's flattest step stands in.
    """
    if flattest is None:
        return x - origin
    d, weight = flattest[0], 1 / reach(x)
    share = dot(d * weight, (x - origin) * weight) / dot(d * weight, d * weight)
    return where(lax.is_finite(share), share * d, 0)


def step(site: Site, survey: Survey) -> Array:
    """Back, each try stops ten times nearer to where the farthest drifter would be zero.

    If that does not lie behind, it is where the way began.
    """
    multiple, is_bounded = _to_bound(site, survey)
    drift = where(_drifts(site, survey), survey.drift, 0)
    way = largest(where(lax.abs(drift) == largest(drift), jnp.maximum(site.point.x / drift, 0), 0))
    way = where(is_positive(way), way, 1)
    back = way * (0.1 * survey.tries.length - 1)
    return where(_is_onward(survey), where(is_bounded, multiple, way), back) * survey.drift


def record(site: Site, survey: Survey, probe: Reading) -> Survey:
    (s, y, rise), tries = probe, survey.tries
    is_onward, stiff, drifts = _is_onward(survey), s * survey.stiffness, _drifts(site, survey)
    ulps = site.free(site.precision.eps * (lax.abs(site.point.x) + lax.abs(s)) * survey.stiffness)
    noise = site.noise(survey) + dot(ulps, ulps)
    is_level = rise <= noise + site.precision.flat * dot(stiff, stiff)
    wall = _wall(site, survey, probe)
    along_the_floor = jnp.maximum(rise - WALL_SHARE * wall - noise, 0)
    has_run = some(drifts & _has_grown_for_little(site, survey))
    is_slope = along_the_floor > ASYMMETRY * survey.onward + 9 * noise
    is_slope = ~is_onward & (is_slope | (has_run & (rise > 9 * noise)))
    again = ~is_onward & ~is_slope & (tries.made < MOST_TRIES - 1)
    turns_up = _is_only_flat_direction(survey) & (rise > 10 * wall + 9 * noise)
    goes_on = where(is_onward, where(is_level, some(drifts) & ~turns_up, has_run), again)
    # If a bound ends the slope, f is too flat to lead there by itself.
    multiple, is_bounded = _to_bound(site, survey)
    to_bound = Reading(multiple * survey.drift, y, -3 * noise)
    probe = select(is_slope & is_bounded & (survey.onward <= noise), to_bound, probe)
    return site.with_escape(survey, probe)._replace(
        index=where(goes_on, survey.end - 1, survey.end),
        tries=select(again, tries._replace(made=tries.made + 1, length=0.1 * tries.length), tries),
        onward=where(is_onward, along_the_floor, survey.onward),
        wall=where(is_onward, wall, survey.wall),
        doubt=where(is_slope & ~is_bounded, Status.PLATEAU, survey.doubt),
        runaway=survey.runaway | (is_slope & drifts),
    )


def _wall(site: Site, survey: Survey, probe: Reading) -> Array:
    """Twice the rise that is due to the valley's walls, which an inexact drift climbs a little.

    Their slope shows how far. Where only the direction of x matters, they soften away from the
    origin and steepen toward it. So behind, the onward probe's wall sets a limit.
    """
    wall = bowl.newton(site, survey, site.free(site.g + probe.y), survey.firm)[1]
    here, there = (survey.stiffness * x for x in (site.point.x, site.point.x + probe.s))
    softened = wall * jnp.fmax(dot(there, there) / dot(here, here), 1)
    most = ASYMMETRY * survey.wall / (survey.tries.length * survey.tries.length)
    return where(_is_onward(survey), wall, lax.min(softened, most))


def _has_grown_for_little(site: Site, survey: Survey) -> Array:
    """For each variable, whether that gained a tiny share of what moving it alone would cost."""
    if site.growth is None:
        return jnp.bool_(False)
    cost = lax.square(site.point.x * survey.stiffness)
    return site.growth.f_before - site.point.f < max(site.precision.flat, LITTLE_GAIN) * cost


def _is_only_flat_direction(survey: Survey) -> Array:
    """If so, no other can be to blame for a rise that the walls do not explain."""
    return (survey.sample is None) & (jnp.sum(~survey.firm) == 1)


def _is_onward(survey: Survey) -> Array:
    return survey.index == bowl.end(survey.drift.size)


def _drifts(site: Site, survey: Survey) -> Array:
    """The variables that owe a fair part of their way to the flat directions."""
    return lax.abs(survey.drift) > 0.25 * span(site.point.x, site.frame.start.x)


def _to_bound(site: Site, survey: Survey) -> tuple[Array, Array]:
    """The multiple of the drift that the onward probe takes, and whether a bound has set it."""
    one = jnp.ones_like(survey.drop)
    if (bounds := site.inputs.box) is None:
        return one, jnp.bool_(False)
    room = (where(survey.drift > 0, bounds.upper, bounds.lower) - site.point.x) / survey.drift
    room = 1.001 * smallest(where(_drifts(site, survey), room, jnp.inf))
    return where(room < FARTHEST_BOUND, room, one), room < FARTHEST_BOUND
