"""The families of shapes: what the series g stands for, and in which parameter."""

from dataclasses import dataclass, replace

import numpy as np

from jaxeik.points.fit import series
from jaxeik.points.fit.models import Shape
from jaxeik.points.fit.polygon import Outline
from jaxeik.points.fit.regularity import Medium, ray_turning


def _one_signed(curvature: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The rough curvature's size, with a small stand-in where it has the wrong sign."""
    mean = np.sum(curvature * np.diff(length)) / length[-1]
    size = curvature * np.sign(mean)
    return np.where(size > 0, np.maximum(size, 0.003 * abs(mean)), 0.3 * abs(mean) + 1e-9)


@dataclass(frozen=True)
class LogRadius(Shape):
    """g is the log of the radius of curvature, and dt is proportional to curvature^power ds.

    The curvature cannot change sign. A power between 0 (arc length) and 1 (turning angle) gives
    room both to a sharp nose and to long flat flanks.
    """

    power: float
    keeps_sign = True

    @property
    def handicap(self) -> float:
        return 2 * (1 - self.power)  # a shadow is smoothest in the turning angle

    def rates(self, g: np.ndarray) -> tuple[np.ndarray, ...]:
        speed, turn = np.exp(self.power * g), np.exp((self.power - 1) * g)
        return speed, turn, self.power * speed, (self.power - 1) * turn

    def sketch(self, length: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = _one_signed(curvature, length)
        return size**self.power, -np.log(size)


@dataclass(frozen=True)
class Radius(Shape):
    """g is the radius of curvature, and t the turning angle: smooth through a cusp."""

    def rates(self, g: np.ndarray) -> tuple[np.ndarray, ...]:
        return 1 + g, np.ones_like(g), np.ones_like(g), np.zeros_like(g)

    def sketch(self, length: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = _one_signed(curvature, length)
        return size, np.sum(size * np.diff(length)) / length[-1] / size - 1


@dataclass(frozen=True)
class Curvature(Shape):
    """g is the curvature, and t the arc length: smooth through an inflection."""

    scale: float  # the turning rate that g = 1 stands for

    def rates(self, g: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.ones_like(g), np.ones_like(g), np.zeros_like(g), np.zeros_like(g)

    def extra_turning(self, g: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        return self.scale * g, self.scale

    def sketch(self, length: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones_like(curvature), curvature * length[-1] / 2 / self.scale


@dataclass(frozen=True)
class LogGeodesic(LogRadius):
    """`LogRadius` in a variable medium: g is minus the log of the geodesic curvature.

    The curvature of the tangent ray hardly changes with the fit, so it is held as a series in t.
    """

    pull: np.ndarray  # that curvature as a series in arc length, for the start
    bending: np.ndarray  # the same in t, times the speed where g = 0

    def extra_turning(self, g: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        bending = self.grid.to_values[:, : len(self.bending)] @ self.bending
        extra = np.exp(self.power * g) * bending
        return extra, self.power * extra

    def sketch(self, length: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middles = (length[1:] + length[:-1]) / length[-1] - 1
        return super().sketch(length, curvature - self._pull_at(middles))

    def along_outline(self, rough: Outline) -> "LogGeodesic":
        """The model with the bending that `start` implies."""
        on, steps = self.grid, np.diff(rough.length)
        density, g = self.sketch(rough.length, np.diff(rough.angle) / steps)
        knots = np.append(0, np.cumsum(density * steps))
        nodes = (on.nodes + 1) / 2 * knots[-1]
        speed = knots[-1] / 2 * np.exp(self.power * g[np.searchsorted(knots[1:-1], nodes)].mean())
        pull = self._pull_at(2 * np.interp(nodes, knots, rough.length) / rough.length[-1] - 1)
        return replace(self, bending=(on.to_series @ (speed * pull))[:7])

    def along_fit(self, parameters: np.ndarray, medium: Medium) -> "LogGeodesic":
        """The model with the bending along this curve."""
        on = self.grid
        z, velocity, _ = series.jet(self.curve(parameters), on.nodes, on.closed)
        rate = np.nan_to_num(ray_turning(medium, z, velocity))
        bending = on.to_series @ (rate * np.exp(-self.power * self.profile(parameters[:, 0])))
        return replace(self, bending=bending[:17])  # more would copy a grid's ripples

    def _pull_at(self, place: np.ndarray) -> np.ndarray:
        return series.evaluate(self.pull, place, self.grid.closed).real
