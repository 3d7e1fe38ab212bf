"""From points to an analytic curve, with the plausible curves that the points also allow."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeik.errors import InputError, check_positive, is_concrete
from jaxeik.numerics.kernel import KernelSmoother
from jaxeik.points.fit import choice, condense, polygon, series
from jaxeik.points.fit.contest import Contest, hold_contest
from jaxeik.points.fit.curve import SeriesCurve, pack
from jaxeik.points.fit.models import Data
from jaxeik.points.fit.regularity import INFLECTION, NUM_PROBES, Medium, examine

MIN_POINTS = 5
MAX_POINTS = 2_000_000

Index = Callable[[jax.Array, jax.Array], Any]


class FitReport(eqx.Module):
    """What the fit chose. Lengths are in the units of the points.

    Attributes:
        num_points: the rows given.
        num_repeats: the rows that repeat the one before, or close the curve, and count once.
        num_outliers: the points set aside.
        num_parameters: the effective number of parameters that the points determine.
        noise: the standard deviation of each coordinate, as used.
        noise_is_estimated: False if it is the stated one.
        residual: the RMS distance of the points from the curve, outliers apart.
        trimmed: the length cut from the ends to stay clear of a cusp or an inflection.
    """

    num_points: jax.Array
    num_repeats: jax.Array
    num_outliers: jax.Array
    num_parameters: jax.Array
    noise: jax.Array
    noise_is_estimated: jax.Array
    residual: jax.Array
    trimmed: jax.Array

    def summary(self) -> str:
        """The report on one line."""
        source = "estimated" if self.noise_is_estimated else "as stated"
        parts = [
            f"{int(self.num_points):,} points",
            f"noise {float(self.noise):.2g} ({source})",
            f"{float(self.num_parameters):.0f} parameters",
            f"residual {float(self.residual):.2g}",
        ]
        if self.num_repeats:
            parts.append(f"{int(self.num_repeats):,} repeated")
        if self.num_outliers:
            parts.append(f"{int(self.num_outliers):,} set aside as outlying")
        if self.trimmed:
            parts.append(f"{float(self.trimmed):.2g} trimmed from the ends")
        return ", ".join(parts)


class FittedCurve(eqx.Module):
    """The result of `fit_points`.

    Attributes:
        curve: t -> (x, y) on 0 <= t <= 1, from the first point to the last or round to the first.
        alternatives: curves drawn from the fit's posterior, stacked along a leading axis.
        report: what the fit chose.
    """

    curve: SeriesCurve
    alternatives: SeriesCurve
    report: FitReport

    @property
    def closed(self) -> bool:
        return self.curve.closed


def fit_points(
    points: Any,
    index: Index | None = None,
    closed: bool | None = None,
    noise: float | None = None,
    smoother: KernelSmoother | None = None,
) -> FittedCurve:
    """Fit a caustic to points in order along it.

    Args:
        points: shape (K, 2), concrete. The spacing is free; repeats and a few outliers are fine.
        index: the refractive index n(x, y), or None for a uniform medium. The fit keeps the sign
            of the geodesic curvature.
        closed: whether the curve runs on from the last point to the first; None detects it.
        noise: the standard deviation of each coordinate; None or 0 estimates it.
        smoother: use the paper's denoising instead, which takes the points as evenly spaced.
    """
    z = as_complex(points)
    check_options(len(z), closed, noise, smoother)
    rows = np.flatnonzero(np.append(True, np.diff(z) != 0))
    check_enough(len(rows))
    centre, size = centre_and_size(z[rows])
    unit = (z - centre) / size
    medium = _medium(index, centre, size)
    stated = float(noise) / size if noise else None
    data = _prepare(unit[rows], rows, False if smoother is not None else closed, stated)
    contest, candidates, num_outliers = _fit(data, medium)
    curves, trimmed = choice.plausible_curves(contest, candidates, medium)
    best, kept = candidates[0], contest.data.keep.sum()
    posterior = best.fit.posterior
    misses = posterior.residual()[:kept]
    residual = np.sqrt(np.mean(misses**2))
    num_parameters = posterior.leverage().sum() * misses.shape[1]
    if smoother is not None:
        # The automatic fit's draws stay, so that the smoother's bias counts as error too.
        curves[0], residual = _smooth(smoother, z, centre, size, medium)
        num_parameters = 2 * np.trace(smoother.smoothing_matrix())
        num_outliers, trimmed = 0, 0.0

    coefficients = size * pack(curves, data.closed)
    coefficients[:, 0, :2] += centre.real, centre.imag
    figures = [len(z), len(z) - len(data.z), num_outliers, num_parameters, posterior.noise * size]
    figures += [posterior.noise != stated, residual * size, trimmed * size]
    return FittedCurve(
        SeriesCurve(jax.device_put(coefficients[0]), data.closed),
        SeriesCurve(jax.device_put(coefficients[1:]), data.closed),
        FitReport(*(jax.device_put(np.asarray(figure)) for figure in figures)),
    )


def as_complex(points: Any) -> np.ndarray:
    if not is_concrete(points):
        raise InputError(
            "points are fitted on the host: call from_samples outside jit, vmap or grad"
        )
    try:
        array = np.asarray(points)
    except ValueError:
        raise InputError("the rows of points differ in length: give shape (K, 2)") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"points must be real numbers, not {array.dtype}: give rows of x and y")
    if array.ndim != 2 or array.shape[1] != 2:
        hint = "transpose them" if array.ndim == 2 and len(array) == 2 else "give rows of x and y"
        raise InputError(f"points must have shape (K, 2), not {array.shape}: {hint}")
    check_enough(len(array))
    if len(array) > MAX_POINTS:
        raise InputError(
            f"{len(array):,} points are over the limit of {MAX_POINTS:,}: thin them out"
        )
    finite = np.isfinite(array).all(axis=1)
    if not finite.all():
        row = int(np.argmin(finite))
        x, y = array[row]
        raise InputError(f"row {row} of the points is ({x:g}, {y:g}): mend or remove that row")
    return np.ascontiguousarray(array, float).view(complex)[:, 0]


def centre_and_size(z: np.ndarray) -> tuple[complex, float]:
    """The centre and the RMS radius of the points, but for any that are wildly far off."""
    centre = complex(np.median(z.real), np.median(z.imag))
    distance = np.abs(z - centre)
    reach = 10 * np.quantile(distance, 0.87, method="higher")
    near = (z[distance <= reach] - centre) / reach
    return centre + reach * near.mean(), reach * near.std()


def check_enough(count: int) -> None:
    if count < MIN_POINTS:
        raise InputError(f"too few distinct points, {count}: a fit needs at least {MIN_POINTS}")


def check_options(count: int, closed: Any, noise: Any, smoother: Any) -> None:
    if closed is not None and not isinstance(closed, bool | np.bool_):
        raise InputError(f"closed must be True, False or None, not {closed!r}")
    if noise is not None and (np.ndim(noise) or not is_concrete(noise)):
        raise InputError("noise must be one plain number, or None to estimate it")
    if noise is not None and noise != 0:
        check_positive("noise", noise)
    if smoother is None:
        return
    if not isinstance(smoother, KernelSmoother) or smoother.num_points != count:
        raise InputError(
            f"smoother must be a KernelSmoother({count}, ...) for these {count} points"
        )
    if closed:
        raise InputError("the kernel smoother fits open arcs only: leave out smoother or closed")


@eqx.filter_jit
def _index_and_gradient(index: Index, x: Any, y: Any) -> jax.Array:
    def value_and_gradient(x: jax.Array, y: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(lambda *at: 1.0 * index(*at), (0, 1))(x, y)
        return jnp.stack([value, *gradient])

    return jax.lax.stop_gradient(jax.vmap(value_and_gradient, out_axes=1)(x, y))


def _medium(index: Index | None, centre: complex, size: float) -> Medium | None:
    """grad log n in the fit's own frame. Always NUM_PROBES points, so it compiles once."""
    if index is None:
        return None

    def medium(unit: np.ndarray) -> np.ndarray:
        z = np.resize(centre + size * unit, NUM_PROBES)
        with jax.ensure_compile_time_eval():
            table = _index_and_gradient(index, z.real, z.imag)
        if not is_concrete(table):
            raise InputError(
                "the fit needs a concrete index: call from_samples outside jit or vmap"
            )
        value, along_x, along_y = np.asarray(table, float)[:, : len(unit)]
        with np.errstate(all="ignore"):
            return np.where(value > 0, size * (along_x + 1j * along_y) / value, np.nan)

    return medium


