"""Exact shadows beyond `jaxeik.examples`, and the measures that the tests share."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxeik as je
from jaxeik.examples.exact import Formulas


def distance(example, solution):
    x, y = example.exact(np.asarray(solution.u, float), np.asarray(solution.v, float))
    return np.hypot(np.asarray(solution.x) - x, np.asarray(solution.y) - y)


def depth(solution):
    """Each node's distance from its column's start on the caustic."""
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    return np.hypot(x - x[0], y - y[0])


def honesty(example, solution):
    """The share of nodes within 3 times `error`, and the RMS of `error` over the true RMS."""
    true = np.maximum(distance(example, solution), 1e-9)
    stated = np.maximum(np.asarray(solution.error), 1e-9)
    covered = np.mean(true <= 3 * stated)
    return covered, np.sqrt(np.mean(stated**2) / np.mean(true**2))


def conformal(formulas, v_max, b=0j, c=0j, closed=False):
    """The curve under z -> (exp(bz) - 1) / b and then z -> z / (1 + cz). b may be tiny."""
    b = b or 1e-30j

    def image(x, y):
        z = x.__array_namespace__().expm1(b * (x + 1j * y)) / b
        z = z / (1 + c * z)
        return z.real, z.imag

    def index(x, y):
        z = x + 1j * y
        return 1 / jnp.abs((1 - c * z) * (1 + (b - c) * z))

    caustic = je.Caustic.from_function(
        lambda t: image(*formulas.point(t, jnp)), formulas.t0, formulas.t1, index, closed
    )
    return je.examples.Example(caustic, v_max, lambda u, v: image(*formulas.shadow(u, v)))


def uniform(formulas, v_max, closed=False):
    caustic = je.Caustic.from_function(
        lambda t: formulas.point(t, jnp), formulas.t0, formulas.t1, closed=closed
    )
    return je.examples.Example(caustic, v_max, formulas.shadow)


def oval(harmonics, t0, t1):
    """The curve with support function 1 + Re sum(harmonics[m] exp(i (m + 2) t))."""

    def series(t, xp, factor, shift=0.0):
        return sum(
            factor(m) * abs(h) * xp.cos(m * t + np.angle(h) + shift)
            for m, h in enumerate(harmonics, start=2)
        )

    def point(t, xp):
        p, slope = 1 + series(t, xp, lambda m: 1), series(t, xp, float, np.pi / 2)
        return p * xp.cos(t) - slope * xp.sin(t), p * xp.sin(t) + slope * xp.cos(t)

    def speed(t, xp):
        return 1 + series(t, xp, lambda m: 1 - m**2)

    return Formulas(
        point,
        lambda t, xp: (-speed(t, xp) * xp.sin(t), speed(t, xp) * xp.cos(t)),
        t0,
        t1,
        speed=speed,
        arc=lambda t, xp: t + series(t, xp, lambda m: 1 / m - m, -np.pi / 2),
    )


def graph(a, b, c, t0, t1):
    """y = a t^2 + b exp(ct)."""
    return Formulas(
        lambda t, xp: (t, a * t**2 + b * xp.exp(c * t)),
        lambda t, xp: (1, 2 * a * t + b * c * xp.exp(c * t)),
        t0,
        t1,
    )


def random_example(seed):
    """A convex curve, in n = 1 or in a conformal medium, to a depth short of any focus."""
    rng = np.random.default_rng(seed)
    if seed % 3:
        sizes = rng.uniform(0.2, 1, 3) * [0.1, 0.012, 0.002]
        start = rng.uniform(0, 6)
        harmonics = sizes * np.exp(2j * np.pi * rng.random(3))
        formulas = oval(harmonics, start, start + rng.uniform(1, 6))
        v_max = rng.uniform(0.02, 0.12)
    else:
        formulas = graph(
            *rng.uniform(0.1, 0.5, 2), rng.uniform(0.3, 1), *rng.uniform(1, 2, 2) * [-1, 1]
        )
        v_max = rng.uniform(0.05, 0.25)
    if seed % 2:
        return uniform(formulas, v_max)
    b, c = rng.uniform(0, [0.3, 0.1]) * np.exp(2j * np.pi * rng.random(2))
    return conformal(formulas, v_max, complex(b), complex(c))


def _depths(slope, v):
    """The r at which the integral of slope(r) from 0 reaches each v; slope starts as sqrt(r)."""
    tau = np.asarray(v, float) ** (2 / 3)
    first = (1.5 * 1e-4 / slope(1e-8)) ** (2 / 3)

    def rate(tau, r):
        return 1.5 * np.sqrt(tau) / slope(r[0]) if tau > 0 else first

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14}
    return solve_ivp(rate, (0, tau[-1]), [0.0], t_eval=tau, **options).y[0]


def layered(v_max=0.3):
    """n^2 = 2 + 2 exp(-y) over the straight caustic y = 0, where n = 2."""
    caustic = je.Caustic.from_function(
        lambda t: (t, 0 * t), -1.0, 2.0, lambda x, y: jnp.sqrt(2 + 2 * jnp.exp(-y))
    )

    def exact(u, v):
        depth = _depths(lambda y: np.sqrt(-2 * np.expm1(-abs(y))), v)
        return np.meshgrid(np.asarray(u) / 2 - 1, depth)

    return je.examples.Example(caustic, v_max, exact)


def radial(v_max=0.3):
    """n^2 = 2 - r^2 / 2 inside the closed unit circle."""
    caustic = je.Caustic.from_function(
        lambda t: (jnp.cos(t), jnp.sin(t)),
        0.0,
        2 * np.pi,
        lambda x, y: jnp.sqrt(2 - (x**2 + y**2) / 2),
        closed=True,
    )

    def slope(d):
        drop = abs(d) * (2 - d)  # 1 - r^2
        return np.sqrt(drop * (2 + drop) / 2) / (1 - d)

    def exact(u, v):
        z = (1 - _depths(slope, v))[:, None] * np.exp(1j * np.asarray(u) / np.sqrt(1.5))
        return z.real, z.imag

    return je.examples.Example(caustic, v_max, exact)


@functools.cache
def solved(name):
    """A reference case and its default solution."""
    example = getattr(je.examples, name)()
    return example, je.solve(example.caustic, example.v_max)


def central_difference(function, point, step=1e-5):
    point = np.asarray(point, float)
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])
