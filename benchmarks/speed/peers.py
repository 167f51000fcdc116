"""Time jaxqn against its peers, warm and from the first call. See docs/performance.md."""

import argparse
import statistics
from collections.abc import Callable, Container
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from benchmarks.shared.harness import Worker, print_setting, print_table, race, seconds_of, warm_up
from benchmarks.shared.rivals import JAX_PEERS, SCIPY_PEERS, solve_with_scipy
from benchmarks.shared.workloads import FIRST_AT_DEFAULTS, NUMBERS, Workload, workload
from jaxqn.bench.peers import PEERS, tolerances

MAXITER = 2000
SUBSAMPLE = 16
DIFFERENTIATED = 6
UNVERIFIED = "jaxqn, verify=False"
# Without gtol, Newton's step may gain at most this share of max(|f|, 1).
GAIN = {"float64": 1e-10, "float32": 1e-5}


class Entry(NamedTuple):
    number: int
    solver: str
    form: str
    tol: float | None = None
    gradient: bool = False


class Test(NamedTuple):
    """The outside test: the largest error, and the shares of starts that must be within it."""

    error: float
    aim: float
    least: float = 0.9
    """Giving up is quick, so a peer below this share is compared only if none solves more."""


class Score(NamedTuple):
    entry: Entry
    run_seconds: float
    errors: np.ndarray

    def share(self, test: Test) -> float:
        return float(np.mean(self.errors <= test.error))


class Summary(NamedTuple):
    name: str
    peer: str
    warm: list[float]
    """The seconds of our direct call, ours in jit, that with verify=False, and the best peer."""
    usual: list[float]
    """Those of Optimistix or Optax under `jit(vmap)`, and of a loop over SciPy."""
    first: list[float]
    """Those of the first call: ours, ours in jit with verify=False, and Optimistix's."""


jitted = cache(jax.jit)
"""The peers are jitted whole. So that a direct call need not trace it again, our objective is."""


def solve_batch(work: Workload, solver: str, form: str, x0s: Array, args: Any, tol: Any) -> Array:
    if solver in ("jaxqn", UNVERIFIED):
        options: Any = {} if tol is None else {"gtol": tol, "maxiter": MAXITER}
        options["verify"] = solver == "jaxqn"
        return jaxqn.minimize_batch(jitted(work.fun), x0s, args, args_axes=0, **options).x

    def one(row: Any) -> Array:
        return JAX_PEERS[solver](work.fun, *row, tol, MAXITER).x

    return jax.vmap(one)((x0s, args)) if form == "jit(vmap)" else jax.lax.map(one, (x0s, args))


def with_gradient(solve: Callable[..., Array], x0s: Array, args: Any, tol: Any) -> Any:
    """The solutions, and the gradient of their squared length in the last argument."""

    def loss(last: Array) -> tuple[Array, Array]:
        xs = solve(x0s, (*args[:-1], last), tol)
        return jnp.sum(xs**2), xs

    (value, xs), gradient = jax.value_and_grad(loss, has_aux=True)(args[-1])
    return xs, value, gradient


@cache
def program(number: int, solver: str, form: str, gradient: bool) -> Callable[[Any], Any]:
    """A function of the tolerance, which compiles when it is first called."""
    work = workload(number)
    if solver in SCIPY_PEERS:
        one = partial(solve_with_scipy, solver, jax.jit(jax.value_and_grad(work.fun)))
        rows = [(work.x0s[i], [arg[i] for arg in work.args]) for i in range(SUBSAMPLE)]
        return lambda tol: np.array([one(*row, tol, MAXITER).x for row in rows])
    solve: Any = partial(solve_batch, work, solver, form)
    if form != "direct":
        solve = jax.jit(partial(with_gradient, solve) if gradient else solve)
    return partial(solve, work.x0s, work.args)


def runner(entry: Entry) -> Callable[[], Any]:
    solve, dtype = program(*entry[:3], entry.gradient), workload(entry.number).x0s.dtype

    def run() -> Any:
        with jax.enable_x64(dtype == np.float64):
            return solve(entry.tol)

    return run


