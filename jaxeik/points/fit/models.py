"""The two kinds of curve that compete for the points: series in their rank, and shapes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from jaxeik.points.fit import series
from jaxeik.points.fit.evidence import ROUNDING, Posterior, Problem
from jaxeik.points.fit.polygon import Outline

_WILD = 100.0  # keeps the exponentials of a hopeless trial finite


@dataclass(frozen=True)
class Data:
    """The points, centred and scaled to unit size."""

    z: np.ndarray
    rows: np.ndarray  # in the caller's array, for messages
    order: np.ndarray  # each point's rank in the list, from -1 to 1; a period if closed
    weight: np.ndarray  # the noise of one sample over that of this point
    keep: np.ndarray  # False for outliers
    closed: bool
    stated_noise: float | None

    @property
    def ends(self) -> np.ndarray:
        """The rows at which the curve starts and, unless closed, stops."""
        return np.flatnonzero(self.keep)[[0] if self.closed else [0, -1]]

    def problem(self, rows: Problem) -> Problem:
        """The rows, whose first belong to the points, weighted and without the outliers."""
        extra = len(rows.target) - len(self.z)
        used = np.append(self.keep, np.ones(extra, bool))
        weight = np.append(self.weight, np.ones(extra))[used, None]
        return replace(rows, matrix=rows.matrix[used] * weight, target=rows.target[used] * weight)


@dataclass(frozen=True)
class Fit:
    """One family's best curve."""

    model: "Model"
    parameters: np.ndarray
    feet: np.ndarray  # the t of each point
    rows: Problem  # linearised at the parameters, for all the points
    posterior: Posterior
    evidence: float

    @property
    def curve(self) -> np.ndarray:
        return self.model.curve(self.parameters)


class Model(ABC):
    """A family of curves z(t), with a prior on its parameters."""

    keeps_sign = False

    @property
    def handicap(self) -> float:
        """The log odds against it. A curvature free to vanish nearby puts foci in the shadow."""
        return 0.0 if self.keeps_sign else 2.5

    @abstractmethod
    def curve(self, parameters: np.ndarray) -> np.ndarray:
        """The series of z."""

    @abstractmethod
    def settle(
        self, fit: Fit, data: Data, draw: np.ndarray, choice: tuple[int, int]
    ) -> np.ndarray | None:
        """Correct a draw from the linearised posterior for the nonlinearity, if possible."""


@dataclass(frozen=True)
class Indexed(Model):
    """x and y as series in the points' rank: what a ray tracer or a formula gives."""

    closed: bool

    @property
    def handicap(self) -> float:
        return 1.0

    def curve(self, parameters: np.ndarray) -> np.ndarray:
        z = parameters[:, 0] + 1j * parameters[:, 1]
        return z[: max(np.flatnonzero(np.abs(z) > ROUNDING / 10)[-1] + 1, 3) | 1]

    def settle(
        self, fit: Fit, data: Data, draw: np.ndarray, choice: tuple[int, int]
    ) -> np.ndarray | None:
        return draw


