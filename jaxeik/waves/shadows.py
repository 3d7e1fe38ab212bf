"""The shadows of a source's caustics, where they are too dark for the sum of packets."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxeik._jax import is_plain
from jaxeik.errors import InputError
from jaxeik.solver.solve import solve
from jaxeik.tracing.sources import Fan, PointSource

_GOOD = 0.02  # a relative error of the sum that needs no help
_AGREEMENT = 3  # estimates; a greater difference is another arrival, which the arcs do not hold
_DEPTHS = 10, 25  # k v, or 87 and 217 dB; the shallower solution is the more accurate


def check_deep(inputs: Any, absorption: Any) -> None:
    """Refuse what the complex eikonal cannot serve, before any work is done."""
    if not is_plain(inputs):
        raise InputError(
            "deep=True cannot run under jit, vmap or grad, as the number of arcs varies; leave "
            "it out, or solve family.caustic(t0, t1) and take that solution's field"
        )
    if callable(absorption) or absorption:
        raise InputError("the complex eikonal knows no absorption; leave out it or deep")


def deepen(
    fan: Fan, arcs: Iterable[list], x: Any, y: Any, k: Any, psi: jax.Array, error: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sum and its error, replaced by the arcs' evanescent waves where those are surer.

    Each arc comes as a list of `Arc`s: the whole of it, and parts.
    """
    result, spread = np.array(psi), np.array(error)
    poor = spread > _GOOD * np.abs(result)
    x, y, k = (np.broadcast_to(a, poor.shape)[poor] for a in (x, y, k))
    total, total_error = np.zeros(len(x), complex), np.zeros(len(x))
    for parts in arcs if poor.any() else ():
        with warnings.catch_warnings(action="ignore"):  # what is amiss shows in the estimates
            wave, wave_error = _evanescent(parts, x, y, k)
        total, total_error = total + wave, total_error + wave_error
    source = fan.source
    if isinstance(source, PointSource) and source.axisymmetric:
        with np.errstate(all="ignore"):
            total, total_error = (a / np.sqrt(np.abs(x - source.x)) for a in (total, total_error))
    agreed = np.abs(total - result[poor]) <= _AGREEMENT * (total_error + spread[poor])
    better = agreed & (total != 0) & (total_error < spread[poor])
    result[poor] = np.where(better, total, result[poor])
    spread[poor] = np.where(better, total_error, spread[poor])
    return jax.device_put((result, spread))


def _evanescent(
    parts: list, x: np.ndarray, y: np.ndarray, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One arc's wave in its shadow and 0 elsewhere, each point's from the surest solution."""
    wave, error = np.zeros(len(x), complex), np.full(len(x), np.inf)
    for part in parts:
        for nepers in _DEPTHS:
            solution = solve(part.caustic, nepers / k.min())
            shaded = np.isfinite(solution.eikonal(x, y))
            for value in np.unique(k[shaded]):
                at = np.flatnonzero(shaded & (k == value))
                found = solution.field(
                    x[at], y[at], value, part.amplitude(value), return_error=True
                )
                psi, estimate = map(np.asarray, found)
                surer = estimate < error[at]
                wave[at[surer]], error[at[surer]] = psi[surer], estimate[surer]
    return wave, np.where(np.isfinite(error), error, 0)
