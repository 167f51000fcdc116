"""Count a solve's evaluations by the stage that makes them. See docs/performance.md."""

import argparse
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from benchmarks.shared.harness import print_table
from benchmarks.shared.manifolds import manifolds
from benchmarks.shared.rivals import solve_with_scipy
from benchmarks.shared.workloads import NUMBERS, Workload, workload
from jaxqn.calls.options import config_of, engine_inputs, parse
from jaxqn.engine import carry
from jaxqn.engine.carry import State
from jaxqn.engine.control import first_match
from jaxqn.engine.stages import DESCEND, Engine, Stage, drive
from jaxqn.schedules.serial import Serial

STAGES = ("First probes", "Descents", "Later probes", "Excursions")
STARTS = 128


@dataclass(frozen=True)
class Counting(Serial):
    counts: np.ndarray

    def repeat(self, stage: Stage, state: State) -> State:
        after = super().repeat(stage, state)
        place = first_match(
            (self.engine.descender(state).is_away, np.int32(3)),
            (jax.numpy.asarray(stage is DESCEND), np.int32(1)),
            (state.descent.phase == carry.BEGUN, np.int32(0)),
            otherwise=np.int32(2),
        )
        evaluations = after.descent.nfev - state.descent.nfev
        jax.debug.callback(partial(np.add.at, self.counts), place, evaluations)
        return after


def starts_of(work: Workload) -> list[tuple[Array, tuple[Array, ...]]]:
    rows = range(min(len(work.x0s), STARTS))
    return [(work.x0s[row], tuple(arg[row] for arg in work.args)) for row in rows]


def mean_evaluations(work: Workload) -> np.ndarray:
    x0s, starts, counts = work.x0s, starts_of(work), np.zeros(len(STAGES))
    request, n = parse({"gtol": work.gtol}), x0s.shape[1]
    config = config_of(request.settings, n, float(np.finfo(x0s.dtype).eps))

    def value_and_grad(x: Array, args: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.value_and_grad(work.fun)(x, *args)

    @jax.jit
    def solve(x0: Array, args: tuple[Array, ...]) -> Array:
        inputs = engine_inputs(x0, request.values.with_defaults(n), config.method, jax.numpy)
        engine = Engine(config, inputs._replace(params=args))
        return drive(config, Counting(engine, value_and_grad, counts), engine.load()).status

    for x0, args in starts:
        solve(x0, args).block_until_ready()
    jax.effects_barrier()
    return counts / len(starts)


def scipys_evaluations(work: Workload) -> float:
    """The mean of L-BFGS-B, at its default options."""
    evaluate = jax.jit(jax.value_and_grad(work.fun))
    solve = partial(solve_with_scipy, "SciPy L-BFGS-B", evaluate, tol=None, maxiter=0)
    return float(np.mean([solve(x0, args).nfev for x0, args in starts_of(work)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=int, nargs="*", choices=NUMBERS, default=NUMBERS)
    numbers = parser.parse_args().workloads
    jax.config.update("jax_enable_x64", True)

    def row(work: Workload) -> list[str]:
        with jax.enable_x64(work.x0s.dtype == np.float64):
            counts = *mean_evaluations(work), scipys_evaluations(work)
        return [work.name, *(f"{count:.0f}" for count in counts)]

    rows = map(row, [*map(workload, numbers), *manifolds()])
    print_table("Mean evaluations of a start", ["Workload", *STAGES, "SciPy's L-BFGS-B"], rows)


if __name__ == "__main__":
    main()
