"""Waves among boundaries that are known exactly, for the tests and the experiments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special
from waves import munk_speed

import jaxeik as je
from jaxeik.rays import Family


class Ocean(NamedTuple):
    """A point source in three dimensions under a free surface, with y the depth."""

    speed: Any
    depth: float
    bottom: tuple | None  # Its speed, density and loss. Without one the wave leaves at `depth`.
    frequency: float
    source: float
    taper: float | None
    ranges: np.ndarray
    depths: np.ndarray

    @property
    def k(self):
        return 2 * np.pi * self.frequency

    def family(self, bottom=None):
        nodes = np.linspace(0, self.depth, 201)
        speeds = self.speed(nodes)
        index = je.ProfileIndex(nodes, 1 / speeds) if np.ptp(speeds) else 1 / speeds[0]
        boundaries = [je.Boundary.horizontal(0.0)]
        if bottom := bottom or self.bottom:
            material = je.Material(1 / bottom[0], *bottom[1:])
            boundaries.append(je.Boundary.horizontal(self.depth, material))
        width = np.array(self.taper or np.inf)
        half = min(1.45 * width, np.pi / 2)
        return Family.from_point(
            0,
            self.source,
            1.3 * self.ranges[-1] / speeds.min(),
            index,
            (-half, half),
            amplitude=lambda t: jnp.exp(-((t / width) ** 8)),
            axisymmetric=True,
            boundaries=boundaries,
        )

    def exact(self):
        """By integration over the horizontal wave number, just below the real axis."""
        k, local = self.k, self.k / self.speed(self.source)
        spacing = 2 * np.pi / (4 * self.ranges[-1])
        least = local * np.cos(min(1.5 * (self.taper or 2), np.pi / 2))
        most = k / self.speed(np.linspace(0, self.depth, 500)).min() + 60 * spacing
        q = np.arange(least + spacing / 2, most + 3 / self.ranges[0] * 10, spacing) - 1.5j * spacing
        count = int(self.depth * np.sqrt(most**2 - least**2) * 3) + 200
        nodes = np.unique(np.r_[np.linspace(0, self.depth, count), self.depths, self.source])

        def march(nodes, value, slope):
            """log g at each node, and g' / g at the last, by exact steps in thin even layers."""
            logs, total = [np.log(value + 1e-300)], 0
            for a, b in zip(nodes[:-1], nodes[1:], strict=True):
                ends = self.speed((a + b) / 2 + (b - a) * np.array([-1, 1]) / 12**0.5)
                root = np.sqrt(np.mean((k / ends) ** 2) - q**2)
                cos, sin = np.cos(root * (b - a)), np.sin(root * (b - a))
                value, slope = value * cos + slope * sin / root, slope * cos - value * sin * root
                size = np.abs(value) + np.abs(slope) / local
                value, slope, total = value / size, slope / size, total + np.log(size)
                logs.append(np.log(value) + total)
            return np.array(logs) - logs[-1], slope / value

        speed, density, loss = self.bottom or (self.speed(self.depth), 1, 0)
        below = np.sqrt((k / speed * (1 + 1j * loss * np.log(10) / (40 * np.pi))) ** 2 - q**2)
        at = np.searchsorted(nodes, self.source)
        upper, above = march(nodes[: at + 1], 0 * q, 1 + 0 * q)
        lower, under = march(nodes[at:][::-1], 1 + 0 * q, 1j * below / density)
        green = np.exp(np.vstack([upper, lower[-2::-1]])[np.searchsorted(nodes, self.depths)])
        weight = q * spacing / (4 * np.pi * (above - under))
        if self.taper:
            squared = np.arccos(q / local) ** 2
            weight *= np.exp(-((np.where(squared.real > 0, squared, 0) / self.taper**2) ** 4))
        else:  # A soft end, far into the evanescent waves, spares the sum an edge wave.
            weight *= special.erfc((q.real - most) * self.ranges[0] / 5 - 3) / 2
            weight *= 1 - np.exp(-((q.real / (0.3 * local)) ** 6))
        return green * weight @ special.hankel1(0, np.outer(q, self.ranges))


def _grid(near, far, deep):
    return np.linspace(near, far, 100), np.linspace(deep / 100, deep * 0.99, 80)


