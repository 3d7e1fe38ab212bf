"""`RayPaths`: traced rays, which can be read anywhere along them."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeik._jax import computed_once
from jaxeik.numerics import roots
from jaxeik.tracing.collocation import evaluate
from jaxeik.tracing.hamilton import Ray, dot

TIME = 0  # The place of the travel time among the integrals.


class Ending(enum.IntEnum):
    """Why a ray ends."""

    TIME_UP = 0
    TABLE_EDGE = 1
    NO_INDEX = 2  # A formula vanishes, or stops giving a positive number.
    JUMP = 3
    OUT_OF_STEPS = 4
    BOUNDARY = 5
    NEAR_MISS = 6  # It turns within a few Airy lengths of a boundary.


class Sample(NamedTuple):
    """Rays at some values of tau."""

    ray: Ray
    force: Float[Array, "2 *samples"]
    integrals: Float[Array, "integrals *samples"]  # The travel time, then those asked for.
    rates: Float[Array, "integrals *samples"]  # Their derivatives in tau.
    caustics: Int[Array, "*samples"]  # How many it has touched: the KMAH index.
    crossings: Int[Array, "*samples"]  # How often it has crossed the vertical through its start.
    error: Float[Array, "*samples"]  # An estimate, in travel time.


class RayPaths(eqx.Module):
    """One segment of each of some rays, from tau = 0 to the first thing that ends it.

    Each ray has steps of its own. Those that it did not need have no length, and start at infinity.
    A segment that follows, as after a reflection, starts from `at(end)`.

    Before its start and past its end a ray coasts under a constant force, as if n^2 went on
    linearly. That keeps a family smooth there, which a sum or an interpolation across it needs.
    """

    series: Float[Array, "steps rays rows terms"]  # See `collocation`.
    starts: Float[Array, "rays steps"]  # tau at each step's start.
    lengths: Float[Array, "rays steps"]
    integrals: Float[Array, "integrals rays steps"]  # At each step's start, as are the two counts.
    caustics: Int[Array, "rays steps"]
    crossings: Int[Array, "rays steps"]
    error: Float[Array, "rays steps"]  # In travel time.
    axis: Float[Array, " rays"]  # x at the source.
    signs: Float[Array, "2 rays"]  # Of the tube's width and of x - axis, just after the start.
    end: Float[Array, " rays"]  # tau at the end.
    totals: Float[Array, "integrals rays"]  # The integrals there, which have no derivative.
    ending: Int[Array, " rays"]  # An `Ending`.
    wall: Int[Array, " rays"] | None = None  # The number of the boundary that it ends at.
    clear: Any = None  # The last tau known to be short of that.
    continued: bool = eqx.field(static=True, default=False)  # Whether a segment may precede it.

    @property
    def reached(self) -> Float[Array, " rays"]:
        """The travel time at each ray's end."""
        return self.totals[TIME]

    @property
    def first_rates(self) -> Float[Array, "integrals rays"]:
        """The integrals' rates in the middle of the first step."""
        return 2 * self.series[0, :, -len(self.totals) :, 2].T

    def at(self, tau: Float[Array, "*samples"], which: Any = None) -> Sample:
        """The rays numbered `which` at tau. By default tau has a row for each ray."""
        which = self._rows(tau) if which is None else which
        step = _step_at(self.starts[which], tau)
        return self.in_step(step, tau, which)

    def in_step(self, step: jax.Array, tau: jax.Array, which: Any = None) -> Sample:
        """`at`, where the step that holds each tau is known."""
        which = self._rows(tau) if which is None else which
        end = self.end[which]
        within = jnp.where(tau > end, end, jnp.where(tau < 0, 0, tau))
        start, length = self.starts[which, step], self.lengths[which, step]
        place = 2 * (within - start) / jnp.where(length > 0, length, 1) - 1
        series = jnp.moveaxis(self.series[step, which], (-1, -2), (0, 1))
        point, momentum, force = computed_once(evaluate(series, place[None], length[None]))

        count, past = len(point) - len(self.integrals), tau - within
        # Beyond a table's edge or a boundary, a ray and its neighbours feel the same force.
        beyond = (
            past != 0 if self.continued else (self.ending[which] == Ending.TABLE_EDGE) & (past > 0)
        )
        paraxial = (np.arange(len(force)) >= 2) & (np.arange(len(force)) < count)
        force = jnp.where(beyond[None] & jnp.expand_dims(paraxial, range(1, force.ndim)), 0, force)
        speeding = past**2 * (dot(momentum, force) + past * dot(force, force) / 3)
        point = point + past[None] * (momentum + past[None] * force / 2)
        momentum = momentum + past[None] * force
        changes = (a[2:count].reshape(count // 2 - 1, 2, *tau.shape) for a in (point, momentum))
        ray = Ray(point[:2], momentum[:2], *changes, momentum[count] + speeding)  # type: ignore[call-arg]

        def passed(counts: jax.Array, sign: jax.Array, value: jax.Array) -> jax.Array:
            """A step holds at most one change of sign. Behind the start, one counts as -1."""
            before = counts[which, step]
            changed = value * sign[which] * (1 - 2 * (before % 2)).astype(value.dtype) < 0
            return before + jnp.where(tau < 0, -1, 1) * changed

        return Sample(
            ray,
            force[:2],
            jnp.concatenate([ray.time[None], momentum[count + 1 :]]),
            force[count:],
            passed(self.caustics, self.signs[0], ray.width if count > 2 else 0 * tau),
            passed(self.crossings, self.signs[1], ray.point[0] - self.axis[which]),
            self.error[which, step],
        )

    def find(
        self,
        value: Float[Array, "*samples"],
        which: Any = None,
        integral: int = TIME,
        iterations: int = 24,
    ) -> tuple[Int[Array, "*samples"], Float[Array, "*samples"]]:
        """The step and the tau where a rising integral has this value, by Newton's method.

        Outside the path the integral is continued linearly. The default number of iterations
        serves the travel time even where n is 0; an integral with a steadier rate needs fewer.
        """
        which = self._rows(value) if which is None else which
        step = _step_at(self.integrals[integral][which], value)
        start, length = self.starts[which, step], self.lengths[which, step]
        row = self.series.shape[2] - len(self.integrals) + integral
        series = jnp.moveaxis(self.series[step, which, row], -1, 0)
        # The last step may run past a table's edge, but the ray coasts from the edge on.
        usable = lax.stop_gradient(jnp.minimum(length, self.end[which] - start))
        given = series, length, value, usable

        def closer(_: int, tau: jax.Array) -> jax.Array:
            miss, rate = _integral(lax.stop_gradient(given), jnp.clip(tau, 0, usable))
            return jnp.clip(tau, 0, usable) - miss / jnp.where(rate > 0, rate, jnp.inf)

        tau = lax.fori_loop(0, iterations, closer, usable / 2)
        return step, start + roots.implicit(_shortfall, given, (tau,), True)[0]

    def caustic(self, order: jax.Array) -> tuple[Float[Array, " rays"], Bool[Array, " rays"]]:
        """tau where each ray touches its `order`th caustic, and whether it does."""
        frozen = lax.stop_gradient(self)
        step = ((self.caustics < jnp.reshape(order, (-1, 1))) & (self.lengths > 0)).sum(
            axis=1
        ).clip(1) - 1
        which = np.arange(len(step), dtype=np.int32)
        low = self.starts[which, step]
        high = jnp.minimum(low + self.lengths[which, step], frozen.end)
        found = frozen.at(high).caustics >= order
        tau = bisect(lambda tau: frozen.at(tau).caustics >= order, low, high)
        return roots.implicit(_width, self, (tau,), found)[0], found

    def boxes(self) -> tuple[Float[Array, "2 rays steps"], Float[Array, "2 rays steps"]]:
        """The middle of each step, and a bound on how far the ray is from it in x and in y."""
        series = lax.stop_gradient(self.series[:, :, :2].transpose(3, 2, 1, 0))
        half = self.lengths[None] / 2
        return series[0], half * (jnp.abs(series[1]) + half * jnp.abs(series[2:]).sum(axis=0))

    def _rows(self, values: jax.Array) -> np.ndarray:
        return np.arange(len(self.end), dtype=np.int32).reshape(-1, *[1] * (values.ndim - 1))


def bisect(passed: Any, low: jax.Array, high: jax.Array) -> jax.Array:
    """Where `passed(tau)` turns true between `low` and `high`, to the last binary digit."""

    def halve(_: int, bracket: tuple) -> tuple:
        middle = (bracket[0] + bracket[1]) / 2
        beyond = passed(middle)
        return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, (low, high))[0]


def _step_at(starts: jax.Array, value: jax.Array) -> jax.Array:
    """Comparing with every step is one kernel, where a binary search is a loop."""
    return (starts[..., 1:] <= lax.stop_gradient(value)[..., None]).sum(axis=-1, dtype=np.int32)


def _integral(given: tuple, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By how much an integral exceeds a value at tau from a step's start, and its rate."""
    series, length, value, _ = given
    _, integral, rate = evaluate(series, 2 * tau / jnp.where(length > 0, length, 1) - 1, length)
    return integral - value, rate


def _shortfall(given: tuple, tau: jax.Array) -> tuple[jax.Array]:
    within = jnp.where(tau > given[3], given[3], jnp.where(tau < 0, 0, tau))
    miss, rate = _integral(given, within)
    return (miss + rate * (tau - within),)


def _width(paths: RayPaths, tau: jax.Array) -> tuple[jax.Array]:
    return (paths.at(tau).ray.width,)
