"""Basin hopping from random starts until the known global minimum, beside SciPy's."""

import argparse
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxqn
from benchmarks.shared.harness import print_setting, print_table, race, seconds_of, warm_up
from benchmarks.shared.rivals import on_host

CHAINS, TIMED_HOPS, MOST_HOPS = 2, 100, 20_000


def cluster(x: Array) -> Array:
    itself = jnp.eye(len(x) // 3, dtype=bool)
    squared = sum((axis[:, None] - axis[None]) ** 2 for axis in x.reshape(3, -1))
    inverse6 = jnp.where(itself, 0, 1 / jnp.where(itself, 1, squared) ** 3)
    return 2 * jnp.sum(inverse6**2 - inverse6)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x))


def ackley(x: Array) -> Array:
    cone = -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return cone - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * x))) + 20 + np.e


class Landscape(NamedTuple):
    fun: Any
    n: int
    half_width: float
    target: float


# The energies are those of the Cambridge Cluster Database.
LANDSCAPES = {
    "13 atoms": Landscape(cluster, 39, 1.25, -44.326801),
    "38 atoms": Landscape(cluster, 114, 1.8, -173.928427),
    "55 atoms": Landscape(cluster, 165, 2.0, -279.248470),
    "Rastrigin": Landscape(rastrigin, 10, 5.12, 1e-3),
    "Ackley": Landscape(ackley, 10, 32.768, 1e-3),
}


def measure(name: str, seeds: int) -> list[str]:
    fun, n, half_width, target = LANDSCAPES[name]
    starts = np.random.default_rng(0).uniform(-half_width, half_width, (seeds, CHAINS, n))
    ours = partial(jaxqn.basinhopping, fun, starts[0], key=0, niter=TIMED_HOPS)
    evaluate = on_host(jax.jit(jax.value_and_grad(fun)), float, ())

    def theirs() -> None:
        local = {"method": "L-BFGS-B", "jac": True}
        for x0 in starts[0]:
            scipy.optimize.basinhopping(evaluate, x0, TIMED_HOPS, minimizer_kwargs=local, seed=0)

    both, one, peer = race([ours, partial(ours, workers=1), theirs], 3)
    rows = []
    for seed, x0s in enumerate(starts):
        search = partial(jaxqn.basinhopping, fun, x0s, key=seed, niter=MOST_HOPS, target=target)
        seconds, found = seconds_of(search)
        is_found = min(evaluate(x)[0] for x in found.x) <= target + 1e-6
        rows.append((is_found, found.nit.sum() + CHAINS, found.nfev.sum(), seconds))
    share, solves, evaluations, seconds = np.mean(rows, axis=0)
    costs = f"{solves:,.0f}", f"{evaluations:,.0f}", f"{seconds:.2f}"
    return [
        name,
        f"{share * seeds:.0f} of {seeds}",
        *costs,
        f"{peer / both:.1f}",
        f"{peer / one:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--landscapes", nargs="+", choices=LANDSCAPES, default=LANDSCAPES)
    options = parser.parse_args()
    warm_up()
    print_setting()
    header = ["Landscape", "Found", "Solves", "Evaluations", "Seconds"]
    header += ["SciPy's time for a hop, over ours", "with one worker"]
    print_table("Means", header, (measure(name, options.seeds) for name in options.landscapes))


if __name__ == "__main__":
    main()
