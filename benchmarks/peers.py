"""Time jaxqn against its peers, warm and from the first call. See docs/performance.md."""

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import Worker, print_setting, print_table, race, seconds_of
from jax import Array
from rivals import JAX_PEERS, SCIPY_PEERS, solve_with_scipy, tolerances
from workloads import FIRST_AT_DEFAULTS, NUMBERS, Workload, workload

import jaxqn
from jaxqn.plots import new_figure

MAXITER = 2000
SUBSAMPLE = 16
DIFFERENTIATED = 6


class Entry(NamedTuple):
    number: int
    solver: str
    form: str
    tol: float | None = None
    gradient: bool = False


class Test(NamedTuple):
    """The outside test: a gradient's norm, and the shares of starts that must meet it."""

    norm: float
    aim: float = 0.999
    least: float = 0.9
    """Giving up is quick, so a peer below this share is compared only if none solves more."""


class Score(NamedTuple):
    entry: Entry
    first_seconds: float
    run_seconds: float
    norms: np.ndarray

    def share(self, test: Test) -> float:
        return float(np.mean(self.norms <= test.norm))


class Summary(NamedTuple):
    name: str
    peer: str
    warm: list[float]
    """The seconds of our direct call, ours in jit, and the best peer."""
    first: list[float]
    """Those of the first call: ours, Optax's and Optimistix's, both under lax.map."""


def solve_batch(work: Workload, solver: str, form: str, x0s: Array, args: Any, tol: Any) -> Array:
    if solver == "jaxqn":
        limits = {} if tol is None else {"gtol": tol, "maxiter": MAXITER}
        return jaxqn.minimize_batch(work.fun, x0s, args, args_axes=0, **limits).x  # type: ignore[arg-type]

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
    """`first_seconds` includes the compiling only at a program's first tolerance."""
    work, run = workload(entry.number), runner(entry)
    first, _ = seconds_of(run)
    seconds, result = seconds_of(run)
    compiling = first - seconds
    if seconds < 0.1:
        seconds = race([run], 3)[0]
    xs = result[0] if entry.gradient else result
    seconds *= len(work.x0s) / len(xs)
    rows = (np.asarray(a, float)[: len(xs)] for a in (xs, *work.args))
    norms = np.linalg.norm(gradients_of(work.fun)(*rows), axis=1)
    return Score(entry, compiling + seconds, seconds, norms)


@cache
def gradients_of(fun: Callable[..., Array]) -> Callable[..., Array]:
    return jax.jit(jax.vmap(jax.grad(fun)))


def final(entries: list[Entry | None]) -> list[float]:
    """The median seconds of each entry, or NaN in place of a missing one."""
    distinct = list(dict.fromkeys(filter(None, entries)))
    medians = dict(zip(distinct, race(list(map(runner, distinct)), 11), strict=True))
    return [medians[entry] if entry else np.nan for entry in entries]


def warm_up() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(jax.grad(jnp.sin))(1.0)


def calibrated(worker: Worker, limit: float, entry: Entry, test: Test) -> Score | None:
    """The score at the loosest tolerance that meets the aim, or solves as much as any does."""
    scores: list[Score] = []
    ladder = tolerances(entry.solver, test.norm)
    if entry.number >= FIRST_AT_DEFAULTS:  # the aim is lower, so a looser one may do
        ladder = [100 * ladder[0], 10 * ladder[0], 3 * ladder[0], *ladder]
    for tol in ladder:
        if (found := worker.call(limit, score, entry._replace(tol=tol))) is None:
            break
        compiling = (first := [*scores, found][0]).first_seconds - first.run_seconds
        scores.append(found._replace(first_seconds=compiling + found.run_seconds))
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
    # At default options, a peer's median answer must be as good as our 99th percentile.
    test = (
        Test(gtol)
        if gtol
        else Test(float(np.quantile(scores["jaxqn", "jit"].norms, 0.99)), 0.5, 0.5)
    )
    limit, peers = options.limit, [s for s in JAX_PEERS if not gradient or "Optimistix" in s]
    for solver in peers:
        entry = Entry(number, solver, "lax.map", gradient=gradient)
        scores[solver, "lax.map"] = calibrated(worker, limit, entry, test)
    leader = fastest(scores, test, "lax.map")
    for solver in [leader.solver] if options.quick and leader else peers:
        entry = Entry(number, solver, "jit(vmap)", gradient=gradient)
        scores[solver, "jit(vmap)"] = (
            worker.call(limit, score, entry._replace(tol=mapped.entry.tol))
            if (mapped := scores[solver, "lax.map"])
            else calibrated(worker, limit, entry, test)
        )
    for solver in SCIPY_PEERS if gtol and not (gradient or options.quick) else ():
        scores[solver, "loop"] = calibrated(worker, limit, Entry(number, solver, "loop"), test)

    def cells(s: Score) -> list[str]:
        times = [f"{1e3 * s.run_seconds:,.0f}", f"{s.first_seconds:.1f}"]
        return [f"{s.entry.tol:.0e}" if s.entry.tol else "default", *times, f"{s.share(test):.2%}"]

    late = ["", f"over the limit of {limit:g} s", "", ""]
    print_table(
        f"{number}. {workload(number).name}" + ", value and gradient" * gradient,
        ["Solver", "Form", "Tolerance", "Warm, ms", "First call, s", f"‖g‖ <= {test.norm:.0e}"],
        ([*key, *(cells(s) if s else late)] for key, s in scores.items()),
    )
    return {key: s for key, s in scores.items() if s}, test


