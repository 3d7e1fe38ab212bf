"""The shadows of a source's caustics, where they are too dark for the sum of packets."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxeik._jax import is_staged
from jaxeik.errors import InputError, is_concrete
from jaxeik.rays import Arc, Family
from jaxeik.rays.sources import PointSource
from jaxeik.solver.solve import solve

_GOOD = 0.02  # a relative error of the sum that needs no help
_AGREEMENT = 3  # estimates; a greater difference is another arrival, which the arcs do not hold
# One awkward end, as at a cusp or at n = 0, spoils a whole arc's depth. So parts are tried too.
_PARTS = (0, 1), (0, 0.55), (0.225, 0.775), (0.45, 1)
_DEPTHS = 10, 25  # k v, or 87 and 217 dB; the shallower solution is the more accurate


def deepen(
    family: Family, x: Any, y: Any, k: Any, absorption: Any, psi: jax.Array, error: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sum and its error, replaced by the arcs' evanescent waves where those are surer."""
    if is_staged() or not is_concrete(family, x, y, k):
        raise InputError(
            "deep=True cannot run under jit, vmap or grad, as the number of arcs varies; leave "
            "it out, or solve family.caustic(t0, t1) and take that solution's field"
        )
    if callable(absorption) or absorption:
        raise InputError("the complex eikonal knows no absorption; leave out it or deep")
    result, spread = np.array(psi), np.array(error)
    poor = spread > _GOOD * np.abs(result)
    x, y, k = (np.broadcast_to(a, poor.shape)[poor] for a in (x, y, k))
    total, total_error = np.zeros(len(x), complex), np.zeros(len(x))
    for arc in _arcs(family) if poor.any() else ():
        with warnings.catch_warnings(action="ignore"):  # what is amiss shows in the estimates
            wave, wave_error = _evanescent(family, arc, x, y, k)
        total, total_error = total + wave, total_error + wave_error
    source = family._fan.source
    if isinstance(source, PointSource) and source.axisymmetric:
        with np.errstate(all="ignore"):
            total, total_error = (a / np.sqrt(np.abs(x - source.x)) for a in (total, total_error))
    agreed = np.abs(total - result[poor]) <= _AGREEMENT * (total_error + spread[poor])
    better = agreed & (total != 0) & (total_error < spread[poor])
    result[poor] = np.where(better, total, result[poor])
    spread[poor] = np.where(better, total_error, spread[poor])
    return jax.device_put((result, spread))


def _evanescent(
    family: Family, arc: Arc, x: np.ndarray, y: np.ndarray, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One arc's wave in its shadow and 0 elsewhere, each point's from the surest solution."""
    wave, error = np.zeros(len(x), complex), np.full(len(x), np.inf)
    t0, t1 = map(float, arc.caustic.interval)
    for first, last in _PARTS[: 1 if arc.caustic.closed else None]:
        ends = t0 + (t1 - t0) * first, t0 + (t1 - t0) * last
        part = arc if last - first == 1 else family.caustic(*ends, int(arc.order))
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


def _arcs(family: Family) -> Iterator[Arc]:
    for order in itertools.count(1):
        try:
            yield from family.caustics(order)
        except InputError:  # the rays touch no more caustics
            return
