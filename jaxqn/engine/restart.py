"""The beginning of a descent: its units, its first H and its first direction."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import box, scale, verdict
from jaxqn.engine.control import stored
from jaxqn.engine.descent import Descender
from jaxqn.engine.state import (
    OUTGROWN,
    OVERDUE,
    SEARCHING,
    SETTLED,
    STUCK,
    Descent,
    Frame,
    Inputs,
    Survey,
)
from jaxqn.engine.survey import Surveyor
from jaxqn.methods.algebra import dot, largest, outer, select, where
from jaxqn.methods.named import Method, is_dense, takes_any_units, update_of, uses_hessian
from jaxqn.methods.parts import Point


def first_units(method: Method, point: Point, inputs: Inputs) -> tuple[Array, Array]:
    """The units before any probe, and whether a survey should measure better ones."""
    (x, f, _), g, H0 = point, box.gradient(inputs.box, point), inputs.hess_inv0
    if H0 is not None:
        return lax.sqrt(H0) if H0.ndim == 1 else jnp.ones_like(x), jnp.bool_(False)
    if not takes_any_units(method):
        return scale.common_unit(x, f, g), jnp.bool_(False)
    guess = scale.guessed_unit(x, f, g)
    # Always measuring makes the iterates the same in any units, which gtol would undo anyway.
    alike = scale.seem_alike(x, g) & (inputs.is_literal | (x.size > scale.MOST_PROBED))
    return where(alike, scale.common_unit(x, f, g), guess), ~alike


def restart(
    descender: Descender,
    descent: Descent,
    surveyor: Surveyor,
    probes: Survey,
    found: verdict.Finding,
) -> tuple[Descent, Frame]:
    method, inputs, first = descender.method, descender.inputs, surveyor.first
    x, g, update = descent.point.x, surveyor.g, update_of(method)
    old, measured = descender.frame.unit, probes.end > 0
    adopts = measured
    if probes.sample is not None:
        slow = (descent.nit >= surveyor.frame.due) | (descender.frame.fruitless > 0)
        adopts &= first | scale.is_better(found.unit, old, x, slow)
    unit = where(adopts, scale.within_reach(found.unit, x, g), old)
    if descender.scaled:
        growth = lax.sqrt(dot(g * old, descent.Hg) / dot(g * old, g * old))
        unit = where((descent.phase == OUTGROWN) & scale.is_positive(growth), growth * old, unit)
    frame = descender.frame._replace(unit=unit)
    descender = replace(descender, frame=frame)
    scaled_g = descender.times_unit(g)

    H0, automatic, guess = _first_hessian(descender, x, g, first)
    hessian, Hg = update.init(x, H0), dot(H0, scaled_g) if H0.ndim else H0 * scaled_g
    if descender.scaled and probes.H is not None and is_dense(method):
        H = probes.H * outer(old / found.unit)
        hessian, Hg = select(
            measured & ~first, (update.init(x, H), dot(scaled_g, H)), (hessian, Hg)
        )
        automatic &= ~measured
    if descender.scaled:  # H is worth keeping if nothing was wrong but noise, or slowness
        keep = stored(
            ~adopts
            & (frame.fruitless == 0)
            & ((descent.phase == STUCK) | (descent.phase == OVERDUE))
        )
        hessian, Hg = select(keep, (descent.hessian, descent.Hg), (hessian, Hg))
        automatic &= ~keep

    d = box.feasible(
        inputs.box, descent.point, -descender.times_unit(Hg if uses_hessian(method) else scaled_g)
    )
    way: Any = d, dot(g, d), guess
    informed = measured & ~first & (descent.phase != OVERDUE)
    informed &= ~inputs.is_literal | descender.scaled  # else the paper's own restart stands
    d = box.feasible(inputs.box, descent.point, found.d)
    newton = _within_trust(descender, x, way[:2], (d, dot(g, d)))
    # Off a saddle, a probe knows better than the gradient.
    escape = probes.escape, probes.drop, jnp.ones_like(guess)
    way = select(informed, select(probes.drop < found.slope, escape, newton), way)
    unit = descender.times_unit(jnp.ones_like(x))
    descent = descent._replace(
        hessian=hessian,
        Hg=Hg,
        rescale=automatic,
        phase=where(way[1] < 0, SEARCHING, where(inputs.is_literal, STUCK, SETTLED)),
        least_slope=jnp.full_like(guess, jnp.finfo(x.dtype).min),
        idle=jnp.int32(0),
        sound=descent.sound and select(first, (hessian, unit), descent.sound),
    )
    return descender.aim(descent, *way), frame


def _first_hessian(
    descender: Descender, x: Array, g: Array, first: Array
) -> tuple[Array, Array, Array]:
    """H0 in the method's variables, whether its size is a mere guess, and the first step."""
    method, H0, one = descender.method, descender.inputs.hess_inv0, jnp.ones((), g.dtype)
    automatic = jnp.bool_(H0 is None and method.hess_inv0 == "auto")
    H0 = one if H0 is None or H0.ndim == 1 else H0
    if descender.scaled:
        identity = jnp.eye(g.size, dtype=g.dtype) if H0.ndim else one
        return where(first, H0, identity), automatic | ~first, one
    if H0.ndim:
        return H0, automatic, one
    # The automatic first step moves no coordinate further than `reach`, however f is scaled.
    reach = jnp.maximum(1, 0.1 * largest(x)) / largest(g)
    automatic |= descender.frame.fruitless > 0  # the given H0 has had its retry
    H0 = where(automatic & scale.is_positive(reach), reach, H0)
    return (H0, automatic, one) if uses_hessian(method) else (one, automatic, H0)


def _within_trust(descender: Descender, x: Array, plain: Any, newton: Any) -> tuple[Array, ...]:
    """Newton's direction and slope, and the first step.

    If it reaches too far, its flattest variables make up most of it and would be flung away.
    The plain direction then takes its place, with a step that promises as much.
    """
    one = jnp.ones_like(newton[1])
    s = (x - descender.frame.start.x) / (4 * descender.frame.unit)  # x itself may be all but zero
    useful = (descender.trusted(one, x, s, newton[0]) > 0.1) & scale.is_positive(-newton[1])
    d, slope = select(useful, newton, plain)
    guess = where(scale.is_positive(newton[1] / slope), newton[1] / slope, jnp.finfo(x.dtype).max)
    return d, slope, descender.trusted(guess, x, s, d)
