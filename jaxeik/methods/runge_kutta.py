"""Fifth-order Runge-Kutta steps in sigma from 0 to 1, for several marches side by side.

Neighbouring marches take different steps by different rules, so that the distance between their
results counts the error of stepping too. A state is a pytree of (marches, nodes) arrays, which are
even functions of sigma and start from zero.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import einsum, real
from jaxeik.methods.displacement import NUM_ROWS, SIGMA
from jaxeik.numerics.interpolation import polynomial_weights

# The rules of Dormand and Prince, and of Cash and Karp: the stages, then the step.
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
_STAGES = 6
_GRADINGS = (1.25, 1.1)  # sigma = (step / steps)^grading: short steps at the singular start


@dataclasses.dataclass(frozen=True)
class RungeKutta:
    """The static plan of `marches` marches of `steps` steps each."""

    steps: int
    marches: int

    @property
    def inputs(self) -> tuple[jax.Array, jax.Array]:
        """For `step`: the sigma of each stage, and the last slope's weight in each later stage."""
        sigmas, weights = [], []
        for rule, ends in zip(_RULES, self._ends(), strict=True):
            table = np.array([row + (0,) * (_STAGES - len(row)) for row in rule])
            size = np.diff(ends)[:, None]
            sigmas.append(ends[:-1, None] + size * table.sum(axis=1))
            weights.append(size[:, None] * table.T)
        sigma, weight = (np.moveaxis(self._in_turn(pair), 0, -1) for pair in (sigmas, weights))
        return real(sigma[..., None]), real(weight[..., None])

    def step(self, slopes: Callable[[jax.Array, Any], Any], carry: Any, inputs: Any) -> Any:
        """From a state and its slopes to the next. The output holds both, stacked."""
        slopes = jax.checkpoint(slopes, prevent_cse=False)  # quicker than keeping its values

        # A loop, not six copies of the equations: it compiles several times sooner.
        def stage(carry: Any, inputs: Any) -> tuple[Any, None]:
            number, sigma, weights = inputs
            stages = jax.tree.map(lambda sums, slope: sums + weights * slope[None], *carry)
            return (stages, slopes(sigma, jax.tree.map(lambda a: a[number], stages))), None

        stages = jax.tree.map(lambda a: lax.broadcast(a, (_STAGES,)), carry[0])
        stages, slope = lax.scan(stage, (stages, carry[1]), (np.arange(_STAGES), *inputs))[0]
        carry = jax.tree.map(lambda a: a[-1], stages), slope
        return carry, jax.tree.map(lambda *both: jnp.stack(both), *carry)

    def on_rows(self, outputs: jax.Array, power: int = 0) -> jax.Array:
        """y at the rows of `SIGMA`, (marches, rows, nodes), from the steps of sigma^power y."""
        weights = self._in_turn([_hermite(self.steps, grading, power) for grading in _GRADINGS])
        return einsum("mrks,skmn->mrn", real(weights), outputs)

    def _in_turn(self, pair: list[np.ndarray]) -> np.ndarray:
        return np.stack([pair[(number + 1) % 2] for number in range(self.marches)])

    def _ends(self) -> list[np.ndarray]:
        return [np.linspace(0, 1, self.steps + 1) ** grading for grading in _GRADINGS]


@functools.lru_cache(maxsize=16)
def _hermite(steps: int, grading: float, power: int) -> np.ndarray:
    """The weights of values and of slopes, (rows, 2, steps). No stencil reaches needlessly deep."""
    ends = np.linspace(0, 1, steps + 1) ** grading
    weights = np.zeros((2, NUM_ROWS, len(ends)))
    # The equations are singular on the caustic, so the first steps' ends are the least accurate.
    used = np.append(0, np.arange(1 + min(2, steps // 5), len(ends)))
    for row, sigma in enumerate(SIGMA[1:], start=1):
        last = max(2, int(np.searchsorted(ends[used], sigma - 1e-12)))
        near = np.arange(last - 4, last + 1)
        near = np.sign(near) * used[abs(near)]  # a negative one is the mirror image
        nodes = np.sign(near) * ends[abs(near)]
        values, slopes = polynomial_weights(nodes, sigma, with_slopes=True).reshape(2, -1)
        np.add.at(weights[0, row], abs(near), values)
        np.add.at(weights[1, row], abs(near), slopes * np.sign(near))
    of_values, of_slopes = weights[..., 1:] / ends[1:] ** power
    return np.stack([of_values - power * of_slopes / ends[1:], of_slopes], axis=1)
