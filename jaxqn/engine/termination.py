"""The termination test: the status of a point, as a plain function of what the probes found there.

With B'B for the inverse Hessian, Newton's step is -B'B g, and it promises the decrease |B g|² / 2.
|B g|² is the squared Newton decrement (Boyd and Vandenberghe, 2004, section 9.5), which Minuit
calls the estimated distance to the minimum. A point passes if that step is negligible, or the
decrease is within the noise, and no probe was lower. docs/termination.md has every formula.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxqn.engine import box, scaling
from jaxqn.engine import thresholds as limits
from jaxqn.engine.carry import (
    BEGUN,
    CONVERGED,
    CURVED,
    NEAR,
    QUADRATIC,
    RUNNING,
    STUCK,
    Cycle,
    Descent,
    Probes,
)
from jaxqn.engine.control import first_match
from jaxqn.engine.descent import Descender
from jaxqn.methods.algebra import dot, largest, some, total, where
from jaxqn.methods.parts import Point
from jaxqn.status import Status


class Findings(NamedTuple):
    scale: Array
    B: Array
    """Without the drift."""
    newton: Array
    decrement: Array
    """Newton's step, with every curvature taken as positive, and -g times it."""
    promised: Array
    """The part of that which is not along curved rows, whose curvature says little."""
    noise: Array
    unseen: Array
    """The s.y that the probes aimed for. A smaller error of f may have escaped them."""
    drop: Array
    candidate: Array
    is_sharp: Array
    """If not, the noise floor of an outdated scaling has blinded the probes."""
    is_definite: Array
    """Whether f is an upward parabola along every direction."""
    is_degenerate: Array
    """Whether the Hessian leaves a minimum in doubt, so that only an excursion can confirm it."""
    is_spent: Array
    """Whether some row is not quadratic, and Newton's step promises no more than rounding."""
    depth: Array
    """How far f has fallen, or rises over the size of x at this curvature, if that is less."""
    margin: Array
    """The least change of f that an excursion may trust."""
    is_settled: Array
    """Whether Newton's step is negligible."""
    is_close: Array
    """Whether it is so short that this Hessian holds at its end."""
    is_noisier: Array
    """Whether the descent knew too little of the noise, and so deserves another try."""


class Judgement(NamedTuple):
    """What the test, and an excursion after it, hand on to the restart."""

    found: Findings
    status: Array
    is_measured: Array
    """Whether the next descent may build on these findings."""
    jumps: Array
    target: Array
    """Whether an excursion's jump comes next, and to where."""


def findings(descender: Descender, point: Point, probes: Probes) -> Findings:
    bounds, cycle, precision = descender.inputs.box, descender.cycle, descender.config.precision
    (x, f, _), g, start, kinds = point, box.gradient(bounds, point), cycle.start, probes.kinds[:-1]
    # No step may gain more than f can fall.
    root = lax.max(probes.root_diagonal, lax.abs(g) * lax.rsqrt(2 * probes.base.fall))
    root = where(scaling.is_positive(root), root, cycle.inverse_scale)
    scale = 1 / root
    B = probes.B[:-1]
    along = dot(B, g)
    newton, decrement = -dot(along, B), dot(along, along)
    if probes.sample is not None:  # the scaling stands in for the curvature that no probe saw
        rest = scale * (g - dot(along, probes.sample.Y[:-1]))
        newton, decrement = newton - scale * rest, decrement + dot(rest, rest)
    newton = box.feasible(bounds, point, newton)
    # The probes' own floor came from the old scaling, and may be far too high.
    sizes = probes.base.sizes
    ulps = box.on_free(bounds, point, sizes.ulps * root)
    floor = lax.min(probes.base.floor, precision.noise_floor(dot(ulps, ulps)))
    # From a far start f falls by much more than this basin is deep.
    spans, fall = sizes.span * root, start.f - f
    depth = lax.clamp(f.dtype.type(0), fall, dot(spans, spans))
    # An f that is zero, to within its noise, may be a difference of terms as large as that.
    rounding = where(lax.abs(f) <= probes.noise, precision.eps * depth, precision.rounding(f))
    noise = (unmeasured := rounding + floor) + probes.noise
    # If x0 is lower it is returned. Noise excuses that only if the slopes put it near the minimum.
    g0 = box.gradient(bounds, start)
    is_near = dot(g0, start.x - x) <= limits.ABOVE * dot(spans, spans)
    is_above = f - start.f > unmeasured + where(is_near, probes.base.most_noise, 0)

    width = box.inside(bounds, x, sizes.resolution * root)
    at_first = total(lax.abs(g0) * sizes.resolution)
    steep = limits.FUNNEL * (fall + lax.abs(f)) + limits.STEEPER * at_first
    is_narrow = (dot(width, width) > steep) & (fall > 0)
    is_narrow &= total(lax.abs(g) * sizes.span) > limits.FUNNEL * fall
    # A valley in which a factor vanishes is narrow too, but f has stopped falling with that factor.
    has_vanished = (lax.abs(x) < sizes.ulps) & (width * width > steep)
    is_valley = some(has_vanished & (g * x < limits.LEAST_GAIN * fall)) & (f >= 0)
    funnel = where(is_valley, np.int32(Status.PLATEAU), Status.UNBOUNDED)
    # Rows that are not quadratic may understate what each variable alone would gain.
    alone = lax.square(largest(scale * g)) / x.size
    promised = lax.max(decrement - dot(along, where(kinds == CURVED, along, 0)), alone)
    is_settled = descender.with_scale(scale).is_settled(
        Point(x, f, g), sizes, newton / limits.SLACK
    )
    is_close = ~some(lax.abs(newton) > limits.FINISHES_WITHIN * sizes.span)
    # The last of the Lanczos rows never counts as quadratic.
    is_quadratic = ~some(kinds != QUADRATIC)
    is_flat = ~is_quadratic if probes.sample is None else some(kinds[:-1] != QUADRATIC)
    # The floor and the probes' noise are generous, and would hide the end of a slope.
    least_floor = where(depth > 0, lax.min(floor / 16, limits.SHORT * depth), floor)
    least_noise = lax.min(probes.noise, 0.1 * lax.abs(f))
    return Findings(
        scale=scale,
        B=B,
        newton=newton,
        decrement=lax.max(decrement, alone),
        promised=promised,
        is_sharp=probes.base.floor <= limits.RESIZE * noise,
        noise=noise,
        unseen=probes.base.aim,
        drop=where(probes.drop <= -noise, probes.drop, 0),
        candidate=first_match(
            (is_narrow, funnel), (is_above, Status.STALLED), otherwise=probes.candidate
        ),
        is_definite=is_quadratic,
        is_degenerate=probes.has_soft_row | ~is_quadratic | ~is_close,
        is_spent=is_flat & (promised <= 2 * rounding),
        depth=depth,
        margin=rounding + least_floor + least_noise + precision.eps * depth,
        is_settled=is_settled & (alone <= limits.SLACK * lax.max(decrement, noise)),
        is_close=is_close,
        is_noisier=probes.noise > 4 * (cycle.noise + rounding),
    )


