"""Solves per second on this machine's device, over batch size and dimension, as CSV and plot."""

import argparse
import csv
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import race, seconds_of
from workloads import extended_rosenbrock

import jaxqn
from jaxqn.bench import machine
from jaxqn.plots import new_figure


def measure(n: int, count: int, dtype: str, method: str) -> dict[str, Any]:
    starts = jax.device_put(np.random.default_rng(0).uniform(-2, 2, (count, n)).astype(dtype))
    solve = partial(jaxqn.minimize_batch, extended_rosenbrock, starts, method=method)
    first, result = seconds_of(solve)
    (seconds,) = race([solve], 3)
    return {
        "n": n,
        "starts": count,
        "solves_per_second": round(count / seconds, 1),
        "share_converged": round(float(np.mean(result.success)), 5),
        "run_seconds": round(seconds, 6),
        "compile_seconds": round(max(first - seconds, 0), 2),
    }


def draw(rows: list[dict[str, Any]], title: str, path: Path) -> None:
    figure, (axis,) = new_figure(1)
    figure.set_size_inches(7, 4.5)
    for n in sorted({row["n"] for row in rows}):
        points = [(row["starts"], row["solves_per_second"]) for row in rows if row["n"] == n]
        axis.loglog(*zip(*points, strict=True), "o-", label=f"n = {n}")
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
    rate: dict[int, float] = {}
    setting = {"dtype": options.dtype, "method": options.method, "hardware": hardware}
    with options.csv.open("w", newline="", buffering=1) as file, jax.default_device(device):
        for n, count in product(options.dimensions, sorted(options.starts)):
            if n in rate and count > options.limit * rate[n]:
                continue
            row = measure(n, count, options.dtype, options.method)
            print(row, flush=True)
            rate[n] = row["solves_per_second"]
            rows.append({**row, **setting, "versions": machine.versions()})
            csv.writer(file).writerows([rows[0]] * (len(rows) == 1) + [rows[-1].values()])
    draw(rows, f"{hardware}, {options.dtype}", options.csv.with_suffix(".png"))
    print(f"Saved {options.csv} and {options.csv.with_suffix('.png')}")


if __name__ == "__main__":
    main()
