"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.checkpoints import migrated
from jaxqn.engine.carry import History
from jaxqn.methods.parts import Update
from jaxqn.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class InverseHessian:
    """The inverse Hessian of a method that stores no matrix. Use `H @ v` or `H.todense()`.

    It acts on flat vectors. In a batch, `v` may have the batch's axes in front.
    """

    _state: Any
    _x: Array
    _update: Update = field(metadata={"static": True})
    _unit: Array | None = None
    """The unit of the variables that `_state` is in. The first release stored none."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._x.shape, self._x.shape[-1])

    def __matmul__(self, v: Any) -> Array:
        apply = self._update.apply
        for _ in self._x.shape[:-1]:
            apply = jax.vmap(apply)
        unit = 1 if self._unit is None else self._unit
        v = jnp.broadcast_to(jnp.asarray(v, self._x.dtype), self._x.shape)
        return unit * apply(self._state, unit * v)

    def todense(self) -> Array:
        return jax.vmap(self.__matmul__, out_axes=-1)(jnp.eye(self.shape[-1], dtype=self._x.dtype))

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The result of a solve, as a pytree. In a batch, every array has one row per start.

    Attributes:
        x: the best point found, with the structure and dtypes of `x0`.
        fun: the value at `x`.
        jac: the gradient at `x`, in the structure of `x`.
        status: integers that compare with the members of `jaxqn.Status`.
        nit: iterations.
        nfev: evaluations, each of the value and gradient together.
        aux: with `has_aux`, the objective's second output at `x`.
        hess_inv: with `hess_inv`, the inverse Hessian: the method's estimate, or the exact one.
        history: with `history`, the iterates.
        state: with `return_state`, what `warm_start` needs. Its layout is private.
        active_mask: with bounds, -1 where `x` is on `lower`, 1 on `upper`, and else 0.
        runaway: booleans in the structure of `x`. Under `PLATEAU`, the variables that ran off.
    """

    x: Any
    fun: Array
    jac: Any
    status: Array
    nit: Array
    nfev: Array
    aux: Any = None
    hess_inv: Array | InverseHessian | None = None
    history: History | None = None
    state: Any = None
    active_mask: Any = None
    runaway: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, state=migrated(fields.get("state")))

    @property
    def success(self) -> Array:
        """Whether `x` is a minimum, or meets the `gtol` or `ftol` that was given."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The status in words; for a batch, an array of them. Not available under `jit`."""
        table = np.array([member.message for member in sorted(Status)], dtype=object)
        return table[np.searchsorted(sorted(Status), np.asarray(self.status))]

    def __getitem__(self, index: Any) -> "Result":
        """The result of one start, or of several, of a batch."""
        if not np.ndim(self.status):
            raise TypeError("only the result of a batch can be indexed; use attributes like .x")
        if _is_out_of_range(index, len(self.status)):
            raise IndexError(f"start {index} is out of range for a batch of {len(self.status)}")
        return jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, self)

    def __repr__(self) -> str:
        status = self.status
        readable = isinstance(status, np.ndarray | np.generic) or (
            isinstance(status, Array)
            and not isinstance(status, jax.core.Tracer)
            and status.is_fully_addressable
        )
        if not readable:
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={status!r}, ...)"
        with np.printoptions(threshold=12, edgeitems=3, precision=6):
            rows = _batch_rows(self) if status.ndim else _single_rows(self)
        optional = "aux", "hess_inv", "history", "state", "active_mask"
        extras = [name for name in optional if getattr(self, name) is not None]
        if extras:
            rows.append(("also", ", ".join(extras)))
        indent = "\n" + " " * 10
        return "\n".join(f"{name:>8}: {text.replace(chr(10), indent)}" for name, text in rows)


def _is_out_of_range(index: Any, count: int) -> bool:
    """JAX would give the nearest row."""
    first = index[0] if isinstance(index, tuple) and index else index
    if isinstance(first, jax.core.Tracer) or (rows := np.asarray(first)).dtype.kind not in "iu":
        return False
    return bool(((rows < -count) | (rows >= count)).any())


def _single_rows(result: Result) -> list[tuple[str, str]]:
    return [
        ("message", result.message),
        ("success", str(bool(result.success))),
        ("status", Status(int(result.status)).name),
        ("fun", f"{float(result.fun):.10g}"),
        ("x", _show(result.x)),
        ("jac", _show(result.jac)),
        ("nit", str(result.nit)),
        ("nfev", str(result.nfev)),
    ]


def _batch_rows(result: Result) -> list[tuple[str, str]]:
    status = np.asarray(result.status)
    rows = [("starts", " x ".join(f"{size:,}" for size in status.shape))]
    if status.size == 0:
        return rows
    counts = zip(*np.unique(status, return_counts=True), strict=True)
    rows.append(("status", ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)))
    for name in ("fun", "nit", "nfev"):
        values = np.asarray(getattr(result, name))
        values = values[np.isfinite(values)]
        if values.size:
            spread = f"min {values.min():.8g}, median {np.median(values):.8g}"
            rows.append((name, f"{spread}, max {values.max():.8g}"))
    return [*rows, ("x", _show(result.x, lambda leaf: f"{leaf.dtype}{list(leaf.shape)}"))]


def _show(tree: Any, describe: Any = lambda leaf: str(np.asarray(leaf))) -> str:
    leaves = [
        (p, a) for p, a in jax.tree.leaves_with_path(tree) if isinstance(a, (Array, np.ndarray))
    ]
    leaves = [(p, a) for p, a in leaves if jnp.issubdtype(a.dtype, jnp.inexact)]
    lines = [f"{jax.tree_util.keystr(path)} {describe(leaf)}".strip() for path, leaf in leaves[:6]]
    return "\n".join(lines + [f"and {len(leaves) - 6} more arrays"] * (len(leaves) > 6))
