"""Models that people fit, in their own physical units, and noisy data for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

TRUTH_SPREAD, START_SPREAD = 0.1, 0.25


@dataclass(frozen=True)
class Family:
    """A curve(p, t), its typical parameters, and the noise on its data."""

    curve: Callable[[Any, Any], Any]
    typical: tuple[float, ...]
    t: np.ndarray
    noise: float | str
    """A standard deviation, "poisson" for counts, or "binomial" for shares of 200 trials."""
    sizes: tuple[float, ...] | None = None
    """What the spreads are shares of, where that is not `typical`: a peak moves by its width."""
    even: tuple[int, ...] = ()
    """The parameters whose sign the curve ignores."""

    def loss(self, p: Array, y: Array) -> Array:
        """As a user would write it: no weights, no scaling, and no constant taken out."""
        model = self.curve(p, self.t.astype(p.dtype))
        if self.noise == "poisson":
            return jnp.sum(model - y * jnp.log(model))
        if self.noise == "binomial":
            return -200 * jnp.sum(y * jnp.log(model) + (1 - y) * jnp.log1p(-model))
        return jnp.sum((model - y) ** 2)

    def variance(self, model: np.ndarray) -> np.ndarray:
        if self.noise == "poisson":
            return model
        return model * (1 - model) / 200 if self.noise == "binomial" else 0 * model + self.noise**2  # type: ignore[operator]

    def is_right(self, found: Any, fit: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each row, whether all parameters are within 0.1 standard errors of `fit`."""
        found = np.array(found, float)
        found[:, self.even] = np.abs(found[:, self.even])
        return (np.abs(found - fit[: len(found)]) <= 0.1 * errors[: len(found)]).all(axis=1)

    def draw(self, count: int, dtype: Any, seed: int = 0) -> tuple[np.ndarray, ...]:
        """The starts, the data and the true parameters."""
        rng, shape = np.random.default_rng(seed), (count, len(self.typical))
        sizes = np.abs(self.sizes or self.typical)
        truth = self.typical + TRUTH_SPREAD * sizes * rng.uniform(-1, 1, shape)
        starts = truth + START_SPREAD * sizes * rng.uniform(-1, 1, shape)
        with jax.enable_x64(True):
            model = np.asarray(jax.vmap(self.curve, (0, None))(jnp.asarray(truth), self.t))
        if self.noise == "poisson":
            y: np.ndarray = rng.poisson(model)
        elif self.noise == "binomial":
            y = rng.binomial(200, model) / 200
        else:
            y = rng.normal(model, float(self.noise))
        return starts.astype(dtype), y.astype(dtype), truth

    def reference(self, y: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit and its standard errors, by Fisher scoring in float64 from the truth.

        The grid is rounded as the data are, so that this is the problem that a solver gets.
        """
        t, p, sizes = (
            self.t.astype(y.dtype).astype(float),
            truth,
            np.abs(self.sizes or self.typical),
        )
        with jax.enable_x64(True):
            both = jax.jit(jax.vmap(lambda p: (self.curve(p, t), jax.jacfwd(self.curve)(p, t))))
            for _ in range(100):
                model, J = map(np.asarray, both(p))
                J, weights = J * sizes, 1 / self.variance(model)
                covariance = np.linalg.inv(np.einsum("bki,bk,bkj->bij", J, weights, J))
                step = np.einsum("bij,bkj,bk->bi", covariance, J, weights * (y - model))
                p = p + 0.7 * step * sizes
        errors = np.sqrt(np.einsum("bii->bi", covariance))
        if not (np.abs(step) < 1e-5 * errors).all():
            raise RuntimeError("the reference fit has not converged")
        return p, errors * sizes


def _gaussian(t: Any, center: Any, width: Any) -> Any:
    return jnp.exp(-0.5 * ((t - center) / width) ** 2)


def _impedance(p: Any, frequency: Any) -> Any:
    """The logarithm of |R + 1 / (1/P + i w C)|."""
    wt = 2 * np.pi * frequency * p[1] * p[2]
    return 0.5 * jnp.log(((p[0] + p[1]) ** 2 + (p[0] * wt) ** 2) / (1 + wt**2))


FAMILIES = {
    "emission line (m)": Family(
        lambda p, t: p[0] * _gaussian(t, p[1], p[2]) + p[3],
        (3e-14, 6.563e-7, 4e-10, 5e-15),
        np.linspace(6.54e-7, 6.586e-7, 60),
        6e-16,
        (3e-14, 8e-10, 4e-10, 5e-15),
        even=(2,),
    ),
    "resonance (Hz)": Family(
        lambda p, t: p[3] - p[0] / (1 + ((t - p[1]) / p[2]) ** 2),
        (0.03, 2.87e9, 4e6, 1.0),
        np.linspace(2.85e9, 2.89e9, 64),
        1e-3,
        (0.03, 8e6, 4e6, 1.0),
        even=(2,),
    ),
    "fluorescence counts (s)": Family(
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2],
        (8e3, 3e-9, 40),
        np.linspace(0, 2.5e-8, 64),
        "poisson",
    ),
    "Michaelis-Menten (mol/l)": Family(
        lambda p, t: p[0] * t / (p[1] + t), (2e-7, 5e-5), np.geomspace(2e-6, 1e-3, 16), 4e-9
    ),
    "Arrhenius (J/mol)": Family(
        lambda p, t: p[0] * jnp.exp(-p[1] / (8.314 * t)), (2e5, 3e4), np.linspace(280, 420, 20), 0.3
    ),
    "Hill dose-response (mol/l)": Family(
        lambda p, t: p[0] + (p[1] - p[0]) / (1 + (p[2] / t) ** p[3]),
        (300, 2.4e4, 3e-8, 1.3),
        np.geomspace(1e-10, 1e-5, 24),
        300,
    ),
    "oral dose (s, kg/m³)": Family(
        lambda p, t: p[0] * (jnp.exp(-p[1] * t) - jnp.exp(-p[2] * t)),
        (1e-2, 3e-5, 4e-4),
        np.geomspace(300, 1e5, 20),
        1.5e-4,
    ),
    "logistic growth (cells)": Family(
        lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))),
        (8e8, 4e-4, 2e4),
        np.linspace(0, 4.5e4, 30),
        1.5e7,
    ),
}
# These took no part in the design of the solver.
HELD_OUT = {
    "impedance (ohm, F)": Family(_impedance, (50, 1e4, 2.2e-10), np.geomspace(1e3, 1e9, 40), 0.02),
    "diode (A, V)": Family(
        lambda p, t: p[0] * jnp.expm1(t / p[1]), (2e-9, 0.048), np.linspace(0.3, 0.65, 25), 4e-6
    ),
    "probit mortality (kg)": Family(
        lambda p, t: 0.01 + 0.49 * (1 + erf(p[1] * jnp.log(t / p[0]))),
        (4e-6, 0.9),
        np.geomspace(5e-7, 3e-5, 12),
        "binomial",
    ),
    "two gamma lines (eV)": Family(
        lambda p, t: p[0] * _gaussian(t, p[1], p[2]) + p[3] * _gaussian(t, p[4], p[2]) + p[5],
        (900, 1.173e6, 2.5e4, 700, 1.332e6, 60),
        np.linspace(1.05e6, 1.45e6, 80),
        "poisson",
        (900, 5e4, 2.5e4, 700, 5e4, 60),
        even=(2,),
    ),
}
