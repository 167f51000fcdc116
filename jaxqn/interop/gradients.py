"""The value and gradient of an objective that SciPy would call: on NumPy arrays, from Python."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

# A central difference loses over a third of the digits.
_EPS_OF_DIFFERENCES = 1e-9


@dataclass
class Evaluator:
    """Serves one solve. Its first call learns the precision, and where gradients come from."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    absolute_step: Any = None
    relative_step: Any = None
    calls: int = 0
    by_jax: bool = False
    value_eps: float = float(np.finfo(np.float64).eps)

    @property
    def by_differences(self) -> bool:
        return not (callable(self.jac) or self.by_jax)

    @property
    def eps(self) -> float:
        return max(self.value_eps, _EPS_OF_DIFFERENCES * self.by_differences)

    def __call__(self, x: np.ndarray) -> tuple[Any, Any]:
        if self.by_jax:
            return self._differentiated(x)
        value = self._value(x)
        if self.calls == 1 and getattr(value, "dtype", None) == np.float32:
            self.value_eps = float(np.finfo(np.float32).eps)
        if callable(self.jac):
            return value, self.jac(x.copy(), *self.args)
        if self.calls == 1 and isinstance(value, jax.Array):
            with suppress(Exception):  # code that is only partly JAX fails in many ways
                again, gradient = self._differentiated(x)
                self.by_jax = self._agree(again, value, gradient)
                if self.by_jax:
                    return again, gradient
        return value, self._differences(x, value)

    def _value(self, x: np.ndarray) -> Any:
        self.calls += 1
        value = self.fun(x.copy(), *self.args)
        if np.size(value) != 1:
            raise ValueError(
                f"the objective must return a scalar value, got shape {np.shape(value)}"
            )
        return value

    def _differentiated(self, x: np.ndarray) -> tuple[Any, Any]:
        self.calls += 1
        return jax.value_and_grad(lambda x: self.fun(x, *self.args).reshape(()))(x.copy())

    def _agree(self, again: Any, value: Any, gradient: Any) -> bool:
        """Whether JAX has followed the plain call. A gradient of zero may mean that it lost x."""
        is_same = np.allclose(again, value, rtol=self.value_eps**0.5, atol=0, equal_nan=True)
        return bool(is_same and np.any(gradient))

    def _differences(self, x: np.ndarray, value: Any) -> np.ndarray:
        return np.array([self._difference(x, i, value) for i in range(x.size)])

    def _difference(self, x: np.ndarray, i: int, value: Any) -> float:
        """Of second order: central, or one-sided where a bound is in the way."""
        step = (
            self.value_eps ** (1 / 3)
            if self.relative_step is None
            else np.broadcast_to(self.relative_step, x.shape)[i]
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
