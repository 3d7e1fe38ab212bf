"""The families of curves that may explain the points, and the fit of one of them.

One family is x and y as series in the points' rank, which suits what a formula or a ray tracer
gives. The others are shapes, which are fitted by orthogonal distance and ignore the spacing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from jaxeik.points import series
from jaxeik.points.polygon import TINY, Outline
from jaxeik.points.regression import ROUNDING, Choice, Posterior, Regression

Pair = tuple[np.ndarray, np.ndarray]
Slope = Callable[[np.ndarray], np.ndarray]  # grad log n at points, both as complex numbers

ORDERS = (16, 32, 64, 128)  # the lengths of series, tried in turn
NUM_NODES = 129, 257  # of a shape; the finer grid serves from order 64, or past eight turns
_RANK_AMPLITUDE = 0.3  # the size expected of the quadratic term of x or y
_WILD = 100.0  # keeps the exponentials of a hopeless trial finite
_LONGEST_STEP = 8.0  # in the sum of the parameters' changes; no linear model holds past it
_LONGEST_SLIDE = 0.1  # of a foot point's t at one step, lest it jump to another branch
_MAX_STEPS = 25  # a descent that needs more belongs to a family that will lose
_DAMPING = 0.01, 0.2  # the range of the least noise at a step, over the misfit before it
_CONVERGED = 0.02  # the chi-squared left to gain
_START_DEGREE = 10  # an outline's curvature holds nothing finer
_FLATTEST, _STAND_IN = 0.003, 0.3  # of its mean: the least kept, and what replaces the wrong sign
_RAY_TERMS = 7, 17  # of the ray's turning, on an outline and on a fit; more copy a grid's ripples


class Samples(NamedTuple):
    """The points of one arc."""

    z: np.ndarray
    rows: np.ndarray  # in the caller's array, for messages
    rank: np.ndarray  # each point's place in the list, from -1 to 1; a period if closed
    weight: np.ndarray  # the noise of one row over that of this point
    keep: np.ndarray  # False for outliers
    closed: bool
    stated_noise: float | None
    slope: Slope | None = None  # None in a uniform medium
    is_correlated: bool = False  # if so, the stated noise is the equivalent independent one
    # The likeliest ends of a shape, and their standard deviations along it.
    tips: Pair | None = None

    @property
    def ends(self) -> np.ndarray:
        """The points at which the curve starts and, unless closed, stops."""
        return np.flatnonzero(self.keep)[[0] if self.closed else [0, -1]]

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Rows, whose first belong to the points, weighted and without the outliers."""
        own = (values[: len(self.z)] * self.weight[:, None])[self.keep]
        return np.vstack([own, values[len(self.z) :]])

    def regression(self, rows: Regression) -> Regression:
        return rows._replace(matrix=self.weigh(rows.matrix), target=self.weigh(rows.target))

    def ray_turning(self, z: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The rate in t at which the medium turns a ray that touches a curve."""
        return np.zeros(len(z)) if self.slope is None else (velocity.conj() * self.slope(z)).imag


class Fit(NamedTuple):
    """One family's best curve."""

    data: Samples
    shape: "Shape | None"  # None for the series in the rank
    parameters: np.ndarray
    foot_points: np.ndarray  # the t of each point
    rows: Regression  # linearised at the parameters, for all the points
    posterior: Posterior
    evidence: float

    def curve(self, parameters: np.ndarray | None = None) -> np.ndarray:
        """The series of z, for the best parameters or for others."""
        parameters = self.parameters if parameters is None else parameters
        if self.shape is not None:
            return self.shape.curve(parameters)
        z = parameters[:, 0] + 1j * parameters[:, 1]
        return z[: max(np.flatnonzero(np.abs(z) > ROUNDING / 10)[-1] + 1, 3) | 1]

    def lengthened(self, order: int) -> tuple["Shape", np.ndarray]:
        """The shape and its parameters at this order.

        The ray's turning is taken anew along the curve; it hardly changes in a descent.
        """
        assert self.shape is not None
        shape, more = self.shape, self.shape.num_fixed + order - len(self.parameters)
        parameters = np.pad(self.parameters, ((0, more), (0, 0)))
        if order >= ORDERS[2]:
            shape = replace(shape, grid=series.grid(NUM_NODES[1], self.data.closed))
        if shape.kind == "log radius" and self.data.slope:
            z, velocity, _ = series.jet(shape.curve(parameters), shape.grid.nodes, self.data.closed)
            ray = np.nan_to_num(self.data.ray_turning(z, velocity))
            ray *= np.exp(-shape.power * shape.profile(parameters))
            shape = replace(shape, extra=tuple(shape.grid.to_series[: _RAY_TERMS[1]] @ ray))
        return shape, parameters

    def corrected(
        self, trial: np.ndarray, count: int, choice: Choice | None = None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """A shape's trial, then its corrections towards the distances of the linear model.

        Each comes with its foot points, its weighted distances, and their excess over the model's.
        """
        assert self.shape is not None
        promised, t = self.data.weigh(self.rows.target - self.rows.matrix @ trial), self.foot_points
        for _ in range(count):
            if not np.abs(trial - self.parameters)[2:].sum() < _LONGEST_STEP * count / 2:
                return
            distance, t = self.shape.residual(trial, t, self.data, slopes=False)
            distance = self.data.weigh(distance)
            yield trial, t, distance, distance - promised
            trial = trial + self.posterior.solve(distance - promised, choice)


def fit_in_rank(data: Samples, target: np.ndarray) -> Fit:
    """Fit the columns of `target` as series in the points' rank."""
    near = None
    for order in ORDERS:
        degrees = series.degrees(order + 1, data.closed)[1 if data.closed else 2 :]
        matrix = series.basis(data.rank, order + 1, data.closed)
        rows = Regression(matrix, target, degrees, data.stated_noise, _RANK_AMPLITUDE)
        posterior = Posterior(data.regression(rows), near)
        near = posterior.decay
        if not posterior.is_saturated:
            break
    return Fit(data, None, posterior.coefficients, data.rank, rows, posterior, posterior.evidence)


@dataclass(frozen=True)
class Shape:
    """A curve given by its speed ds/dt and its turning rate dtheta/dt, through one series g(t).

    - "curvature": g is the curvature and t the arc length. Smooth through an inflection.
    - "radius": g is the radius of curvature and t the turning angle. Smooth through a cusp.
    - "log radius": g is minus the log of the geodesic curvature, whose sign cannot change, and dt
      is curvature^power ds. A power between 0 and 1 leaves room for a nose and for flat flanks.

    The parameters are x, y, the tangent angle, the log of the speed, the mean turning rate (which
    a closed curve does not need) and the coefficients of g.
    """

    kind: Literal["curvature", "radius", "log radius"]
    grid: series.Collocation
    turning: float  # the outline's; exact for a closed curve
    power: float = 1.0
    # A series: the turning rate that g = 1 stands for, or that of a ray where g = 0.
    extra: tuple[float, ...] = (0.0,)

    def rates(self, g: np.ndarray) -> np.ndarray:
        """The relative speed, the relative turning rate, and a term added to the turning rate."""
        one, extra = np.ones_like(g), self.grid.to_values[:, : len(self.extra)] @ self.extra
        if self.kind == "curvature":
            return np.array([one, one, extra * g])
        if self.kind == "radius":
            return np.array([1 + g, one, 0 * g])
        speed = np.exp(self.power * g)
        return np.array([speed, np.exp((self.power - 1) * g), extra * speed])

    @property
    def num_fixed(self) -> int:
        """The number of parameters before those of g."""
        return 4 if self.grid.closed else 5

    def terms(self, parameters: np.ndarray) -> np.ndarray:
        """The basis functions of g. On a closed curve the first two are spent on closing it."""
        terms = np.arange(1, len(parameters) - self.num_fixed + 1)
        closing = (terms + 1) // 2 == max(1, round(abs(self.turning) / (2 * np.pi)))
        return np.append(terms[closing], terms[~closing]) if self.grid.closed else terms

    def profile(self, parameters: np.ndarray) -> np.ndarray:
        """g at the nodes."""
        g = self.grid.to_values[:, self.terms(parameters)] @ parameters[self.num_fixed :, 0]
        return np.clip(g, -_WILD, _WILD)

    def curve(self, parameters: np.ndarray) -> np.ndarray:
        return series.chop(self._build(parameters, False)[0][:, 0], self.grid.closed)

    def _build(self, parameters: np.ndarray, slopes: bool) -> Pair:
        """The series of z, and its angle and velocity at the nodes; then columns of Jacobians."""
        on, (x, y, heading, log_speed, mean_rate) = self.grid, parameters[:5, 0]
        rates = self.rates(self.profile(parameters) + 1j * TINY)  # a complex step: the slopes too
        speed, turn, extra = rates.real
        if on.closed:
            mean_rate = (self.turning / 2 - extra.mean()) / turn.mean()
        steady = self.turning / 2 * on.nodes
        angle = heading + on.running @ (mean_rate * turn + extra) + on.closed * steady
        direction = np.exp(log_speed + 1j * angle)
        velocity = (speed * direction)[:, None]
        if slopes:
            shapes = on.to_values[:, self.terms(parameters)]
            speed_slope, turn_slope, extra_slope = rates.imag / TINY
            bend = (mean_rate * turn_slope + extra_slope)[:, None] * shapes
            if on.closed:
                bend -= np.outer(turn / turn.mean(), bend.mean(axis=0))
            change = 1j * velocity * (on.running @ (bend if on.closed else np.c_[turn, bend]))
            change[:, -shapes.shape[1] :] += (speed_slope * direction)[:, None] * shapes
            velocity = np.hstack([velocity * np.array([[1, 0, 0, 1j, 1]]), change])
        z = series.times(on.integral, velocity)
        z[0, :3] = (x + 1j * y, 1, 1j)[: z.shape[1]]
        return z, np.column_stack([angle - steady, velocity])

    def residual(self, parameters: np.ndarray, t: np.ndarray, data: Samples, slopes: bool) -> Pair:
        """The distances still to go, with any slopes in further columns, and new foot points t.

        There is a row for each point's normal distance. Rows along the tangent tie the curve's
        ends to the end points, and two more close a closed curve.
        """
        on, ends, moved = self.grid, data.ends, t.copy()
        z, nodal = self._build(parameters, slopes)
        path = np.column_stack([z[:, 0], series.times(on.to_series, nodal[:, :2])])
        moved[ends] = [-1, 1][: len(ends)]
        for _ in range(3):
            t, basis = moved, series.basis(moved, len(on.nodes), on.closed)
            point, angle, velocity = series.times(basis, path).T
            unturn = np.exp(-1j * (angle.real + self.turning / 2 * t))
            offset, speed = (data.z - point) * unturn, (velocity * unturn).real
            slide = offset.real * speed / (speed**2 + 100 * ROUNDING)
            moved = t + np.clip(slide, -_LONGEST_SLIDE, _LONGEST_SLIDE)
            moved = moved if on.closed else np.clip(moved, -1, 1)
            moved[ends] = t[ends]
            # A foot point that is off by d changes the distance by about d^2.
            if np.max(np.abs(moved - t)) ** 2 < rms(offset.imag[data.keep]) / 100:
                break
        rows = np.column_stack([offset, series.times(basis, z[:, 1:]) * unturn[:, None]])
        gap = nodal[:, 1:].mean(axis=0)
        gap[0] *= -1
        return np.vstack([rows.imag, rows.real[ends], *[gap.real, gap.imag] * on.closed]), moved

    def start(self, rough: Outline, data: Samples) -> Fit:
        """The fit of the lowest order that descends from the outline."""
        on, steps, total = self.grid, np.diff(rough.length), rough.length[-1]
        tangent = np.exp(0.5j * (rough.angle[1:] + rough.angle[:-1]))
        is_geodesic = self.kind == "log radius" and data.slope is not None
        pull = np.nan_to_num(data.ray_turning(rough.vertices, tangent)) if is_geodesic else 0
        curvature = np.diff(rough.angle) / steps - pull
        mean = curvature @ steps / total
        size = np.maximum(np.abs(curvature), _FLATTEST * abs(mean))
        size = np.where(curvature * mean > 0, size, _STAND_IN * abs(mean) + ROUNDING)
        density, g = size**self.power, -np.log(size)  # dt/ds, up to a factor
        if self.kind == "radius":
            g = size @ steps / total / size - 1
        elif self.kind == "curvature":
            density, g = np.ones_like(size), curvature * total / 2 / self.extra[0]
        knots = np.append(0, np.cumsum(density * steps))
        t = np.interp(rough.places, rough.length, 2 * knots / knots[-1] - 1)
        nodes = (on.nodes + 1) / 2 * knots[-1]
        sketch, shape = on.to_series @ g[np.searchsorted(knots[1:-1], nodes)], self
        if is_geodesic:
            ray = np.interp(nodes, np.r_[0, (knots[1:-2] + knots[2:-1]) / 2, knots[-1]], pull)
            ray *= knots[-1] / 2 * np.exp(self.power * sketch[0])
            shape = replace(self, extra=tuple(on.to_series[: _RAY_TERMS[0]] @ ray))
        fading = series.degrees(len(sketch), on.closed) / min(len(g), _START_DEGREE)
        parameters = np.zeros((self.num_fixed + ORDERS[0], 1))
        parameters[self.num_fixed :, 0] = (sketch * np.exp(-(fading**4)))[self.terms(parameters)]
        if not on.closed:
            whole = on.running[-1] - on.running[0]
            _, own, added = shape.rates(self.profile(parameters)) @ whole
            parameters[4] = (self.turning - added) / own
        # Shift, turn and scale the curve on to the points.
        z = series.evaluate(shape.curve(parameters), t[data.keep], on.closed)
        shift, factor = np.linalg.lstsq(np.c_[np.ones_like(z), z], data.z[data.keep])[0]
        parameters[:4, 0] = shift.real, shift.imag, np.angle(factor), np.log(abs(factor))
        return shape.descend(parameters, t, data)

    def linearise(
        self, parameters: np.ndarray, t: np.ndarray, data: Samples
    ) -> tuple[Regression, np.ndarray, np.ndarray]:
        """The regression about these parameters, the weighted distances, and new foot points."""
        table, t = self.residual(parameters, t, data, slopes=True)
        degrees = series.degrees(len(self.grid.nodes), data.closed)[self.terms(parameters)]
        target = table[:, :1] + table[:, 1:] @ parameters
        rows = Regression(table[:, 1:], target, degrees[2 * data.closed :], data.stated_noise)
        return rows, table[:, :1], t

    def descend(
        self, parameters: np.ndarray, t: np.ndarray, data: Samples, near: int | None = None
    ) -> Fit:
        """Gauss-Newton steps to the most probable curve, with the prior chosen anew at each."""
        for steps_left in reversed(range(_MAX_STEPS)):
            rows, distance, t = self.linearise(parameters, t, data)
            # The linear model is not to be believed far below the present misfit.
            scatter = rms(distance[: len(t)][data.keep])
            least = scatter * np.clip(np.sqrt(scatter), *_DAMPING)
            posterior = Posterior(data.regression(rows), near, least)
            is_steady, near = posterior.decay == near and posterior.noise > least, posterior.decay
            objective = np.sum(data.weigh(distance) ** 2) + posterior.penalty(parameters)
            promised = np.sum(posterior.residual**2) + posterior.penalty(posterior.coefficients)
            shortfall = max(objective - promised, 0) / posterior.noise**2
            # Evidence that the descent has not reached is not credited.
            unreached = len(posterior.residual) / 2 * np.log1p(shortfall / len(posterior.residual))
            fit = Fit(data, self, parameters, t, rows, posterior, posterior.evidence - unreached)
            if shortfall < _CONVERGED ** (1 if is_steady else 3) or scatter < ROUNDING:
                break
            if not steps_left or (better := _line_search(fit, objective)) is None:
                break
            parameters, t = better
        return fit


def _line_search(fit: Fit, objective: float) -> Pair | None:
    """The parameters and foot points of the longest step that lowers the objective."""
    for fraction in (1.0, 0.4, 0.1, 0.02):
        trial = fit.parameters + fraction * (fit.posterior.coefficients - fit.parameters)
        for parameters, t, distance, _ in fit.corrected(trial, 2):
            if np.sum(distance**2) + fit.posterior.penalty(parameters) < objective:
                return parameters, t
    return None


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