def has_fallen(descender: Descender, descent: Descent, noise: Array | None = None) -> Array:
    """Whether f is clearly below where any cycle began."""
    rounding = descender.config.precision.unresolved(f := descent.point.f)
    return descender.cycle.f - f > (rounding if noise is None else lax.max(noise, rounding))


def progress(
    descender: Descender, descent: Descent, found: Findings | None = None, is_judged: Any = False
) -> tuple[Cycle, Array]:
    """The cycle with this descent on its record, and whether it is time to give up."""
    cycle, gtol, f, phase = descender.cycle, descender.inputs.gtol, descent.point.f, descent.phase
    noise = None if found is None else found.noise
    if gtol is not None:
        residual = descender.gradient_norm(box.gradient(descender.inputs.box, descent.point))
    else:
        assert found is not None
        residual = where(is_judged, found.decrement, cycle.least)
        noise = lax.max(found.noise, limits.CRAWL * lax.min(cycle.least, cycle.start.f - f))
    has_progressed = has_fallen(descender, descent, noise)
    has_progressed |= residual < limits.CONTRACTION * cycle.least
    if found is not None:  # the descent was cut short on purpose
        has_progressed |= phase <= NEAR
    # Only an iteration resets the count, so maxiter bounds the cycles too.
    has_progressed = (has_progressed & (descent.nit > cycle.nit)) | (phase == BEGUN)
    stalls = where(has_progressed, 0, cycle.stalls + 1)
    extra = 0 if found is None else found.is_noisier.astype(np.int32)
    gives_up = stalls >= limits.PATIENCE + extra
    if gtol is not None:
        is_far = cycle.least > limits.NEAR_MISS * gtol
        gives_up &= is_far | (stalls >= limits.PATIENCE_WHEN_NEAR)
    if not descender.config.method.restart:
        gives_up |= phase == STUCK
    least = where(has_progressed, residual, lax.min(residual, cycle.least))
    cycle = cycle._replace(f=lax.min(f, cycle.f), nit=descent.nit, least=least, stalls=stalls)
    return cycle, gives_up


def verdict(found: Findings, stalls: Array, gives_up: Array, gtol: Any) -> Array:
    """The status, which is RUNNING if another descent may help."""
    is_retry = stalls > 0
    # The gradient often resolves more than f does. So a gain below the noise counts as none
    # only after a descent that has known the noise, and still got nowhere.
    has_tried = gives_up | (is_retry & ~found.is_noisier)
    slight = 2 * found.noise
    # Noise that the probes have not caught may defeat Newton's step, and hide a parabola too.
    # Where they have seen no parabola, the point is degenerate, and an excursion has the last word.
    slight = where(gives_up, slight + found.unseen, slight)
    is_stationary = found.is_settled | ((found.promised <= slight) & has_tried)
    # Noise that the probes had not allowed for makes a parabola look like none.
    is_stationary |= found.is_spent & ~found.is_noisier
    # A probe may be lower by the noise alone, and then a descent that way gains nothing.
    is_lowest = -found.drop <= slight
    is_at_rest = is_stationary & where(is_retry, is_lowest, found.drop >= 0)
    is_clear = found.candidate == CONVERGED
    is_minimum = is_at_rest & found.is_sharp & is_clear
    # Further down a slope there is nothing to gain, and ever less to see.
    is_slope = found.candidate == int(Status.PLATEAU)
    gives_up |= is_slope & is_lowest & (found.decrement <= slight)
    failure = where(is_clear | (is_slope & ~is_lowest), Status.STALLED, found.candidate)
    if gtol is not None:
        return where(gives_up, where(is_minimum, Status.PRECISION_LIMIT, failure), RUNNING)
    return first_match((is_minimum, CONVERGED), (gives_up, failure), otherwise=RUNNING)