SAND = 1700.0, 1.5, 0.5
OCEANS = {
    "Pekeris": Ocean(lambda z: 1500 + 0 * z, 100, SAND, 500, 36, None, *_grid(500, 5e3, 100)),
    "Munk": Ocean(munk_speed, 5000, (1600.0, 1.8, 0.8), 50, 1000, 0.35, *_grid(5e3, 1e5, 5000)),
    "surface duct": Ocean(
        lambda z: 1450 + 0.016 * z, 2000, None, 300, 100, 0.11, *_grid(2e3, 5e4, 700)
    ),
    "summer": Ocean(
        lambda z: 1510 - 10 * np.tanh((z - 35) / 20),
        100,
        SAND,
        1000,
        60,
        0.45,
        *_grid(500, 5e3, 100),
    ),
}


def wedge(angle=np.pi / 6):
    """Soft walls on the polar angles 0 and `angle`, with a line source at exp(0.2 i)."""
    walls = [
        je.Boundary.horizontal(0.0),
        je.Boundary.from_points([0, np.cos(angle)], [0, np.sin(angle)]),
    ]
    return Family.from_point(np.cos(0.2), np.sin(0.2), 3.5, boundaries=walls)


def wedge_images(x, y, k):
    z, turns = x + 1j * y, np.exp(1j * np.pi / 3 * np.arange(6))
    pairs = [(sign, turn * np.exp(0.2j * sign)) for turn in turns for sign in (1, -1)]
    return sum(0.25j * sign * special.hankel1(0, k * np.abs(z - image)) for sign, image in pairs)


def corner(angle, source):
    """Two soft facets that enclose this angle, with a line source at exp(i source)."""
    wall = je.Boundary.from_points([1, 0, np.cos(angle)], [0, 0, np.sin(angle)])
    return Family.from_point(np.cos(source), np.sin(source), 4, boundaries=[wall])


def corner_series(x, y, k, angle, source):
    order, r = (
        np.arange(1, int(1.5 * k * angle / np.pi) + 40) * np.pi / angle,
        np.hypot(x, y)[..., None],
    )
    radial = special.jv(order, k * np.minimum(r, 1)) * special.hankel1(order, k * np.maximum(r, 1))
    around = np.sin(order * (np.arctan2(y, x)[..., None] % (2 * np.pi))) * np.sin(order * source)
    return 1j * np.pi / angle * (radial * around).sum(axis=-1)


def circle(beyond="soft", radius=1.0):
    return je.Boundary(lambda x, y: jnp.hypot(x, y) - radius, beyond)


def circle_series(x, y, k, source, hard=False):
    """Of a line source at (source, 0), inside or outside the unit circle."""
    r, angle, m = (
        np.hypot(x, y)[..., None],
        np.arctan2(y, x)[..., None],
        np.arange(int(1.1 * k.real) + 30),
    )
    regular, outgoing = special.jv, special.hankel1
    edge = (special.jvp(m, k), special.h1vp(m, k)) if hard else (regular(m, k), outgoing(m, k))
    wave, ratio = (regular, edge[1] / edge[0]) if source < 1 else (outgoing, edge[0] / edge[1])
    terms = ratio * wave(m, k * source) * wave(m, k * r) * np.cos(m * angle) * (2 - (m == 0))
    return 0.25j * (outgoing(0, k * np.hypot(x - source, y)) - terms.sum(axis=-1))


def rainbow(density=1.0):
    sun = Family.from_curve(lambda t: (-5, t), -1, 1, 12, side=-1)
    enter, leave = circle(je.Material(1.333, density)), circle(je.Material(1.0, 1 / density))
    return sun.refracted(enter).reflected(leave).refracted(leave)


def debye(angle, k, density=1.0, n=1.333):
    """The far field of the term of Debye's series that has one reflection inside the unit disc."""
    m = np.arange(int(k + 6 * np.cbrt(k)))
    out, inside = special.hankel1(m, k), special.hankel1(m, n * k)
    a, b = special.h1vp(m, k) / out, n / density * special.h1vp(m, n * k) / inside
    enter, reflect, leave = (
        (a - a.conj()) / (a - b.conj()),
        (b - a) / (a - b.conj()),
        (b - b.conj()) / (a - b.conj()),
    )
    terms = (
        out.conj() / out * enter * reflect * leave * (inside / inside.conj()) ** 2 * (2 - (m == 0))
    )
    return (
        np.exp(1j * (5 * k - np.pi / 4))
        / np.sqrt(2 * np.pi * k)
        * (np.cos(np.outer(angle, m)) @ terms)
    )
