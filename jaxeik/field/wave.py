"""The field exp(iku) (g0 Ai(k^(2/3) rho) + i k^(-1/3) g1 Ai'(k^(2/3) rho)) on both sides."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import Closure, as_closure, compiled, over_points, select
from jaxeik.caustic.table import CurveTable
from jaxeik.errors import InputError, check_positive, is_concrete
from jaxeik.field.hodograph import THIN, Atlas
from jaxeik.field.inverse import Cells, cover, locate
from jaxeik.field.transport import Amplitudes, transport
from jaxeik.numerics.airy import airy, airy_scaled
from jaxeik.rays.lit import lit_rays
from jaxeik.rays.table import RayTable

Amplitude = ArrayLike | Callable[[Any], Any]

_SEAM = 1e-3  # in wavelengths; a closed caustic that misses a whole number by more gets a warning


class Terms(NamedTuple):
    """All that does not depend on k. Where not `found` the rest is finite and means nothing."""

    u: jax.Array
    rho: jax.Array
    g0: jax.Array
    g1: jax.Array
    found: jax.Array


def field(
    atlas: Atlas,
    rays: RayTable | None,
    x: ArrayLike,
    y: ArrayLike,
    k: ArrayLike,
    amplitude: Amplitude,
    decibels: bool,
) -> jax.Array:
    check_positive("k", k)
    k = jnp.asarray(k, jnp.result_type(float))
    _warn_of_seam(atlas.track, k)
    factor, profile = _split(amplitude, atlas.track)
    tables = atlas, cover(atlas), transport(atlas, profile), rays, profile
    terms = over_points(_terms, tables, x, y)
    try:
        np.broadcast_shapes(k.shape, terms.u.shape)
    except ValueError:
        raise InputError(
            f"k of shape {k.shape} does not broadcast with points of shape {terms.u.shape}; "
            "give k axes of its own, as in k[:, None]"
        ) from None
    return _assemble(terms, k, factor, decibels=decibels)


def _split(amplitude: Amplitude, track: CurveTable) -> tuple[jax.Array, Closure | None]:
    """A constant factor, and the real and imaginary parts of what varies."""
    factor, profile = amplitude, None
    if callable(amplitude):

        def parts(u: jax.Array) -> jax.Array:
            value = jnp.asarray(amplitude(u))
            if value.shape:
                raise InputError(f"amplitude(u) must return one number, not shape {value.shape}")
            return jnp.stack([value.real, value.imag])

        factor, profile = 1.0, as_closure(parts, "amplitude(u)", 1, (2,))
    number = factor if isinstance(factor, jax.Array) else np.asarray(factor)
    if number.shape or number.dtype.kind not in "iufc":
        raise InputError("amplitude must be one number or a JAX function of u; use vmap for many")
    if is_concrete(number) and not np.isfinite(number):
        raise InputError(f"amplitude must be finite, not {amplitude}")
    if profile is not None and is_concrete(profile, track) and not track.status:
        u = np.linspace(0, track.length, 257)
        finite = np.isfinite(_evaluate(profile, u)).all(axis=1)
        if is_concrete(finite) and not finite.all():
            raise InputError(f"amplitude(u) is not finite at u = {u[finite.argmin()]:.4g}; mend it")
    return jnp.asarray(number, jnp.result_type(complex)), profile


def _evaluate(profile: Closure, u: np.ndarray) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return profile(u)


def _warn_of_seam(track: CurveTable, k: jax.Array) -> None:
    if not track.closed or not is_concrete(track.u_edges, k):
        return
    length = float(np.asarray(track.u_edges)[-1])
    orders = np.ravel(k) * length / (2 * np.pi)
    miss = np.abs(orders - np.round(orders)) - 8 * np.finfo(orders.dtype).eps * orders
    if np.any(miss > _SEAM):
        order = orders[miss.argmax()]
        whole = max(1, round(order))
        warnings.warn(
            f"k = {order * 2 * np.pi / length:.6g} fits {order:.3f} waves round this closed "
            f"caustic, so the field jumps where u = 0; the nearest k without a jump is "
            f"{whole * 2 * np.pi / length:.9g}, for {whole} waves",
            stacklevel=4,
        )


@compiled
def _terms(
    atlas: Atlas,
    cells: Cells,
    amplitudes: Amplitudes,
    rays: RayTable | None,
    profile: Closure | None,
    points: jax.Array,
) -> Terms:
    # Just on the lit side the two rays' difference cancels, so the atlas serves there too.
    station, tau, found = locate(atlas, cells, points, THIN)
    g = atlas.sample(amplitudes.table, station, tau)
    shadow = Terms(
        u=atlas.at(station, tau)[1],
        rho=(1.5 * atlas.v_max) ** (2 / 3) * tau,
        g0=lax.complex(g[:, 0], g[:, 1]),
        g1=lax.complex(g[:, 2], g[:, 3]),
        found=tau <= 1.001 * jnp.interp(station, amplitudes.stations, amplitudes.reach),
    )
    terms = select(found, shadow, _lit_terms(atlas.track, rays, profile, points, ~found))
    return terms._replace(found=terms.found & (atlas.reach.max() >= 0))


def _lit_terms(
    track: CurveTable,
    rays: RayTable | None,
    profile: Closure | None,
    points: jax.Array,
    wanted: jax.Array,
) -> Terms:
    pair = lit_rays(track, rays, *jnp.where(wanted[:, None], points, jnp.nan).T)
    lag = pair.u[0] - pair.u[1] + pair.time[0] - pair.time[1]
    found = pair.found.all(axis=0) & (lag > 0) & (pair.width > 0).all(axis=0)
    depth = (0.75 * jnp.where(found, lag, 1)) ** (2 / 3)
    touch = jnp.where(found[None], pair.u / track.length, 0.5)
    touch = touch % 1 if track.closed else touch
    curvature = track.at_time(touch.ravel()).curvature.reshape(touch.shape)
    size = (2 * curvature) ** (1 / 6) / jnp.sqrt(jnp.where(found[None], pair.width, 1)) + 0j
    if profile is not None:
        values = profile(touch * track.length)
        size *= lax.complex(values[..., 0], values[..., 1])
    g0, g1 = (size[0] + size[1]) / 2 * depth**0.25, (size[0] - size[1]) / 2 / depth**0.25
    return Terms(jnp.mean(pair.u + pair.time, axis=0), -depth, g0, g1, found)


@compiled
def _assemble(terms: Terms, k: jax.Array, factor: jax.Array, *, decibels: bool) -> jax.Array:
    k, u, rho, g0, g1, found = jnp.broadcast_arrays(k, *terms)
    found &= (k > 0) & jnp.isfinite(k)
    k, u, rho, g0, g1 = (jnp.where(found, a, 1) for a in (k, u, rho, g0, g1))
    root = jnp.exp(jnp.log(k) / 3)
    argument = root**2 * rho
    value, slope = airy_scaled(argument) if decibels else airy(argument)
    envelope = factor * (g0 * value + 1j * g1 * slope / root)
    if not decibels:
        return jnp.where(found, jnp.exp(1j * k * u) * envelope, complex(np.nan, np.nan))
    decay = jnp.where(argument > 0, jnp.where(argument > 0, argument, 1) ** 1.5 * 2 / 3, 0)
    return jnp.where(
        found, (jnp.log(jnp.abs(envelope)) - decay) * (20 / np.log(10).item()), jnp.nan
    )
