"""Starting from the state of an earlier solve."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import box
from jaxqn.engine.control import varying_like, while_loop
from jaxqn.engine.loop import RUNNING, Loop
from jaxqn.engine.state import BEGUN, SEARCHING, STUCK, Inputs, State
from jaxqn.methods.algebra import dot, select, where
from jaxqn.methods.named import update_of, uses_hessian
from jaxqn.methods.parts import Point
from jaxqn.status import Status

ULPS = 8


def begin(loop: Loop, inputs: Inputs, verify: bool) -> State:
    """The first state of a call. Without `verify`, an earlier state is taken on trust."""
    if inputs.earlier is None:
        return varying_like(loop.load(inputs), inputs)
    if not verify:
        return varying_like(_carried_over(loop, inputs.earlier, inputs), inputs)
    # Two compilations of one objective differ by rounding. Moving x by a few ulps, up and
    # down by turns, shows how much that can be.
    x = box.project(inputs.box, inputs.x0)
    ulps = ULPS * loop.precision.eps * jnp.resize(jnp.array([1, -1], x.dtype), x.shape) * x

    def check(carry: tuple[Array, Point, Point]) -> tuple[Array, Point, Point]:
        count, point, _ = carry
        new = loop.at(box.project(inputs.box, where(count == 0, x, x + ulps)), inputs)
        return count + 1, select(count == 0, new, point), new

    blank = Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x))
    checks = jnp.minimum(inputs.maxfev, 2)
    count, point, beside = while_loop(
        lambda carry: carry[0] < checks, check, varying_like((jnp.int32(0), blank, blank), inputs)
    )
    state = reseat(loop, inputs.earlier, point, inputs, lax.abs(beside.g - point.g), count)
    return varying_like(state, inputs)


def reseat(
    loop: Loop,
    earlier: State,
    point: Point,
    inputs: Inputs,
    g_noise: Array | float,
    checks: Array,
    reopen: bool = True,
) -> State:
    """Go on exactly where `earlier` stopped if `point` agrees with it; else keep only H.

    It took `checks` evaluations to learn `point` and the rounding error of its gradient.
    Unless told to `reopen`, a solve that had ended there stays so.
    """
    old = earlier.descent.search.best
    eps, unit = loop.precision.eps, earlier.frame.unit
    step = lax.abs(earlier.descent.last_step * earlier.descent.d)
    x_noise = ULPS * eps * (lax.abs(old.x) + where(lax.is_finite(step), step, 0))
    g_noise = eps**0.75 * lax.abs(old.g) + g_noise
    f_noise = eps**0.75 * lax.abs(old.f) + dot(
        x_noise, lax.abs(box.gradient(inputs.box, old)) + g_noise
    )
    same = (
        (earlier.descent.nfev > 0)
        & jnp.all(lax.abs(point.x - old.x) <= x_noise)
        & (lax.abs(point.f - old.f) <= f_noise + earlier.frame.noise)
        & jnp.all((point.g == old.g) | (unit * lax.abs(point.g - old.g) <= jnp.max(unit * g_noise)))
    )
    resumed = _carried_over(loop, _retested(loop, earlier, inputs) if reopen else earlier, inputs)
    resumed = resumed._replace(descent=resumed.descent._replace(nfev=earlier.descent.nfev + checks))
    return select(same, resumed, _with_hessian(loop, earlier, point, inputs, checks))


def _carried_over(loop: Loop, state: State, inputs: Inputs) -> State:
    descent = state.descent
    unit = loop.descender(state, inputs).times_unit(jnp.ones_like(descent.d))
    descent = descent._replace(sound=(descent.hessian, unit) if loop.keep_hessian else None)
    return state._replace(descent=descent, spent=(descent.nit, descent.nfev))


def _retested(loop: Loop, state: State, inputs: Inputs) -> State:
    """Open a solve that had ended again, since this call's tolerances and bounds may differ."""
    descent, ended = state.descent, state.status != RUNNING
    g = box.gradient(inputs.box, descent.point)
    met = inputs.gtol is not None and loop.precision.meets(g, inputs.gtol)
    # Either way it ended, the descent has already aimed its next search.
    onward = where(descent.nit == 0, BEGUN, where(descent.slope < 0, SEARCHING, STUCK))
    reopened = state._replace(
        descent=descent._replace(phase=onward),
        frame=state.frame._replace(fruitless=jnp.int32(0)),
        status=where(jnp.bool_(met), Status.CONVERGED, RUNNING),
    )
    return select(ended & (state.status != int(Status.NON_FINITE)), reopened, state)


def _with_hessian(loop: Loop, earlier: State, point: Point, inputs: Inputs, checks: Array) -> State:
    """A new solve from `point`, with the units and the H of `earlier` if they can serve."""
    cold = loop.load(inputs)
    descender = loop.descender(cold, inputs)
    descent = descender.conclude(descender.judge(cold.descent, point))
    cold = loop.open_survey(cold._replace(descent=descent), inputs)[0]
    descent = descent._replace(nfev=jnp.maximum(checks, 1))
    cold = cold._replace(descent=descent, spent=(jnp.int32(0), jnp.int32(0)))
    if not uses_hessian(loop.method):
        return cold
    frame = cold.frame._replace(unit=earlier.frame.unit, due=loop.next_due(descent, inputs))
    warm = cold._replace(frame=frame)
    descender, g = loop.descender(warm, inputs), box.gradient(inputs.box, point)
    hessian = earlier.descent.hessian
    Hg = update_of(loop.method).apply(hessian, descender.times_unit(g))
    d = box.feasible(inputs.box, point, -descender.times_unit(Hg))
    slope = dot(g, d)
    sound = (hessian, descender.times_unit(jnp.ones_like(g))) if loop.keep_hessian else None
    descent = descent._replace(hessian=hessian, Hg=Hg, phase=jnp.asarray(SEARCHING), sound=sound)
    warm = warm._replace(descent=descender.aim(descent, d, slope, jnp.ones_like(slope)))
    usable = (slope < 0) & lax.is_finite(slope) & (earlier.descent.nit > 0)
    return select(usable & (cold.status == RUNNING), warm, cold)