@dataclass(frozen=True)
class Shape(Model):
    """A curve given by its speed ds/dt and its turning rate dtheta/dt, through one series g(t).

    The parameters are x, y, the tangent angle, the log of the speed, the mean turning rate (which
    a closed curve does not need) and the coefficients of g. Nothing depends on how the points
    are spaced, since each is measured by its distance from the curve.
    """

    grid: series.Grid
    turning: float  # the outline's; exact for a closed curve

    @abstractmethod
    def rates(self, g: np.ndarray) -> tuple[np.ndarray, ...]:
        """The relative speed, the relative turning rate, and their derivatives in g."""

    @abstractmethod
    def sketch(self, length: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dt/ds, up to a factor, and g, for the rough curvature at these arc lengths."""

    def extra_turning(self, g: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """A term added to the turning rate, and its derivative in g."""
        return 0.0, 0.0

    @property
    def num_fixed(self) -> int:
        """The number of parameters before those of g."""
        return 4 if self.grid.closed else 5

    def terms(self, count: int) -> np.ndarray:
        """The basis functions of g. On a closed curve the first two are spent on closing it."""
        terms = np.arange(1, count - self.num_fixed + 1)
        if not self.grid.closed:
            return terms
        closing = (terms + 1) // 2 == max(1, round(abs(self.turning) / (2 * np.pi)))
        return np.append(terms[closing], terms[~closing])

    def profile(self, parameters: np.ndarray) -> np.ndarray:
        """g at the nodes."""
        shapes = self.grid.to_values[:, self.terms(len(parameters))]
        return np.clip(shapes @ parameters[self.num_fixed :], -_WILD, _WILD)

    def curve(self, parameters: np.ndarray) -> np.ndarray:
        return series.chop(self._build(parameters[:, 0], False)[0][:, 0], self.grid.closed)

    def _build(self, parameters: np.ndarray, linearise: bool) -> tuple[np.ndarray, np.ndarray]:
        """The series of z and its velocity at the nodes; further columns are their Jacobians."""
        on = self.grid
        shapes = on.to_values[:, self.terms(len(parameters))]
        g = self.profile(parameters)
        speed, turn, speed_slope, turn_slope = self.rates(g)
        extra, extra_slope = self.extra_turning(g)
        mean_rate = (
            (self.turning / 2 - np.mean(extra)) / turn.mean() if on.closed else parameters[4]
        )
        angle = parameters[2] + on.running @ (mean_rate * turn + extra)
        if on.closed:
            angle += self.turning / 2 * on.nodes
        direction = np.exp(parameters[3] + 1j * angle)
        velocity = (speed * direction)[:, None]
        if linearise:
            bend = (mean_rate * turn_slope + extra_slope)[:, None] * shapes
            if on.closed:
                bend -= np.outer(turn / turn.mean(), bend.mean(axis=0))
            else:
                bend = np.column_stack([turn, bend])
            change = 1j * velocity * (on.running @ bend)
            change[:, -shapes.shape[1] :] += (speed_slope * direction)[:, None] * shapes
            velocity = np.hstack([velocity * np.array([[1, 0, 0, 1j, 1]]), change])
        z = series.times(on.integral, velocity)
        z[0, 0] = parameters[0] + 1j * parameters[1]
        if linearise:
            z[0, 1:3] = 1, 1j
        return z, np.column_stack([angle - self.turning / 2 * on.nodes, velocity])

    def residual(
        self, parameters: np.ndarray, feet: np.ndarray, data: Data, linearise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances still to go, with the Jacobian in further columns, and the new feet.

        There is a row for each point's normal distance. Rows along the tangent tie the curve's
        ends to the end points, and two more close a closed curve.
        """
        on, ends = self.grid, data.ends
        z, nodal = self._build(parameters[:, 0], linearise)
        path = np.column_stack([z[:, 0], series.times(on.to_series, nodal[:, :2])])
        feet = feet.copy()
        for step in range(3):
            feet[ends] = [-1, 1][: len(ends)]
            at_feet = series.basis(feet, on.size, on.closed)
            point, angle, velocity = series.times(at_feet, path).T
            unturn = np.exp(-1j * (angle.real + self.turning / 2 * feet))
            offset, speed = (data.z - point) * unturn, (velocity * unturn).real
            slide = np.clip(offset.real * speed / (speed**2 + 1e-12), -0.1, 0.1)
            moved = feet + slide if on.closed else np.clip(feet + slide, -1, 1)
            moved[ends] = feet[ends]
            # A foot that is off by d changes the distance by about d^2.
            scatter = np.sqrt(np.mean(offset.imag[data.keep] ** 2))
            if step == 2 or np.max(np.abs(moved - feet)) ** 2 < 0.01 * scatter:
                break
            feet = moved
        rows = np.column_stack([offset, series.times(at_feet, z[:, 1:]) * unturn[:, None]])
        blocks = [rows.imag, rows.real[ends]]
        if on.closed:
            gap = nodal[:, 1:].mean(axis=0)
            gap[0] *= -1
            blocks += [gap.real, gap.imag]
        return np.vstack(blocks), moved

    def start(self, rough: Outline, data: Data, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and feet that follow the outline."""
        on = self.grid
        steps = np.diff(rough.length)
        density, g = self.sketch(rough.length, np.diff(rough.angle) / steps)
        knots = np.append(0, np.cumsum(density * steps))
        knots = 2 * knots / knots[-1] - 1
        feet = np.interp(rough.places, rough.length, knots)
        terms = self.terms(count)
        rough_g = g[np.searchsorted(knots[1:-1], on.nodes)]
        fading = np.exp(-((series.degrees(on.size, on.closed) / min(len(g), 10)) ** 4))
        parameters = np.zeros(count)
        parameters[self.num_fixed :] = (fading * (on.to_series @ rough_g))[terms]
        if not on.closed:
            g = self.profile(parameters)
            extra = np.broadcast_to(self.extra_turning(g)[0], g.shape)
            turned = on.running @ np.column_stack([self.rates(g)[1], extra])
            own, added = turned[-1] - turned[0]
            parameters[4] = (self.turning - added) / own
        # Shift, turn and scale the curve on to the points.
        z = series.evaluate(self.curve(parameters[:, None]), feet[data.keep], on.closed)
        line = np.column_stack([np.ones_like(z), z])
        shift, factor = np.linalg.lstsq(line, data.z[data.keep])[0]
        parameters[:4] = shift.real, shift.imag, np.angle(factor), np.log(abs(factor))
        return parameters[:, None], feet

    def settle(
        self, fit: Fit, data: Data, draw: np.ndarray, choice: tuple[int, int]
    ) -> np.ndarray | None:
        wanted = fit.rows.target - fit.rows.matrix @ draw
        feet = fit.feet
        for _ in range(4):
            if np.abs(draw - fit.parameters).sum() > 20:
                break
            actual, feet = self.residual(draw, feet, data)
            excess = data.problem(replace(fit.rows, target=actual - wanted)).target
            if np.sum(excess**2) < 10 * fit.posterior.noise**2:
                return draw
            draw = draw + fit.posterior.solve(excess, choice)
        return None
