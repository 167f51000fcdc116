"""The descent: search, update, next direction. It goes down, or it says why it stops."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import box, ray, units
from jaxqn.engine.carry import (
    ACCEPTED,
    BEGUN,
    INVALID,
    MET,
    NEAR,
    OUTGROWN,
    OVERDUE,
    REJECTED,
    SEARCHING,
    SETTLED,
    STUCK,
    UPHILL,
    Descent,
    Frame,
    Inputs,
    Search,
)
from jaxqn.engine.control import either, first_match, instead_if
from jaxqn.engine.precision import Precision
from jaxqn.methods.algebra import dot, largest, select, some, total, where
from jaxqn.methods.named import Method, is_dense, update_of, uses_hessian
from jaxqn.methods.parts import Line, Move, Point, Trial

# With sampled units, an H this much larger than its first one shows that they are stale.
MOST_GROWTH = 100
# A step of this share of each variable's size is near enough for a survey to take over.
HANDS_OVER_WITHIN = 2e-3
# After a survey of a bowl, each step should shrink the predicted decrease by this factor.
LEAST_CONTRACTION = 30


@dataclass(frozen=True)
class Descender:
    """The steps of a descent, with all that stays fixed while it runs."""

    method: Method
    precision: Precision
    scaled: bool
    """Whether the method's parts see the variables x / unit."""
    frame: Frame
    inputs: Inputs

    def __post_init__(self) -> None:
        _ = self.per_unit  # computed here, so that the loop multiplies and need not divide

    @cached_property
    def per_unit(self) -> Array:
        return 1 / self.frame.unit

    def trial_x(self, descent: Descent) -> Array:
        return box.project(self.inputs.box, descent.point.x + descent.search.step * descent.d)

    def step(self, descent: Descent, new: Point) -> Descent:
        """`judge`, and `conclude` if the search has ended, without branches."""
        descent = self.judge(descent, new)
        return select(descent.phase == SEARCHING, descent, self.conclude(descent))

    def judge(self, descent: Descent, new: Point) -> Descent:
        """Hand one evaluation to the line search."""
        search, bounds = descent.search, self.inputs.box
        slope = box.path_slope(bounds, new, descent.d)
        # These two sums are finite only if all of g and x are.
        distance = total(lax.abs(new.x - search.best.x))
        finite = lax.is_finite(new.f) & lax.is_finite(slope) & lax.is_finite(distance)
        trial = Trial(search.step, where(finite, new.f, jnp.nan), slope, search.trials + 1)
        line, judge = self._line(descent), self.method.line_search.judge

        moved, accept = distance > 0, judge(search.state, line, trial).accept
        if bounds is not None:
            accept |= box.ends_search(bounds, descent.point, new, descent.d)
        accept = (accept & finite & moved) | (descent.nfev == 0)
        taken = search._replace(best=new, best_step=search.step, trials=trial.number)

        def accepted() -> tuple[Search, Array]:
            return taken, where(finite, ACCEPTED, REJECTED)

        def rejected() -> tuple[Search, Array]:  # only here is the next step worked out
            verdict = judge(search.state, line, trial)
            best = select(trial.f < search.best.f, taken[:2], search[:2])
            phase = where(verdict.give_up | ~moved, REJECTED, SEARCHING)
            return Search(*best, verdict.next_step, verdict.state, trial.number), phase

        search, phase = either(accept, accepted, rejected)
        return descent._replace(search=search, nfev=descent.nfev + 1, phase=phase)

    def conclude(self, descent: Descent) -> Descent:
        """After a search: update H, pick the next direction, and say whether to go on."""
        bounds, old, new = self.inputs.box, descent.point, descent.search.best
        move, update, step = self._move(descent), update_of(self.method), descent.search.best_step
        hessian, Hg = update.update(descent.hessian, move)
        g, finishing = box.gradient(bounds, new), descent.finishing
        if bounds is not None:  # the product is stale if the active set has changed
            changed = some(g != box.secant_gradient(bounds, old, new))
            move = move._replace(new=move.new._replace(g=self.times_unit(g)))
            Hg = instead_if(changed, partial(update.apply, hessian), move.new.g, Hg)
            finishing &= ~changed
        d = box.feasible(bounds, new, self.times_unit(self.method.direction(move, Hg)))
        slope = dot(g, d)
        guess = jnp.ones_like(slope) if uses_hessian(self.method) else _repeat_decrease(move, slope)
        # Once f stops resolving, only the slope shows progress.
        progressed = (old.f - new.f > self._line(descent).noise) | (slope > descent.least_slope)
        after = descent._replace(
            point=new,
            hessian=hessian,
            Hg=Hg,
            rescale=jnp.bool_(False),
            nit=descent.nit + ((step > 0) & (descent.phase != SEARCHING)).astype(jnp.int32),
            last_step=where(step > 0, step, descent.last_step),
            last_fall=where(new.f < old.f, old.f - new.f, descent.last_fall),
            least_slope=lax.max(slope, descent.least_slope),
            idle=where(progressed, 0, descent.idle + 1),
            finishing=finishing,
            sound=descent.sound and self._sound(descent, new, hessian),
            flattest=descent.flattest and _flatter(descent.flattest, new.x - old.x, move),
            growth=descent.growth and ray.grown(descent.growth, new),
        )
        after = after._replace(
            phase=self._ending(old, after, g, guess * d, slope),
            finishing=finishing & (LEAST_CONTRACTION * slope > descent.slope),
        )
        return self.aim(after, d, slope, self.trusted(guess, new.x, new.x - old.x, d))

    def _ending(self, old: Point, after: Descent, g: Array, step: Array, slope: Array) -> Array:
        """The phase after an iteration, given the next step and the slope along its direction."""
        frame, new, literal = self.frame, after.point._replace(g=g), self.inputs.is_literal
        first, failed = after.nfev == 1, after.phase != ACCEPTED
        slack = where(after.finishing, 4, jnp.ones_like(slope)) if self.hands_over else 1
        settled = self.precision.is_settled(new, frame.start.x, self.per_unit, step, slack)
        # On a hard problem the slope's records lie far apart, so patience grows with the solve.
        patience = where(frame.noise > self.precision.rounding(frame.f), 32, jnp.int32(256))
        endings = [
            (first & failed, INVALID),
            (self._is_met(old, new, g, ~(first | failed)), MET),
            (first, BEGUN),
        ]
        if self.hands_over:
            near = (-slope < frame.handover) & self.is_near(new.x, step, HANDS_OVER_WITHIN)
            # Under a large constant in f, the probes would be too long to see the bottom.
            near &= self.precision.legible(new.f) < 10 * frame.handover
            endings.append((after.finishing & settled & ~(failed | literal), MET))
            endings.append((near & ~(after.finishing | failed | literal), NEAR))
        endings += [
            (settled & ~(failed | literal), SETTLED),
            (failed | (4 * after.idle > patience + after.nit), STUCK),
            (~((slope < 0) & lax.is_finite(slope)), UPHILL),
        ]
        if self.scaled and g.size > units.MOST_PROBED:
            # A dense H learns what its units lack. The waits grow, so that surveys cost little.
            if not is_dense(self.method) and self.inputs.hess_inv0 is None:
                endings.append((after.nit - frame.nit >= jnp.maximum(2 * frame.nit, 64), OVERDUE))
            scaled = self.times_unit(g)
            endings.append((-slope > MOST_GROWTH * dot(scaled, scaled), OUTGROWN))
        return first_match(*endings, otherwise=SEARCHING)

    def aim(self, descent: Descent, d: Array, slope: Array, guess: Array) -> Descent:
        """Begin a line search along d."""
        descent = descent._replace(d=d, slope=slope)
        step, state = self.method.line_search.start(self._line(descent), guess)
        search = Search(descent.point, jnp.zeros_like(step), step, state, jnp.int32(0))
        return descent._replace(search=search)

    def times_unit(self, v: Array) -> Array:
        """A gradient in the method's variables, or the method's step in the user's."""
        return v * self.frame.unit if self.scaled else v

    def trusted(self, guess: Array, x: Array, s: Array, d: Array) -> Array:
        """A first trial far beyond both x's own size and the last step s may land on a plateau."""
        if not self.scaled or self.inputs.hess_inv0 is not None:
            return guess
        room = largest((0.5 * lax.abs(x) + 2 * lax.abs(s)) * self.per_unit)
        together = room / largest(d * self.per_unit)
        each = 1 / largest(d / lax.max(units.reach(x), 2 * lax.abs(s)))
        most = where((together > 0) & (together < each), together, each)
        return where((most > 0) & (most < guess), most, guess)

    @property
    def hands_over(self) -> bool:
        """Whether a survey's Hessian can finish the solve."""
        is_probed = self.frame.unit.size <= units.MOST_PROBED
        return self.scaled and is_dense(self.method) and is_probed

    def is_near(self, x: Array, step: Array, share: float) -> Array:
        size = units.span(x, self.frame.start.x)
        return ~some(lax.abs(step) > share * size)

    def _sound(self, descent: Descent, new: Point, hessian: Any) -> Any:
        tiny = lax.abs(new.x - descent.point.x) <= self.precision.eps**0.5 * lax.abs(new.x)
        return select(
            jnp.all(tiny), descent.sound, (hessian, self.times_unit(jnp.ones_like(new.x)))
        )

    def _move(self, descent: Descent) -> Move:
        old, new, d, bounds = descent.point, descent.search.best, descent.d, self.inputs.box
        gradients = box.gradient(bounds, old), box.secant_gradient(bounds, old, new)
        xs = old.x, new.x
        if self.scaled:  # measured from old.x, so that an offset costs s no digits
            xs, d = (jnp.zeros_like(d), (new.x - old.x) * self.per_unit), d * self.per_unit
        old = Point(xs[0], old.f, self.times_unit(gradients[0]))
        new = Point(xs[1], new.f, self.times_unit(gradients[1]))
        return Move(old, new, d, descent.search.best_step, descent.Hg, descent.rescale)

    def _line(self, descent: Descent) -> Line:
        f = descent.point.f
        return Line(f, descent.slope, self.precision.rounding(f) + self.frame.noise_at(f))

    def _is_met(self, old: Point, new: Point, g: Array, stepped: Array) -> Array:
        inputs, met = self.inputs, jnp.bool_(False)
        if inputs.gtol is not None:
            met = self.precision.meets(g, inputs.gtol) & inputs.is_literal
        if inputs.ftol is not None:
            size = jnp.maximum(jnp.maximum(lax.abs(old.f), lax.abs(new.f)), 1)
            met |= stepped & (lax.abs(old.f - new.f) <= inputs.ftol * size)
        return met & (new.f <= self.frame.start.f)


def _flatter(flattest: tuple[Array, Array], s: Array, move: Move) -> tuple[Array, Array]:
    """A step so short that g has not changed at all says nothing."""
    ratio = dot(move.y, move.y) / dot(move.s, move.s)
    return select((ratio > 0) & (ratio < flattest[1]), (s, ratio), flattest)


def _repeat_decrease(move: Move, slope: Array) -> Array:
    """The step to the minimum of a parabola that falls as far as the last move did."""
    before, after = dot(move.old.g, move.d), dot(move.new.g, move.d)
    return move.step * (before + jnp.minimum(after, 0)) / slope
