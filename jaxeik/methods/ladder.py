"""A ladder of marches, regularised by rising degree, and the choice between them.

Error falls with the degree until amplified noise takes over, so the best rung is the one that
agrees best with its neighbours, and their distance estimates its error. Neighbours also take
different steps by different Runge-Kutta rules, so that the distance counts stepping too.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import matmul, real
from jaxeik.methods import chart
from jaxeik.numerics.interpolation import polynomial_weights
from jaxeik.numerics.spectral import Basis

# The fifth-order rules of Dormand and Prince, and of Cash and Karp: stages, then the step.
_RULES = (
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
        (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771),
    ),
)
NUM_STAGES = 6
_GRADINGS = (1.25, 1.1)  # sigma = (step / steps)^grading
_LOWER_SHARE = 0.03  # of the distance to the rung below, which mostly measures that rung's error
_HOPELESS = 0.05  # a relative error past which a column has no more say in the choice


@dataclasses.dataclass(frozen=True)
class Ladder:
    """The static plan of a set of marches that share their nodes."""

    basis: Basis
    degrees: tuple[float, ...]
    num_steps: int

    def with_spare_rung(self) -> "Ladder":
        """One more rung, whose differentiation matrix the caller replaces."""
        return dataclasses.replace(self, degrees=(*self.degrees, self.degrees[0]))

    def _alternate(self, pair: list[np.ndarray]) -> np.ndarray:
        return np.stack([pair[(rung + 1) % 2] for rung in range(len(self.degrees))])

    def _depths(self) -> list[np.ndarray]:
        return [np.linspace(0, 1, self.num_steps + 1) ** grading for grading in _GRADINGS]

    @functools.cached_property
    def differentiation(self) -> np.ndarray:
        """Shape (rungs, nodes, nodes), to multiply rows of values from the right."""
        return np.stack([self.basis.differentiation(degree).T for degree in self.degrees])

    @functools.cached_property
    def stages(self) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each stage's slope in every later stage, and the next stage's sigma.

        Returns sigma, (steps, stages, rungs), and the weights, (steps, stages, later stages,
        rungs). The last of the later stages is the step's result.
        """
        sigmas, weights = [], []
        for rule, depths in zip(_RULES, self._depths(), strict=True):
            table = np.array([row + (0,) * (NUM_STAGES - len(row)) for row in rule])
            size = np.diff(depths)[:, None]
            sigmas.append(depths[:-1, None] + size * table.sum(axis=1))
            weights.append(size[:, None] * table.T)
        sigma, weight = (np.moveaxis(self._alternate(pair), 0, -1) for pair in (sigmas, weights))
        return sigma, weight

    @functools.cached_property
    def dense_output(self) -> np.ndarray:
        """From the values, and from the slopes, after each step to the chart's rows.

        Shape (2, rungs, rows, steps). The function is even and starts from zero. A stencil
        reaches no deeper than it must.
        """
        return self._alternate([_hermite(depths) for depths in self._depths()]).swapaxes(0, 1)


def _hermite(depths: np.ndarray) -> np.ndarray:
    weights = np.zeros((2, chart.NUM_ROWS, len(depths)))
    # The equations are singular on the caustic, so the first steps' ends are the least accurate.
    skipped = min(2, (len(depths) - 1) // 5)
    used = np.append(0, np.arange(1 + skipped, len(depths)))
    for row, sigma in enumerate(chart.SIGMA[1:], start=1):
        last = max(2, int(np.searchsorted(depths[used], sigma - 1e-12)))
        near = np.arange(last - 4, last + 1)
        near = np.sign(near) * used[abs(near)]
        nodes = np.sign(near) * depths[abs(near)]
        values, slopes = polynomial_weights(nodes, sigma, with_slopes=True).reshape(2, -1)
        np.add.at(weights[0, row], abs(near), values)
        np.add.at(weights[1, row], abs(near), slopes * np.sign(near))
    return weights[..., 1:]


def rising_degrees(size: int) -> tuple[float, ...]:
    """Degrees from about 3 to nearly `size`, each a quarter more than the last."""
    degrees = [3.0]
    while degrees[-1] < size:
        degrees.append(max(degrees[-1] + 3, degrees[-1] * 1.24))
    return tuple(np.round(np.array(degrees) * (0.95 * size / degrees[-1])).tolist())


def ripple(size: int) -> np.ndarray:
    """A fixed, irregular pattern of order one, of which a trace is added to a march's start.

    The high rungs then amplify this in place of rounding errors, which change with the last bit
    of any input. So the choice of rung is the same in a batch, and across a finite difference.
    """
    return np.cos(np.arange(size) ** 2)


def choose(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """On each row, the best rung and its error at each node.

    `values` has shape (rungs, rows, components, nodes), and is of order one.
    """
    frozen = lax.stop_gradient(values)
    gaps = frozen[1:] - frozen[:-1]
    apart = jnp.sqrt(sum(gaps[:, :, c] ** 2 for c in range(values.shape[2])))
    apart = jnp.where(apart < 1e3, apart, 1e3)
    # Among hopeless rungs the first term ties, and the second prefers the least wild.
    badness = jnp.minimum(apart, _HOPELESS) ** 2 + 1e-3 * jnp.minimum(apart**2, apart)
    mix, handicap = map(real, _comparison(len(values)))
    sizes = jnp.sqrt(matmul(badness, real(np.full(apart.shape[-1], 1 / apart.shape[-1]))))
    best = jnp.argmin(matmul(mix, sizes) + handicap[:, None], axis=0)
    return best, sum((mix[best, gap, None] * apart[gap] for gap in range(len(apart))), real(0))


def pick(values: jax.Array, best: jax.Array) -> jax.Array:
    """The chosen rung's part of each row."""
    return values[best, np.arange(values.shape[1])]


def limited_by_steps(row: jax.Array, best: jax.Array) -> jax.Array:
    """Whether the best rung is much nearer the next with its own rule than its neighbour."""
    rung = jnp.minimum(best, len(row) - 3)
    neighbour, kin = (jnp.sum((row[rung + gap] - row[rung]) ** 2) for gap in (1, 2))
    return kin < 0.1 * neighbour


def _comparison(count: int) -> tuple[np.ndarray, np.ndarray]:
    """How the gaps between neighbours add up to each rung's error, and each rung's handicap.

    The handicap keeps to low degrees where they suffice. The top rung's is large: nothing above
    it shows whether it is mostly noise.
    """
    mix = np.eye(count, count - 1) + _LOWER_SHARE * np.eye(count, count - 1, -1)
    mix[0, 0] += 1
    mix[-1, -1] += 1
    return mix, np.append(1e-8 * np.arange(count - 1), 1e-5)
