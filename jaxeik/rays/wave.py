"""The whole wave of a source, as a sum of Gaussian packets, and its estimated error."""

import math
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import (
    Closure,
    bounded_loop,
    compiled,
    confine,
    epsilon,
    is_staged,
    real,
)
from jaxeik.errors import InputError, check_positive, is_concrete, warn
from jaxeik.media.medium import Index
from jaxeik.rays.gaussians import Tiles, Zones, add_gaussians, tile, zones_of
from jaxeik.rays.integrands import integrands
from jaxeik.rays.lattice import ALIASING, Forecast, choose_lattice
from jaxeik.rays.packets import (
    BUNDLE,
    LEG,
    MAX_LEGS,
    Bundle,
    Lattice,
    advance,
    dot,
    launch,
)
from jaxeik.rays.sources import Fan, PointSource, as_absorption, launch_with_rate

MAX_VALUES = 20_000_000  # points times wave numbers
MAX_RAYS = 16_384
MAX_STEPS = LEG * MAX_LEGS // 2  # of a typical ray; others may take twice as many
MAX_PAIRS = 1e13  # packets times values

_LARGEST_BENT_GRID = 256 * 256  # only straight packets make a grid a matrix product
_SAFETY = 3.0  # about 1 / (1 - WIDER), for an error that is in proportion to Gamma
_BLEND = 4.0, 8.0  # k d.Gamma.d / 2 from a point source, over which its own narrow packets yield
_FURTHEST = 8  # cut rays are followed to points up to this many times `time` away
_PATIENCE = 2, 30  # seconds before progress is shown: on a terminal, and elsewhere
_DOUBTFUL = 0.15  # the expected relative error that earns a warning


class _Job(NamedTuple):
    fan: Fan
    absorption: Closure
    lattice: Lattice
    k: jax.Array  # a vector
    tiles: Tiles
    zones: Zones
    loudest: jax.Array
    bundles: jax.Array  # forward and backward


