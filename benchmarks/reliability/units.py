"""Problems with each variable in a random unit. docs/reliability.md gives the method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.reliability.cutest import catalog
from benchmarks.shared.harness import print_table, run_parts
from benchmarks.shared.rivals import solve_with_scipy
from benchmarks.shared.workloads import chained_rosenbrock
from jaxqn.bench.workloads import extended_rosenbrock

LARGEST, DRAWS = 12, 2


def solve_in_units(fun: Any, x0: np.ndarray, draws: int, **options: Any) -> tuple[Any, np.ndarray]:
    """The results, first as given and then in units from 1e-6 to 1e6, and their plain x."""
    units = 1e6 ** np.random.default_rng(0).uniform(-1, 1, (1 + draws, x0.size))
    units[0] = 1
    units = units.astype(x0.dtype)
    results = jaxqn.minimize_batch(
        lambda x, unit: fun(x / unit), x0 * units, (units,), args_axes=0, **options
    )
    return results, np.asarray(results.x) / units


def is_right(evaluate: Any, x: np.ndarray) -> bool:
    """Whether SciPy, given the plain problem and this answer, finds next to nothing to gain."""
    f, seen = float(evaluate(x)[0]), []

    def recorded(point: np.ndarray) -> Any:  # SciPy may end outside the domain, at NaN
        value, gradient = evaluate(point)
        seen.append(float(value))
        return value, gradient

    solve_with_scipy("SciPy BFGS", recorded, x, (), 1e-10, 1000)
    return bool(np.isfinite(f) and f - np.nanmin(seen) <= 1e-6 * max(1, abs(f)))


def small() -> None:
    rows, wrong = [], []
    for name, problem in catalog(LARGEST).items():
        fun = partial(problem.objective, args=problem.args)
        x0 = np.asarray(problem.y0, float)
        results, xs = solve_in_units(fun, x0, DRAWS)
        evaluate = jax.jit(jax.value_and_grad(fun))
        for i in range(1, 1 + DRAWS):
            right, success = is_right(evaluate, xs[i]), bool(results.success[i])
            rows.append((right, success, float(results.nfev[i] / results.nfev[0])))
            if not (right and success):
                status = jaxqn.Status(int(results.status[i])).name
                wrong.append(f"{name} ({'right' if right else 'wrong'}, {status})")
    rights, successes, ratios = map(np.array, zip(*rows, strict=True))
    counts = len(rows), rights.sum(), (successes & ~rights).sum(), (rights & ~successes).sum()
    print_table(
        f"CUTEst, n <= {LARGEST}",
        ["Runs", "Right", "False successes", "False failures", "Evaluations over the plain's"],
        [[*counts, f"{np.exp(np.log(ratios).mean()):.2f}"]],
    )
    print("\n" + ", ".join(wrong))


def large() -> None:
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(1500, 1000)) / 30

    def regression(x: Any) -> Any:
        return jnp.sum(jnp.log(jnp.cosh(mixing.astype(x.dtype) @ (x - 1))))

    rows = []
    for fun in extended_rosenbrock, chained_rosenbrock, regression:
        for dtype in np.float32, np.float64:
            results, xs = solve_in_units(fun, rng.uniform(0.5, 2, 1000).astype(dtype), 4)
            solved = f"{results.success[1:].sum()} of 4"
            counts = results.nfev[0], f"{np.median(results.nfev[1:]):.0f}"
            rows.append([fun.__name__, dtype.__name__, solved, f"{abs(xs - 1).max():.0e}", *counts])
    header = ["Objective", "dtype", "Successes", "Largest error", "Evaluations, plain", "in units"]
    print_table("n = 1000", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, large, small)
