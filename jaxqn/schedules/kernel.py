"""The hint that makes XLA compile a whole loop to one CPU kernel.

Otherwise XLA's runtime dispatches every operation of every iteration, which costs a small
problem ten to thirty times its arithmetic. The hint is experimental. It is given only to programs
whose operations all fit in a kernel (operations.py), and no other file sets it.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn.schedules.operations import obstacle
from jaxqn.schedules.settings import with_settings_of_now

T = TypeVar("T")

_WITHOUT_THREADS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_rejections: list[str] = []


def as_kernel(fun: Callable[[], T]) -> T:
    """`fun()`, as one kernel unless that is unsafe."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fun()
    program, like = jax.make_jaxpr(fun, return_shape=True)()

    def plain(operands: list[Array]) -> T:
        outputs = jax.core.eval_jaxpr(program.jaxpr, operands)
        return jax.tree.unflatten(jax.tree.structure(like), outputs)

    if obstacle(program):
        return plain(program.consts)
    # XLA aborts on a kernel with an unused operand, and may make one by simplifying.
    # As operands of a second call all count as used, unless XLA sees that one is a
    # constant and copies it inside. The barrier hides that.
    operands = [jax.lax.optimization_barrier(operand) for operand in program.consts]
    return _out_of_line(lambda: _out_of_line(lambda: plain(operands)), xla_cpu_small_call="true")


@cache
def hint_is_taken() -> bool:
    """For a program that the user compiles, which leaves us no second try."""

    def probe(x: Array) -> Array:
        return as_kernel(lambda: jax.lax.while_loop(lambda y: y < x, lambda y: y + y, x * x))

    def compile_probe() -> None:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(probe).lower(jax.ShapeDtypeStruct((), "float32")).compile()

    try:
        with ThreadPoolExecutor(1) as thread:  # outside the caller's trace and mesh
            thread.submit(compile_probe).result()
    except Exception as error:
        _warn_once(error)
        return False
    return True


def cpu_options(has_short_sums: bool = False) -> dict[str, Any]:
    """For XLA, which takes them only for a program of our own."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 2  # 3 compiles longer, and runs no faster
    if has_short_sums:  # its library is slow on these, but a large product needs it
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options


def lowered(
    fun: Callable[..., Any],
    args: Any,
    hinted: bool,
    options: dict[str, Any],
    donated: tuple[int, ...] = (),
) -> Callable[[], Any]:
    """Trace `fun` for such `args`, and give a function that compiles it, in any thread.

    An XLA that rejects the hint or an option costs only speed.
    """
    inner = jax.jit(fun, inline=True)  # traced once
    plain = jax.jit(lambda *args: inner(*args), donate_argnums=donated).trace(*args)
    whole = plain
    if hinted and not obstacle(plain.jaxpr):
        kernel = jax.jit(lambda *args: as_kernel(partial(inner, *args)), donate_argnums=donated)
        # XLA would drop the hint for an operation that it can split among threads.
        whole, options = kernel.trace(*args), options | _WITHOUT_THREADS
    program, lower_plainly = whole.lower(), with_settings_of_now(plain.lower)

    def compiled() -> Any:
        try:
            return program.compile(options)
        except Exception as error:
            found = lower_plainly().compile()  # if this fails too, no hint was to blame
            _warn_once(error)
            return found

    return compiled


def _warn_once(error: Exception) -> None:
    if not _rejections:
        _rejections.append(str(error))
        message = f"XLA has rejected a compiler hint, so jaxqn runs slower than it could: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _out_of_line(fun: Callable[[], T], **hints: str) -> T:
    def inside() -> T:
        # The operations within would inherit the hints.
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return fun()

    with set_xla_metadata(inlineable="false", **hints):
        return jax.jit(inside)()
