"""The field exp(iku) (g0 Ai(k^(2/3) rho) + i k^(-1/3) g1 Ai'(k^(2/3) rho)) on both sides."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex

from jaxeik._jax import (
    Closure,
    arranger,
    as_complex_closure,
    compiled,
    compiled_hastily,
    confine,
    in_blocks,
    is_plain,
    over_points,
    remembered,
    reshaped,
    where_wanted,
)
from jaxeik._jax.pointwise import STAGE_BLOCK
from jaxeik.caustic.table import NUM_PANELS, CurveTable, Frame
from jaxeik.errors import InputError, check_positive, is_concrete, warn
from jaxeik.field.accuracy import Errors, error_table, least_wave_number, look_up
from jaxeik.field.hodograph import Hodograph, Nodes, PerPoint, sample
from jaxeik.field.inverse import DEPTH_SLACK, Positions, Spot, locate, with_derivatives
from jaxeik.field.lit import lit_rays
from jaxeik.field.ray_table import RayTable
from jaxeik.field.transport import nearest_node, transport
from jaxeik.numerics.airy import airy_wave
from jaxeik.numerics.spectral import Basis
from jaxeik.status import Status

Amplitude = ArrayLike | Callable[[Any], Any]

_SEAM = 1e-3  # in wavelengths; a closed caustic that misses a whole number by more gets a warning
_ROUNDING_TOLERANCE = 0.03  # of the local size of the wave; past it the field is NaN
_FADING = 1.3  # from the circle, whose next term is known along the whole ray
_AMPLITUDE_CHECKS = 257
_DECIBELS = 20 / np.log(10).item()  # a neper


class Solved(NamedTuple):
    """What the field needs of a solution."""

    hodograph: Hodograph
    cells: jax.Array
    mesh: Nodes
    rays: RayTable | None
    status: jax.Array


class Terms(NamedTuple):
    """All that does not depend on k. Where not `found` the rest means nothing."""

    u: PerPoint
    rho: PerPoint
    g0: Complex[Array, " points"]
    g1: Complex[Array, " points"]
    found: Bool[Array, " points"]
    blur: PerPoint  # the rounding error of the eikonals
    noise: PerPoint  # the relative rounding error of g0 and g1
    errors: Errors | None


class _Dark(NamedTuple):
    hodograph: Hodograph
    amplitudes: jax.Array
    reach: jax.Array
    errors: jax.Array | None
    unit: Any  # of rounding


class _Lit(NamedTuple):
    hodograph: Hodograph
    rays: RayTable | None
    profile: Closure | None
    errors: jax.Array | None
    unit: Any


def field(
    profile: Closure | None,
    k: Any,
    factor: Any,
    solved: Solved,
    x: Any,
    y: Any,
    *,
    columns: int,
    estimate: bool,
    **kind: bool,
) -> tuple[jax.Array, jax.Array | None]:
    """The wave and, if asked for, its error. `kind` holds the flags of `_assemble`.

    `columns` is the resolution of the solution's march along the caustic.
    """
    hodograph, table = solved.hodograph, solved.hodograph.table
    amplitudes = transport(hodograph, profile, size=columns)
    errors = error_table(hodograph, amplitudes, solved.mesh) if estimate else None
    unit = max(np.finfo(k.dtype).eps, np.finfo(solved.mesh.x.dtype).eps).astype(k.dtype)
    dark = _Dark(hodograph, amplitudes.table, amplitudes.reach, errors, unit)
    lit = _Lit(hodograph, solved.rays, profile, errors, unit)
    terms = over_points(_terms, (dark, lit, solved.cells, amplitudes.margin), x, y, staged=True)
    try:
        np.broadcast_shapes(k.shape, terms.u.shape)
    except ValueError:
        raise InputError(
            f"k of shape {k.shape} does not broadcast with points of shape {terms.u.shape}; "
            "give k axes of its own, as in k[:, None]"
        ) from None
    psi, error, lost = _assemble_broadcast(terms, k, factor, **kind)
    if is_concrete(table, amplitudes, k) and k.size:
        _review(table, least_wave_number(table, amplitudes), k)
    if is_concrete(psi, solved.status) and np.asarray(solved.status) != Status.PRECISION_LOST:
        _review_range(psi, lost, unit, **kind)  # of a shadow that is lost, `solve` has warned
    return psi, error


def _assemble_broadcast(*arrays: Any, **kind: bool) -> Any:
    """`_assemble`, for arguments that broadcast. In a plain call a new shape compiles nothing."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(arrays)))
    if not is_plain(arrays):
        return _assemble(*jax.tree.map(lambda a: jnp.broadcast_to(a, shape), arrays), **kind)
    flat = jax.tree.map(lambda a: arranger().broadcast_to(a, shape).reshape(-1), arrays)
    results = in_blocks(functools.partial(_assemble, **kind), *flat, size=STAGE_BLOCK)
    return jax.tree.map(lambda a: reshaped(a, shape), results)