def fastest(scores: Any, test: Test, *forms: str) -> Entry | None:
    peers = [s for (_, form), s in scores.items() if s and form in forms]
    if not peers:
        return None
    return min(peers, key=lambda s: (-min(s.share(test), test.least), s.run_seconds)).entry


def measure(worker: Worker, options: Any, number: int) -> Summary:
    scores, test = heats(worker, options, number, False)
    best = fastest(scores, test, "lax.map", "jit(vmap)")
    ours = [scores["jaxqn", form].entry for form in ("direct", "jit")]
    warm = worker.call(None, final, [*ours, best])
    keys = ("jaxqn", "direct"), ("Optax L-BFGS", "lax.map"), ("Optimistix BFGS", "lax.map")
    first = [scores[key].first_seconds if key in scores else np.nan for key in keys]
    label = f"{best.solver}, {best.form}" if best else "none within the limit"
    summary = Summary(f"{number}. {workload(number).name}", label, warm, first)
    print(f"\nMedians, ms: {', '.join(f'{1e3 * t:.1f}' for t in warm)} (direct, jit, {label})")
    return summary


def differentiate(worker: Worker, options: Any) -> None:
    scores, test = heats(worker, options, DIFFERENTIATED, True)
    ours = scores["jaxqn", "jit"].entry
    entries = [ours._replace(gradient=False), ours, fastest(scores, test, "lax.map", "jit(vmap)")]
    alone, both, peer = worker.call(None, final, entries)
    print(f"\nValue and gradient: {1e3 * both:.0f} ms, {both / alone:.2f} times the solve alone.")
    print(f"Optimistix takes {peer / both:.2f} times as long.")


def report(summaries: list[Summary]) -> None:
    def cells(s: Summary) -> list[str]:
        direct, jitted, peer = s.warm
        ratios = (f"{ratio:.1f}" for ratio in (peer / direct, peer / jitted))
        row = [s.name, f"{1e3 * direct:.0f}", s.peer, *ratios, *(f"{t:.1f}" for t in s.first)]
        return ["over the limit" if cell == "nan" else cell for cell in row]

    header = ["Workload", "jaxqn, ms", "Fastest peer", "Peer / direct", "Peer / jit"]
    header += ["First call, s", "Optax's", "Optimistix's"]
    print_table("Ratios of medians", header, map(cells, summaries))
    first = np.log([s.first for s in summaries])
    optax, optimistix = np.exp(np.nanmean(first[:, :1] - first[:, 1:], axis=0))
    print(f"\nOur first call takes {optax:.2f} times Optax's, and {optimistix:.2f} Optimistix's.")


def draw(summaries: list[Summary], path: Path) -> None:
    figure, (warm, first) = new_figure(2)
    figure.set_size_inches(10, 1.5 + 0.4 * len(summaries))
    rows = np.arange(len(summaries))
    for axis, times, peer, label, digits in (
        (
            warm,
            [1e3 * np.array(s.warm)[[0, 2]] for s in summaries],
            "fastest peer",
            "warm call, ms",
            0,
        ),
        (first, [s.first[:2] for s in summaries], "Optax", "first call, s", 1),
    ):
        for column, (name, color) in enumerate((("jaxqn", "C0"), (peer, "0.6"))):
            widths = np.array(times)[:, column]
            bars = axis.barh(rows + 0.4 * column - 0.2, widths, 0.4, label=name, color=color)
            axis.bar_label(bars, fmt=f"{{:,.{digits}f}}", padding=2, fontsize=7)
        axis.set(xlabel=f"{label} (JAX {jax.__version__}, CPU)", ylim=(len(rows) - 0.4, -0.6))
        axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    warm.set(xscale="log", yticks=rows, yticklabels=[s.name for s in summaries])
    first.set(yticks=rows, yticklabels=[])
    for axis in warm, first:
        axis.margins(x=0.12)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=int, nargs="+", choices=NUMBERS, default=NUMBERS)
    parser.add_argument("--limit", type=float, default=15, help="seconds for each try of a peer")
    parser.add_argument("--quick", action="store_true", help="no SciPy, and one peer under vmap")
    parser.add_argument("--plot", type=Path, help="where to save a chart")
    options = parser.parse_args()
    warm_up()
    print_setting()
    worker = Worker(warm_up)
    summaries = [measure(worker, options, number) for number in options.workloads]
    if DIFFERENTIATED in options.workloads:
        differentiate(worker, options)
    worker.close()
    report(summaries)
    if options.plot:
        draw(summaries, options.plot)


if __name__ == "__main__":
    main()
