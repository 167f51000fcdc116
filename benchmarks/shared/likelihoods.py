"""Statistical models with logarithms and logits as parameters, and simulated data for them.

Every parameter is of order one and none is redundant, so a Hessian tells whether a point is a
minimum. Some data sets have none: their classes separate, or a variance wants to be zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.ode import odeint
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, logsumexp


@dataclass(frozen=True)
class Model:
    loss: Callable[..., Array]
    simulate: Callable[[np.random.Generator], tuple[np.ndarray, ...]]
    n: int
    center: Any = 0.0
    spread: float = 1.0
    """Starts are normal around `center`."""
    lower: Any = None
    upper: Any = None
    exact: Callable[..., Array] | None = None
    """The loss in closed form, if `loss` only approximates it."""

    def draw(self, sets: int, starts: int, dtype: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """A row for each start, those of one data set together."""
        rng = np.random.default_rng(0)
        data = zip(*(self.simulate(rng) for _ in range(sets)), strict=True)
        rows = tuple(np.repeat(part, starts, axis=0).astype(dtype) for part in data)
        x0s = self.center + self.spread * rng.normal(size=(sets * starts, self.n))
        return np.clip(x0s, self.lower, self.upper).astype(dtype), rows


def design(rng: np.random.Generator, rows: int, n: int, dummies: int = 0) -> np.ndarray:
    """An intercept, indicators of groups, and correlated measurements."""
    groups = rng.integers(dummies + 1, size=rows)[:, None] == np.arange(dummies)
    measured = rng.normal(size=(rows, n - 1 - dummies)) + 0.5 * rng.normal(size=(rows, 1))
    return np.column_stack([np.ones(rows), groups, measured / 2])


def logistic(w: Array, X: Array, y: Array) -> Array:
    return jnp.sum(jnp.logaddexp(0, -y * (X @ w)))


def classes(rows: int, n: int, dummies: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    X = design(rng, rows, n, dummies)
    logits = X @ rng.normal(size=n) * min(1, 3 / np.sqrt(n))
    return X, np.where(rng.logistic(size=rows) < logits, 1.0, -1.0)


def poisson(w: Array, X: Array, y: Array) -> Array:
    return jnp.sum(jnp.exp(X @ w) - y * (X @ w))


def counts(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    X = design(rng, 80, 12, 5)
    return X, rng.poisson(np.exp(X @ rng.normal(size=12) * 0.7 - 0.5))


def negative_binomial(p: Array, X: Array, y: Array) -> Array:
    size, mean = jnp.exp(p[0]), jnp.exp(X @ p[1:])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return -jnp.sum(ways - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean))


def overdispersed(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    X = design(rng, 100, 4)
    return X, rng.poisson(np.exp(1 + X @ rng.normal(size=4) / 2) * rng.gamma(3, 1 / 3, 100))


def normal_mixture(p: Array, y: Array) -> Array:
    weights = jax.nn.log_softmax(jnp.append(p[6:], p.dtype.type(0)))
    z = (y[:, None] - p[None, :3]) * jnp.exp(-p[None, 3:6])
    return -jnp.sum(logsumexp((weights - p[3:6])[None] - z**2 / 2, axis=1))


def three_groups(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return (rng.normal(rng.choice([-2, 0, 2.5], 120), 0.6),)


def poisson_mixture(p: Array, y: Array) -> Array:
    weights = jax.nn.log_softmax(jnp.append(p[3:], p.dtype.type(0)))
    terms = (weights - jnp.exp(p[:3]))[None] + y[:, None] * p[None, :3] - gammaln(y + 1)[:, None]
    return -jnp.sum(logsumexp(terms, axis=1))


def three_rates(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return (rng.poisson(rng.choice([1, 6, 18], 150)),)


def gaussian_process(link: Callable[..., Array], p: Array, X: Array, y: Array) -> Array:
    """An amplitude, a noise and a length for each input."""
    scales, eye = link(p), jnp.eye(len(y), dtype=p.dtype)
    distances = jnp.sum(((X[:, None] - X[None]) / scales[None, None, 2:]) ** 2, axis=-1)
    factor = jnp.linalg.cholesky(scales[0] * jnp.exp(-distances / 2) + (scales[1] + 1e-3) * eye)
    z = solve_triangular(factor, y, lower=True)
    return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def wave(inputs: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Only the first input matters."""
    X = rng.uniform(0, 3, (24, inputs))
    return X, np.sin(3 * X[:, 0]) + 0.25 * rng.normal(size=24)


def hierarchical(p: Array, y: Array) -> Array:
    """Eight effects from one normal distribution. Its variance can collapse onto its mean."""
    mean, log_spread, effects = p[0], p[1], p[2:]
    prior = jnp.sum(((effects - mean) * jnp.exp(-log_spread)) ** 2 / 2 + log_spread)
    return prior + jnp.sum(((y - effects) / 0.5) ** 2) / 2