def _prepare(z: np.ndarray, rows: np.ndarray, closed: bool | None, stated: float | None) -> Data:
    """Settle whether the curve is closed, and count a closing point once."""
    if closed is None:
        sample = z[condense.spread_rows(z)]
        scatter = polygon.local_noise(sample)
        closed = polygon.looks_closed(sample[polygon.plausible_points(sample, scatter)], scatter)
    if closed and abs(z[-1] - z[0]) <= 1e-3 * abs(z[1] - z[0]):
        z, rows = z[:-1], rows[:-1]
        check_enough(len(z))
    order = np.linspace(-1, 1, len(z), endpoint=not closed)
    return Data(z, rows, order, np.ones(len(z)), np.ones(len(z), bool), bool(closed), stated)


def _fit(data: Data, medium: Medium | None) -> tuple[Contest, list[choice.Candidate], int]:
    """The contest, the caustics in it, and the number of outliers."""
    sample = condense.select(data, condense.spread_rows(data.z))
    contest = hold_contest(sample, medium)
    candidates = choice.admit(contest, medium)
    if len(sample.z) == len(data.z):
        return contest, candidates, int(np.sum(~contest.data.keep))
    groups, keep = condense.condense(data, contest.fits[0], contest.data)
    contest = hold_contest(groups, medium)
    dropped = np.sum(~keep) + np.sum(contest.data.weight[~contest.data.keep] ** 2)
    return contest, choice.admit(contest, medium), round(dropped)


def _smooth(
    smoother: KernelSmoother, z: np.ndarray, centre: complex, size: float, medium: Medium | None
) -> tuple[np.ndarray, float]:
    """The series of the paper's denoised curve, and the points' RMS offset from it."""
    on = series.grid(129, False)
    start, stop = np.asarray(smoother.interval, float)
    t = start + (stop - start) * (on.nodes + 1) / 2
    values = np.asarray(smoother.evaluate(np.column_stack([z.real, z.imag]), t), float)
    # The kernel has six derivatives only. A fading series of it is analytic and as close.
    fading = np.exp(-36 * np.linspace(0, 1, on.size) ** 8)
    unit = (values[:, 0] + 1j * values[:, 1] - centre) / size
    curve = series.chop(fading * series.times(on.to_series, unit), False)
    feet = np.linspace(-1, 1, len(z))
    verdict = examine(curve, (-1, 1), feet, 0.0, False, medium)
    if verdict.fault or verdict.lost:
        place = verdict.place if verdict.fault else verdict.start if verdict.start > -1 else 1
        raise InputError(
            f"the smoothed curve {verdict.fault or INFLECTION} near row "
            f"{np.argmin(np.abs(feet - place))}: change lam or mu, or leave out the smoother"
        )
    offset = series.evaluate(curve, feet, False) - (z - centre) / size
    return curve, float(np.sqrt(np.mean(np.abs(offset) ** 2) / 2))
