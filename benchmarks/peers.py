"""Time jaxqn against its peers on six workloads. docs/performance.md gives the method."""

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
from workloads import GTOL, Workload, workload

import jaxqn
from jaxqn.plots import new_figure

MAXITER = 2000
SUBSAMPLE = 16
# Giving up is quick, so a peer below this share is compared only if none solves more.
LEAST_SHARE = 0.9


class Entry(NamedTuple):
    number: int
    solver: str
    form: str
    tol: float = GTOL
    gradient: bool = False


class Score(NamedTuple):
    entry: Entry
    compile_seconds: float
    run_seconds: float
    share: float


def batch_solver(work: Workload, solver: str, form: str) -> Callable[..., Array]:
    """A function from (starts, args, tol) to the solutions."""

    def batch(x0s: Array, args: Any, tol: Any) -> Array:
        options = {"gtol": tol, "maxiter": MAXITER}
        if solver == "jaxqn" and form != "jit(vmap)":
            return jaxqn.minimize_batch(work.fun, x0s, args, args_axes=0, **options).x

        def one(row: Any) -> Array:
            if solver == "jaxqn":
                return jaxqn.minimize(work.fun, *row, **options).x
            return JAX_PEERS[solver](work.fun, *row, tol, MAXITER)[0]

        return jax.vmap(one)((x0s, args)) if form == "jit(vmap)" else jax.lax.map(one, (x0s, args))

    return batch


def with_gradient(solve: Callable[..., Array], x0s: Array, args: Any, tol: Any) -> Any:
    """The solutions, and the gradient of their squared length in the last argument."""

    def loss(last: Array) -> tuple[Array, Array]:
        xs = solve(x0s, (*args[:-1], last), tol)
        return jnp.sum(xs**2), xs

    (value, xs), gradient = jax.value_and_grad(loss, has_aux=True)(args[-1])
    return xs, value, gradient


@cache
def compiled(entry: Entry) -> tuple[Callable[[float], Any], float]:
    """A function of the tolerance, and the seconds that it took to trace and compile."""
    work = workload(entry.number)
    jax.clear_caches()
    if entry.solver in SCIPY_PEERS:
        evaluate = jax.jit(jax.value_and_grad(work.fun))
        rows = [(work.x0s[i], [arg[i] for arg in work.args]) for i in range(SUBSAMPLE)]
        one = partial(solve_with_scipy, entry.solver, evaluate)
        seconds, _ = seconds_of(lambda: evaluate(np.asarray(rows[0][0]), *rows[0][1]))
        return lambda tol: np.array([one(*row, tol, MAXITER)[0] for row in rows]), seconds
    solve = batch_solver(work, entry.solver, entry.form)
    if entry.form == "direct":
        run = partial(solve, work.x0s, work.args)
        return run, seconds_of(lambda: run(GTOL))[0] - seconds_of(lambda: run(GTOL))[0]
    jitted = jax.jit(partial(with_gradient, solve) if entry.gradient else solve)
    seconds, program = seconds_of(lambda: jitted.lower(work.x0s, work.args, GTOL).compile())
    return partial(program, work.x0s, work.args), seconds


def runner(entry: Entry) -> Callable[[], Any]:
    return partial(compiled(entry._replace(tol=GTOL))[0], entry.tol)


def score(entry: Entry) -> Score:
    work, run = workload(entry.number), runner(entry)
    seconds, result = seconds_of(run)
    if seconds < 0.5:
        seconds = race([run], 3)[0]
    xs = result[0] if entry.gradient else result
    gradients = jax.vmap(jax.grad(work.fun))(xs, *(arg[: len(xs)] for arg in work.args))
    share = float(np.mean(np.linalg.norm(gradients, axis=1) <= GTOL))
    compile_seconds = compiled(entry._replace(tol=GTOL))[1]
    return Score(entry, compile_seconds, seconds * len(work.x0s) / len(xs), share)


def final(entries: list[Entry | None]) -> list[float]:
    """The median seconds of each entry, or NaN in place of a missing one."""
    medians = iter(race([runner(entry) for entry in entries if entry], 11))
    return [next(medians) if entry else np.nan for entry in entries]


def warm_up() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(jax.grad(jnp.sin))(1.0)


def calibrated(worker: Worker, limit: float, entry: Entry) -> Score | None:
    """The score at the loosest tolerance that solves 99.9%, or as much as any does."""
    scores: list[Score] = []
    for tol in tolerances(entry.solver, GTOL):
        if (found := worker.call(limit, score, entry._replace(tol=tol))) is None:
            break
        scores.append(found)
        if found.share >= 0.999:
            return found
    return next((s for s in scores if s.share >= max(t.share for t in scores) - 0.001), None)