def score(entry: Entry) -> Score:
    work, run = workload(entry.number), runner(entry)
    run()
    seconds, result = seconds_of(run)
    if seconds < 0.1:
        seconds = race([run], 3)[0]
    xs = result[0] if entry.gradient else result
    rows = [np.asarray(a, float)[: len(xs)] for a in (xs, *work.args)]
    f, g = map(np.asarray, batched(jax.value_and_grad, work.fun)(*rows))
    errors = np.linalg.norm(g, axis=1)
    if work.gtol is None:
        curvatures, axes = np.linalg.eigh(np.nan_to_num(batched(jax.hessian, work.fun)(*rows)))
        gain = np.sum(np.einsum("bij,bi->bj", axes, g) ** 2 / np.abs(curvatures), axis=1) / 2
        errors = gain / np.maximum(np.abs(f), 1)
    return Score(entry, seconds * len(work.x0s) / len(xs), errors)


@cache
def batched(derivative: Any, fun: Callable[..., Array]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(derivative(fun)))


def final(entries: list[Entry | None]) -> list[float]:
    """The median seconds of each entry, or NaN in place of a missing one."""
    distinct = list(dict.fromkeys(filter(None, entries)))
    loops = [entry for entry in distinct if entry.solver in SCIPY_PEERS]
    medians: dict[Entry, float] = {}
    # SciPy goes last: its BLAS threads spin on after a call, and would take a core from the next.
    for group in [entry for entry in distinct if entry not in loops], loops:
        medians |= zip(group, race(list(map(runner, group)), 11), strict=True)
    for entry in loops:
        medians[entry] *= len(workload(entry.number).x0s) / SUBSAMPLE
    return [medians[entry] if entry else np.nan for entry in entries]


def first_calls(entries: list[Entry | None]) -> list[float]:
    """The median of three calls for each, with nothing compiled or traced."""

    def cold(entry: Entry | None) -> float:
        jax.clear_caches()
        program.cache_clear()
        return seconds_of(runner(entry))[0] if entry else np.nan

    rounds = [list(map(cold, entries)) for _ in range(3)]
    return list(map(statistics.median, zip(*rounds, strict=True)))


def calibrated(worker: Worker, limit: float | None, entry: Entry, test: Test) -> Score | None:
    """The score at the loosest tolerance that meets the aim, or solves as much as any does."""
    scores: list[Score] = []
    ladder = tolerances(entry.solver, test.error)
    if entry.number >= FIRST_AT_DEFAULTS:
        ladder = [10.0**-power for power in range(1, 10)]
    for tol in ladder:
        if (found := worker.call(limit, score, entry._replace(tol=tol))) is None:
            break
        scores.append(found)
        if found.share(test) >= test.aim:
            return scores[-1]
    best = max((s.share(test) for s in scores), default=0)
    return next((s for s in scores if s.share(test) >= best - 0.001), None)


def heats(worker: Worker, options: Any, number: int, gradient: bool) -> tuple[Any, Test]:
    """Score every solver in every form, and print the table."""
    scores: dict[tuple[str, str], Any] = {}
    gtol = workload(number).gtol
    for form in ("jit",) if gradient else ("direct", "jit"):
        scores["jaxqn", form] = worker.call(
            None, score, Entry(number, "jaxqn", form, gtol, gradient)
        )
    test = Test(gtol, 0.999) if gtol else Test(GAIN[workload(number).x0s.dtype.name], 0.99)
    entry = Entry(number, UNVERIFIED, "jit", gradient=gradient)
    scores[UNVERIFIED, "jit"] = calibrated(worker, None, entry, test)
    limit, peers = options.limit, [s for s in JAX_PEERS if not gradient or "Optimistix" in s]
    peers = [s for s in peers if not (options.quick and "JAXopt" in s and number != DIFFERENTIATED)]
    for solver in peers:
        entry = Entry(number, solver, "lax.map", gradient=gradient)
        scores[solver, "lax.map"] = calibrated(worker, limit, entry, test)
    leaders = [fastest(scores, test, among, "lax.map") for among in (JAX_PEERS, PEERS)]
    if options.quick and any(leaders):
        peers = [*dict.fromkeys(leader.solver for leader in leaders if leader)]
    for solver in peers:
        entry = Entry(number, solver, "jit(vmap)", gradient=gradient)
        scores[solver, "jit(vmap)"] = (
            worker.call(limit, score, entry._replace(tol=mapped.entry.tol))
            if (mapped := scores[solver, "lax.map"])
            else calibrated(worker, limit, entry, test)
        )
    for solver in () if gradient else SCIPY_PEERS:
        scores[solver, "loop"] = calibrated(worker, limit, Entry(number, solver, "loop"), test)

    def cells(s: Score) -> list[str]:
        tol = f"{s.entry.tol:.0e}" if s.entry.tol else "default"
        return [tol, f"{1e3 * s.run_seconds:,.0f}", f"{s.share(test):.2%}"]

    late = ["", f"over the limit of {limit:g} s", ""]
    print_table(
        f"{number}. {workload(number).name}" + ", value and gradient" * gradient,
        ["Solver", "Form", "Tolerance", "Warm, ms", "Right"],
        ([*key, *(cells(s) if s else late)] for key, s in scores.items()),
    )
    return {key: s for key, s in scores.items() if s}, test


