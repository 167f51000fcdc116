"""The objectives. Most are from Moré, Garbow and Hillstrom (1981) and Andrei (2008)."""

import jax.numpy as jnp
from jax import Array


def _one_to_n(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def powell_badly_scaled(x: Array) -> Array:
    u, v = x
    return (1e4 * u * v - 1) ** 2 + (jnp.exp(-u) + jnp.exp(-v) - 1.0001) ** 2


def beale(x: Array) -> Array:
    u, v = x
    return (1.5 - u * (1 - v)) ** 2 + (2.25 - u * (1 - v**2)) ** 2 + (2.625 - u * (1 - v**3)) ** 2


def biggs_exp6(x: Array) -> Array:
    t = jnp.arange(1, 14, dtype=x.dtype) / 10
    data = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((model - data) ** 2)


def chebyquad(x: Array) -> Array:
    # The recurrence, unlike arccos, also holds at starts outside [0, 1].
    t = 2 * x - 1
    previous, current, total = jnp.ones_like(t), t, jnp.zeros((), x.dtype)
    for i in range(1, x.size + 1):
        total += (jnp.mean(current) + (0 if i % 2 else 1 / (i * i - 1))) ** 2
        previous, current = current, 2 * t * current - previous
    return total


def variably_dimensioned(x: Array) -> Array:
    s = jnp.sum(_one_to_n(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + s**2 + s**4


def freudenstein_roth(x: Array) -> Array:
    u, v = x
    return (u - 13 + 5 * v**2 - v**3 - 2 * v) ** 2 + (u - 29 + v**3 + v**2 - 14 * v) ** 2


def penalty1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def rosenbrock(x: Array) -> Array:
    u, v = x.reshape(-1, 2).T
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


def chained_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def trigonometric(x: Array) -> Array:
    cos = jnp.cos(x)
    return jnp.sum((x.size - jnp.sum(cos) + _one_to_n(x) * (1 - cos) - jnp.sin(x)) ** 2)


def watson(x: Array) -> Array:
    t = jnp.arange(1, 30, dtype=x.dtype) / 29
    p = slope = jnp.zeros_like(t)
    for coefficient in x[::-1]:  # Horner's rule, for the polynomial and its derivative
        p, slope = p * t + coefficient, slope * t + p
    return jnp.sum((slope - p**2 - 1) ** 2) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    # Yuan (1991) misprints the last sign.
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def himmelblau(x: Array) -> Array:
    u, v = x
    return (u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2


def raydan1(x: Array) -> Array:
    return jnp.sum(_one_to_n(x) / 10 * (jnp.exp(x) - x))


def raydan2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


def diagonal3(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - _one_to_n(x) * jnp.sin(x))


def cube(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[1:] - x[:-1] ** 3) ** 2)


def white_holst(x: Array) -> Array:
    u, v = x.reshape(-1, 2).T
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


def psc1(x: Array) -> Array:
    u, v = x
    return (u**2 + u * v + v**2) ** 2 + jnp.sin(u) ** 2 + jnp.cos(v) ** 2


def goldstein_price(x: Array) -> Array:
    u, v = x
    first = 19 - 14 * u + 3 * u**2 - 14 * v + 6 * u * v + 3 * v**2
    second = 18 - 32 * u + 12 * u**2 + 48 * v - 36 * u * v + 27 * v**2
    return (1 + (u + v + 1) ** 2 * first) * (30 + (2 * u - 3 * v) ** 2 * second)


def six_hump_camel(x: Array) -> Array:
    u, v = x
    return 4 * u**2 - 2.1 * u**4 + u**6 / 3 + u * v - 4 * v**2 + 4 * v**4


def shallow(x: Array) -> Array:
    u, v = x.reshape(-1, 2).T
    return jnp.sum((u**2 - v) ** 2 + (1 - u) ** 2)


def strait(x: Array) -> Array:
    u, v = x.reshape(-1, 2).T
    return jnp.sum((u**2 - v) ** 2 + 100 * (1 - u) ** 2)


def schumer_steiglitz(x: Array) -> Array:
    return jnp.sum(x**4)


def schwefel(x: Array) -> Array:
    """As Sahu et al. (2022) print it, which is not Jamil and Yang's Schwefel 2.4."""
    u, v = x
    return (u - 1) ** 2 + (v - 1) ** 2 + (u - v**2) ** 2


def yuan_quartic(x: Array) -> Array:
    weights = jnp.array([1, 10, 100, 1000], x.dtype)
    return jnp.sum(weights * x**4 + x**3 + x**2 / weights)


def sine_valley(x: Array) -> Array:
    u, v = x
    return 100 * (v - jnp.sin(u)) ** 2 + u**2 / 4