def heats(worker: Worker, limit: float, number: int, gradient: bool) -> list[Score]:
    """Score every solver in every form, and print the table."""
    scores: dict[tuple[str, str], Score | None] = {}
    for form in ("jit",) if gradient else ("direct", "jit", "jit(vmap)"):
        entry = Entry(number, "jaxqn", form, gradient=gradient)
        scores["jaxqn", form] = worker.call(None, score, entry)
    for solver in (s for s in JAX_PEERS if not gradient or s.startswith("Optimistix")):
        entry = Entry(number, solver, "lax.map", gradient=gradient)
        scores[solver, "lax.map"] = mapped = calibrated(worker, limit, entry)
        entry = entry._replace(form="jit(vmap)")
        scores[solver, "jit(vmap)"] = (
            worker.call(limit, score, entry._replace(tol=mapped.entry.tol))
            if mapped
            else calibrated(worker, limit, entry)
        )
    for solver in () if gradient else SCIPY_PEERS:
        scores[solver, "loop"] = calibrated(worker, limit, Entry(number, solver, "loop"))

    def cells(s: Score) -> list[str]:
        times = [f"{1e3 * s.run_seconds:,.0f}", f"{s.compile_seconds:.1f}"]
        return [f"{s.entry.tol:.0e}", *times, f"{s.share:.2%}"]

    late = ["", f"over the limit of {limit:g} s", "", ""]
    print_table(
        f"{number}. {workload(number).name}" + ", value and gradient" * gradient,
        ["Solver", "Form", "Tolerance", "Run, ms", "Compile, s", "Solved"],
        ([*key, *(cells(s) if s else late)] for key, s in scores.items()),
    )
    return [s for s in scores.values() if s]


def fastest(scores: list[Score], *forms: str) -> Entry | None:
    peers = [s for s in scores if s.entry.solver != "jaxqn" and s.entry.form in forms]
    if not peers:
        return None
    return min(peers, key=lambda s: (-min(s.share, LEAST_SHARE), s.run_seconds)).entry


def draw(times: dict[str, list[float]], path: Path) -> None:
    figure, (axis,) = new_figure(1)
    figure.set_size_inches(8, 4.2)
    rows = np.arange(len(times))
    series = {0: "jaxqn", 3: "fastest peer, in its best form", 4: "fastest peer under jit(vmap)"}
    for offset, (column, label) in enumerate(series.items()):
        widths = [1e3 * row[column] for row in times.values()]
        color = ["C0", "0.45", "0.75"][offset]
        bars = axis.barh(rows + 0.27 * (offset - 1), widths, 0.27, label=label, color=color)
        axis.bar_label(bars, fmt="{:,.0f}", padding=2, fontsize=8)
    axis.set_yticks(rows, list(times))
    axis.set(xscale="log", xlabel=f"milliseconds for the whole batch (JAX {jax.__version__}, CPU)")
    axis.margins(x=0.1)
    axis.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--workloads", type=int, nargs="+", choices=range(1, 7), default=range(1, 7)
    )
    parser.add_argument("--limit", type=float, default=10, help="seconds for each try of a peer")
    parser.add_argument("--plot", type=Path, help="where to save a chart")
    options = parser.parse_args()
    print_setting()
    worker, times, rows = Worker(warm_up), {}, []
    for number in options.workloads:
        scores = heats(worker, options.limit, number, False)
        best = fastest(scores, "lax.map", "jit(vmap)")
        entries = [*(s.entry for s in scores[:3]), best, fastest(scores, "jit(vmap)")]
        times[workload(number).name] = medians = worker.call(None, final, entries)
        direct, jitted, habit, peer, vmapped = medians
        ratios = peer / direct, vmapped / direct, peer / jitted, habit / jitted
        label = f"{best.solver}, {best.form}" if best else "none within the limit"
        cells = ["over the limit" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios]
        rows.append([number, f"{1e3 * direct:.0f}", label, *cells])
    if 6 in options.workloads:
        scores = heats(worker, options.limit, 6, True)
        entries = [
            Entry(6, "jaxqn", "jit"),
            scores[0].entry,
            fastest(scores, "lax.map", "jit(vmap)"),
        ]
        alone, both, peer = worker.call(None, final, entries)
        print(
            f"\nValue and gradient: {1e3 * both:.0f} ms, {both / alone:.2f} times the solve alone."
        )
        print(f"Optimistix takes {peer / both:.2f} times as long.")
    worker.close()
    header = ["Workload", "jaxqn, ms", "Fastest peer", "Peer / direct", "Peer in vmap / direct"]
    print_table("Ratios of medians", [*header, "Peer / jit", "Our vmap / jit"], rows)
    if options.plot:
        draw(times, options.plot)


if __name__ == "__main__":
    main()
