"""What a direct call costs, and when each route repays its compiling. See docs/performance.md."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array

import jaxqn
from benchmarks.shared.harness import print_table, race, run_parts
from benchmarks.shared.workloads import workload
from jaxqn.bench.workloads import peak_data, peak_fit

FEW, ROUNDS = 16, 100
COUNTS = 16, 64, 256, 1024, 16_384
SHORT = 7, 11, 13, 17
START = np.array([-1.2, 1])


def valley_of(x: Array, p: Array) -> Array:
    return p[0] * (x[1] - x[0] ** 2) ** 2 + (p[1] - x[0]) ** 2


def with_new_data(solve: Callable[..., Any], x0: Any, sets: np.ndarray) -> Callable[[], Any]:
    rows = cycle(sets)
    return lambda: solve(x0, next(rows).copy())


def small_batches() -> list[tuple[str, Callable[..., Array], np.ndarray, np.ndarray]]:
    """Each has a name, an objective, its starts, and data for one call after another."""
    rng = np.random.default_rng(0)
    valleys = rng.uniform(0.99, 1.01, (64, 2)) * [100, 1]
    starts, peaks = peak_data(rng, 64)
    return [
        ("Rosenbrock, 1 start", valley_of, START[None], valleys),
        (f"Rosenbrock, {FEW} starts", valley_of, rng.uniform(-2, 2, (FEW, 2)), valleys),
        (f"peak fit, {FEW} starts", peak_fit, starts[:FEW], peaks),
    ]


def few() -> None:
    """Each call gets new data in `args`, which all its starts share."""
    rows = []
    for name, fun, x0s, sets in small_batches():
        solves: list[Any] = [
            partial(jaxqn.minimize_batch, objective, schedule=schedule)
            for schedule in ("auto", "serial")
            for objective in (fun, jax.jit(fun))
        ]
        solves.append(jax.jit(solves[0]))
        seconds = race([with_new_data(solve, x0s, sets) for solve in solves], ROUNDS)
        rows.append([name, *(f"{1e3 * s:.2f}" for s in seconds)])
    header = ["Objective", "Default", "Default, jitted objective", "Serial"]
    print_table("Milliseconds", [*header, "Serial, jitted objective", "Under `jit`"], rows)

    rosen = scipy.optimize.rosen
    ours, theirs = race(
        [
            partial(jaxqn.minimize, valley_of, START, np.array([100.0, 1])),
            partial(scipy.optimize.minimize, rosen, START, jac=scipy.optimize.rosen_der),
        ],
        ROUNDS,
    )
    print(
        f"\nOne `minimize` of Rosenbrock takes {ours / theirs:.1f} times as long as SciPy's BFGS."
    )


def routes() -> None:
    """The relay spares compiling, and one program runs faster. This shows by how much."""
    rows, (starts, peaks) = [], peak_data(np.random.default_rng(0), max(COUNTS))
    for count in COUNTS:
        batch = partial(jaxqn.minimize_batch, peak_fit, starts[:count], peaks[:count], args_axes=0)
        relay, serial = race([partial(batch, schedule=s) for s in ("relay", "serial")], 11)
        rows.append([f"{count:,}", *(f"{1e3 * s:.1f}" for s in (relay, serial))])
    print_table("Milliseconds for peak fits", ["Starts", "Relay", "One program"], rows)


def cores() -> None:
    """What a second core can give a short batch on this machine, and what a direct call adds."""

    def row(number: int) -> list[str]:
        work = workload(number)

        def finished(solve: Callable[..., Any], count: int | None = None) -> Callable[[], Any]:
            x0s, args = jax.tree.map(lambda a: a[:count], (work.x0s, work.args))

            def run() -> Any:
                with jax.enable_x64(x0s.dtype == np.float64):
                    return jax.block_until_ready(solve(x0s, args))

            return run

        direct = partial(jaxqn.minimize_batch, jax.jit(work.fun), args_axes=0, schedule="serial")
        inside = finished(jax.jit(direct))
        with ThreadPoolExecutor(2) as threads:

            def both() -> list[Any]:
                return [call.result() for call in [threads.submit(inside) for _ in range(2)]]

            one, two, *ours = race([inside, both, finished(direct), finished(direct, 1)], ROUNDS)
        return [f"{number}. {work.name}", *(f"{1e3 * s:.1f}" for s in (one, two / 2, *ours))]

    header = [
        "Workload",
        "Under `jit`",
        "Two such calls at once, halved",
        "Direct",
        "Direct, 1 start",
    ]
    print_table("Milliseconds for short batches", header, map(row, SHORT))


if __name__ == "__main__":
    run_parts(__doc__, few, routes, cores)
