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
        """A pure `value_and_grad(x, params)`, its params, and the precision it works in."""
        precisions = [self.layout.eps]

        def evaluate(arrays: list[Any]) -> tuple[Array, Array]:
            f, g = self._value_and_grad(arrays[-1], arrays[:-1])
            precisions.append(float(jnp.finfo(f.dtype).eps))
            return f.astype(x.dtype), g

        pure, arrays = without_closure(evaluate, [*data, x])
        return lambda x, params: pure([*params, x]), arrays[:-1], max(precisions)

    def aux(self, arrays: list[Any]) -> Any:
        """The second output, from the arrays of x followed by the data."""
        count = len(self.layout.shapes)
        return self._call(arrays[:count], arrays[count:])[1]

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


def without_closure(
    fun: Callable[[list[Any]], Any], arrays: list[Any]
) -> tuple[Callable[[list[Any]], Any], list[Any]]:
    """`fun`, traced, and its arrays with whatever it closes over put in front of them.

    A custom rule for `grad` or `vmap` reaches explicit arguments only.
    """
    program, like = jax.make_jaxpr(fun, return_shape=True)(arrays)
    captured = len(program.consts)

    def pure(arrays: list[Any]) -> Any:
        outputs = jax.core.eval_jaxpr(program.jaxpr, arrays[:captured], *arrays[captured:])
        return jax.tree.unflatten(jax.tree.structure(like), outputs)

    return pure, [jnp.asarray(array) for array in (*program.consts, *arrays)]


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
