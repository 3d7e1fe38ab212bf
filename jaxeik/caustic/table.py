"""A caustic's geometry as tables: position, tangent, curvature and travel time.

The curve is evaluated here once. Everything after works from the tables, so one compiled
march serves every curve, and a saved solution needs no formula.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeik._jax import (
    compiled_hastily,
    computed_once,
    epsilon,
    mask_gradient,
    matmul,
    real,
    summarise,
)
from jaxeik.media.medium import Medium
from jaxeik.numerics import panels
from jaxeik.status import Status

NUM_PANELS = 48
_NUM_SCOUTS = 128
_EVEN_SHARE = 0.5  # of the panels are spread evenly in t; the rest go where the tangent changes
_KINK = 1e-3  # radians
_GAP = 1e-6  # between the ends of a closed curve, as a share of its length
_FLAT = 1e-7  # a dip of the curvature to this share of its height on both sides is a zero
_ROUNDINGS = 100  # a flaw of fewer rounding errors than this proves nothing
_MISMATCH = 0.01  # of the curvature, between the derivatives and the values
_WIDESPREAD = 0.2  # of the panels; a cusp or a corner spoils fewer
_SLACK = 4  # times a panel's last coefficients bounds its error


class Frame(NamedTuple):
    """The caustic at some points."""

    x: Array
    y: Array
    tangent_x: Array
    tangent_y: Array
    index: Array  # type: ignore[assignment]
    log_curvature: Array
    t: Array
    u: Array
    lazutkin: Array

    @property
    def curvature(self) -> Array:
        """The geodesic curvature, unsigned and per unit of travel time."""
        return jnp.exp(self.log_curvature)

    @property
    def z(self) -> Array:
        """x + iy."""
        return lax.complex(self.x, self.y)

    @property
    def tangent(self) -> Array:
        """The unit tangent as a complex number."""
        return lax.complex(self.tangent_x, self.tangent_y)


class CurveTable(eqx.Module):
    """Piecewise Chebyshev tables along a caustic.

    Besides the travel time u there is Lazutkin's coordinate: the integral of curvature^(2/3) du,
    scaled to run from 0 to 1. A ripple of given wavelength in it grows with depth at the same
    rate all along the curve, so marches differentiate in it.
    """

    table: Array  # (panels, order, fields of Frame)
    u_edges: Array
    lazutkin_edges: Array
    extent: Array  # the whole integral of curvature^(2/3) du
    side: Array  # +1 if the shadow is on the left of the direction of travel, else -1
    position_error: Array
    angle_error: Array  # what the shadow's error is per unit of distance from the caustic
    status: Array
    fault: Array  # the t of the failure in `status`
    closed: bool = eqx.field(static=True)

    @property
    def length(self) -> Array:
        return self.u_edges[..., -1]

    def place_of_time(self, fractions: Array | np.ndarray) -> panels.Place:
        return panels.invert(self.table[..., -2], self.u_edges, real(fractions))

    def at_time(self, fractions: Array | np.ndarray) -> Frame:
        """The caustic at a vector of fractions of the whole travel time."""
        return Frame(*panels.evaluate(self.table, self.place_of_time(fractions)).T)

    def at_lazutkin(self, fractions: Array | np.ndarray) -> Frame:
        """The caustic at a vector of values of Lazutkin's coordinate."""
        return Frame(*panels.evaluate(self.table, self._place_of_lazutkin(fractions)).T)

    def panel_of_lazutkin(self, fractions: np.ndarray) -> Array:
        """The number of panels, whole and in part, before each value of the coordinate."""
        panel, coordinate = self._place_of_lazutkin(fractions)
        return panel + (coordinate + 1) / 2

    def _place_of_lazutkin(self, fractions: Array | np.ndarray) -> panels.Place:
        return panels.invert(self.table[..., -1], self.lazutkin_edges, real(fractions))


Curve = Callable[[Array], Array]
Check = tuple[Status, Array, Array]  # a fault, where it is present, and at what share of t


