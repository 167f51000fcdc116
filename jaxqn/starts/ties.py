"""How well a solve knows its lowest value, from its outcome alone. For NumPy and for JAX."""

from typing import Any

from jaxqn.engine.carry import Outcome
from jaxqn.solution.implicit import is_minimum


def margin(outcome: Outcome, x0: Any, bounds: Any, eps: float, xp: Any) -> Any:
    """A value that is within this of the outcome's may be that of the same minimum."""
    (x, f, g), unit = outcome.point, outcome.unit
    is_free = True if bounds is None else (bounds.lower < x) & (x < bounds.upper)

    def energy(step: Any) -> Any:
        return xp.sum(xp.where(is_free, xp.square(step), 0), -1)

    ulps = energy(eps * x / unit)
    # What is left to gain, and the rounding of residuals that are differences of large terms.
    rest = 4 * energy(unit * g) + energy(eps**0.6 * (x - x0) / unit)
    rest += 16 * ulps + 4 * xp.sqrt(xp.abs(f) * ulps)
    total = 16 * eps * xp.abs(f) + xp.where(is_minimum(outcome.status), rest, 0)
    return xp.where(xp.isfinite(total), total, 0)
