"""The user's objective, as a function of one flat vector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.call import Skeleton
from jaxqn.layout import ARRAYS, Layout, require_full_precision

ValueAndGrad = Callable[[Array, Any], tuple[Array, Array]]


@dataclass(frozen=True)
class Objective:
    skeleton: Skeleton
    layout: Layout
    has_aux: bool

    def trace(self, x: Array, data: list[Any]) -> tuple[ValueAndGrad, list[Any], float]:
        """A pure `value_and_grad(x, params)`, its params, and the precision it works in.

        The params are the data and whatever the objective closes over. Making the latter
        explicit is what lets `grad` and `vmap` reach it.
        """
        precisions = [self.layout.eps]

        def evaluate(x: Array, data: list[Any]) -> tuple[Array, Array]:
            f, g = self._value_and_grad(x, data)
            precisions.append(float(jnp.finfo(f.dtype).eps))
            return f.astype(x.dtype), g

        program = jax.make_jaxpr(evaluate)(x, data)
        jaxpr, captured = program.jaxpr, len(program.consts)

        def value_and_grad(x: Array, params: list[Any]) -> tuple[Array, Array]:
            f, g = jax.core.eval_jaxpr(jaxpr, params[:captured], x, *params[captured:])
            return f, g

        return value_and_grad, [*program.consts, *data], max(precisions)

    def aux(self, variables: list[Array], data: list[Any]) -> Any:
        return self._call(variables, data)[1]

    def _value_and_grad(self, x: Array, data: list[Any]) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            return self._call(self.layout.unflatten(x), data)[0]

        variables = self.layout.unflatten(x)
        call = self.skeleton.fill(variables, data)
        if call.jac is None:
            try:
                return jax.value_and_grad(value)(x)
            except ValueError as error:
                if "Reverse-mode" in str(error):
                    error.add_note("Pass jac='forward' to differentiate in forward mode.")
                raise
        if call.jac == "forward":
            g, f = jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)
            return f, g.astype(x.dtype)
        f, _, g = self._call(variables, data)
        return f, self._flat_gradient(g if call.jac is True else call.jac(call.x0, *call.args))

    def _call(self, variables: list[Array], data: list[Any]) -> tuple[Array, Any, Any]:
        """The value, the aux output and the gradient, as far as `fun` returns them."""
        call = self.skeleton.fill(variables, data)
        value, aux, gradient = call.fun(call.x0, *call.args), None, None
        if call.jac is True:
            value, gradient = _pair(value, "with jac=True, fun must return (value, gradient)")
        if self.has_aux:
            value, aux = _pair(value, "with has_aux=True, fun must return (value, aux)")
        return _scalar(value), aux, gradient

    def _flat_gradient(self, gradient: Any) -> Array:
        shapes = self.layout.shapes
        if len(shapes) == 1 and isinstance(gradient, list | tuple) and len(gradient) > 1:
            gradient = jnp.asarray(gradient)
        leaves = jax.tree.leaves(gradient)
        found = tuple(jnp.shape(leaf) for leaf in leaves)
        if found != shapes:
            raise ValueError(f"jac must return arrays shaped like x0, {shapes}, but gave {found}")
        return self.layout.flatten(leaves, gradient=True)


def _pair(output: Any, message: str) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(message)
    return output


def _scalar(value: Any) -> Array:
    if not isinstance(value, (*ARRAYS, int, float, complex)):
        hint = "; pass has_aux=True if it returns (value, aux)" * isinstance(value, tuple)
        raise TypeError(f"fun must return a scalar, but returned a {type(value).__name__}{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, but returned shape {value.shape}: sum it")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"fun must return a real floating-point scalar, but returned {value.dtype}")
    require_full_precision(value.dtype, "the value of fun")
    return value.reshape(())
