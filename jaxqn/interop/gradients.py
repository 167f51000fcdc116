"""The value and gradient of an objective that SciPy would call: on NumPy arrays, from Python."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxqn.calls import cache
from jaxqn.calls.arguments import make_call, split
from jaxqn.calls.layout import Layout
from jaxqn.calls.objective import read

_STEP = float(np.finfo(np.float64).eps) ** (1 / 3)
_EPS_OF_DIFFERENCES = 1e-9  # a central difference loses over a third of the digits


@dataclass
class Evaluator:
    """Serves one solve, so that nothing it has traced outlives what the objective reads."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    absolute_step: Any = None
    relative_step: Any = None
    calls: int = 0
    _traced: Callable[[np.ndarray], Any] | None = None

    @property
    def by_differences(self) -> bool:
        """Known after the first evaluation."""
        return not (callable(self.jac) or self._traced)

    @property
    def eps(self) -> float:
        return _EPS_OF_DIFFERENCES if self.by_differences else 0

    def __call__(self, x: np.ndarray) -> tuple[Any, Any]:
        if self._traced:
            self.calls += 1
            return self._traced(x)
        value = self._value(x)
        if callable(self.jac):
            return value, self.jac(x.copy(), *self.args)
        if self.calls == 1 and isinstance(value, jax.Array) and (traced := self._trace(x, value)):
            self._traced = traced
            return traced(x)
        return value, np.array([self._difference(x, i, value) for i in range(x.size)])

    def _value(self, x: np.ndarray) -> Any:
        self.calls += 1
        value = self.fun(x.copy(), *self.args)
        if np.size(value) != 1:
            raise ValueError(
                f"the objective must return a scalar value, got shape {np.shape(value)}"
            )
        return value

    def _trace(self, x: np.ndarray, value: Any) -> Callable[[np.ndarray], Any] | None:
        """JAX's gradient, if a trace of the objective computes what the plain call did."""
        # An object is traced anew whatever the cache knows of the function and its globals.
        call = make_call(self._as_it_is_now, x, (), None, None, None)
        try:
            objective, constants, _ = read(call, split(call), Layout.of([x]), False, cache.Shelf())
            compiled = cache.current().programs.get_or_make(
                objective, lambda: jax.jit(objective.value_and_grad)
            )
            constants = jax.device_put(constants)
            traced_value = compiled(x, constants)[0]
            reads_x = objective.trace.reads_last_argument()
        except Exception:  # code that is only partly JAX fails in many ways
            return None
        agrees = np.allclose(
            traced_value, value, rtol=objective.eps**0.5, atol=objective.eps, equal_nan=True
        )
        return (lambda x: compiled(x, constants)) if reads_x and agrees else None

    def _as_it_is_now(self, x: Any) -> Any:
        return self.fun(x, *self.args)

    def _difference(self, x: np.ndarray, i: int, value: Any) -> float:
        """Of second order: central, or one-sided where a bound is in the way."""
        step = (
            _STEP if self.relative_step is None else np.broadcast_to(self.relative_step, x.shape)[i]
        )
        step *= max(1, abs(x[i]))
        if self.absolute_step is not None:
            step = max(np.broadcast_to(self.absolute_step, x.shape)[i], 4 * np.spacing(abs(x[i])))
        below, above = x[i] - self.lower[i], self.upper[i] - x[i]
        offsets = np.array([step, -step])
        if min(below, above) < step:
            offsets = (
                min(step, max(below, above) / 2) * np.array([1, 2]) * (1 if above > below else -1)
            )
        ends = np.clip(x[i] + offsets, self.lower[i], self.upper[i])
        a, b = ends - x[i]
        if a == 0 or a == b:  # a fixed variable
            return 0.0
        here = np.arange(x.size) == i
        rise_a, rise_b = (
            np.asarray(self._value(np.where(here, end, x))).item() - np.asarray(value).item()
            for end in ends
        )
        with np.errstate(all="ignore"):
            return (rise_a * b / a - rise_b * a / b) / (b - a)
