"""A traced objective, as a pure function of one flat vector. tracing.py makes it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.calls.layout import Layout
from jaxqn.schedules.operations import equations


@dataclass(frozen=True)
class Objective:
    """Its `params` are the constants of its trace, followed by the arrays of `args`."""

    trace: Any
    """From (params, x) to f, then g if `gradient` is "given", then the leaves of aux."""
    layout: Layout
    gradient: str
    aux_structure: Any
    eps: float
    """The precision of the coarsest among x and f."""
    is_transparent: bool
    """Whether JAX must see into the solve: for `checkify.check`, a reference, or with jit off."""
    needs_x64: bool
    """Whether it has turned float64 on for itself."""
    has_effects: bool
    """Whether it has a callback, or prints."""
    aux_types: tuple[Any, ...]
    types: tuple[Any, ...]
    """Those of the params, and then of x."""
    operations: frozenset[str]
    """The names of the primitives in its trace."""
    matmul_precision: str | None
    """That of the call. JAX traces a custom derivative later, when the setting may have ended."""
    constant_count: int = 0
    is_reusable: bool = True
    """Whether a later call can equal it."""

    def __hash__(self) -> int:
        return hash(self.trace)  # that is stored, and each call looks a program up

    @contextmanager
    def _own_settings(self) -> Iterator[None]:
        with (
            jax.enable_x64(True) if self.needs_x64 else nullcontext(),
            jax.default_matmul_precision(self.matmul_precision),
        ):
            yield

    def value_and_grad(self, x: Array, params: list[Any]) -> tuple[Array, Array]:
        return self.value_grad_and_aux(x, params)[0]

    def aux(self, x: Array, params: list[Any]) -> Any:
        with self._own_settings():
            outputs = self.trace([*params, x])
        return self.aux_structure.unflatten(outputs[1 + (self.gradient == "given") :])

    def value_grad_and_aux(self, x: Array, params: list[Any]) -> tuple[tuple[Array, Array], Any]:
        """All from one evaluation."""

        def value(x: Array) -> tuple[Array, list[Array]]:
            outputs = self.trace([*params, x])
            return outputs[0], outputs

        with self._own_settings():
            if self.gradient == "given":
                f, g, *aux = value(x)[1]
            else:
                derivative = jax.jacfwd if self.gradient == "forward" else jax.grad
                try:
                    g, (f, *aux) = derivative(value, has_aux=True)(x)
                except ValueError as error:
                    if "Reverse-mode" in str(error):
                        error.add_note("Pass jac='forward' to differentiate in forward mode.")
                    raise
        return (f.astype(x.dtype), g.astype(x.dtype)), self.aux_structure.unflatten(aux)

    def everything(self, *arrays: Array) -> list[Array]:
        """From the params and x to f, g and the leaves of aux."""
        *params, x = arrays
        aux = self.aux(x, params) if self.aux_types else None
        return [*self.value_and_grad(x, params), *jax.tree.leaves(aux)]

    def second_order(self, in_x_alone: bool) -> tuple[str, Any]:
        """The mode in which JAX can differentiate the gradient, and the jaxpr of doing so."""

        def changes(mode: str, *arrays: Array) -> Any:
            split = len(arrays) - 1 if in_x_alone else 0
            fun, moving = partial(self.everything, *arrays[:split]), arrays[split:]
            if mode == "forward":
                return jax.jvp(fun, moving, tuple(map(_as_tangent, moving)))
            outputs, pull_back = jax.vjp(fun, *moving)
            return pull_back(list(map(_as_tangent, outputs)))

        for mode in "forward", "reverse":
            with suppress(TypeError, ValueError, NotImplementedError, RuntimeError):
                program = jax.make_jaxpr(partial(changes, mode))(*self.types)
                # Forward mode through a `custom_vjp` fails only when it runs.
                if all(eqn.primitive.name != "custom_lin" for eqn in equations(program)):
                    return mode, program
        return "differences", None


def _as_tangent(array: Array) -> Any:
    is_real = jnp.issubdtype(array.dtype, jnp.inexact)
    return array if is_real else np.zeros(array.shape, jax.float0)
