"""The keyword options of a solve: their defaults, their checks, and the limit on memory."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.engine.schedule import SCHEDULES, Schedule
from jaxqn.layout import ARRAYS
from jaxqn.methods.named import Method, get
from jaxqn.result import Result

NO_LIMIT = np.int32(np.iinfo(np.int32).max)


@dataclass(frozen=True)
class Settings:
    """The options that select the compiled program."""

    method: str | Method
    norm: float
    has_aux: bool
    first_hessian: str | None
    hess_inv: bool
    history_rows: int
    return_state: bool
    schedule: Schedule
    stepping: bool = False
    """Whether this is `Solver`, whose states are trusted and which has no limit to reach."""


class Values(NamedTuple):
    """The options that are passed to it. None stands for the default."""

    gtol: Any
    maxiter: Any
    maxfev: Any
    hess_inv0: Any
    earlier: Any


def parse(
    *,
    method: str | Method = "auto",
    gtol: Any = None,
    norm: float = 2,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    hess_inv: bool = False,
    history: bool = False,
    return_state: bool = False,
    warm_start: Result | None = None,
    schedule: str = "auto",
    pool_size: int | None = None,
    **unknown: Any,
) -> tuple[Settings, Values]:
    if unknown:
        known = ", ".join(parse.__kwdefaults__ or ())
        raise TypeError(f"unknown option {', '.join(unknown)}: the solver's options are {known}")
    get(method, 1)
    if not isinstance(norm, Real) or not norm >= 1:
        raise ValueError(f"norm must be a number from 1 to inf, got {norm!r}")
    flags = {
        "has_aux": has_aux,
        "hess_inv": hess_inv,
        "history": history,
        "return_state": return_state,
    }
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            hint = "; the first inverse Hessian is hess_inv0" * (name == "hess_inv")
            raise TypeError(f"{name} must be True or False, got {flag!r}{hint}")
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
            f"hess_inv0 must be 'auto', 'identity', a scalar or a matrix, not {named!r}"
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
        gtol=_tolerance(gtol),
        maxiter=maxiter,
        maxfev=_limit("maxfev", maxfev, 1),
        hess_inv0=None if named else _first_hessian(hess_inv0),
        earlier=None if warm_start is None else warm_start.state,
    )


def default_maxiter(n: int) -> np.int32:
    return np.int32(min(max(2000, 200 * n), 100_000))


def require_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")


def _scalar(name: str, value: Any) -> Any:
    """A traced scalar as it is, and any other as a Python number."""
    is_array = isinstance(value, ARRAYS) and value.shape == () and value.dtype.kind in "iuf"
    if not is_array and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise TypeError(f"{name} must be one real number, got {value!r}")
    return value.item() if is_array and not isinstance(value, jax.core.Tracer) else value


def _tolerance(gtol: Any) -> Any:
    if gtol is None or isinstance(gtol := _scalar("gtol", gtol), jax.core.Tracer):
        return gtol
    if not gtol >= 0:
        raise ValueError(f"gtol must be zero or positive, got {gtol!r}")
    return float(gtol)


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
    matrix = H0.reshape(1, 1) if H0.ndim == 0 else H0
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"hess_inv0 must be a scalar or a square matrix, got shape {H0.shape}")
    symmetric = (
        np.isfinite(matrix).all() and abs(matrix - matrix.T).max() <= 1e-4 * abs(matrix).max()
    )
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("hess_inv0 must be positive, or a symmetric positive definite matrix")
    return H0
