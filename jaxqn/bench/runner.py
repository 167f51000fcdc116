"""Running methods on problems."""

import math
import statistics
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.bench import machine
from jaxqn.bench.describing import described
from jaxqn.bench.importing import method_named
from jaxqn.bench.programs import Programs, Solver
from jaxqn.bench.records import Record, read_csv, writer
from jaxqn.bench.sheets import StrPath, require_new
from jaxqn.calls.options import parse, require_count
from jaxqn.calls.progress import progress_bar
from jaxqn.methods.named import Method
from jaxqn.problems import Problem, suite
from jaxqn.status import Status

# A solve this long needs no repeat to be timed well.
LONG_SECONDS = 0.2
# Published minima have about six digits.
SAME_MINIMUM = 1e-5


def run(
    methods: Iterable[str] | Mapping[str, str | Method],
    problems: str | Iterable[Problem],
    *,
    csv: StrPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    gtol: float = 1e-6,
    maxiter: int = 10_000,
    repeats: int = 3,
    progress: bool = False,
    together: bool | None = None,
) -> list[Record]:
    """Solve every start of every problem with every method, in float64, one at a time.

    Args:
        methods: names, or a mapping from labels to names or `Method`s. A name may also be
            "module:name", for a `Method` in a module of your own.
        problems: a suite's name, or `Problem`s.
        csv: a file that gets each record as soon as it is measured. One that exists is refused,
            unless `resume` or `overwrite` is given.
        resume: whether to keep that file's records and run only what is missing.
        overwrite: whether to replace that file, once there is a first record.
        device: "cpu" or "gpu".
        gtol: a start is solved if its gradient, evaluated afresh, has at most this length.
        maxiter: the most iterations.
        repeats: the run time is the median of this many runs. 0 only counts, and leaves the
            times NaN.
        progress: whether to show a progress bar.
        together: whether the problems of one size share a compiled program, which spares most
            of the compiling. By default they do if `repeats` is 0. A run time then includes
            the choice of the problem at each evaluation.

    Returns:
        One `Record` for each method and start, after those that `resume` has kept.

    Example:
        >>> from jaxqn import bench, problems
        >>> bowl = problems.Problem("bowl", lambda x: x @ x, starts=[[1, 2], [5, -3]])
        >>> print([record.solved for record in bench.run(["bfgs"], [bowl])])
        [True, True]
    """
    labelled, chosen = _labelled(methods), _distinct(problems)
    parse({"gtol": gtol, "maxiter": maxiter})
    require_count("repeats", repeats, least=0)
    if not isinstance(together, bool | None):
        raise TypeError(f"together must be True, False or None, got {together!r}")
    if resume and overwrite:
        raise ValueError("give resume or overwrite, and not both")
    if csv is not None and not (resume or overwrite):
        require_new(csv, "pass resume=True or overwrite=True")
    target = machine.find_device(device)
    setting: dict[str, Any] = {"gtol": gtol, "maxiter": maxiter, "device": device}
    records = read_csv(csv) if resume and csv is not None and Path(csv).exists() else []
    for record in records:
        method = labelled.get(record.method) if record.parts else None  # older files have none
        for name, value in (setting | (described(method, record.n) if method else {})).items():
            if (other := getattr(record, name)) != value:
                raise ValueError(
                    f"cannot resume {csv}: its {name} for {record.method} is {other}, not {value}"
                )
    write = writer(csv, resume) if csv is not None else lambda _: None
    setting.update(hardware=machine.hardware(target), versions=machine.versions())
    done = {(record.method, record.instance) for record in records}
    jobs = [
        (label, problem, starts)
        for problem in chosen
        for label in labelled
        if (starts := _missing(label, problem, done))
    ]
    with (
        progress_bar(sum(len(job[2]) for job in jobs), "solve", progress) as report,
        jax.enable_x64(True),
        jax.default_device(target),
    ):
        programs = Programs(chosen, not repeats if together is None else together, gtol, maxiter)
        for label, problem, starts in jobs:
            solver = programs.solver(labelled[label], problem)
            for start in starts:
                fields = _measure(solver, problem, start, gtol, repeats)
                fields |= described(labelled[label], problem.n)
                records.append(Record(label, str(problem.name), problem.n, **fields, **setting))
                write(records[-1])
                report(1)
    return records


def _labelled(methods: Any) -> dict[str, str | Method]:
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else list(methods)
        if not all(isinstance(name, str) for name in names):
            raise TypeError("a Method needs a label: give methods as {'label': method}")
        methods = {name if ":" in name else name.lower(): name for name in names}
    if not methods:
        raise ValueError("methods is empty")
    labelled = {str(label): method_named(method) for label, method in methods.items()}
    if len(labelled) < len(methods) or "" in labelled:
        raise ValueError(f"the labels of methods must be distinct, and not empty: {list(methods)}")
    return labelled


def _distinct(problems: Any) -> list[Problem]:
    chosen = suite(problems) if isinstance(problems, str) else list(problems)
    if not chosen or not all(isinstance(problem, Problem) for problem in chosen):
        raise TypeError("problems must be a suite's name, or a list of jaxqn.problems.Problem")
    if len({(str(problem.name), problem.n) for problem in chosen}) < len(chosen):
        raise ValueError("two problems have the same name and dimension: rename one")
    return chosen


def _missing(label: str, problem: Problem, done: set[Any]) -> list[int]:
    starts = range(len(problem.starts))
    return [start for start in starts if (label, (str(problem.name), problem.n, start)) not in done]


def _measure(
    solver: Solver, problem: Problem, start: int, gtol: float, repeats: int
) -> dict[str, Any]:
    """The fields of one record. The outside test evaluates the returned point afresh."""
    x0, seconds = jnp.asarray(problem.starts[start]), list[float]()
    while len(seconds) < max(repeats, 1) and sum(seconds) < LONG_SECONDS:
        began = time.perf_counter()
        result = jax.block_until_ready(solver.solve(x0))
        seconds.append(time.perf_counter() - began)
    value, gradient = map(np.asarray, solver.evaluate(result.x))
    with np.errstate(over="ignore"):
        norm = float(np.linalg.norm(gradient))
    return {
        "start": start,
        "solved": bool(norm <= gtol and np.isfinite(value)),
        "nit": int(result.nit),
        "nfev": int(result.nfev),
        "run_seconds": statistics.median(seconds) if repeats else math.nan,
        "compile_seconds": solver.compile_seconds if repeats else math.nan,
        "status": Status(int(result.status)).name,
        "fun": float(value),
        "grad_norm": norm,
        "nrestart": int(result.nrestart),
        "at_minimum": _is_at_minimum(float(value), problem),
    }


def _is_at_minimum(value: float, problem: Problem) -> bool | None:
    if not problem.minima:
        return None
    least = float(problem.minima[0].fun)
    return abs(value - least) <= SAME_MINIMUM * max(abs(least), 1)
