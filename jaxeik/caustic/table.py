"""A caustic's geometry as tables: position, tangent, curvature and travel time.

The curve is evaluated here once. Everything after works from the tables, so one compiled
march serves every curve, and a saved solution needs no formula.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, epsilon, mask_gradient, matmul, real
from jaxeik.media.medium import Medium
from jaxeik.numerics import panels
from jaxeik.status import Status, first_failure

NUM_PANELS = 48
_NUM_SCOUTS = 128
_EVEN_SHARE = 0.5  # of the panels are spread evenly in t; the rest go where the tangent changes
_KINK = 1e-3  # radians


class Frame(NamedTuple):
    """The caustic at some points. `curvature` is geodesic, unsigned and per travel time."""

    x: jax.Array
    y: jax.Array
    tangent_x: jax.Array
    tangent_y: jax.Array
    index: jax.Array  # type: ignore[assignment]
    curvature: jax.Array
    t: jax.Array
    u: jax.Array
    progress: jax.Array


class CurveTable(eqx.Module):
    """Piecewise Chebyshev tables along a caustic.

    Besides the travel time u there is the progress: Lazutkin's coordinate, the integral of
    curvature^(2/3) du, scaled to run from 0 to 1. A ripple of given wavelength in it grows
    with depth at the same rate all along the curve, so marches differentiate in it.
    """

    table: jax.Array  # (panels, order, fields of Frame), with the curvature's logarithm
    u_edges: jax.Array
    progress_edges: jax.Array
    extent: jax.Array  # the whole integral of curvature^(2/3) du
    side: jax.Array  # +1 if the shadow is on the left of the direction of travel, else -1
    position_error: jax.Array
    angle_error: jax.Array
    status: jax.Array
    fault: jax.Array  # the t of the failure in `status`
    closed: bool = eqx.field(static=True)

    @property
    def length(self) -> jax.Array:
        return self.u_edges[..., -1]

    def place_of_time(self, fractions: jax.Array | np.ndarray) -> panels.Place:
        return panels.invert(self.table[..., -2], self.u_edges, real(fractions))

    def at_time(self, fractions: jax.Array | np.ndarray) -> Frame:
        """The caustic at a vector of fractions of the whole travel time."""
        return self._frame(self.place_of_time(fractions))

    def at_progress(self, fractions: jax.Array | np.ndarray) -> Frame:
        """The caustic at a vector of values of the progress."""
        return self._frame(panels.invert(self.table[..., -1], self.progress_edges, real(fractions)))

    def station_of_progress(self, fractions: np.ndarray) -> jax.Array:
        """The number of panels, whole and in part, before each value of the progress."""
        panel, coordinate = panels.invert(self.table[..., -1], self.progress_edges, real(fractions))
        return panel + (coordinate + 1) / 2

    def at_nodes(self) -> Frame:
        """The caustic at the nodes of every panel."""
        return _as_frame(panels.at_nodes(self.table))

    def _frame(self, place: panels.Place) -> Frame:
        return _as_frame(panels.evaluate(self.table, place))


def _as_frame(values: jax.Array) -> Frame:
    frame = Frame(*values.T)
    return frame._replace(curvature=jnp.exp(frame.curvature))


Curve = Callable[[jax.Array], jax.Array]


@compiled
def tabulate_curve(
    curve: Curve, t0: jax.Array, t1: jax.Array, medium: Medium, *, closed: bool
) -> CurveTable:
    """Tabulate a curve. Nothing is raised: a fault goes into the track's status."""
    scouts = real(np.linspace(0, 1, _NUM_SCOUTS + 1))
    frozen_curve, frozen_medium, start, stop = lax.stop_gradient((curve, medium, t0, t1))
    point, velocity = _with_derivative(frozen_curve)(start + scouts * (stop - start))
    sane = jnp.isfinite(point).all(axis=1) & (start != stop)
    in_medium = frozen_medium.contains(*point.T)
    breaks = _place_panels(velocity)
    curve, t0, t1, medium = mask_gradient(sane.all() & in_medium.all(), (curve, t0, t1, medium))

    half_width = jnp.diff(breaks)[:, None] / 2 * (t1 - t0)
    t = t0 + breaks[:-1, None] * (t1 - t0) + half_width * real(panels.NODES[None] + 1)
    (position, first), (_, second) = _with_derivative(_with_derivative(curve))(t)
    x, y = position[..., 0], position[..., 1]
    speed = _nonzero(jnp.sum(first**2, axis=-1)) ** 0.5
    tangent_x, tangent_y = (first[..., i] / speed * jnp.sign(t1 - t0) for i in range(2))
    local, sound = medium.local_or(x, y, (point[0, 0], point[0, 1]))
    bend = (tangent_x * second[..., 1] - tangent_y * second[..., 0]) / speed**2
    curvature = (bend - tangent_x * local.slope_y + tangent_y * local.slope_x) / local.index
    log_curvature = jnp.log(_nonzero(jnp.abs(curvature)))

    pace = local.index * speed * jnp.abs(half_width)
    fields = [x, y, tangent_x, tangent_y, local.index, log_curvature, t]
    rates = [pace, pace * jnp.exp(log_curvature * 2 / 3)]
    *tables, pace_table, progress_rate = panels.tabulate(jnp.stack(fields + rates))
    u, u_edges = panels.integrate(pace_table)
    progress, progress_edges = panels.integrate(progress_rate)
    extent = progress_edges[-1]

    # From here on nothing needs a derivative.
    t, curvature, pace_table, index, length, shape = lax.stop_gradient(
        (t, curvature, pace_table, local.index, u_edges[-1], jnp.stack(tables[:4]))
    )
    size = length / index.mean()
    rounding = epsilon() * (size + jnp.abs(point).max())
    flaws = panels.truncation(shape) + panels.jumps(shape, periodic=False)
    seam = panels.jumps(shape, periodic=closed)[:, 0]
    # Near an end the parametrisation may be singular though the curve is not.
    kinks = (flaws[2:].sum(axis=0) + flaws[:2].sum(axis=0) / size).at[np.array([0, -1])].set(0)
    gap = seam[:2].sum()
    side = jnp.where(jnp.sum(curvature * lax.stop_gradient(pace)) < 0, -1, 1).astype(t.dtype)
    flat, flattest = _inflection(side * curvature.ravel())
    finite = jnp.isfinite(curvature) & jnp.isfinite(x + y)
    motionless = jnp.ptp(point, axis=0).max() == 0
    scout_t = start + scouts * (stop - start)
    checks = [
        (~sane.all() | motionless, Status.BAD_CURVE, scout_t[sane.argmin()]),
        (~in_medium.all(), Status.BAD_INDEX, scout_t[in_medium.argmin()]),
        (~sound.all(), Status.BAD_INDEX, t.ravel()[sound.argmin()]),
        (~finite.all(), Status.BAD_CURVE, t.ravel()[finite.argmin()]),
        (kinks.max() > _KINK + 100 * rounding / size, Status.NOT_SMOOTH, t[kinks.argmax()].mean()),
        (jnp.abs(curvature).max() * length < 1000 * epsilon(), Status.STRAIGHT, start),
        (flat, Status.INFLECTED, t.ravel()[flattest]),
        ((gap > 1e-6 * size + 100 * rounding) | (seam[2:].sum() > _KINK), Status.NOT_CLOSED, stop),
    ]  # fmt: skip
    return CurveTable(
        table=jnp.stack([*tables, u, progress / extent], axis=-1),
        u_edges=u_edges,
        progress_edges=progress_edges / extent,
        extent=extent,
        side=side,
        position_error=2 * rounding + gap + panels.truncation(pace_table).sum() / index.min(),
        angle_error=4 * kinks.max() + seam[2:].sum(),
        status=first_failure(*((failed, code) for failed, code, _ in checks)),
        fault=jnp.select([check[0] for check in checks], [check[2] for check in checks], start),
        closed=closed,
    )


