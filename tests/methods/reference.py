"""The papers' formulas in plain NumPy. These keep B and solve with it, as the papers do,
where the package keeps its inverse."""

import numpy as np
from numpy.linalg import norm, solve

BETAS = {
    "fr": lambda g, q, p: g @ g / (q @ q),
    "prp": lambda g, q, p: g @ (g - q) / (q @ q),
    "prp+": lambda g, q, p: max(0, g @ (g - q) / (q @ q)),
    "hs": lambda g, q, p: g @ (g - q) / (p @ (g - q)),
    "ls": lambda g, q, p: g @ (g - q) / -(p @ q),
    "dy": lambda g, q, p: g @ g / (p @ (g - q)),
    "wyl": lambda g, q, p: g @ (g - norm(g) / norm(q) * q) / (q @ q),
    "nprp": lambda g, q, p: (g @ g - norm(g) / norm(q) * abs(g @ q)) / (q @ q),
    "jmj": lambda g, q, p: (g @ g - norm(g) / norm(p) * abs(g @ p)) / (p @ (g - q)),
    "wam": lambda g, q, p: (g @ g - norm(g) / norm(p) * abs(p @ q)) / (q @ q),
}


def family(B, s, y, phi=0.0, tau=1.0):
    Bs = B @ s
    w = y / (s @ y) - Bs / (s @ Bs)
    kept = B - np.outer(Bs, Bs) / (s @ Bs) + phi * (s @ Bs) * np.outer(w, w)
    return tau * kept + np.outer(y, y) / (s @ y)


def broyden(phi):
    return lambda B, s, y, drop, g: family(B, s, y, phi)


def sr1(B, s, y, drop, g):
    r = y - B @ s
    return B + np.outer(r, r) / (r @ s)


def yuan(B, s, y, drop, g):
    return family(B, s, np.clip(2 * (drop + s @ g) / (s @ y), 0.01, 100) * y)


def mbfgs(B, s, y, drop, g):
    return family(B, s, y + max(2 * drop + (2 * g - y) @ s, 0) * s / (s @ s))


def cautious(epsilon):
    def update(B, s, y, drop, g):
        old = norm(g - y)
        return (
            family(B, s, y) if s @ y / (s @ s) >= epsilon * old ** (0.01 if old >= 1 else 3) else B
        )

    return update


def ssbfgs(B, s, y, drop, g):
    return family(B, s, y, tau=min(1, s @ y / (s @ B @ s)))


def ssbroyden(B, s, y, drop, g):
    b, h = s @ B @ s / (s @ y), y @ solve(B, y) / (s @ y)
    a = b * h - 1
    m = min(1, h * (1 - np.sqrt(a / (1 + a))))
    phi = max((m - 1) / a, min(1 / m, (1 - b) / b))
    sigma = 1 + a * phi
    e, r = sigma ** (-1 / (len(s) - 1)), min(1, 1 / b)
    return family(B, s, y, phi, min(r * e, sigma) if phi <= 0 else r * min(e, 1 / phi))


def limited(memory):
    pairs = []

    def update(B, s, y, drop, g):
        pairs.append((s, y))
        B = np.eye(len(s)) * (y @ y) / (s @ y)
        for pair in pairs[-memory:]:
            B = family(B, *pair)
        return B

    return update


def newton(Hg, g, q, p):
    return -Hg


def hybrid(signed_eta):
    return lambda Hg, g, q, p: -Hg + signed_eta * (g @ g) / (g @ p) * p


def iterates(fun, grad, x, B, update, direction, count, step=None):
    """`count` iterations, with Armijo's rule (1, 0.5, 0.1) unless `step` is given."""
    xs, d = [x], -solve(B, grad(x))
    for _ in range(count):
        q, alpha = grad(x), step or 1.0
        assert q @ d < 0
        while step is None and fun(x + alpha * d) > fun(x) + 0.1 * alpha * (q @ d):
            alpha /= 2
        x = x + alpha * d
        g = grad(x)
        B = update(B, x - xs[-1], g - q, fun(xs[-1]) - fun(x), g)
        d = direction(solve(B, g), g, q, d)
        xs.append(x)
    return np.array(xs), B
