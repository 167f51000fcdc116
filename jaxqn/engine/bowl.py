"""The probes that measure curvature, each along a direction conjugate to the earlier ones.

With few variables there is one for each, and together they factor the Hessian. With many, a
few follow the Lanczos process. They measure a narrow valley's small curvature directly, where
subtracting one entry of a Hessian from another would leave only noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import box, units
from jaxqn.engine.carry import NEAR, STUCK, Survey, Tries
from jaxqn.engine.control import first_match, stored, take_row
from jaxqn.engine.site import Reading, Site
from jaxqn.methods.algebra import dot, largest, length, outer, select, smallest, some, where
from jaxqn.status import Status

LANCZOS_PROBES = 8
MOST_TRIES = 8
# A probe whose s.y is over this many times its aim sees more than the bottom of the bowl.
WINDOW = 32
# Below this share of the variables' own curvatures, a straight probe may leave a curved valley.
VALLEY = 0.01
# A curvature has cancelled if it asks for a step of so many times the variable's reach.
LONGEST_STEP = 10
# f - f(0) - g.s is half of s.y in a parabola. Below this share, the side steepens as exp does.
STEEP = 0.45


class Shape(NamedTuple):
    """What one try shows of f along its line."""

    sy: Array
    gs: Array
    uncoupled: Array
    """What s.y would be if the variables did not cancel."""
    bend: Array
    """s.y as far as it can be believed, and positive."""
    is_finite: Array
    is_bowl: Array
    is_excused: Array
    """Whether it need be no bowl."""


def end(n: int) -> int:
    return n if n <= units.MOST_PROBED else units.SAMPLES + LANCZOS_PROBES


def is_firm(survey: Survey) -> Array:
    """Whether f curves up along every direction."""
    return ~some(~survey.firm) & (survey.sample is None)


def newton(site: Site, survey: Survey, g: Array, rows: Array) -> tuple[Array, Array]:
    """The step from a gradient g, and -g.step, for the curvatures of `rows` taken as positive."""
    along = dot(survey.S, g)
    # Along a symmetry this would be one rounding error over another, and send x far away.
    is_real = survey.firm | (lax.abs(along) > site.slope_error(survey, survey.S))
    along = where(rows & is_real, along, 0)
    d, decrease = -dot(along, survey.S), dot(along, along)
    if survey.sample is None:
        return d, decrease
    unit = site.unit(survey)  # the units stand in for the curvature that no probe saw
    rest = unit * (g - dot(along, survey.Y))
    return d - unit * rest, decrease + dot(rest, rest)


def step(site: Site, survey: Survey) -> tuple[Array, Array]:
    """The step of the next try, and whether it may be shortened."""
    tries, reach = survey.tries, lax.sqrt(site.window(survey)[1])
    p, least = (_axis if survey.sample is None else _lanczos)(site, survey, reach)
    # Downhill, where a plateau or an inflection shows. A dead variable tries both ways.
    slope = dot(site.g, p)
    unfelt = (slope == 0) & (tries.too_long == 0) & (tries.made % 2 == 1)
    s = where((slope > 0) | unfelt, -p, p) * lax.max(tries.length, least)
    if site.inputs.box is not None and survey.sample is None:
        s *= smallest(where(_here(survey), box.inward(site.inputs.box, site.point.x, s), 1))
    return s, tries.length > least


def record(site: Site, shortens: Array, cramped: Array, survey: Survey, probe: Reading) -> Survey:
    """Try again at a better length, or else keep what the probe has measured."""
    survey = _with_inexactness(site, survey, probe)
    shape = _shape(site, survey, probe, cramped)
    short, long, factor = _suitability(site, survey, probe, shape)
    short, long = short & ~cramped, long & shortens
    again = stored((short | long) & (survey.tries.made < MOST_TRIES - 1))
    survey = site.with_escape(survey, probe)
    retried = survey._replace(tries=_retried(survey.tries, shape, short, long, factor))
    kept = _with_doubt(site, survey, probe, shape, short)
    # What a last try that is still too long has read belongs to some other place.
    kept = _with_row(site, kept, probe, shape._replace(is_finite=shape.is_finite & ~long), short)
    index = survey.index + 1
    # Where no direction is flat, the long probes have nothing to tell.
    index = where((index == end(probe.s.size)) & is_firm(kept), survey.end, index)
    # Only a firm bowl can finish the solve. Otherwise the descent goes on, as if unsurveyed.
    last = survey.end
    if survey.sample is None:
        last = where((site.phase == NEAR) & some(_here(survey) & ~kept.firm), 0, last)
    return select(again, retried, kept._replace(index=index, end=last, tries=Tries.first(shape.sy)))


def _here(survey: Survey) -> Array:
    return lax.iota(jnp.int32, survey.escape.size) == survey.index


def conjugate(survey: Survey, seed: Array) -> Array:
    return seed - dot(dot(survey.Y, seed), survey.S)


def _axis(site: Site, survey: Survey, reach: Array) -> tuple[Array, Array]:
    """The direction that begins with the next variable, and its least multiple."""
    own, here = lax.max(reach * site.frame.unit, site.shortest), _here(survey)
    blind = site.precision.eps**0.6 * units.sizes(site.point.x, site.g, site.fall)
    own = where(site.first | (own == 0), blind, own)
    return conjugate(survey, where(here, own, 0)), largest(where(here, site.shortest / own, 0))


def _lanczos(site: Site, survey: Survey, reach: Array) -> tuple[Array, Array]:
    """The first has the gradient in it; chance adds what the gradient cannot show."""
    row, unit, eps = survey.index - units.SAMPLES, site.unit(survey), site.precision.eps
    lead = unit * where(row == 0, site.g, take_row(survey.Y, jnp.maximum(row - 1, 0)))
    lead /= jnp.maximum(largest(lead), jnp.finfo(lead.dtype).tiny)
    chance = where(row == 0, jnp.full_like(reach, 0.25), 1e-3) * units.scatter(lead, survey.index)
    p = conjugate(survey, site.free(where(survey.stiffness > 0, unit * (lead + chance), 0)))
    shortest = length(site.free(site.shortest / unit))
    reach = lax.max(reach, shortest)
    reach = where(reach > 0, reach, eps)
    return p * (reach / jnp.maximum(length(p / unit), eps)), shortest / reach


def _with_inexactness(site: Site, survey: Survey, probe: Reading) -> Survey:
    """While the slope changes one way, f - f(0) - g.s lies between 0 and s.y.

    A little beyond that is the error of a solver inside the objective, and counts as noise.
    Much is a jump or a wrong gradient.
    """
    sy = dot(probe.s, probe.y)
    excess = lax.abs(probe.rise - dot(site.g, probe.s) - 0.5 * sy) - 0.5 * lax.abs(sy)
    counts = (excess > site.noise(survey)) & (excess < site.most_inexact) & (site.phase == STUCK)
    return survey._replace(noise=where(counts, excess, survey.noise))


def _shape(site: Site, survey: Survey, probe: Reading, cramped: Array) -> Shape:
    s, y, rise = probe
    sy, gs = dot(s, y), dot(site.g, s)
    stiff = s * survey.stiffness if survey.sample is None else s / site.unit(survey)
    uncoupled = dot(stiff, stiff)
    bend = lax.max(_believed(site, sy, gs), site.precision.eps * uncoupled)
    # f - f(0) - g.s is s.y / 2 in a parabola, s.y / 4 in x⁴, and s.y across a kink.
    is_bowl = lax.abs(rise - gs - 0.4 * sy) <= 0.3 * sy + site.noise(survey)
    excused = (lax.abs(sy) < VALLEY * uncoupled) | cramped | site.first
    if survey.sample is None:  # a bound ends any slope
        excused |= ~some(box.inside(site.inputs.box, site.point.x, _here(survey)))
    finite = lax.is_finite(rise) & lax.is_finite(bend)
    return Shape(sy, gs, uncoupled, bend, finite, is_bowl, excused)


def _suitability(site: Site, survey: Survey, probe: Reading, shape: Shape) -> tuple[Array, ...]:
    """Whether the try is too short for f to show its curvature, or much longer than that needs.

    The third is the factor on its length that would suit a parabola.
    """
    low, aim = site.window(survey)
    x, tries = site.point.x, survey.tries
    low += site.precision.eps**0.9 * (dot(lax.abs(probe.y), lax.abs(x)) + lax.abs(shape.gs))
    aim = lax.max(aim, 16 * low)
    high = where(site.first, lax.max(0.01 * site.fall, 16 * aim), WINDOW * aim)
    high = where(tries.too_short > 0, WINDOW * high, high)
    long = ~shape.is_finite | ((shape.bend > high) & (site.fall > 0))
    # Noise may be to blame for an odd shape, and a longer probe outgrows it.
    odd = ~(shape.is_bowl | shape.is_excused | long) & (shape.sy > 0) & (tries.made < 2)
    return shape.is_finite & ((shape.bend <= low) | odd), long, lax.sqrt(aim / shape.bend)


def _retried(tries: Tries, shape: Shape, short: Array, long: Array, factor: Array) -> Tries:
    too_short = where(short, tries.length, tries.too_short)
    too_long = where(long, tries.length, tries.too_long)
    factor = where(shape.is_finite, jnp.clip(factor, 1e-6, 1e4), 1e-3)
    factor = where(shape.bend == 0, 1e4, where(short, jnp.maximum(factor, 4), factor))
    between = lax.sqrt(too_short) * lax.sqrt(too_long)
    length = where(between > 0, between, factor * tries.length)
    felt = tries.felt | (shape.is_finite & (shape.bend > 0))
    return Tries(tries.made + 1, length, too_short, too_long, felt)


def _with_doubt(site: Site, survey: Survey, probe: Reading, shape: Shape, short: Array) -> Survey:
    # Only a probe that never was finite shows the edge of the domain; the rest overflowed.
    is_edge = ~shape.is_finite & (survey.tries.too_short == 0)
    short |= ~shape.is_finite
    is_unused = ~is_edge & ~survey.tries.felt & ~(shape.is_finite & (shape.bend > 0))
    if survey.sample is None:
        is_unused &= ~some(_here(survey) & (site.point.x != site.frame.start.x))
    doubt = first_match(
        (shape.is_excused | is_unused | (shape.is_bowl & ~short), np.int32(Status.CONVERGED)),
        (is_edge, Status.NON_FINITE),
        (~short & (probe.rise > 0.2 * shape.sy), Status.STALLED),
        otherwise=np.int32(Status.PLATEAU),
    )
    runaway = survey.runaway
    if survey.sample is None:
        runaway |= _here(survey) & (doubt == int(Status.PLATEAU))
    return survey._replace(doubt=where(doubt == 0, survey.doubt, doubt), runaway=runaway)


def _with_row(site: Site, survey: Survey, probe: Reading, shape: Shape, short: Array) -> Survey:
    sampled, here, unit = survey.sample is not None, _here(survey), site.frame.unit
    felt = shape.is_finite & (shape.bend > 0)
    root = where(felt, lax.rsqrt(shape.bend), 0)
    s = where(felt, probe.s * root, 0 if sampled else where(here, unit, 0))
    y = site.free(where(felt, probe.y, 0) * root)
    # A probe that is not quite conjugate borrows curvature from the earlier directions.
    borrowed = where(survey.firm, dot(survey.S, y), 0)
    is_firm = (shape.sy > 0.5 * shape.bend) & (dot(borrowed, borrowed) < 0.5)
    is_bowl = shape.is_bowl & shape.is_finite & ~short
    is_firm &= (is_bowl & ~_may_be_a_slope(site, survey, probe, shape)) | site.first
    is_held: Any = np.False_ if sampled else ~some(site.free(here))  # probed for its unit alone
    row = lax.iota(jnp.int32, len(survey.S)) + sampled * units.SAMPLES == survey.index
    taken = survey._replace(
        S=jnp.where(row[:, None], s[None], survey.S),
        Y=jnp.where(row[:, None], where(is_firm & ~is_held, y, 0)[None], survey.Y),
        firm=survey.firm | (row & (is_firm | is_held)),
    )
    if survey.H is None:
        return taken
    stiffness = _stiffness(site, survey, probe, shape)
    return taken._replace(H=survey.H + outer(s / unit), stiffness=stiffness)


def _may_be_a_slope(site: Site, survey: Survey, probe: Reading, shape: Shape) -> Array:
    """Where f is flat, rounding picks the side to probe. A long way back up a slope to infinity
    then looks like a bowl: one with a steeper side than a parabola's, or along a valley."""
    is_far = lax.abs(probe.s) > 0.01 * units.span(site.point.x, site.frame.start.x)
    is_steep = probe.rise - shape.gs < STEEP * shape.sy - site.noise(survey)
    return (is_steep | (shape.sy < VALLEY * shape.uncoupled)) & some(_here(survey) & is_far)


def _stiffness(site: Site, survey: Survey, probe: Reading, shape: Shape) -> Array:
    """In a bowl, the root of the Hessian's diagonal. Elsewhere a strong coupling raises it."""
    # What the probe would have read if it had moved its own variable alone.
    s = where(_here(survey), probe.s, 0)
    shares = dot(survey.Y, s)
    y, sy = probe.y + dot(shares, survey.Y), shape.sy + dot(shares, shares)
    root = lax.sqrt(_believed(site, sy, dot(site.g, s)))
    # At an inflection a variable's own curvature cancels, which makes the others no stiffer.
    least = dot(lax.abs(site.g * s), lax.abs(s) / (LONGEST_STEP * units.reach(site.point.x)))
    coupled = site.free(lax.abs(y)) / lax.max(root, lax.sqrt(least))
    found = lax.max(where(s != 0, root / lax.abs(s), 0), coupled)
    return where(
        shape.is_finite & lax.is_finite(found), lax.max(survey.stiffness, found), survey.stiffness
    )


def _believed(site: Site, sy: Array, gs: Array) -> Array:
    """No step may gain more than f can fall."""
    return lax.max(lax.abs(sy), where(site.fall > 0, gs * (gs / (2 * site.fall)), 0))