def _with_derivative(function: Callable) -> Callable:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def _nonzero(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, value, 1)


def _place_panels(velocity: jax.Array) -> jax.Array:
    """Panel edges in [0, 1], close together where the velocity changes by a large factor."""
    speed = jnp.linalg.norm(velocity, axis=1)
    change = jnp.linalg.norm(jnp.diff(velocity, axis=0), axis=1) / (speed[1:] + speed[:-1])
    change = jnp.nan_to_num(change, nan=1.0, posinf=1.0) + 1e-4
    density = _EVEN_SHARE / _NUM_SCOUTS + (1 - _EVEN_SHARE) * change / change.sum()
    below = matmul(real(np.tri(_NUM_SCOUTS, k=-1)), density)
    shares = real(np.linspace(0, 1, NUM_PANELS + 1))
    filled = jnp.clip((shares[:, None] - below[None]) / density[None], 0, 1)
    return filled.mean(axis=1).at[-1].set(1)


def _inflection(curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether a mostly positive curvature changes sign or touches zero, and at which node."""
    positive = curvature > 0
    crossing = positive[1:] != positive[:-1]
    lowest = curvature.argmin()
    before = np.arange(len(curvature)) <= lowest
    rim = jnp.minimum(
        curvature.max(where=before, initial=0), curvature.max(where=~before, initial=0)
    )
    return curvature[lowest] <= 1e-7 * rim, jnp.where(crossing.any(), crossing.argmax(), lowest)