def _terms(dark: _Dark, lit: _Lit, cells: jax.Array, margin: jax.Array, points: Positions) -> Terms:
    zero: Any = np.zeros(len(points), points.dtype)
    unknown = None if dark.errors is None else Errors(*[zero] * 4)
    terms = Terms(zero, zero, 0j * zero, 0j * zero, zero > 0, zero, zero, unknown)
    # Just on the lit side the two rays' difference cancels, so the hodograph serves there too.
    spot = locate(dark.hodograph, cells, points, margin)
    terms = where_wanted(spot.found, functools.partial(_shadow_terms, dark), (points, spot), terms)
    return where_wanted(~spot.found, functools.partial(_lit_terms, lit), (points, spot), terms)


@compiled
def _shadow_terms(tables: _Dark, points: Positions, spot: Spot) -> Terms:
    hodograph, amplitudes, reach, table, unit = tables
    s, tau = with_derivatives(hodograph, points, spot)
    column, closed = hodograph.column(s)[0], hodograph.table.closed
    parts = sample(amplitudes, column.lazutkin, tau)[:, 0]
    g0, g1 = (parts[:, :2] + 1j * parts[:, 2:] if parts.shape[1] > 2 else parts + 0j).T
    u, rho = column.u, (1.5 * hodograph.v_max) ** (2 / 3) * tau
    found = (
        tau <= (1 + DEPTH_SLACK) * reach[nearest_node(Basis(len(reach), closed), column.lazutkin)]
    )
    errors = None if table is None else look_up(table, closed, column.lazutkin, tau)
    return Terms(u, rho, g0, g1, found, unit * _size(hodograph.table, u, points), 0 * u, errors)


@compiled
def _lit_terms(tables: _Lit, points: Positions, spot: Spot) -> Terms:
    """From the two real rays: u +- (2/3) (-rho)^(3/2) are their eikonals, and
    (g0 +- sqrt(-rho) g1) / (-rho)^(1/4) their amplitudes.
    """
    hodograph, rays, profile, of_errors, unit = tables
    table, errors = hodograph.table, None
    pair = lit_rays(table, rays, *jnp.where(spot.found[:, None], jnp.nan, points).T)
    (leaving, arriving), u = pair.u + pair.time, (pair.u + pair.time).mean(axis=0)
    blur = unit * _size(table, u, points)
    found = pair.found[0] & pair.found[1] & (jnp.minimum(*pair.width) > 0)
    found &= (leaving - arriving > -blur / _ROUNDING_TOLERANCE) & (hodograph.reach.max() >= 0)
    lag = jnp.where(found, jnp.where(leaving - arriving > blur, leaving - arriving, blur), 1)
    root = jnp.exp(jnp.log(0.75 * lag) / 3)  # sqrt(-rho)
    width = jnp.where(found[None], pair.width, 1)
    size = jnp.exp(jnp.log(2 * pair.curvature) / 6) * jnp.sqrt(root[None] / width)
    if of_errors is not None:
        lazutkin = hodograph.column(pair.s.ravel())[0].lazutkin
        touch = look_up(of_errors, table.closed, lazutkin, 0 * lazutkin)
        errors = Errors(*((a.reshape(size.shape) * size).mean(axis=0) for a in touch))
        # The next term grows along a ray only for as far as the amplitudes vary.
        rate = jnp.cbrt(2 * pair.curvature).mean(axis=0)
        errors = errors._replace(next_g1=errors.next_g1 / jnp.hypot(1, _FADING * rate * root))
    size += 0j
    if profile is not None:
        u_touch = pair.u % table.length if table.closed else confine(pair.u, 0, table.length)
        values = profile(jnp.where(found[None], u_touch, table.length / 2))
        size *= lax.complex(values[..., 0], values[..., 1])
    g0, g1 = (size[0] + size[1]) / 2, (size[0] - size[1]) * (0.5 / root)
    return Terms(u, -(root**2), g0, g1, found, blur, blur / (3 * lag), errors)


