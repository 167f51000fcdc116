"""Which solutions of a batch are the same point, and which of those points are saddles."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.calls.program import Operands, Program
from jaxqn.calls.route import Prepared
from jaxqn.engine import box
from jaxqn.engine.carry import Inputs
from jaxqn.engine.loop import Loop
from jaxqn.starts.grouping import group

LARGEST_CHECKED = 256


def scales(starts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each variable's own scale: the spread of its starts, less if the minima are far smaller.

    It is 0 for a variable that starts at zero throughout.
    """
    spread = np.ptp(starts, axis=0)
    spread = np.where(spread > 0, spread, np.abs(starts).max(axis=0))
    shares = np.median(np.abs(points), axis=0)[spread > 0] / spread[spread > 0]
    return spread * np.clip(4 * shares.max(initial=0), 1e-3, 1)


def leaders_by_position(points: np.ndarray, scale: np.ndarray, tolerance: float) -> np.ndarray:
    """`group`, in units of `scale`, and relative for points that lie far out."""
    least = 16 * np.finfo(points.dtype).eps * np.median(np.abs(points), axis=0) / tolerance
    scale = np.maximum(np.where(scale > 0, scale, np.ptp(points, axis=0)), least)
    centred = points.astype(float) - np.median(points, axis=0)
    return group(np.arcsinh(centred / np.where(scale > 0, scale, 1)), tolerance)


def examine(
    prepared: Prepared,
    own: tuple[bool, ...],
    points: np.ndarray,
    rows: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each of these rows is a saddle, where Newton's step leads from it, and the scales.

    A start on a line of symmetry can meet `gtol` at a saddle. Scales that were 0 are taken
    from the curvatures.
    """
    (program, operands, _), known = prepared, scale > 0
    if points.shape[1] > LARGEST_CHECKED:
        return np.zeros(len(rows), bool), points[rows], np.where(known, scale, scale.max())

    def make() -> Any:
        return jax.jit(partial(examine_rows, program, own))

    given = np.where(known, scale, 1).astype(points.dtype)
    found = program.variants.get_or_make(("saddles", own), make)(operands, points, rows, given)
    saddles, polished, units = map(np.asarray, found)
    unit = np.median(units, axis=0)
    reach = np.median((scale / unit)[known]) if known.any() else 0
    return saddles, polished, np.where(known, scale, reach * unit)


def examine_rows(
    program: Program,
    own: tuple[bool, ...],
    operands: Operands,
    points: Array,
    rows: Array,
    scale: Array,
) -> Any:
    batch, loop = program.batch(operands, own), program.task.loop
    return lax.map(lambda row: _examine(loop, batch.row(row), points[row], scale), rows)


def _examine(loop: Loop, inputs: Inputs, x: Array, scale: Array) -> tuple[Array, Array, Array]:
    eps, count = loop.precision.eps, x.size
    free = jnp.ones(count, bool) if inputs.box is None else box.side(inputs.box, x) == 0

    def around(steps: Array) -> tuple[Array, ...]:
        """Over x + step and x - step: the sum of f, the changes of g and x, and the mean g."""
        at = lax.map(
            lambda s: loop.at(box.project(inputs.box, x + s), inputs), jnp.vstack([steps, -steps])
        )
        (x1, x2), (f1, f2), (g1, g2) = (jnp.split(part, 2) for part in at)
        return f1 + f2, g1 - g2, x1 - x2, (g1 + g2) / 2

    # Differences, since a gradient that the user supplies need not be differentiable.
    steps = jnp.maximum(eps ** (1 / 3) * scale, 4 * eps * jnp.abs(x))
    sums, y, s, g = around(jnp.vstack([jnp.diag(steps), jnp.zeros_like(x)]))
    s, f, g = jnp.diagonal(s), sums[-1] / 2, jnp.where(free, g[-1], 0)
    # A variable with no curvature of its own is measured by its coupling, on the given scales.
    coupling = jnp.max(
        jnp.abs(y[:-1] * scale[None] * (scale / s)[:, None]), axis=1, where=free[None], initial=0
    )
    stiffness = jnp.maximum(
        jnp.abs(jnp.diagonal(y) * scale * (scale / s)), eps ** (1 / 3) * coupling
    )
    free &= stiffness > 0
    unit = jnp.where(free, scale * lax.rsqrt(stiffness), scale)
    A = jnp.where(free[:, None] & free[None], y[:-1] * unit[None] * (unit / s)[:, None], 0)
    values, vectors = jnp.linalg.eigh(A)
    inverse = jnp.where(values > eps ** (1 / 3), 1 / values, 0)
    newton = unit * (vectors @ (inverse * ((unit * g) @ vectors)))

    # Only a fall of f proves a saddle: along a flat direction the eigenvalue is noise.
    way = unit * vectors[:, 0]
    way /= jnp.max(jnp.abs(way) / scale)
    bends = around(10 ** jnp.arange(-4, 0, dtype=x.dtype)[:, None] * way[None])[0] - 2 * f
    is_saddle = (values[0] < -(eps**0.5)) & jnp.any(bends < -loop.precision.rounding(f))
    return is_saddle, jnp.where(jnp.isfinite(newton), x - newton, x), unit