def field(
    fan: Fan, x: ArrayLike, y: ArrayLike, k: ArrayLike, absorption: Index, with_error: bool
) -> tuple[jax.Array, jax.Array | None]:
    """The wave, and its error if that is wanted."""
    x, y, k, shape = _checked(x, y, k)
    absorption = as_absorption(absorption)
    if not math.prod(shape):
        return jnp.zeros(shape, complex), jnp.zeros(shape) if with_error else None
    tiles, place = tile(x, y)
    usable = _usable(k.ravel())
    bent = not fan.medium.uniform and not (tiles.grid and place.size > _LARGEST_BENT_GRID)
    lattice, forecast = choose_lattice(fan, absorption, usable, bent)
    if is_concrete(lattice.bend):
        bent = bool(np.asarray(lattice.bend).any())
    eager = is_concrete(lattice, tiles) and not is_staged()
    if is_concrete(lattice, forecast, k):
        _review(fan, lattice, forecast, np.asarray(k), place.size * k.size)
    job = _prepare(fan, absorption, lattice, forecast, usable, tiles, with_error=with_error)

    from tqdm import tqdm

    legs = int(job.bundles * (forecast.steps // LEG + 1)) * (1 + with_error) if eager else 0
    delay = _PATIENCE[0 if sys.stderr and sys.stderr.isatty() else 1]
    with tqdm(desc="field", total=legs, delay=delay, leave=False, disable=not eager) as bar:
        sums = _sum_over_bundles(job, bar, bent=bent, with_error=with_error)
    results = _finish(job, forecast, k.ravel(), sums)
    xp: Any = np if is_concrete(results, place) else jnp
    which = np.arange(k.size).reshape(k.shape) * math.prod(tiles.shape)
    index = xp.broadcast_to(which, shape) + xp.broadcast_to(place, shape)
    psi, error = jax.tree.map(lambda a: jax.device_put(xp.asarray(a).ravel()[index]), results)
    return psi, error


def _checked(x: Any, y: Any, k: Any) -> tuple[Any, Any, Any, tuple[int, ...]]:
    check_positive("k", k)
    x, y, k = (np.asarray(a) if is_concrete(a) else jnp.asarray(a) for a in (x, y, k))
    if any(a.dtype.kind not in "iuf" for a in (x, y, k)):
        raise InputError(f"x, y and k must be real numbers, not {x.dtype}, {y.dtype} and {k.dtype}")
    try:
        points = np.broadcast_shapes(x.shape, y.shape)
        shape = np.broadcast_shapes(points, k.shape)
    except ValueError:
        raise InputError(
            f"x, y and k of shapes {x.shape}, {y.shape} and {k.shape} do not broadcast; for an "
            "image give x[None] and y[:, None], and give k axes of its own"
        ) from None
    if math.prod(points) * k.size > MAX_VALUES:
        raise InputError(
            f"{math.prod(points):,} points at {k.size:,} wave numbers are over the limit of "
            f"{MAX_VALUES:,} values; ask for them in parts"
        )
    return x, y, k.astype(jnp.result_type(float)), shape


@compiled
def _usable(k: jax.Array) -> jax.Array:
    """Under a trace a bad k gives NaN, and meanwhile stands aside for one that is good."""
    good = (k > 0) & jnp.isfinite(k)
    return jnp.where(good, k, jnp.where(good.any(), lax.stop_gradient(k[good.argmax()]), 1))


def _review(fan: Fan, lattice: Lattice, forecast: Forecast, k: np.ndarray, values: int) -> None:
    """Refuse a job that is too large, and warn of one whose result will be poor."""
    rays, steps = int(lattice.bundles) * BUNDLE, float(forecast.steps)
    if rays > MAX_RAYS or steps > MAX_STEPS or rays * steps * values > MAX_PAIRS:
        raise InputError(
            f"at k = {k.max():.4g} the field needs {rays:,} rays of {steps:,.0f} steps, for "
            f"{values:,} values; the limits are {MAX_RAYS:,} rays, {MAX_STEPS:,} steps and "
            f"{MAX_PAIRS:.0e} for the product; lower k, or cut time, the range of t or the points"
        )
    if not np.isfinite(forecast.level):
        raise InputError("amplitude(t) is not finite for every t of the source; mend it")
    time = float(fan.time)
    least = (float(forecast.roughness) + 2 / time) / _DOUBTFUL
    if k.min() < least:
        warn(
            f"k = {k.min():.4g} is too low a frequency for rays: the source or the medium changes "
            f"within a few wavelengths, and the field is poor below about k = {least:.2g}; "
            "return_error=True shows where"
        )
    if epsilon() * k.max() * time * np.sqrt(steps) > _DOUBTFUL:
        warn(
            f"a phase of {k.max() * time:.2g} radians is lost in rounding; turn on float64 with "
            'jax.config.update("jax_enable_x64", True)'
        )


@compiled
def _prepare(
    fan: Fan,
    absorption: Closure,
    lattice: Lattice,
    forecast: Forecast,
    k: jax.Array,
    tiles: Tiles,
    *,
    with_error: bool,
) -> _Job:
    points = tiles.each()
    points = jnp.where(jnp.isfinite(points), points, 0)
    shares = jnp.ones((len(k), len(tiles.points), 1, tiles.shape[1]), k.dtype)
    count = 2 * lattice.bundles
    if isinstance(fan.source, PointSource):
        offset = points - jnp.stack([fan.source.x, fan.source.y])[:, None, None]
        depth = k[:, None, None] * dot(lattice.gamma[:, None, None] * offset, offset)[None] / 2
        ramp = confine((depth - _BLEND[0]) / (_BLEND[1] - _BLEND[0]), 0, 1)
        far = ramp**2 * (3 - 2 * ramp)
        shares, count = jnp.stack([far, 1 - far], axis=2), lattice.bundles
    if with_error:
        way = jnp.where(jnp.isfinite(tiles.each()).all(axis=0), _way(fan, points), 0).max()
        lattice = lattice._replace(horizon=2 * jnp.clip(way, fan.time, _FURTHEST * fan.time))
    count = jnp.where(_feasible(fan, lattice, forecast), count, 0)
    return _Job(
        fan, absorption, lattice, k, tiles, zones_of(tiles, shares), forecast.loudest, count
    )


def _feasible(fan: Fan, lattice: Lattice, forecast: Forecast) -> jax.Array:
    return (
        (fan.status == 0) & (lattice.bundles * BUNDLE <= MAX_RAYS) & (forecast.steps <= MAX_STEPS)
    )


def _way(fan: Fan, points: jax.Array) -> jax.Array:
    """Roughly the travel time from the source, as if along a straight line."""
    fan, points = lax.stop_gradient((fan, points))
    t = fan.interval[0] + (fan.interval[1] - fan.interval[0]) * real(np.linspace(0, 1, 17))
    x, y, px, py = fan.source.launch(fan.medium, t).state[..., None, None]
    squares = ((points[:1] - x) ** 2 + (points[1:] - y) ** 2) * (px**2 + py**2)
    return jnp.sqrt(squares.min(axis=0))


def _sum_over_bundles(job: _Job, bar: Any, **kind: bool) -> list[jax.Array]:
    """The sums of `integrands` on the tiles. No more than one leg is ever held."""

    def add_leg(job: _Job, state: tuple[Bundle, list]) -> tuple[Bundle, list]:
        fan, (bundle, sums) = job.fan, state
        bundle, packets = advance(fan.medium, job.absorption, fan.time, job.lattice, bundle)
        axis = job.lattice.origin[0] if _is_axisymmetric(fan) else None
        near = isinstance(fan.source, PointSource)
        terms = integrands(
            job.lattice, bundle, packets, job.k, job.loudest, axis, near=near, **kind
        )
        bar.update(bar.n < bar.total)
        return bundle, [
            add_gaussians(a, job.tiles, job.zones, b) for a, b in zip(sums, terms, strict=True)
        ]

    def add_bundle(job: _Job, state: tuple[Any, list]) -> tuple[Any, list]:
        number, sums = state
        start = launch(job.fan, job.lattice, number), sums
        _, sums = bounded_loop(lambda _, now: now[0].alive.any(), add_leg, job, start, MAX_LEGS)
        return number + 1, sums

    nothing = np.zeros((len(job.k), *job.tiles.shape), jnp.result_type(complex))
    start: tuple[Any, list] = np.array(0), [nothing] * (3 if kind["with_error"] else 1)
    most = 2 * MAX_RAYS // BUNDLE
    return bounded_loop(lambda job, now: now[0] < job.bundles, add_bundle, job, start, most)[1]


def _is_axisymmetric(fan: Fan) -> bool:
    return isinstance(fan.source, PointSource) and fan.source.axisymmetric


@compiled
def _finish(
    job: _Job, forecast: Forecast, k: jax.Array, sums: list[jax.Array]
) -> tuple[jax.Array, jax.Array | None]:
    """The wave and its error on the tiles, with the factors that the packets lack."""
    fan, points = job.fan, job.tiles.each()
    low, high = fan.medium.box[..., None, None]
    known = (jnp.isfinite(points) & (low <= points) & (points <= high)).all(axis=0)
    points = jnp.where(known[None], points, 0)
    known = known[None] & (k == job.k)[:, None, None] & (job.bundles > 0)
    k = job.k[:, None, None]
    factor, near_axis = jnp.ones_like(k), real(0)
    if _is_axisymmetric(fan):
        # Within a Fresnel zone of the axis the wave is not that of rays; this keeps it finite.
        zone = (_way(fan, points)[None] + 1 / k) / (k * fan.medium(*job.lattice.origin) ** 2)
        range_squared = (points[:1] - job.lattice.origin[0]) ** 2
        factor = (range_squared**2 + lax.stop_gradient(zone / 4) ** 2) ** -0.125
        near_axis = zone / (zone + 4 * range_squared)
    elif isinstance(fan.source, PointSource):
        factor = lax.rsqrt(k)
    psi = jnp.where(known, factor * sums[0], complex(np.nan, np.nan))
    if len(sums) == 1:
        return psi, None
    wave, second, bound = sums
    way = _way(fan, points)[None]
    # Both sums share the error of ray theory itself, about 1 / (8 k T) from a point source.
    shared = (
        forecast.roughness / 3
        + 1 / (8 * (way + job.lattice.core / 8)) * isinstance(fan.source, PointSource)
    ) / k
    unvisited = way > _FURTHEST * fan.time
    # Behind a feature of the medium the true wave diffracts as a packet does, but all the way.
    error = _SAFETY * jnp.hypot(1, way / forecast.spreading / 2) * jnp.abs(wave - second)
    error += bound.real + (shared + near_axis) * jnp.abs(wave)
    error += forecast.level * jnp.where(unvisited, 1, ALIASING)
    if not isinstance(fan.source, PointSource):
        error += job.lattice.open_ends * _edge_waves(*lax.stop_gradient((fan, points, k)))
    return psi, lax.stop_gradient(jnp.where(known, factor * error, jnp.nan))


def _edge_waves(fan: Fan, points: jax.Array, k: jax.Array) -> jax.Array:
    """The size of what a curve's two ends diffract, as if along straight lines.

    It is Keller's amplitude / (sqrt(2 pi k T) |sin(angle) - sin(the last ray's)|), for the travel
    time T and angles from the curve's normal, but on that ray it is half the amplitude.
    """
    ends = jnp.stack(fan.interval)
    start, rate = launch_with_rate(fan.source, fan.medium, ends)
    point, momentum, velocity = (
        a[..., None, None] for a in (start.state[:2], start.state[2:], rate.state[:2])
    )
    inside = ends + (ends[::-1] - ends) * epsilon() ** 0.5  # a taper may be 0 / 0 at its very end
    offset, size = points[:, None] - point, jnp.hypot(*fan.weight(inside).T)[:, None, None]
    distance = jnp.hypot(*offset)
    sine = dot(offset, velocity) / jnp.where(distance > 0, distance * jnp.hypot(*velocity), 1)
    detour = distance * jnp.hypot(*momentum) * (sine - start.slope[:, None, None]) ** 2
    return (size[None] * lax.rsqrt(4 + 2 * np.pi * k[:, None] * detour[None])).sum(axis=1)
