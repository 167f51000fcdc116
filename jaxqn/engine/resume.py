"""Starting from the state of an earlier solve."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import box
from jaxqn.engine.carry import BEGUN, SEARCHING, STUCK, Inputs, State
from jaxqn.engine.control import varying_like, while_loop
from jaxqn.engine.loop import RUNNING, Loop
from jaxqn.methods.algebra import dot, select, where
from jaxqn.methods.named import update_of, uses_hessian
from jaxqn.methods.parts import Point
from jaxqn.status import Status

ULPS = 8


class Checks(NamedTuple):
    """The evaluations that show whether the objective is still the earlier one."""

    count: Array  # type: ignore[assignment]
    point: Point
    beside: Array
    """The gradient a few ulps away. Two compilations of one objective differ as much."""


def begin(loop: Loop, inputs: Inputs, verify: bool) -> State:
    """The first state of a call. Without `verify`, an earlier state is taken on trust."""
    if inputs.earlier is None:
        return varying_like(loop.load(inputs), inputs)
    if not verify:
        return varying_like(_carried_over(loop, inputs.earlier, inputs), inputs)
    checks = while_loop(
        lambda checks: must_check(checks, inputs),
        lambda checks: checked(checks, loop.at(check_x(loop, checks, inputs), inputs)),
        varying_like(no_checks(inputs), inputs),
    )
    return varying_like(after_checks(loop, checks, inputs), inputs)


def blank_earlier(loop: Loop, inputs: Inputs) -> State:
    """A state of the form that a warm start takes."""
    return replace(loop, keep_state=True, keep_hessian=False).load(inputs)


def no_checks(inputs: Inputs) -> Checks:
    zeros = jnp.zeros_like(inputs.x0)
    return Checks(jnp.int32(0), Point(zeros, zeros[0], zeros), zeros)


def must_check(checks: Checks, inputs: Inputs) -> Array:
    return checks.count < jnp.minimum(inputs.maxfev, 2)


def check_x(loop: Loop, checks: Checks, inputs: Inputs) -> Array:
    x = box.project(inputs.box, inputs.x0)
    ulps = ULPS * loop.precision.eps * np.resize(np.array([1, -1], x.dtype), x.shape) * x
    return box.project(inputs.box, where(checks.count == 0, x, x + ulps))


def checked(checks: Checks, new: Point) -> Checks:
    return Checks(checks.count + 1, select(checks.count == 0, new, checks.point), new.g)


def after_checks(loop: Loop, checks: Checks, inputs: Inputs) -> State:
    assert inputs.earlier is not None
    g_noise = lax.abs(checks.beside - checks.point.g)
    return reseat(loop, inputs.earlier, checks.point, inputs, g_noise, checks.count)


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
    met = inputs.gtol is not None and loop.precision.meets(g, inputs.gtol) & inputs.is_literal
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
    frame = cold.frame._replace(unit=earlier.frame.unit)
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