@compiled_hastily
def tabulate_curve(
    curve: Curve, t0: Array, t1: Array, medium: Medium, *, closed: bool
) -> CurveTable:
    """Tabulate a curve. Nothing is raised: a fault goes into the table's status."""
    breaks, refuge, sane, early_checks = _scout(*lax.stop_gradient((curve, t0, t1, medium)))
    curve, t0, t1, medium = mask_gradient(sane, (curve, t0, t1, medium))

    starts, half_width = breaks[:-1, None], jnp.diff(breaks)[:, None] / 2
    within = half_width * real(panels.NODES[None] + 1)
    t, share = computed_once(t0 + starts * (t1 - t0) + within * (t1 - t0)), starts + within
    (position, first), (_, second) = _with_derivative(_with_derivative(curve))(t)
    (x, y), (dx, dy), (ddx, ddy) = map(_components, (position, first, second))
    square = _nonzero(dx**2 + dy**2)
    slowness = computed_once(1 / jnp.sqrt(square))
    tx, ty = (change * slowness * jnp.sign(t1 - t0) for change in (dx, dy))
    (n, l_x, l_y), in_medium = medium.local_or(x, y, refuge)
    bend = (tx * ddy - ty * ddx) * slowness**2
    excess = bend - tx * l_y + ty * l_x  # over a ray's: n times the geodesic curvature
    log_curvature = computed_once(jnp.log(_nonzero(jnp.abs(excess / n))))

    ds = square * slowness * half_width * jnp.abs(t1 - t0)  # per unit of a panel's coordinate
    series = panels.tabulate(jnp.stack([x, y, tx, ty, n, log_curvature, t]))
    # The rates of u and of Lazutkin's coordinate.
    rates = panels.tabulate(jnp.stack([n * ds, n * ds * jnp.exp(log_curvature * 2 / 3)]))
    (u, lazutkin), (u_edges, lazutkin_edges) = panels.integrate(rates)
    extent = lazutkin_edges[-1]

    # The rates at which x, y, the tangent and n change, if the derivatives are right.
    slopes = tx, ty, -bend * ty, bend * tx, n * (l_x * tx + l_y * ty)
    along = jnp.stack([ds * rate for rate in (*slopes, excess, 1)])
    found = lax.stop_gradient((series, rates[0], along, excess))
    side, position_error, angle_error, checks = _inspect(*found, share, closed)
    finite = jnp.isfinite(excess + x + y)
    checks = [(Status.BAD_INDEX, ~in_medium, share), (Status.BAD_CURVE, ~finite, share), *checks]
    status, fault = _first(early_checks + checks)
    table = jnp.concatenate([series, u[None], lazutkin[None] * (1 / extent)])
    return CurveTable(
        table=jnp.moveaxis(table, 0, -1),
        u_edges=u_edges,
        lazutkin_edges=lazutkin_edges / extent,
        extent=extent,
        side=side,
        position_error=position_error,
        angle_error=angle_error,
        status=status,
        fault=lax.stop_gradient(t0 + fault * (t1 - t0)),
        closed=closed,
    )


def _scout(
    curve: Curve, t0: Array, t1: Array, medium: Medium
) -> tuple[Array, tuple[Array, Array], Array, list[Check]]:
    """A first look: the panels' edges, a point of the curve, and whether all of it exists."""
    share = real(np.linspace(0, 1, _NUM_SCOUTS + 1))
    (x, y), velocity = map(_components, _with_derivative(curve)(t0 + share * (t1 - t0)))
    missing, outside = ~jnp.isfinite(x + y), ~medium.contains(x, y)
    moved, flawed = summarise([(x != x[0]) | (y != y[0]), missing | outside])
    checks = [(Status.BAD_CURVE, missing | (moved == 0), share), (Status.BAD_INDEX, outside, share)]
    return _place_panels(*velocity), (x[0], y[0]), (moved > 0) & (flawed == 0), checks


def _place_panels(dx: Array, dy: Array) -> Array:
    """Panel edges in [0, 1], close together where the velocity changes by a large factor."""
    speed = jnp.sqrt(dx**2 + dy**2)
    change = jnp.sqrt(jnp.diff(dx) ** 2 + jnp.diff(dy) ** 2) / (speed[1:] + speed[:-1])
    change = jnp.where(change < 1, change, 1) + 1e-4  # a straight line has no change to share out
    density = _EVEN_SHARE / _NUM_SCOUTS + (1 - _EVEN_SHARE) * change / change.sum()
    below = matmul(real(np.tri(_NUM_SCOUTS, k=-1)), density)
    shares = real(np.append(np.arange(NUM_PANELS) / NUM_PANELS, np.inf))
    return jnp.clip((shares[:, None] - below[None]) * (1 / density)[None], 0, 1).mean(axis=1)


