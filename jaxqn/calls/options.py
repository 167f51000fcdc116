"""The keyword options of a solve: their defaults and their checks."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.calls.layout import ARRAYS
from jaxqn.engine.loop import NO_LIMIT
from jaxqn.engine.state import Inputs
from jaxqn.methods.named import Method, get, is_dense, takes_any_units
from jaxqn.result import Result
from jaxqn.schedules.choice import SCHEDULES, Schedule


@dataclass(frozen=True)
class Settings:
    """The options that select the compiled program."""

    method: str | Method
    norm: float
    has_aux: bool
    first_hessian: str | None
    hess_inv: bool | str
    history_rows: int
    return_state: bool
    schedule: Schedule
    stepping: bool = False
    """Whether this is `Solver`, whose states are trusted and which has no limit to reach."""


class Values(NamedTuple):
    """The options that are passed to it. None stands for the default."""

    gtol: Any
    ftol: Any
    maxiter: Any
    maxfev: Any
    hess_inv0: Any
    earlier: Any


def parse(
    *,
    method: str | Method = "auto",
    gtol: Any = None,
    ftol: Any = None,
    norm: float = 2,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    hess_inv: bool | str = False,
    history: bool = False,
    return_state: bool = False,
    warm_start: Result | None = None,
    schedule: str = "auto",
    pool_size: int | None = None,
    **unknown: Any,
) -> tuple[Settings, Values]:
    if "bounds" in unknown:
        raise TypeError("there is no bounds=: give the two sides as lower= and upper=")
    if unknown:
        known = ", ".join(parse.__kwdefaults__ or ())
        raise TypeError(f"unknown option {', '.join(unknown)}: the solver's options are {known}")
    get(method, 1)
    if not isinstance(norm, Real) or not (norm >= 1 or norm == -np.inf):
        raise ValueError(f"norm must be a number from 1 to inf, or -inf, got {norm!r}")
    flags = {
        "has_aux": has_aux,
        "history": history,
        "return_state": return_state,
    }
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if not (isinstance(hess_inv, bool) or (isinstance(hess_inv, str) and hess_inv == "exact")):
        raise TypeError(
            f"hess_inv must be True, False or 'exact', got {hess_inv!r}; "
            "the first inverse Hessian is hess_inv0"
        )
    if schedule not in SCHEDULES:
        raise ValueError(f"unknown schedule {schedule!r}: choose from {', '.join(SCHEDULES)}")
    if pool_size is not None:
        require_count("pool_size", pool_size)
    if warm_start is not None and getattr(warm_start, "state", None) is None:
        raise ValueError("warm_start must be a result made with return_state=True")

    maxiter = _limit("maxiter", 1000 if history and maxiter is None else maxiter, 0)
    if history and isinstance(maxiter, jax.core.Tracer):
        raise TypeError("history=True sizes its arrays by maxiter, so maxiter cannot be traced")
    named = hess_inv0 if isinstance(hess_inv0, str) else None
    if named not in (None, "auto", "identity"):
        raise ValueError(
            f"hess_inv0 must be 'auto', 'identity', a scalar, a vector or a matrix, not {named!r}"
        )
    settings = Settings(
        method=method,
        norm=float(norm),
        has_aux=has_aux,
        first_hessian=named,
        hess_inv=hess_inv,
        history_rows=int(maxiter) + 1 if history else 0,
        return_state=return_state,
        schedule=Schedule(schedule, pool_size),
    )
    return settings, Values(
        gtol=_tolerance("gtol", gtol),
        ftol=_tolerance("ftol", ftol),
        maxiter=maxiter,
        maxfev=_limit("maxfev", maxfev, 1),
        hess_inv0=None if named else _first_hessian(hess_inv0),
        earlier=None if warm_start is None else warm_start.state,
    )


def method_of(settings: Settings, n: int) -> Method:
    method, first = get(settings.method, n), settings.first_hessian
    return replace(method, hess_inv0=first) if first else method


def engine_inputs(x0: Array, params: list[Any], values: Values, method: Method) -> Inputs:
    """The options in the engine's types, with their defaults."""

    def limit(value: Any, default: Any) -> Array:
        return jnp.asarray(default if value is None else value).astype(jnp.int32)

    def real(value: Any) -> Any:
        return None if value is None else jnp.asarray(value).astype(x0.dtype)

    n, H0 = x0.size, real(values.hess_inv0)
    if H0 is not None:
        if H0.shape not in ((), (n,), (n, n)):
            raise ValueError(
                f"hess_inv0 must be a scalar, {n} numbers or {n} x {n}, got {H0.shape}"
            )
        # To the engine a vector sets the units, which a paper's formula does not know.
        is_matrix = H0.ndim == 1 and is_dense(method) and not takes_any_units(method)
        H0 = jnp.diag(H0) if is_matrix else H0 / 2 + H0.T / 2
    return Inputs(
        x0=x0,
        params=params,
        gtol=real(values.gtol),
        maxiter=limit(values.maxiter, min(max(2000, 200 * n), 100_000)),
        maxfev=limit(values.maxfev, NO_LIMIT),
        ftol=real(values.ftol),
        hess_inv0=H0,
        earlier=values.earlier,
    )


def require_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")


def _scalar(name: str, value: Any) -> Any:
    """A traced scalar as it is, and any other as a Python number."""
    is_array = isinstance(value, ARRAYS) and value.shape == () and value.dtype.kind in "iuf"
    if not is_array and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise TypeError(f"{name} must be one real number, got {value!r}")
    return value.item() if is_array and not isinstance(value, jax.core.Tracer) else value


def _tolerance(name: str, value: Any) -> Any:
    if value is None or isinstance(value := _scalar(name, value), jax.core.Tracer):
        return value
    if not value >= 0:
        raise ValueError(f"{name} must be zero or positive, got {value!r}")
    return float(value)


def _limit(name: str, value: Any, least: int) -> Any:
    if value is None or isinstance(value := _scalar(name, value), jax.core.Tracer):
        return value
    if not value >= least or (value < NO_LIMIT and value != int(value)):
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return np.int32(min(value, int(NO_LIMIT)))


def _first_hessian(H0: Any) -> Any:
    if H0 is None or isinstance(H0, jax.core.Tracer):
        return H0
    H0 = np.asarray(H0, dtype=float)
    if H0.ndim > 2 or (H0.ndim == 2 and H0.shape[0] != H0.shape[1]):
        raise ValueError(
            f"hess_inv0 must be a scalar, a vector or a square matrix, got shape {H0.shape}"
        )
    diagonal = np.diag(H0) if H0.ndim == 2 else H0
    is_definite = np.isfinite(H0).all() and (diagonal > 0).all()
    if is_definite and H0.ndim == 2:
        unitless = H0 / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        symmetric = abs(H0 - H0.T).max() <= 1e-4 * abs(H0).max()
        is_definite = symmetric and np.linalg.eigvalsh(unitless)[0] > 0
    if not is_definite:
        raise ValueError("hess_inv0 must be positive, or a symmetric positive definite matrix")
    return H0