def _size(table: CurveTable, u: PerPoint, points: Positions) -> PerPoint:
    """The largest travel times that are added up in the eikonal at each point."""
    index = Frame(*table.table[NUM_PANELS // 2, 0]).index
    size = abs(u) + table.length / NUM_PANELS + index * (abs(points[:, 0]) + abs(points[:, 1]))
    return lax.stop_gradient(size)


@compiled
def _assemble(terms: Terms, k: Any, factor: Any, *, decibels: bool, outgoing: bool) -> tuple:
    """The wave, its error if the terms have theirs, and where rounding has lost it."""
    rounding = k * terms.blur + terms.noise
    found = terms.found & (k > 0) & jnp.isfinite(k)
    lost = found & (rounding > _ROUNDING_TOLERANCE)
    found &= ~lost
    k, u, rho, g0, g1 = (jnp.where(found, a, 1) for a in (k, *terms[:4]))
    root = jnp.exp(jnp.log(k) / 3)
    value, slope, exponent = airy_wave(root**2 * rho, outgoing)
    envelope = g0 * value + 1j * g1 * (slope / root)
    # The factor joins the exponent, so that a small one can keep an outgoing wave in range.
    scale = lax.stop_gradient(jnp.abs(factor.real) + jnp.abs(factor.imag))
    scale = jnp.where(scale > 0, scale, 1)
    factor, exponent = factor * (1 / scale), exponent + jnp.log(scale)
    if decibels:
        level = _DECIBELS * (jnp.log(jnp.abs(factor * envelope)) + exponent)
        return jnp.where(found, level, jnp.nan), None, lost
    growth = jnp.exp(exponent)
    wave = factor * envelope * lax.complex(jnp.cos(k * u), jnp.sin(k * u))
    wave = lax.complex(*(jnp.where(found, growth * a, jnp.nan) for a in (wave.real, wave.imag)))
    if terms.errors is None:
        return wave, None, lost
    errors, steepness = terms.errors, jnp.sqrt(1 + root**2 * jnp.abs(rho))
    asymptotic = jnp.hypot(errors.next_g0, errors.next_g1 * steepness / root) / k
    error = asymptotic + errors.amplitude + k * errors.eikonal + rounding * jnp.abs(g0)
    error *= growth * jnp.abs(factor) * jnp.hypot(jnp.abs(value), jnp.abs(slope) / steepness)
    return wave, lax.stop_gradient(jnp.where(found, error, jnp.nan)), lost


def checked(k: Any, amplitude: Amplitude, table: CurveTable) -> tuple[Closure | None, Any, Any]:
    """The real and imaginary parts of an amplitude that varies; k; and a constant amplitude."""
    check_positive("k", k)
    k = (np if is_concrete(k) else jnp).asarray(k, jnp.result_type(float))
    factor, profile = amplitude, None
    if callable(amplitude):
        factor, profile = 1.0, as_complex_closure(amplitude, "amplitude(u)")
    number = np.asarray(factor) if is_concrete(factor) else jnp.asarray(factor)
    if number.shape or number.dtype.kind not in "iufc":
        raise InputError("amplitude must be one number or a JAX function of u; use vmap for many")
    if is_concrete(number) and not np.isfinite(number):
        raise InputError(f"amplitude must be finite, not {amplitude}")
    if profile is not None and is_concrete(profile, table) and not np.asarray(table.status):
        u = np.linspace(0, np.asarray(table.u_edges)[-1], _AMPLITUDE_CHECKS)
        finite = np.isfinite(_evaluate(profile, u)).all(axis=1)
        if not finite.all():
            raise InputError(f"amplitude(u) is not finite at u = {u[finite.argmin()]:.4g}; mend it")
    return profile, k, number.astype(jnp.result_type(complex))


@remembered
@compiled_hastily
def _evaluate(profile: Closure, u: np.ndarray) -> jax.Array:
    return profile(u)


def _review(table: CurveTable, least: float, k: np.ndarray) -> None:
    """Warn of a k that is too low, or that does not fit round a closed caustic."""
    if k.min() < least:
        warn(
            f"k = {k.min():.4g} is too low a frequency for this caustic: it bends, or its "
            "amplitude changes, within a few wavelengths, and the field is poor below about "
            f"k = {least:.2g}; return_error=True shows where"
        )
    length = float(np.asarray(table.u_edges)[-1])
    orders = k.ravel() * length / (2 * np.pi)
    miss = np.abs(orders - np.round(orders)) - 8 * np.finfo(orders.dtype).eps * orders
    if table.closed and np.any(miss > _SEAM):
        order = orders[miss.argmax()]
        whole = max(1, round(order))
        warn(
            f"k = {order * 2 * np.pi / length:.6g} fits {order:.3f} waves round this closed "
            f"caustic, so the field jumps where u = 0; the nearest k without a jump is "
            f"{whole * 2 * np.pi / length:.9g}, for {whole} waves"
        )


def _review_range(wave: Any, lost: Any, unit: float, decibels: bool, outgoing: bool) -> None:
    """Warn of values that the working precision cannot hold."""
    xp = arranger()
    if count := int(xp.count_nonzero(xp.asarray(lost))):
        single = unit > np.finfo(float).eps
        remedy = "solve in float64: jax.config.update('jax_enable_x64', True)"
        warn(
            f"rounding hides the wave at {count:,} of {lost.size:,} points, which are NaN; move "
            f"the origin nearer to the caustic, shorten it, or {remedy if single else 'lower k'}"
        )
    if outgoing and not decibels and xp.isinf(wave).any():
        warn(
            "deep in the shadow the outgoing wave is infinite; use decibels or a smaller amplitude"
        )