def fastest(scores: Any, test: Test, solvers: Container[str], *forms: str) -> Entry | None:
    peers = [s for (solver, form), s in scores.items() if s and solver in solvers and form in forms]
    if not peers:
        return None
    return min(peers, key=lambda s: (-min(s.share(test), test.least), s.run_seconds)).entry


def measure(worker: Worker, options: Any, number: int, gradient: bool = False) -> Summary:
    scores, test = heats(worker, options, number, gradient)
    entries = {key: s.entry for key, s in scores.items()}
    best = fastest(scores, test, JAX_PEERS, "lax.map", "jit(vmap)")
    usual = fastest(scores, test, PEERS, "jit(vmap)"), fastest(scores, test, SCIPY_PEERS, "loop")
    inside, unverified = entries["jaxqn", "jit"], entries[UNVERIFIED, "jit"]
    direct = entries.get(("jaxqn", "direct"))
    *warm, vmapped, loop = worker.call(None, final, [direct, inside, unverified, best, *usual])
    first = [np.nan] * 3
    if number in options.first_calls:
        peer = entries.get(("Optimistix BFGS", "lax.map"))
        first = worker.call(None, first_calls, [direct or inside, unverified, peer])
    name = f"{number}. {workload(number).name}" + ", with grad" * gradient
    label = f"{best.solver}, {best.form}" if best else "none within the limit"
    print(
        f"\nMedians, ms (direct, jit, verify=False, {label}): {np.round(1e3 * np.array(warm), 1)}"
    )
    print(f"First calls, s (ours, verify=False, Optimistix): {np.round(first, 2)}", flush=True)
    return Summary(name, label, warm, [vmapped, loop], first)


def report(summaries: list[Summary]) -> None:
    def table(title: str, header: list[str], labels: list[list[str]], ratios: np.ndarray) -> None:
        means = np.exp(np.nanmean(np.log(ratios), axis=0))
        labels = [*labels, ["Geometric mean"] + [""] * (len(labels[0]) - 1)]
        cells = [[f"{r:.2f}".replace("nan", "") for r in row] for row in (*ratios, means)]
        print_table(title, header, (a + b for a, b in zip(labels, cells, strict=True)))

    warm = np.array([s.warm for s in summaries])
    table(
        "Warm: the fastest peer's time over ours",
        ["Workload", "Fastest peer", "Its ms", "Direct", "`jit`", "`verify=False`"],
        [[s.name, s.peer, f"{1e3 * s.warm[-1]:.0f}"] for s in summaries],
        warm[:, -1:] / warm[:, :-1],
    )
    table(
        "Warm: the time of the usual forms over that of our direct call",
        ["Workload", "Optimistix or Optax, `jit(vmap)`", "A loop over SciPy"],
        [[s.name] for s in summaries],
        np.array([s.usual for s in summaries]) / warm[:, :1],
    )
    if timed := [s for s in summaries if np.isfinite(s.first).all()]:
        first = np.array([s.first for s in timed])
        table(
            "First call: our time over Optimistix's",
            ["Workload", "Its seconds", "Default", "`verify=False`"],
            [[s.name, f"{s.first[-1]:.1f}"] for s in timed],
            first[:, :-1] / first[:, -1:],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=int, nargs="+", choices=NUMBERS, default=NUMBERS)
    parser.add_argument("--limit", type=float, default=15, help="seconds for each try of a peer")
    parser.add_argument("--quick", action="store_true", help="fewer peers, the best under vmap")
    parser.add_argument(
        "--first-calls", type=int, nargs="*", default=list(NUMBERS[4:]), metavar="NUMBER"
    )
    options = parser.parse_args()
    warm_up()
    print_setting()
    worker = Worker(warm_up)
    summaries = [measure(worker, options, number) for number in options.workloads]
    report(summaries)
    if DIFFERENTIATED in options.workloads:
        measure(worker, options, DIFFERENTIATED, gradient=True)
    worker.close()


if __name__ == "__main__":
    main()
