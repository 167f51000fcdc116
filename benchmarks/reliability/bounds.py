"""Bounded problems: CUTEst, batches against the peers, and idle bounds."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from scipy.optimize import nnls

import jaxqn
from benchmarks.reliability.cutest import GTOL, LARGEST_SMALL, MAXITER, catalog, starts_of
from benchmarks.shared.harness import print_table, race, run_parts
from benchmarks.shared.rivals import solve_with_scipy
from benchmarks.shared.workloads import chained_rosenbrock
from jaxqn.bench.peers import tolerances
from jaxqn.bench.workloads import peak_data, peak_fit

SCIPY, SUBSAMPLE = "SciPy L-BFGS-B", 16


def projected_norm(x: Any, g: Any, lower: Any, upper: Any) -> np.ndarray:
    held = ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))
    norm = np.linalg.norm(np.where(held, 0, g), axis=-1)
    return np.where(((lower <= x) & (x <= upper)).all(axis=-1), norm, np.inf)


def evaluations(problem: Any) -> Iterator[tuple[float, float]]:
    """Ours and SciPy's from each start, or NaN where the answer fails the test."""
    fun = partial(problem.objective, args=problem.args)
    lower, upper = (np.asarray(side, float) for side in problem.bounds)
    evaluate = jax.jit(jax.value_and_grad(fun))

    def cost(answer: Any) -> float:
        x = np.asarray(answer.x)
        solved = projected_norm(x, evaluate(x)[1], lower, upper) <= GTOL
        return int(answer.nfev) if solved else np.nan

    for x0 in np.clip(starts_of(problem), lower, upper):
        ours = jaxqn.minimize(fun, x0, lower=lower, upper=upper, gtol=GTOL, maxiter=MAXITER)
        tries = (
            cost(solve_with_scipy(SCIPY, evaluate, x0, (), tol, MAXITER, (lower, upper)))
            for tol in tolerances(SCIPY, GTOL)
        )
        yield cost(ours), next((count for count in tries if count > 0), np.nan)


def cutest() -> None:
    problems = catalog(LARGEST_SMALL, "bounded")
    counts = np.array([list(evaluations(problem)) for problem in problems.values()])
    rows = []
    for start, pairs in zip(("standard", "perturbed"), counts.swapaxes(0, 1), strict=True):
        ratio = np.exp(np.nanmean(np.log(pairs[:, 0] / pairs[:, 1])))
        failed = np.array(list(problems))[np.isnan(pairs[:, 0])]
        rows.append([start, *np.isfinite(pairs).sum(axis=0), f"{ratio:.2f}", ", ".join(failed)])
    header = ["Starts", "jaxqn solves", "L-BFGS-B solves", "Evaluations over its", "We fail on"]
    print_table(f"{len(problems)} bounded problems", header, rows)


class Batch(NamedTuple):
    name: str
    fun: Callable[..., Any]
    x0s: np.ndarray
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    truth: np.ndarray | None = None


def least_squares(count: int, n: int) -> Batch:
    rng = np.random.default_rng(n)
    A, b = rng.normal(size=(2 * n, n)) / np.sqrt(n), rng.normal(size=(count, 2 * n))
    sides = np.zeros(n), np.full(n, np.inf)
    truth = np.array([nnls(A, row)[0] for row in b[:SUBSAMPLE]])
    name = f"non-negative least squares, {count} x n={n}"
    return Batch(
        name, lambda x, b: jnp.sum((A @ x - b) ** 2), np.ones((count, n)), b, *sides, truth
    )


def peaks() -> Batch:
    """The true background is zero, so its bound holds in half of the fits."""
    sides = np.array([0, -3, 0.1, 0]), np.array([10, 3, 5, 1.0])
    starts, data = peak_data(np.random.default_rng(0), 2048)
    return Batch("peak fits, 2048 x n=4", peak_fit, starts, data, *sides)


def timed(batch: Batch) -> Iterator[list[str]]:
    _, fun, x0s, data, lower, upper, truth = batch
    evaluate = jax.jit(jax.value_and_grad(fun))

    def ours() -> Any:
        options: Any = {"lower": lower, "upper": upper, "gtol": GTOL}
        return jaxqn.minimize_batch(fun, x0s, (data,), args_axes=0, **options).x

    def one(x0: Any, row: Any) -> Any:
        return jaxopt.LBFGSB(fun, tol=GTOL, maxiter=MAXITER).run(x0, (lower, upper), row).params

    def loop() -> np.ndarray:
        solve = partial(solve_with_scipy, SCIPY, evaluate, tol=GTOL, maxiter=MAXITER)
        rows = zip(x0s[:SUBSAMPLE], data, strict=False)
        return np.array([solve(x0, (row,), bounds=(lower, upper)).x for x0, row in rows])

    runs: dict[str, Callable[[], Any]] = {
        "jaxqn": ours,
        "JAXopt, lax.map": partial(jax.jit(partial(jax.lax.map, lambda r: one(*r))), (x0s, data)),
        "JAXopt, jit(vmap)": partial(jax.jit(jax.vmap(one)), x0s, data),
        "SciPy, in a loop": loop,
    }
    answers = [np.asarray(run()) for run in runs.values()]
    *in_jax, scipys = runs.values()  # SciPy's BLAS threads spin on, and would slow the next run
    times = np.multiply(race(in_jax, 5) + race([scipys], 5), [len(x0s) / len(a) for a in answers])
    for solver, xs, seconds in zip(runs, answers, times, strict=True):
        g = jax.vmap(jax.grad(fun))(xs, data[: len(xs)])
        share = np.mean(projected_norm(xs, g, lower, upper) <= GTOL)
        error = "" if truth is None else f"{abs(xs[:SUBSAMPLE] - truth).max():.0e}"
        yield [solver, f"{1e3 * seconds:,.0f}", f"{seconds / times[0]:.1f}", f"{share:.1%}", error]


def batches() -> None:
    for batch in peaks(), least_squares(1024, 20), least_squares(32, 300):
        header = ["Solver", "ms", "Over ours", "Solved", "Distance from nnls"]
        print_table(batch.name, header, timed(batch))


def idle() -> None:
    rng, rows = np.random.default_rng(0), []
    starts, data = peak_data(rng, 2048)
    for name, fun, x0s, args in (
        ("peak fits, n=4", peak_fit, starts, (data,)),
        ("Rosenbrock, n=10", chained_rosenbrock, rng.uniform(-2, 2, (2048, 10)), ()),
        ("Rosenbrock, n=100", chained_rosenbrock, rng.uniform(-2, 2, (64, 100)), ()),
    ):
        solve = partial(jaxqn.minimize_batch, fun, x0s, args, args_axes=0)
        plain, bounded = race([solve, partial(solve, lower=-1e3, upper=1e3)], 15)
        rows.append([name, f"{bounded / plain:.2f}"])
    print_table("Bounds that never hold", ["Batch", "Time over the unbounded solve's"], rows)


if __name__ == "__main__":
    run_parts(__doc__, cutest, batches, idle)
