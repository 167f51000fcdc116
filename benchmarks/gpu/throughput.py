"""Solves per second on this machine's device, for jaxqn and its peers, as CSV and plot."""

import argparse
import csv
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxqn
from benchmarks.shared.harness import print_table, race, seconds_of
from benchmarks.shared.rivals import JAX_PEERS, tolerances
from benchmarks.shared.workloads import extended_rosenbrock
from jaxqn.bench import machine
from jaxqn.plots import new_figure

GTOL = {"float32": 1e-3, "float64": 1e-6}
MAXITER = 2000
SOLVERS = "jaxqn", "Optimistix BFGS", "Optax L-BFGS"


def share_solved(xs: Any, gtol: float) -> float:
    norms = np.linalg.norm(jax.vmap(jax.grad(extended_rosenbrock))(xs), axis=1)
    return float(np.mean(norms <= gtol))


def solver_of(name: str, starts: Any, method: str) -> Callable[[], Any]:
    """A peer runs under `vmap`, at the loosest tolerance that solves the first few starts."""
    gtol = GTOL[starts.dtype.name]
    if name == "jaxqn":
        options = {"method": method, "gtol": gtol, "maxiter": MAXITER}
        return lambda: jaxqn.minimize_batch(extended_rosenbrock, starts, **options).x  # type: ignore[arg-type]

    def make() -> Any:
        one = partial(JAX_PEERS[name], extended_rosenbrock, args=(), maxiter=MAXITER)
        return jax.jit(jax.vmap(lambda x0, tol: one(x0, tol=tol).x, (0, None)))

    trial, found = make(), {}
    for tol in tolerances(name, gtol):
        found[tol] = share_solved(trial(starts[:8], tol), gtol)
        if found[tol] == 1:
            break
    return partial(make(), starts, max(found, key=found.__getitem__))


def measure(solver: str, n: int, count: int, dtype: str, method: str) -> dict[str, Any]:
    starts = jax.device_put(np.random.default_rng(0).uniform(-2, 2, (count, n)).astype(dtype))
    solve = solver_of(solver, starts, method)
    first, xs = seconds_of(solve)
    (seconds,) = race([solve], 3)
    return {
        "solver": solver,
        "n": n,
        "starts": count,
        "solves_per_second": round(count / seconds, 1),
        "share_converged": round(share_solved(xs, GTOL[dtype]), 5),
        "run_seconds": round(seconds, 6),
        "compile_seconds": round(max(first - seconds, 0), 2),
    }


def draw(rows: list[dict[str, Any]], title: str, path: Path) -> None:
    figure, (axis,) = new_figure(1)
    figure.set_size_inches(9, 4.5)
    for color, n in enumerate(sorted({row["n"] for row in rows})):
        for solver, style in zip(SOLVERS, ("o-", "x--", "+:"), strict=True):
            if own := [row for row in rows if (row["solver"], row["n"]) == (solver, n)]:
                points = ([row[name] for row in own] for name in ("starts", "solves_per_second"))
                axis.loglog(*points, style, color=f"C{color}", label=f"{solver}, n = {n}")
    axis.set(xlabel="starts", ylabel="solves per second", title=title)
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", choices=["cpu", "gpu"], default=jax.default_backend())
    add("--dimensions", type=int, nargs="+", default=[2, 10, 100, 1000], help="even numbers")
    add("--starts", type=int, nargs="+", default=[16, 256, 4096, 65536, 1048576])
    add("--dtype", choices=["float32", "float64"], default="float64")
    add("--method", default="auto")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--limit", type=float, default=5, help="skip a batch expected to take more seconds")
    add("--csv", type=Path, default=Path("throughput.csv"))
    options = parser.parse_args()
    if any(n < 2 or n % 2 for n in options.dimensions) or min(options.starts) < 1:
        parser.error("--dimensions must be even, and all sizes positive")
    try:
        device = machine.find_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    hardware, rows = machine.hardware(device), []
    rate: dict[tuple[str, int], float] = {}
    setting = {"dtype": options.dtype, "method": options.method, "hardware": hardware}
    with options.csv.open("w", newline="", buffering=1) as file, jax.default_device(device):
        for n, count, solver in product(
            options.dimensions, sorted(options.starts), options.solvers
        ):
            if (solver, n) in rate and count > options.limit * rate[solver, n]:
                continue
            try:
                row = measure(solver, n, count, options.dtype, options.method)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                print(f"{solver} has run out of memory at {count} x n={n}")
                continue
            print(row, flush=True)
            rate[solver, n] = row["solves_per_second"]
            rows.append({**row, **setting, "versions": machine.versions()})
            csv.writer(file).writerows([rows[0]] * (len(rows) == 1) + [rows[-1].values()])
    print_table("Throughput", list(rows[0])[:7], (list(row.values())[:7] for row in rows))
    draw(rows, f"{hardware}, {options.dtype}", options.csv.with_suffix(".png"))
    print(f"Saved {options.csv} and {options.csv.with_suffix('.png')}")


if __name__ == "__main__":
    main()
