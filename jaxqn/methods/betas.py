"""Conjugate-gradient coefficients.

Each is a function of the new gradient g, the previous gradient q and the previous
direction p. Any such function can stand wherever one of these does.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn.methods.algebra import dot, length

Beta = Callable[[Array, Array, Array], Array]


def fletcher_reeves(g: Array, q: Array, p: Array) -> Array:
    return dot(g, g) / dot(q, q)


def polak_ribiere(g: Array, q: Array, p: Array) -> Array:
    return dot(g, g - q) / dot(q, q)


def polak_ribiere_plus(g: Array, q: Array, p: Array) -> Array:
    return jnp.maximum(polak_ribiere(g, q, p), 0)


def hestenes_stiefel(g: Array, q: Array, p: Array) -> Array:
    return dot(g, g - q) / dot(p, g - q)


def liu_storey(g: Array, q: Array, p: Array) -> Array:
    return -dot(g, g - q) / dot(p, q)


def dai_yuan(g: Array, q: Array, p: Array) -> Array:
    return dot(g, g) / dot(p, g - q)


def wei_yao_liu(g: Array, q: Array, p: Array) -> Array:
    # Wan Osman et al. (2021) misprint the ratio as |g| / |p|.
    return (dot(g, g) - length(g) / length(q) * dot(g, q)) / dot(q, q)


def nprp(g: Array, q: Array, p: Array) -> Array:
    return (dot(g, g) - length(g) / length(q) * jnp.abs(dot(g, q))) / dot(q, q)


def jiang_ma_jian(g: Array, q: Array, p: Array) -> Array:
    # Wan Osman et al. (2021) divide by |q|², probably a misprint; see docs/methods.md.
    return (dot(g, g) - length(g) / length(p) * jnp.abs(dot(g, p))) / dot(p, g - q)


def wam(g: Array, q: Array, p: Array) -> Array:
    return (dot(g, g) - length(g) / length(p) * jnp.abs(dot(p, q))) / dot(q, q)


BETAS: dict[str, Beta] = {
    "fr": fletcher_reeves,
    "prp": polak_ribiere,
    "prp+": polak_ribiere_plus,
    "hs": hestenes_stiefel,
    "ls": liu_storey,
    "dy": dai_yuan,
    "wyl": wei_yao_liu,
    "nprp": nprp,
    "jmj": jiang_ma_jian,
    "wam": wam,
}


def as_beta(beta: str | Beta) -> Beta:
    if callable(beta):
        return beta
    if not isinstance(beta, str) or beta.lower() not in BETAS:
        raise ValueError(f"unknown beta {beta!r}: give a function or one of {', '.join(BETAS)}")
    return BETAS[beta.lower()]
