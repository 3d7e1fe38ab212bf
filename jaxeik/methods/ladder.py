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

from jaxeik.methods import chart
from jaxeik.numerics.interpolation import STENCIL, polynomial_weights
from jaxeik.numerics.spectral import Basis
from jaxeik.numerics.transforms import epsilon, matmul, real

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
_GRADINGS = (1.0, 0.9)  # sigma = (step / steps)^grading
_LOWER_SHARE = 0.2  # of the distance to the rung below, which mostly measures that rung's error
_HOPELESS = 0.03  # a relative error past which a column has no more say in the choice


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
        """Shape (rungs, nodes, nodes)."""
        return np.stack([self.basis.differentiation(degree) for degree in self.degrees])

    @functools.cached_property
    def stages(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's sigma, (steps, stages, rungs), and its slope's weight in every later one.

        The weights have shape (steps, stages, later stages, rungs). The last of the later
        stages is the step's result.
        """
        sigmas, weights = [], []
        for rule, depths in zip(_RULES, self._depths(), strict=True):
            table = np.array([row + (0,) * (NUM_STAGES - len(row)) for row in rule])
            size = np.diff(depths)[:, None]
            sigmas.append(depths[:-1, None] + size * np.append(0, table[:-1].sum(axis=1)))
            weights.append(size[:, None] * table.T)
        return np.moveaxis(self._alternate(sigmas), 0, -1), np.moveaxis(
            self._alternate(weights), 0, -1
        )

    @functools.cached_property
    def dense_output(self) -> np.ndarray:
        """From values then slopes after each step, to value / sigma^2 on the chart's rows.

        Shape (rungs, rows, 2 * steps). The function is even and starts flat from zero. The
        first row is left zero, and a stencil reaches no deeper than it must.
        """
        return self._alternate([_hermite(depths) for depths in self._depths()])

    @functools.cached_property
    def step_of_row(self) -> np.ndarray:
        """The last step that each row of the chart draws on, shape (rungs, rows)."""
        reach = np.abs(self.dense_output[:, :, : self.num_steps]) > 0
        return np.max(reach * np.arange(self.num_steps), axis=-1)


def _hermite(depths: np.ndarray) -> np.ndarray:
    count = len(depths)
    weights = np.zeros((chart.NUM_ROWS, 2, count))
    for row, sigma in enumerate(chart.SIGMA[1:], start=1):
        last = max(2, int(np.searchsorted(depths, sigma - 1e-12)))
        near = np.arange(last - 4, last + 1)
        values, slopes = polynomial_weights(np.sign(near) * depths[abs(near)], sigma, True).reshape(
            2, -1
        )
        np.add.at(weights[row, 0], abs(near), values / sigma**2)
        np.add.at(weights[row, 1], abs(near), slopes * np.sign(near) / sigma**2)
    return weights[:, :, 1:].reshape(chart.NUM_ROWS, -1)


def rising_degrees(size: int) -> tuple[float, ...]:
    """Degrees from about 3 to nearly `size`, each a quarter more than the last."""
    degrees = [3.0]
    while degrees[-1] < size:
        degrees.append(max(degrees[-1] + 3, degrees[-1] * 1.24))
    return tuple(np.round(np.array(degrees) * (0.95 * size / degrees[-1])).tolist())


def choose(charts: jax.Array, broken: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """On each row, the best rung, its values and their error.

    Args:
        charts: shape (rungs, components, rows, columns), with values of order one.
        broken: where a rung has left the equations' domain, shape (rungs, rows, columns).
    """
    frozen = lax.stop_gradient(charts)
    apart = jnp.sqrt(jnp.sum((frozen[1:] - frozen[:-1]) ** 2, axis=1))
    above = jnp.concatenate([apart, apart[-1:]])
    below = jnp.concatenate([apart[:1] / _LOWER_SHARE, apart[:-1], apart[-1:]])
    errors = jnp.where(broken, 1, jnp.fmin(above + _LOWER_SHARE * below, 1e3))
    # Among hopeless rungs the first term ties, and the second prefers the least wild.
    scores = jnp.sum(
        jnp.minimum(errors, _HOPELESS) ** 2 + 1e-3 * jnp.minimum(errors**2, errors), axis=-1
    )
    best = jnp.argmin(scores, axis=0)
    values = jnp.take_along_axis(charts, best[None, None, :, None], axis=0)[0]
    return best, values, jnp.take_along_axis(errors, best[None, :, None], axis=0)[0]


def resampling_error(values: jax.Array) -> jax.Array:
    """What rounding, and interpolation between the chart's rows, add to the error."""
    remainder = matmul(real(_differences()), lax.stop_gradient(values))
    return jnp.abs(remainder).sum(axis=0) + 30 * epsilon()


@functools.cache
def _differences() -> np.ndarray:
    """The remainder of the interpolating polynomial in its last interval, as a matrix."""
    mirrored = np.eye(chart.NUM_ROWS)[np.abs(np.arange(-STENCIL, chart.NUM_ROWS))]
    return 0.016 * np.diff(mirrored, STENCIL, axis=0)
