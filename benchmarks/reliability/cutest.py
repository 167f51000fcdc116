"""jaxqn and its peers on the unconstrained CUTEst problems of sif2jax.

docs/reliability.md gives the method.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

import jax
import numpy as np

import jaxqn
from benchmarks.shared.harness import print_setting, print_table, seconds_of
from benchmarks.shared.rivals import JAX_PEERS, SCIPY_PEERS, solve_with_scipy
from jaxqn.bench import Record, plot_profiles, read_csv
from jaxqn.bench.peers import Answer, tolerances
from jaxqn.bench.records import writer

GTOL, MAXITER = 1e-6, 3000
SOLVERS = ("auto", *SCIPY_PEERS, "Optimistix BFGS", "Optax L-BFGS")
REFERENCE = "SciPy BFGS"
# Start 0 is the standard one; start 1 moves each coordinate by about this share of itself.
PERTURBATION = 0.1
# Larger problems get only the standard start: SciPy's O(n³) update takes minutes on each.
LARGEST_SMALL = 200


@cache
def catalog(largest: int, kind: str = "unconstrained") -> dict[str, Any]:
    """The "unconstrained" or "bounded" problems with at most this many variables."""
    jax.config.update("jax_enable_x64", True)
    # Its constrained problems take minutes to import, and none of them is used.
    sys.modules.setdefault("sif2jax.cutest._constrained_minimisation", MagicMock())
    import sif2jax  # it builds arrays on import, so float64 must be on by now

    return {
        problem.name: problem
        for problem in getattr(sif2jax, f"{kind}_minimisation_problems")
        if jax.eval_shape(partial(getattr, problem, "y0")).size <= largest
    }


def starts_of(problem: Any) -> tuple[np.ndarray, np.ndarray]:
    x0 = np.asarray(problem.y0, float)
    noise = np.random.default_rng(0).normal(size=x0.shape)
    return x0, x0 + PERTURBATION * np.where(x0 == 0, 1, np.abs(x0)) * noise


def solver_for(name: str, fun: Any, evaluate: Any, x0: np.ndarray) -> Callable[..., Any]:
    """A function from (start, tolerance) to an answer."""
    if name in SCIPY_PEERS:
        return lambda x, tol: solve_with_scipy(name, evaluate, x, (), tol, MAXITER)
    if name in JAX_PEERS:
        peer = jax.jit(lambda x, tol: JAX_PEERS[name](fun, x, (), tol, MAXITER))
        return peer.lower(x0, GTOL).compile()

    def solve(x: Any, tol: Any) -> Any:
        result = jaxqn.minimize(fun, x, method=name, gtol=tol, maxiter=MAXITER)
        return Answer(result.x, result.nit, result.nfev, result.success)

    return solve


def start_count(n: int) -> int:
    return 2 if n <= LARGEST_SMALL else 1


def run_problem(largest: int, name: str, solvers: list[str]) -> list[Record]:
    warnings.simplefilter("ignore")  # SciPy warns of each overflow
    problem = catalog(largest)[name]
    fun, starts = partial(problem.objective, args=problem.args), starts_of(problem)
    x0, evaluate = starts[0], jax.jit(jax.value_and_grad(fun))
    evaluate(x0)
    records = []
    for solver in solvers:
        compile_seconds, solve = seconds_of(partial(solver_for, solver, fun, evaluate, x0))
        for number, start in enumerate(starts[: start_count(x0.size)]):
            # A peer gets, for each problem, the loosest tolerance at which it passes.
            for tol in tolerances(solver, GTOL):
                seconds, (x, nit, nfev, _) = seconds_of(partial(solve, start, tol))
                value, gradient = evaluate(x)
                norm = float(np.linalg.norm(gradient))
                solved = bool(norm <= GTOL and np.isfinite(value) and nit <= MAXITER)
                if solved or nit >= MAXITER or (solver in JAX_PEERS and nfev >= 4 * MAXITER):
                    break
            counts = x0.size, number, solved, int(nit), int(nfev), seconds, compile_seconds
            records.append(Record(solver, name, *counts, fun=float(value), grad_norm=norm))
    return records


def is_higher(f: float, other: float) -> bool:
    return bool(np.isfinite(other) and not f <= other + 1e-4 * max(1, abs(other)))


def report(title: str, records: list[Record]) -> None:
    table = {(r.method, r.problem): r for r in records}
    names = sorted({r.problem for r in records})
    solvers = [solver for solver in SOLVERS if all((solver, p) in table for p in names)]
    least = {p: float(np.fmin.reduce([table[s, p].fun for s in solvers])) for p in names}
    rows = []
    for solver in solvers:
        pairs = [(table[solver, p], table[REFERENCE, p]) for p in names]
        ratios = [a.nfev / b.nfev for a, b in pairs if a.solved and b.solved]
        higher = sum(is_higher(a.fun, b.fun) for a, b in pairs)
        lower = sum(is_higher(b.fun, a.fun) for a, b in pairs)
        rows.append(
            [
                solver,
                sum(a.solved for a, _ in pairs),
                f"{np.exp(np.mean(np.log(ratios))):.2f}",
                sum(is_higher(a.fun, least[a.problem]) for a, _ in pairs),
                f"{higher} / {lower}",
            ]
        )
    header = ["Solver", "Solved", "Evaluations", "f above the best", "f above / below SciPy BFGS"]
    print_table(f"{title}: {len(names)} problems", header, rows)
    print("\nauto fails on", ", ".join(p for p in names if not table["auto", p].solved) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-n", type=int, default=LARGEST_SMALL)
    parser.add_argument("--workers", type=int, default=1, help="processes; more disturb the times")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a run resumes from here")
    peers = [solver for solver in SOLVERS[1:] if solver != REFERENCE]
    parser.add_argument(
        "--peers", nargs="*", choices=peers, default=peers, help="beside SciPy BFGS"
    )
    options = parser.parse_args()
    solvers = "auto", REFERENCE, *options.peers
    print_setting()
    path = options.out / "cutest.csv"
    records = read_csv(path) if path.exists() else []
    done = {(r.method, r.problem) for r in records if r.start == start_count(r.n) - 1}
    known, write = {(r.method, r.instance) for r in records}, writer(path, resume=True)
    jobs = {
        name: [solver for solver in solvers if (solver, name) not in done]
        for name in catalog(options.max_n)
    }
    jobs = {name: missing for name, missing in jobs.items() if missing}
    run = partial(run_problem, options.max_n)
    with ExitStack() as stack:
        each: Any = map
        if options.workers > 1:
            each = stack.enter_context(
                ProcessPoolExecutor(options.workers, get_context("spawn"))
            ).map
        for found in each(run, jobs, jobs.values()):
            for record in (r for r in found if (r.method, r.instance) not in known):
                records.append(record)
                write(record)
    for largest in sorted({min(LARGEST_SMALL, options.max_n), options.max_n}):
        for start, kind in enumerate(("standard", "perturbed")[: start_count(largest)]):
            chosen = [r for r in records if r.n <= largest and r.start == start]
            report(f"n <= {largest}, {kind} starts", chosen)
    chosen = [r for r in records if r.n <= options.max_n and r.start == 0]
    plot_profiles(chosen, path.with_suffix(".png"))


if __name__ == "__main__":
    main()