def _inspect(
    series: Array, time: Array, rates: Array, excess: Array, share: Array, closed: bool
) -> tuple[Array, Array, Array, list[Check]]:
    """The shadow's side, the errors in position and in angle, and the checks of the shape.

    `series` starts with x, y, the tangent and n, and `time` is the series of u's rate. The rest are
    at the nodes: the `rates` of those five, of the geodesic turn and of the arc length.
    """
    (left, right), tail = panels.ends(series)[:, :5], panels.truncation(series[:5])
    totals, n = panels.total(rates), series[4, :, 0]
    change, turn, reach = totals[:5], totals[5], totals[6]
    sums, remoteness = [reach, turn, abs(turn), panels.truncation(time) / n], abs(right[:2]).max(0)
    size, net_turn, whole_turn, lag, farthest = summarise(sums, largest=[remoteness])
    side, rounding = real(jnp.where(net_turn < 0, -1, 1)), epsilon() * (size + farthest)
    blur = _ROUNDINGS * rounding / size

    # Steps between panels. The first is the seam; an end's parametrisation may be singular.
    before, inner = jnp.roll(right, 1, axis=1), real(np.pad(np.ones(NUM_PANELS - 2), 1))
    steps = jnp.abs(left - before)
    flaws = steps + tail
    kinks = inner * ((flaws[0] + flaws[1]) / size + flaws[2] + flaws[3])
    gap, corner = closed * (steps[0, 0] + steps[1, 0]), closed * (steps[2, 0] + steps[3, 0])

    # A lookup or jnp.interp has derivatives that do not add up to the change in its values.
    noise = _SLACK * (tail + jnp.roll(tail, 1, axis=1))
    drift = computed_once(inner[None] * jnp.maximum(jnp.abs(right - before - change) - noise, 0))
    usual = jnp.abs(turn) + whole_turn / NUM_PANELS + blur / _MISMATCH
    of_curve = jnp.maximum(drift[0] + drift[1] - blur * size, 0) / (reach + size / NUM_PANELS)
    of_curve += (drift[2] + drift[3]) / usual
    kinks, of_curve, of_index = computed_once(jnp.stack([kinks, of_curve, drift[4] / n / usual]))

    middle, mismatched = share[:, panels.ORDER // 2], of_curve > _MISMATCH
    spoilt, rough, mismatch = summarise([mismatched], largest=[kinks, of_curve + of_index])
    checks = [
        (Status.BAD_DERIVATIVE, mismatched & (spoilt > _WIDESPREAD * NUM_PANELS), middle),
        (Status.NOT_SMOOTH, (kinks == rough) & (rough > _KINK + blur), middle),
        (Status.BAD_DERIVATIVE, mismatched, middle),
        (Status.BAD_GRADIENT, of_index > _MISMATCH, middle),
        (Status.STRAIGHT, abs(rates[5]).max() * NUM_PANELS < 1000 * epsilon(), real(0)),
        (Status.INFLECTED, _flattest(side * excess.ravel()).reshape(share.shape), share),
        (Status.NOT_CLOSED, (gap > (_GAP + blur) * size) | (corner > _KINK), real(1)),
    ]
    return side, 2 * rounding + gap + lag, _SLACK * rough + corner + mismatch, checks


def _flattest(curvature: Array) -> Array:
    """Where a mostly positive curvature changes sign, or else touches zero."""
    positive, node, lowest = curvature > 0, np.arange(len(curvature)), curvature.argmin()
    halves = [jnp.where(half, curvature, 0) for half in (node <= lowest, node >= lowest)]
    rim = jnp.minimum(*summarise(largest=halves))
    touches = (node == lowest) & positive & (curvature <= _FLAT * rim)
    return (positive != positive[np.maximum(node - 1, 0)]) | touches


def _first(checks: list[Check]) -> tuple[Array, Array]:
    """The first fault that is present, and its first place.

    One minimum finds both: a key's whole part is the check's rank, and the rest is half the share.
    """
    keys: dict[tuple[int, ...], Any] = {}
    for rank, (_, present, share) in enumerate(checks):
        key = jnp.where(present, rank + share / 2, len(checks))
        keys[key.shape] = jnp.minimum(key, keys.get(key.shape, key))
    key = computed_once(functools.reduce(jnp.minimum, map(jnp.min, keys.values())))
    codes = jnp.array([check[0] for check in checks] + [Status.SUCCESS], jnp.int32)
    return codes[key.astype(int)], 2 * (key - jnp.floor(key))


def _with_derivative(function: Callable) -> Callable:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def _components(vectors: Array) -> tuple[Array, Array]:
    return computed_once((vectors[..., 0], vectors[..., 1]))


def _nonzero(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)