def student(p: Array, X: Array, y: Array) -> Array:
    freedom, z = jnp.exp(p[0]), (y - X @ p[2:]) * jnp.exp(-p[1])
    normaliser = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - p[0] / 2 - p[1]
    return jnp.sum((freedom + 1) / 2 * jnp.log1p(z**2 / freedom) - normaliser)


def heavy_tails(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    X = design(rng, 100, 4)
    return X, X @ rng.normal(size=4) + rng.standard_t(2, 100)


def templates(bins: int, shapes: int) -> tuple[np.ndarray, ...]:
    t, rng = np.linspace(0, 1, bins), np.random.default_rng(bins)
    signal = 300 * np.exp(-0.5 * ((t - 0.5) / 0.05) ** 2)
    return signal, 2e4 * np.exp(-4 * t), 0.02 * rng.normal(size=(bins, shapes))


def binned(shapes: int, p: Array, y: Array) -> Array:
    """A signal's strength, shape parameters, and a factor for each bin."""
    signal, background, changes = (a.astype(p.dtype) for a in templates(len(y), shapes))
    pulls, factors = p[1 : 1 + shapes], p[1 + shapes :]
    mean = p[0] * signal + background * jnp.exp(changes @ pulls) * factors
    penalty = jnp.sum(pulls**2) + jnp.sum(((factors - 1) / 0.05) ** 2)
    return jnp.sum(mean - y * jnp.log(mean) + gammaln(y + 1)) + penalty / 2


def binned_model(bins: int, shapes: int) -> Model:
    signal, background, changes = templates(bins, shapes)

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return (rng.poisson(signal + background * np.exp(changes @ rng.normal(size=shapes))),)

    sizes = 1, shapes, bins
    center, lower, upper = (np.repeat(v, sizes) for v in ((1, 0, 1), (0, -5, 0.1), (10, 5, 10.0)))
    return Model(partial(binned, shapes), simulate, sum(sizes), center, 0.05, lower, upper)


def growth(exact: bool, p: Any, t: Any) -> Array:
    rate, room = jnp.exp(p)
    if exact:
        return room / (1 + (room - 1) * jnp.exp(-rate * t))
    return odeint(
        lambda u, _: rate * u * (1 - u / room), t[0] + 1, t, rtol=1e-5, atol=1e-7, mxstep=500
    )


def decays(exact: bool, p: Any, t: Any) -> Array:
    """The middle member of a chain A -> B -> C."""
    a, b = jnp.exp(p)
    if exact:
        return 10 * a * (jnp.exp(-a * t) - jnp.exp(-b * t)) / (b - a)

    def change(u: Array, _: Array) -> Array:
        return jnp.stack([-a * u[0], a * u[0] - b * u[1]])

    return odeint(change, jnp.array([10, 0], t.dtype), t, rtol=1e-4, atol=1e-6, mxstep=500)[:, 1]


def ode_model(curve: Callable[..., Array], truth: np.ndarray) -> Model:
    t = np.arange(11.0)

    def loss(exact: bool, p: Array, y: Array) -> Array:
        return jnp.sum(((curve(exact, p, jnp.asarray(t, p.dtype)) - y) / 0.2) ** 2) / 2

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return (rng.normal(curve(True, truth, t), 0.2),)

    return Model(partial(loss, False), simulate, 2, truth, 0.4, exact=partial(loss, True))


MODELS = {
    "logistic regression": Model(logistic, partial(classes, 36, 6, 3), 6),
    "Poisson regression": Model(poisson, counts, 12, spread=0.5),
    "normal mixture": Model(normal_mixture, three_groups, 8),
    "Gaussian process": Model(partial(gaussian_process, jax.nn.softplus), partial(wave, 1), 3),
    "hierarchical": Model(hierarchical, lambda rng: (rng.normal(0, 1.6, 8),), 10),
    "binned, n = 121": binned_model(80, 40),
    "growth (ODE)": ode_model(growth, np.log([0.8, 10])),
}
# These took no part in the design of the solver.
HELD_OUT_MODELS = {
    "logistic regression, n = 40": Model(logistic, partial(classes, 200, 40, 16), 40, spread=0.3),
    "negative binomial": Model(negative_binomial, overdispersed, 5),
    "Poisson mixture": Model(poisson_mixture, three_rates, 5, np.array([1.5, 1.5, 1.5, 0, 0])),
    "Gaussian process, 2 inputs": Model(partial(gaussian_process, jnp.exp), partial(wave, 2), 4),
    "Student regression": Model(student, heavy_tails, 6),
    "binned, n = 161": binned_model(140, 20),
    "decay chain (ODE)": ode_model(decays, np.log([0.9, 0.3])),
}
